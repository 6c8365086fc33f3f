"""A model's states and transitions as a diagram."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from multistate.plots.style import literal, panels

_BEND = 0.14
_MOST_LABELS = 30


def plot_diagram(
    states: Sequence[str],
    edges: Sequence[tuple[int | None, int, str]],
    branches: Sequence[str] = (),
) -> Figure:
    """States stand on a ring, so that no arrow passes through one. Absorbing states are grey.

    An edge is a source, a target and a name. An arrival has no source. Branches are round, and are
    numbered after the states.
    """
    count, sources = len(states) + len(branches), {source for source, _, _ in edges}
    side = min(3.6 + 0.3 * count, 14)
    figure, (panel,) = panels(width=1.35 * side, height=0.9 * side)
    angles = np.pi * (0.5 + 1 / max(count, 2)) - 2 * np.pi * np.arange(count) / count
    places = np.column_stack([1.5 * np.cos(angles), np.sin(angles)])
    boxes = []
    for state, name in enumerate([*states, *branches]):
        x, y = places[state]
        fill = "#DCEBF5" if state in sources else "0.88"
        shape = {"boxstyle": "round,pad=0.7", "facecolor": fill, "edgecolor": "0.25"}
        if state >= len(states):
            shape |= {"boxstyle": "circle,pad=0.4", "facecolor": "white"}
        text = literal(textwrap.fill(name, 18))
        boxes.append(panel.text(x, y, text, ha="center", va="center", bbox=shape))
    moves: dict[tuple[int | None, int], list[str]] = {}
    for source, target, name in edges:
        moves.setdefault((source, target), []).append(name)
    for (source, target), names in moves.items():
        end = places[target]
        if source is None or source == target:  # These come in from outside the ring.
            start, bend, share = end * 1.45 + np.array([0.5 * (source is None), 0]), 0.0, 0.0
            names = names if source is None else [f"{name} (recurs)" for name in names]
        else:
            start, bend, share = places[source], _BEND * ((target, source) in moves), 0.4
        panel.add_patch(
            FancyArrowPatch(
                tuple(start),
                tuple(end),
                patchA=None if source in (None, target) else boxes[source or 0].get_bbox_patch(),
                patchB=boxes[target].get_bbox_patch(),
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=14,
                color="0.25",
                zorder=4,
            )
        )
        if len(moves) <= _MOST_LABELS:
            across, up = end - start
            x, y = start + share * (end - start) + bend / 2 * np.array([up, -across])
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            label = literal("\n".join(names))
            panel.text(x, y, label, ha="center", va="center", size=8, bbox=backing, zorder=5)
    reach = 1.6 if any(source in (None, target) for source, target in moves) else 1.2
    panel.set(xlim=(-1.5 * reach, 1.5 * reach), ylim=(-reach, reach), aspect="equal")
    panel.set_axis_off()
    return figure
