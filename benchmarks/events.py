"""What an event on everyone adds to a run."""

from collections.abc import Iterator

import multistate as ms
from benchmarks.measure import Finding, race
from benchmarks.people import million


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    plain = ms.example("stroke_diabetes")
    events = {"drift": {"every": 1, "set": {"sbp": "sbp + 0.5"}}}
    drifting = ms.Model.from_dict(plain.to_dict() | {"events": events})
    for engine in ("micro", "des"):
        times = race(million(drifting, engine), million(plain, engine), rounds=4)
        yield Finding(
            f"Stroke on `{engine}` with a yearly event on everyone, against none", *times, 3
        )
