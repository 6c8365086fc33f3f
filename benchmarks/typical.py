"""Typical appraisals against a kernel written for each, with their answers checked."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import multistate as ms
from benchmarks import typical_answers as answers
from benchmarks import typical_kernels as kernels
from benchmarks.measure import Finding, race

_TOLERANCE, _STANDARD_ERRORS = 1e-4, 4
_race = partial(race, rounds=3, clock=time.process_time)


def load(name: str) -> ms.Model:
    """One of the models in `models/`."""
    return ms.load(Path(__file__).parent / "models" / f"{name}.toml")


def _risk(title: str, target: float, engine: str, step: Any = None) -> Finding:
    options = {"engine": engine, "step": step, "size": 1_000_000, "seed": 1, "workers": 1}
    task = partial(ms.run, load("risk_model"), **options)
    result = task()
    exact = answers.risk_in_steps(1) if step == 1 else answers.RISK_IN_CONTINUOUS_TIME
    allowed = _TOLERANCE * exact
    if engine in ("des", "micro"):
        allowed = _STANDARD_ERRORS * result.summary()["se"].to_numpy().reshape(exact.shape)
    is_right = _agree(result.outcomes.values[:, 0], exact, allowed)
    times = _race(task, kernels.risk_million)
    return Finding(f"`risk_model`, {title}", *times, target, is_right=is_right)


def _weekly(engine: str, samples: int, target: float) -> Finding:
    model = load("weekly_model")
    task = partial(ms.psa, model, engine=engine, samples=samples, seed=1, workers=1)
    result = task()
    draws = _draws(result)
    pairs = list(zip(draws["hazard_ratio"], draws["late_scale"], strict=True))
    solve = kernels.weekly_draw if engine == "cohort" else answers.weekly_in_continuous_time
    exact = np.stack([solve(*pair) for pair in pairs], axis=1)
    is_right = _agree(result.outcomes.values, exact, _TOLERANCE * exact)
    if engine == "cohort":
        central, known = ms.run(model, engine=engine).outcomes.values, answers.WEEKLY_IN_STEPS
        is_right &= _agree(central[:, 0], known, 1e-6 * known)
    whole, yardstick = _race(task, lambda: [kernels.weekly_draw(*pair) for pair in pairs])
    title = f"`weekly_model`, each of {samples:,} draws on `{engine}`"
    return Finding(title, whole / samples, yardstick / samples, target, is_right=is_right)


def _markov(*, draws_shares: bool) -> Finding:
    model, title = load("markov_model"), "`markov_model`, 10,000 draws on `cohort`"
    if draws_shares:
        spec = model.to_dict()
        spec["parameters"]["late"] = {"value": 0.1, "dist": "beta(10, 90)"}
        spec["population"]["state"] = {"stable": "1 - late", "progressed": "late"}
        model, title = ms.Model.from_dict(spec), f"{title}, with drawn starting shares"
    task = partial(ms.psa, model, engine="cohort", samples=10_000, seed=1, workers=1)
    result = task()
    exact = np.array(kernels.markov_draws(_draws(result)))
    is_right = _agree(result.outcomes.values.mean(axis=1), exact, 1e-9 * exact)
    times = _race(task, partial(kernels.markov_psa, 10_000), rounds=7)
    return Finding(title, *times, 10, is_right=is_right)


def _draws(result: ms.Result) -> dict[str, np.ndarray]:
    return {name: np.array(column) for name, column in result.draws.items()}


def _agree(found: np.ndarray, exact: np.ndarray, allowed: np.ndarray) -> bool:
    return bool((abs(found - exact) <= allowed).all())


ROWS: dict[str, Callable[[], Finding]] = {
    "risk-des": partial(_risk, "a million people on `des`", 3, "des"),
    "risk-micro-daily": partial(_risk, "a million on `micro` in daily steps", 3, "micro", "1 day"),
    "risk-micro-yearly": partial(_risk, "a million on `micro` in yearly steps", 4, "micro", 1),
    "risk-ode": partial(_risk, "`ode` against the kernel's million", 1, "ode"),
    "risk-cohort": partial(_risk, "`cohort` in yearly steps, against the same", 1, "cohort", 1),
    "weekly-cohort": partial(_weekly, "cohort", 1_000, 10),
    "weekly-ode": partial(_weekly, "ode", 200, 25),
    "markov-cohort": partial(_markov, draws_shares=False),
    "markov-shares": partial(_markov, draws_shares=True),
}
