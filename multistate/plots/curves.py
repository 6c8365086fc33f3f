"""Survival curves beside their hazards."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from multistate._arrays import Array
from multistate.plots.style import legend, panels, pen


def plot_curves(times: Array, curves: Mapping[str, Mapping[str, Array]], unit: str) -> Figure:
    """A line for each curve, or for each of its strategies where they differ."""
    figure, (left, right) = panels(2)
    lines: dict[str, Array] = {}
    for name, by_strategy in curves.items():
        first, *others = by_strategy.values()
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            lines[name] = first
        else:
            lines |= {f"{name}, {strategy}": line for strategy, line in by_strategy.items()}
    with np.errstate(all="ignore"):
        hazards = -np.diff(np.log(list(lines.values()))) / np.diff(times)
    for index, (survival, hazard) in enumerate(zip(lines.values(), hazards, strict=True)):
        left.plot(times, survival, **pen(index))
        right.plot((times[1:] + times[:-1]) / 2, hazard, **pen(index))
    left.set(xlabel=f"{unit}s", ylabel="survival", ylim=(0, 1.02))
    right.set(xlabel=f"{unit}s", ylabel=f"hazard per {unit}")
    right.set_ylim(bottom=0)
    legend(left, left.lines, lines)
    return figure
