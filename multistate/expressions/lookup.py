"""A call that looks a value up in a table."""

import ast
from collections.abc import Sequence

import numpy as np

from multistate.errors import ModelError, unknown
from multistate.expressions import nodes
from multistate.expressions.arguments import Reader, bind
from multistate.expressions.nodes import Node, Numbers, greater, lesser, where
from multistate.expressions.table import Table
from multistate.files.bands import band_in, is_all_ages, lower_edges


def look_up(parser: Reader, name: str, part: ast.Call) -> Node:
    """The value of a call to the table `name`."""
    table = parser.scope.tables[name]
    needed = len(table.keys) - bool(table.default)
    bound = bind(parser, part, table.keys[:needed], table.keys[needed:], positional=len(table.keys))
    indices, line = list[Node](), None
    for axis, (key, levels) in enumerate(zip(table.keys, table.levels, strict=True)):
        if key not in bound:
            indices.append(nodes.const(levels.index(table.default)))
            continue
        value, title = parser.value(bound[key]), f"{key} of table {name!r}"
        may_be_bands = isinstance(levels[0], str) and value.labels is None
        if may_be_bands and (edges := _bands(parser, list(map(str, levels)), title, bound[key])):
            table = table.taken([levels.index(label) for label in edges], axis)
            levels = tuple(edges.values())
        if isinstance(levels[0], str) != (value.labels is not None):
            kind = "text" if isinstance(levels[0], str) else "a number"
            raise parser.error(
                f"The key {title} is {kind}. Write {name}({', '.join(table.keys)}).", bound[key]
            )
        if value.labels is None:
            indices.append(nodes.band(Numbers(np.array(levels), title), value.node))
            if key == table.interpolate:
                line = axis, _share_of_band(list(map(float, levels)), indices[-1], value.node)
            continue
        labels = [str(level) for level in levels]
        if value.labels.isdisjoint(labels):
            raise parser.error(unknown(title, min(value.labels), labels), bound[key])
        codes = [parser.scope.code(label) for label in labels]
        positions = np.full(max(codes) + 2, np.nan)
        positions[codes] = np.arange(len(codes))
        indices.append(
            nodes.cell(Numbers(positions, title), nodes.lesser(value.node, len(positions) - 1))
        )
    formulas = parser.scope.formulas_in_tables[name]() if table.written else []
    if line is None:
        return _cell(table, formulas, indices)
    (axis, share), last = line, table.cells.values.shape[line[0]] - 1
    following = table.taken([*range(1, last + 1), last], axis)
    here, there = (_cell(x, formulas, indices) for x in (table, following))
    return here * (1 - share) + there * share


def _share_of_band(edges: list[float], index: Node, key: Node) -> Node:
    """How far a key lies from its band's edge towards the next. The last band is level."""
    per_width = nodes.element([*(1 / np.diff(edges)), 0], index)
    return lesser(greater((key - nodes.element(edges, index)) * per_width, 0), 1)


def _cell(table: Table, formulas: Sequence[Node], indices: list[Node]) -> Node:
    """A number, or whichever of the table's expressions stands there."""
    number = nodes.cell(table.cells, *indices)
    if table.choices is None:
        return number
    choice, options = nodes.cell(table.choices, *indices), [number, *formulas]

    def among(first: int, end: int) -> Node:
        if end - first == 1:
            return options[first]
        middle = (first + end) // 2
        return where(choice < middle, among(first, middle), among(middle, end))

    return among(0, len(options))


def _bands(parser: Reader, labels: list[str], title: str, part: ast.expr) -> dict[str, float]:
    """Where the bands that some labels name begin, if they are bands."""
    try:
        edges = lower_edges(labels) or {}
    except ModelError as error:
        raise parser.error(f"In the key {title}: {error.message}", part) from None
    odd = [label for label in labels if not band_in(label) and not is_all_ages(label)]
    if 0 < 2 * len(odd) < len(labels):
        raise parser.error(f"In the key {title}, {odd[0]!r} is not a band. Correct it.", part)
    if edges and (band := band_in(last := list(edges)[-1])) and band.high < np.inf:
        parser.scope.remarks.append(
            f"The last band of {title}, {last!r}, holds beyond its end too."
        )
    return edges
