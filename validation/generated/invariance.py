"""Checks that need no oracle: a model that is written or run another way gives the same."""

from collections.abc import Iterator
from random import Random
from typing import Any

import numpy as np
import pandas as pd

import multistate as ms
from validation.generated import rewriting
from validation.generated.judge import TOLERANCE, run

# Not a multiple of any vector's width, so that some draws are left over.
_DRAWS = 19


def rewritings(model: dict[str, Any], seed: int) -> Iterator[tuple[str, Any, dict[str, list[str]]]]:
    """Each change's name, the changed model, and the new states that make up each old one."""
    chance, same = Random(seed), {state: [state] for state in model["states"]}
    unit = chance.choice(
        [x for x in ("year", "month", "day") if x != model.get("time_unit", "year")]
    )
    yield "time unit", rewriting.in_unit(model, unit), same
    yield "order of keys", rewriting.reordered(model, chance), same
    changed, names = rewriting.renamed(model, chance)
    yield "names", changed, {state: [names[state]] for state in same}
    state = chance.choice(["ill", "worse"])
    yield "split state", rewriting.split(model, state, "twin"), same | {state: [state, "twin"]}


def differences(written: dict[str, Any], seed: int, engine: str) -> list[str]:
    """What each rewriting changed, and each draw of a PSA, beyond the errors that runs state."""
    model = ms.Model.from_dict(written)
    try:
        first, warned = run(model, engine)
    except ms.ModelError:
        return []  # The judge counts refusals.
    found = _among_draws(model, seed, engine)
    for change, rewritten, states in rewritings(written, seed):
        try:
            second, also_warned = run(ms.Model.from_dict(rewritten), engine)
        except ms.ModelError as error:
            found.append(f"{change}: refused: {error.message}")
            continue
        found += _in_outcomes(change, first, second)
        for state, parts in states.items() if not (warned or also_warned) else ():
            before = first.occupancy.sel(state=state).values
            each = second.occupancy.sel(state=parts, strategy=first.outcomes.strategy)
            after = each.sum("state").values
            if not np.abs(after - before).max() <= 2 * TOLERANCE * before.max() + 1e-10:
                found.append(f"{change}: {state} goes from {before.tolist()} to {after.tolist()}")
    return found


def _among_draws(model: ms.Model, seed: int, engine: str) -> list[str]:
    """A PSA runs its draws together. Each must give what it gives alone."""
    chance = np.random.default_rng(seed)
    draws = pd.DataFrame(
        {
            name: (x["value"] if isinstance(x, dict) else x) * chance.uniform(0.5, 1.5, _DRAWS)
            for name, x in model.to_dict()["parameters"].items()
            if name != "treated"
        }
    )
    together, _ = run(model, engine, ms.psa, draws=draws)
    found = []
    for draw in (int(chance.integers(_DRAWS - 1)), _DRAWS - 1):
        alone, _ = run(model, engine, parameters=draws.iloc[draw].to_dict())
        found += _in_outcomes(f"draw {draw}", alone, together, draw)
    return found


def _in_outcomes(change: str, first: ms.Result, second: ms.Result, replicate: int = 0) -> list[str]:
    labels = {"strategy": first.outcomes.strategy, "outcome": first.outcomes.outcome}
    before, after = first.outcomes.values[:, 0], second.outcomes.sel(labels).values[:, replicate]
    allowed = (first.numerical_error + second.numerical_error.sel(labels)).values + 1e-9 * abs(
        before
    )
    if (abs(after - before) <= allowed).all():
        return []
    return [f"{change}: outcomes go from {before.tolist()} to {after.tolist()}"]
