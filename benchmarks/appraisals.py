"""Curves, partitioned survival and schedules, each against the plain way to the same answer."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import multistate as ms
from benchmarks.measure import Finding, race
from benchmarks.typical import load
from multistate._arrays import Array

_race = partial(race, rounds=3, clock=time.process_time)
_WEEKS = 2_080
# Close to the log-logistic that it stands in for.
_SPLINE = (
    "spline(gamma=[-1.4 * log(late_scale), 1.4, 0.01, -0.005], knots=[0, 3, 4.5, 7], scale='odds')"
)


def _curves(engine: str, **options: int) -> Finding:
    plain = load("weekly_model")
    written = plain.to_dict()
    moves = written["transitions"]
    moves["progression"]["after"] = (
        "hazard_ratio(weibull(shape=1.2, scale=90), hazard_ratio if treated else 1)"
    )
    moves["cancer_death"]["after"] = _SPLINE
    how = ms.psa if "samples" in options else ms.run
    tasks = (
        partial(how, model, engine=engine, seed=1, workers=1, **options)  # type: ignore[arg-type]
        for model in (ms.Model.from_dict(written), plain)
    )
    title = f"`weekly_model` with `hazard_ratio()` and a spline on `{engine}`, against without"
    return Finding(title, *_race(*tasks), 2)


def _by_numpy(ratios: Array, scales: Array) -> Array:
    """Costs and QALYs by (strategy, draw), 200 draws at a time."""
    weeks = np.arange(_WEEKS + 1.0)
    weights = 1.035 ** (-weeks * 7 / 365) * np.r_[0.5, np.ones(_WEEKS - 1), 0.5]
    found = np.empty((2, len(ratios), 2))
    for treated in range(2):
        for some in np.array_split(np.arange(len(ratios)), len(ratios) // 200):
            ratio, scale = ratios[some, None] ** treated, scales[some, None]
            alive = np.exp(-ratio * (weeks / scale) ** 1.3)
            stable = np.minimum(np.exp(-ratio * (weeks / (0.45 * scale)) ** 1.1), alive)
            times = np.column_stack([stable @ weights, (alive - stable) @ weights])
            found[treated, some] = times @ [
                [50 + 400 * treated, 0.8 * 7 / 365],
                [200, 0.6 * 7 / 365],
            ]
    return found


def _partition() -> Finding:
    written = {key: x for key, x in load("weekly_model").to_dict().items() if key != "transitions"}
    curve = "hazard_ratio(weibull(shape={}, scale={} * late_scale), hazard_ratio if treated else 1)"
    written["partition"] = {"stable": curve.format(1.1, 0.45), "progressed": curve.format(1.3, 1)}
    task = partial(ms.psa, ms.Model.from_dict(written), samples=10_000, seed=1, workers=1)
    result = task()
    plain = partial(
        _by_numpy, *(result.draws[x].to_numpy() for x in ("hazard_ratio", "late_scale"))
    )
    is_right = np.allclose(result.outcomes.values, plain(), rtol=1e-10)
    title = "10,000 draws of a weekly, 40-year partitioned model, against numpy"
    return Finding(title, *_race(task, plain), 3, is_right=is_right)


def _schedule() -> Finding:
    base = {"states": ["treated", "off"], "time_unit": "week", "clocks": {"on": ["treated"]}}
    stop = {"from": "treated", "to": "off", "after": "weibull(shape=1.3, scale=60)", "clock": "on"}
    scheduled = {
        "transitions": {"stop": stop},
        "events": {"dose": {"from": "treated", "every": "3 weeks", "clock": "duration"}},
        "outcomes": {"cost": {"discount": 0.035, "events": {"dose": 5_000}}},
    }
    looped = {
        "transitions": {
            "stop": stop,
            "dose": {"from": "treated", "to": "treated", "after": "fixed(3)"},
        },
        "outcomes": {"cost": {"discount": 0.035, "transitions": {"dose": 5_000}}},
    }
    tasks = [
        partial(
            ms.run,
            ms.Model.from_dict(base | x),
            engine="des",
            size=200_000,
            until=520,
            seed=1,
            workers=1,
        )
        for x in (scheduled, looped)
    ]
    (first, error), (second, _) = (task().summary()[["mean", "se"]].to_numpy()[0] for task in tasks)
    title = "A three-weekly schedule on `des`, against a transition from the state to itself"
    return Finding(title, *_race(*tasks), 1, is_right=abs(first - second) < 6 * error)


ROWS: dict[str, Callable[[], Finding]] = {
    "spline-cohort": partial(_curves, "cohort", samples=200),
    "spline-ode": partial(_curves, "ode", samples=40),
    "spline-des": partial(_curves, "des", size=500_000),
    "partition": _partition,
    "schedule": _schedule,
}
