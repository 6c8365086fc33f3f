"""Scenarios and subgroups, against the runs that they are made of."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import multistate as ms
from benchmarks.measure import Finding, race

_HIP = Path(__file__).parents[1] / "examples" / "hip.toml"


def _subgroups(title: str, samples: int | None, **options: object) -> Finding:
    model = ms.load(_HIP)
    changes = [subgroup["parameters"] for subgroup in model.to_dict()["subgroups"].values()]
    one: Callable[..., ms.Result] = partial(ms.psa, samples=samples) if samples else ms.run
    together: Callable[..., object] = partial(ms.subgroups, model, samples=samples)
    shared = {"seed": 1, "workers": 1, **options}

    def apart() -> list[object]:
        return [ms.cea(one(model, parameters=values, **shared)).table for values in changes]

    found = race(partial(together, **shared), apart, rounds=3)
    return Finding(f"Ten subgroups of the hip model, {title}, against a loop", *found, 1.2)


ROWS: dict[str, Callable[[], Finding]] = {
    "subgroups-psa": partial(_subgroups, "2,000 draws each", 2_000),
    "subgroups-micro": partial(
        _subgroups, "100,000 people each", None, engine="micro", size=100_000
    ),
}
