"""Strategies against one comparator: on average, over the draws, and as the draws add up."""

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.analysis.economics.costs_effects import CostsEffects
from multistate.analysis.economics.frontier import SAME
from multistate.errors import ModelError, unknown
from multistate.results.result import critical_value, spread

_MOST_POINTS, _FEWEST_DRAWS = 200, 10
_QUADRANTS = {(1, 1): "dearer_and_better", (-1, -1): "cheaper_and_worse", (0, 0): "same"}


def increments(evidence: CostsEffects, against: str | None) -> dict[str, Array]:
    """Each other strategy's cost and effect over the comparator's, by (draw, 2)."""
    names, values = evidence.strategies, evidence.values
    if against is not None and against not in names:
        raise ModelError(unknown("strategy", against, map(str, names)), key="against")
    base = 0 if against is None else names.index(against)
    gains = values - values[:, [base]]
    gains[np.abs(gains) <= SAME * np.abs(values).max(axis=1, keepdims=True)] = 0
    return {name: gains[:, index] for index, name in enumerate(names) if index != base}


def standing(cost: float, effect: float) -> tuple[float, str]:
    """The ICER of some increments, where there is a trade to make, and the word for them."""
    status = _QUADRANTS.get((int(np.sign(cost)), int(np.sign(effect))))
    if status is None:
        return np.nan, "dominant" if cost < 0 or effect > 0 else "dominated"
    return (cost / effect if effect else np.nan), status


def pairwise_table(evidence: CostsEffects, against: str | None, wtp: float) -> pd.DataFrame:
    """The table of `CostEffectiveness.pairwise`."""
    rows = {}
    for name, gains in increments(evidence, against).items():
        (cost, effect), benefits = gains.mean(axis=0), gains @ [-1, wtp]
        chance = np.nan if evidence.inputs is None else (1 + np.sign(benefits).mean()) / 2
        in_health = benefits.mean() / wtp if wtp else np.nan
        rows[name] = (cost, effect, *standing(cost, effect), benefits.mean(), in_health, chance)
    columns = ["incremental_cost", "incremental_effect", "icer", "status"]
    columns += ["incremental_nmb", "incremental_nhb", "probability"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="strategy"), columns)


def uncertainty_table(
    evidence: CostsEffects, against: str | None, wtp: float, level: float
) -> pd.DataFrame:
    """The table of `CostEffectiveness.uncertainty`."""
    others, blocks = increments(evidence, against), {}
    for index, name in enumerate(evidence.strategies):
        draws = {"nmb": evidence.values[:, index] @ [-1, wtp]}
        if (gains := others.get(name)) is not None:
            own = {"incremental_cost": gains[:, 0], "incremental_effect": gains[:, 1]}
            draws = own | draws | {"incremental_nmb": gains @ [-1, wtp]}
        blocks[name] = spread(np.column_stack([*draws.values()]), pd.Index(draws), level)
        if gains is not None:
            blocks[name].loc["icer"] = _icer_row(gains, level)
    return pd.concat(blocks, names=["strategy", "outcome"])


def _icer_row(gains: Array, level: float) -> list[float]:
    """The ratio of the means, and the percentiles of each draw's ratio.

    Draws in which the effect changes sign lie beyond every ratio on their side, since their own
    would rank a dominated draw with the best.
    """
    cost, effect = (gains * np.sign(gains[:, 1].mean())).T
    if not effect.any():
        return [np.nan] * 4
    with np.errstate(all="ignore"):
        ratios = np.where(effect > 0, cost / effect, np.copysign(1e300, cost))
    ends = np.quantile(ratios, [(1 - level) / 2, (1 + level) / 2])
    low, high = np.where(np.abs(ends) > 1e280, np.copysign(np.inf, ends), ends)
    return [cost.mean() / effect.mean(), np.nan, low, high]


def convergence_table(evidence: CostsEffects, against: str | None, wtp: float) -> pd.DataFrame:
    """The table of `CostEffectiveness.convergence`."""
    total, blocks = len(evidence.values), {}
    counts = np.unique(np.linspace(min(_FEWEST_DRAWS, total), total, _MOST_POINTS).round()).astype(
        int
    )
    critical = np.array([critical_value(count - 1) for count in counts])
    for name, gains in increments(evidence, against).items():
        benefits = gains @ [-1, wtp]
        gaps = benefits - benefits.mean()
        cost, effect, gap, square = (
            x.cumsum()[counts - 1] / counts for x in (*gains.T, gaps, gaps**2)
        )
        mean, error = benefits.mean() + gap, np.sqrt((square - gap**2).clip(0) / (counts - 1))
        columns = {"incremental_nmb": mean, "se": error}
        columns |= {"low": mean - critical * error, "high": mean + critical * error}
        icers = [standing(*pair)[0] for pair in zip(cost, effect, strict=True)]
        blocks[name] = pd.DataFrame(columns | {"icer": icers}, counts)
    if not blocks:
        raise ModelError("This needs two or more strategies to compare.", key="strategies")
    return pd.concat(blocks, names=["strategy", "draws"])
