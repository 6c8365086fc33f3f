"""One engine's run of one model, against the oracle's answer."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import multistate as ms
from multistate.engines.catalogue import ENGINES
from validation.oracle import Answer, flows_of

# The default tolerance, as a share of a state's peak or a flow's total.
TOLERANCE = 1e-4
# A simulated mean fails if chance would put it so far out less often than this.
TOO_UNLIKELY = 1e-7
_ROUNDING = 1e-13
_PARTS = ("occupancy", "flows", "outcomes")


@dataclass
class Verdict:
    """What failed, the p-value of each simulated mean, and an expectation's worst relative gap."""

    seed: int
    engine: str
    refusal: str = ""
    warned: bool = False
    failures: list[str] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    worst: float = 0.0


def accepts(engine: str, model: dict[str, Any]) -> bool:
    """Whether an engine is to be judged on a model. A hard one's events set continuous values."""
    if "partition" in model:
        return engine in ("cohort", "ode")
    if "curves" in model:
        return True
    if any(event.get("at") != 0 for event in model.get("events", {}).values()):
        return engine in ("micro", "des")
    return engine != "des" or "count(" not in str(model["transitions"])


def run(
    model: ms.Model, engine: str, how: Callable[..., ms.Result] = ms.run, **options: Any
) -> tuple[ms.Result, bool]:
    """A result, and whether the run warned that it missed its tolerance."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = how(model, engine=engine, workers=1, **options)
    return result, any(x.category is ms.AccuracyWarning for x in caught)


def judge(seed: int, model: ms.Model, engine: str, truth: Answer, replicates: int) -> Verdict:
    """Run a model, and compare all that it gives."""
    verdict, is_simulated = Verdict(seed, engine), ENGINES[engine].level != "expectation"
    try:
        result, verdict.warned = run(
            model, engine, seed=seed, replicates=replicates if is_simulated else 1
        )
    except ms.ModelError as error:
        verdict.refusal = error.message
        verdict.failures += [f"refused: {error.message}"] * (engine != "ode")
        return verdict
    written = model.to_dict()
    size = written["population"]["size"]
    flows = flows_of(written)
    samples = (
        result.occupancy.transpose("replicate", "strategy", "state", "time") / size,
        result.flows.sel(transition=flows).transpose("replicate", "strategy", "transition", "time")
        / size,
        result.outcomes.transpose("replicate", "strategy", "outcome"),
    )
    for part, sample in zip(_PARTS, samples, strict=True):
        value, allowed = getattr(truth.value, part), getattr(truth.error, part) + _ROUNDING
        if not np.isfinite([value, allowed]).all():
            verdict.failures.append(f"the oracle has no {part}")
        if part == "outcomes":
            scale, allowed = abs(value), allowed + result.numerical_error.values
        elif verdict.warned:
            continue
        else:
            scale = (np.max if part == "occupancy" else np.sum)(value, axis=-1, keepdims=True)
            allowed = allowed + TOLERANCE * scale
        if is_simulated and "count(" in str(written.get("transitions")):
            allowed = allowed + scale / size  # The oracle gives the limit for a large population.
        mean = sample.values.mean(axis=0)
        excess = np.maximum(abs(mean - value) - allowed, 0)
        if is_simulated:
            unit = 1 / size if part == "occupancy" else np.inf
            fails = _beyond_chance(verdict, sample.values, value, excess, unit)
        else:
            fails = excess != 0
            verdict.worst = max(verdict.worst, np.max(abs(mean - value) / (scale + 1e-9)))
        for at in map(tuple, np.argwhere(fails | ~np.isfinite(mean))):
            where = ", ".join(
                str(sample[x].values[i]) for x, i in zip(sample.dims[1:], at, strict=True)
            )
            verdict.failures.append(
                f"{part}[{where}] is {mean[at]:.9g}, not {value[at]:.9g} within {allowed[at]:.1e}"
                + f" (se {sample.values.std(axis=0)[at] / replicates**0.5:.1e})" * is_simulated
            )
    return verdict


def _beyond_chance(verdict: Verdict, sample: Any, value: Any, excess: Any, unit: float) -> Any:
    """Which means are too far out, by Student's test where the replicates are close to normal.

    Rare events give few distinct values and an unreliable standard error. A head count then gets
    a wide margin of whole people (of size `unit`), and other figures must only be 0 where the
    truth is.
    """
    replicates = len(sample)
    se = sample.std(axis=0, ddof=1) / replicates**0.5
    distinct = 1 + (np.diff(np.sort(sample, axis=0), axis=0) > 1e-9 * abs(value)).sum(axis=0)
    is_normal = (distinct >= 8) & (abs(value) > 2.5 * se * replicates**0.5)
    chances = 2 * stats.t.sf(excess / np.where(is_normal, se, np.inf), replicates - 1)
    verdict.chances += chances[is_normal].tolist()
    is_far = (excess > 8 * se + 20 * unit / replicates) | ((value == 0) & (excess > 0))
    return np.where(is_normal, chances < TOO_UNLIKELY, is_far)
