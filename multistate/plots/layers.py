"""Lays a directed graph out in layers, by Sugiyama's method. Lengths are in inches."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, combinations, pairwise

import numpy as np
from scipy.optimize import isotonic_regression

Point = Hashable
_SWEEPS, _GAP = 12, 0.3


def ranks_of(count: int, links: Sequence[tuple[int, int]], starts: Sequence[int]) -> list[int]:
    """Each node's layer, such that all links go down but those that close a loop."""
    after: dict[int, list[int]] = defaultdict(list)
    for source, target in sorted(set(links)):
        after[source].append(target)
    finished, seen = list[int](), set[int]()
    for start in (*starts, *range(count)):
        path = [] if start in seen else [(start, iter(after[start]))]
        seen.add(start)
        while path:
            if (node := next((x for x in path[-1][1] if x not in seen), None)) is None:
                finished.append(path.pop()[0])
            else:
                seen.add(node)
                path.append((node, iter(after[node])))
    turn, ranks = {node: index for index, node in enumerate(finished)}, [0] * count
    for node in reversed(finished):
        for target in (x for x in after[node] if turn[x] < turn[node]):
            ranks[target] = max(ranks[target], ranks[node] + 1)
    return ranks


def spread_out(
    layers: list[list[Point]], links: set[tuple[Point, Point]], widths: Mapping[Point, float]
) -> dict[Point, float]:
    """Where each point stands across the page. `links` join a point to one in the next layer."""
    above, below = defaultdict(list), defaultdict(list)
    for upper, lower in sorted(links, key=repr):
        above[lower].append(upper)
        below[upper].append(lower)
    layers = _untangled(layers, above, below)
    across = {point: 0.0 for layer in layers for point in layer}
    for sweep in range(4 * _SWEEPS):
        for layer in filter(None, layers[:: -1 if sweep % 2 else 1]):
            wanted = [np.median([across[y] for y in above[x] + below[x] or [x]]) for x in layer]
            gaps = ((widths[a] + widths[b]) / 2 + _GAP for a, b in pairwise(layer))
            least = np.array(list(accumulate(gaps, initial=0.0)))
            found = isotonic_regression(np.array(wanted) - least).x + least
            across.update(zip(layer, found.tolist(), strict=True))
    return across


def _untangled(
    layers: list[list[Point]],
    above: Mapping[Point, list[Point]],
    below: Mapping[Point, list[Point]],
) -> list[list[Point]]:
    """The order with the fewest crossings that sorting by neighbours' places finds."""
    place = {point: index for layer in layers for index, point in enumerate(layer)}

    def crossings() -> int:
        spans = ([(place[x], place[y]) for x in layer for y in below[x]] for layer in layers)
        return sum(
            (a - c) * (b - d) < 0 for own in spans for (a, b), (c, d) in combinations(own, 2)
        )

    best, fewest = [list(layer) for layer in layers], crossings()
    for sweep in range(_SWEEPS):
        beside = below if sweep % 2 else above
        for layer in layers[:: -1 if sweep % 2 else 1]:
            layer.sort(key=lambda x: float(np.mean([place[y] for y in beside[x] or [x]])))
            place.update((point, index) for index, point in enumerate(layer))
        if (count := crossings()) < fewest:
            best, fewest = [list(layer) for layer in layers], count
    return best
