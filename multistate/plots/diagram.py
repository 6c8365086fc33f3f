"""A model's states and transitions as a diagram."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, PathPatch
from matplotlib.path import Path

from multistate.plots.layers import ranks_of, spread_out
from multistate.plots.style import Picture, literal

_LETTER, _LINE = 0.0088, 0.018  # inches for each point of a font's size
_NAME, _LABEL = 10, 8
_ROOM, _LARGEST = 0.26, 60
Edge = tuple[int | None, int, str]


def plot_diagram(
    states: Sequence[str], edges: Sequence[Edge], branches: Sequence[str] = ()
) -> Figure:
    """People move down the page. Absorbing states are grey, and branches are white.

    An edge is a source, a target and a name. An arrival has no source. Branches are numbered after
    the states. Arrows with one name and target join, so each name stands once, on its own arrow.
    """
    names = [*states, *branches]
    texts, routes = _routes(names, edges)
    layers: dict[int, list[Any]] = defaultdict(list)
    for point in texts:
        layers[point[0]].append(point)
    sizes = {point: _size(text, is_node=len(point) == 2) for point, text in texts.items()}
    links = {(min(pair), max(pair)) for route in routes for pair in pairwise(route)}
    rows = [layers[depth] for depth in sorted(layers)]
    across = spread_out(rows, links, {point: size[0] for point, size in sizes.items()})
    heights = [max(sizes[point][1] for point in row) for row in rows]
    tops = accumulate((height + _ROOM for height in heights), initial=0.0)
    bands = {row[0][0]: (-top, -top - x) for row, x, top in zip(rows, heights, tops, strict=False)}
    middles = {point: (across[point], sum(bands[point[0]]) / 2) for point in texts}
    left = min(across[x] - sizes[x][0] / 2 for x in texts) - 0.15
    right = max(across[x] + sizes[x][0] / 2 for x in texts) + 0.15
    bottom = min(low for _, low in bands.values()) - 0.1
    scale = min(_LARGEST / max(right - left, -bottom), 1)
    figure = Picture(figsize=(scale * (right - left), scale * (0.1 - bottom)))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, 0.1))
    panel.set_axis_off()
    _draw_arrows(panel, routes, middles, sizes, bands)
    moving = {source for source, target, _ in edges if source != target}
    for point, text in texts.items():
        (x, y), (width, height) = middles[point], sizes[point]
        style: dict[str, Any] = {"size": scale * _LABEL, "bbox": {"fc": "white", "lw": 0, "pad": 1}}
        if len(point) == 2:
            fill = (
                "white" if point[1] >= len(states) else "#DCEBF5" if point[1] in moving else "0.88"
            )
            shape = f"round,pad=0,rounding_size={0.06 if point[1] < len(states) else 0.17}"
            corner, style = (x - width / 2, y - height / 2), {"size": scale * _NAME}
            panel.add_patch(FancyBboxPatch(corner, width, height, shape, fc=fill, ec="0.25"))
        if text:
            panel.text(x, y, literal(text), ha="center", va="center", zorder=5, **style)
    return figure


def _routes(names: Sequence[str], edges: Sequence[Edge]) -> tuple[dict[Any, str], list[list[Any]]]:
    """The text of every point, and the points along each arrow.

    A node is (layer, number), in the even layers. Any other point is (layer, target, label).
    """
    labels: dict[tuple[int | None, int], list[str]] = defaultdict(list)
    for source, target, name in edges:
        is_plain = not name or (
            source is not None and name == f"{names[source]}_to_{names[target]}"
        )
        labels[source, target] += [name] * (not is_plain)
    links = [(a, b) for a, b in labels if a is not None and a != b]
    ranks = ranks_of(len(names), links, [b for a, b in labels if a is None and b >= 0][:1] or [0])
    places = [(2 * rank, node) for node, rank in enumerate(ranks)]
    texts: dict[Any, str] = {}
    for node, name in enumerate(names):
        loops = (f"\u21bb {x}" for x in labels.get((node, node), ()))
        texts[places[node]] = "\n".join([textwrap.fill(name, 16), *loops])
    routes = []
    for (start, target), own in labels.items():
        if start != target:
            label, end = "\n".join(textwrap.fill(x, 22) for x in own), places[target][0]
            first = end - 2 if start is None else places[start][0]
            way = 1 if first < end else -1
            between = [(layer, target, label) for layer in range(first + way, end, way)]
            texts |= {point: label * (abs(point[0] - end) == 1) for point in between}
            routes.append([*([] if start is None else [places[start]]), *between, places[target]])
    return texts, routes


def _size(text: str, *, is_node: bool) -> tuple[float, float]:
    lines, size = text.splitlines(), _NAME if is_node else _LABEL
    width, height = max(map(len, lines), default=0) * size * _LETTER, len(lines) * size * _LINE
    return (max(width + 0.24, 0.8), height + 0.2) if is_node else (width, height)


def _draw_arrows(
    panel: Axes,
    routes: list[list[Any]],
    middles: dict[Any, tuple[float, float]],
    sizes: dict[Any, tuple[float, float]],
    bands: dict[int, tuple[float, float]],
) -> None:
    """Arrows go straight through each layer, and bend between layers. Each has its own port."""
    beside: dict[tuple[Any, int], set[Any]] = defaultdict(set)
    for route in routes:
        for end, other in ((route[0], route[1]), (route[-1], route[-2])):
            beside[end, other[0]].add(other)

    def port(point: Any, other: Any) -> tuple[float, float]:
        (x, y), (width, height) = middles[point], sizes[point]
        if len(point) == 2:
            own = sorted(beside[point, other[0]], key=lambda each: middles[each][0])
            x += (width - 0.1) * ((own.index(other) + 1) / (len(own) + 1) - 0.5)
            return x, y + height / 2 * (1 if other[0] < point[0] else -1)
        return x, y

    for before, point in dict.fromkeys(pair for route in routes for pair in pairwise(route)):
        (x0, y0), (x1, y1) = port(before, point), port(point, before)
        is_down = before[0] < point[0]
        leaves, joins = bands[before[0]][is_down], bands[point[0]][not is_down]
        joins += 0.07 * (len(point) == 2) * (1 if is_down else -1)
        middle = (leaves + joins) / 2
        corners = [(x0, y0), (x0, leaves), (x0, middle), (x1, middle), (x1, joins), (x1, y1)]
        codes = [Path.MOVETO, Path.LINETO, *[Path.CURVE4] * 3, Path.LINETO]
        panel.add_patch(PathPatch(Path(corners, codes), fc="none", ec="0.3", lw=0.9))
        if len(point) == 2:
            base = y1 + 0.09 * (1 if is_down else -1)
            panel.fill([x1 - 0.035, x1, x1 + 0.035], [base, y1, base], color="0.3", lw=0)
