"""Works out a workbook's formulas as a spreadsheet would, so that their values can be stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node
from multistate.report.workbook.blocks import Block


def value_of(root: Node, cycles: Array, lags: Array) -> Array:
    """A formula in some cells, by (cycle, lag). A spreadsheet has no infinity: it is an error."""
    known: dict[Node, Any] = {}
    for node in nodes.walk([root]):
        if node.args or node.op == "const":
            value = evaluate(node, {arg: known[arg] for arg in node.args})
            if node.op == "pow":
                value = np.where(
                    (known[node.args[0]] == 0) & (known[node.args[1]] == 0), np.nan, value
                )
        else:
            value = _read(node, cycles, lags)
        known[node] = np.where(np.isfinite(value), value, np.nan)
    return np.atleast_2d(known[root])


def _read(node: Node, cycles: Array, lags: Array) -> Any:
    if node.op == "cell of":
        block, down, along = node.value
        rows = np.clip(cycles + down, 0, len(block.values) - 1) if block.cycles else [0]
        return block.values[np.ix_(rows, (lags + along).clip(0) if block.lags else [0])]
    if node.op == "across":
        product = np.ones((len(cycles), 1))
        for block in node.value:
            product = product * block.values[cycles.clip(max=len(block.values) - 1)]
        is_reached = np.arange(product.shape[1]) <= cycles[:, None]
        return np.where(is_reached, product, 0).sum(axis=1, keepdims=True)
    function, block = node.value
    values = (
        block.values[np.tril_indices(block.cycles, 0, block.lags)]
        if block.lags and block.cycles
        else block.values
    )
    return {"SUM": values.sum(), "MIN": values.min(), "COUNT": values.size}[function]


def fill(block: Block, cycles: Array) -> None:
    """Work out some of a block's rows."""
    lags = np.arange(block.lags or 1)
    block.values[cycles] = value_of(block.formula, cycles, lags)
    if block.entering:
        block.values[cycles, :1] = value_of(block.entering, cycles, lags[:1])
    if block.opening and cycles[0] == 0:
        block.values[0] = value_of(block.opening, cycles[:1], lags)


def fill_in_turn(blocks: Sequence[Block]) -> None:
    """Work out blocks that read earlier rows. Each reads the same row only of those before it."""
    for cycle in range(max((block.cycles for block in blocks), default=0)):
        for block in (block for block in blocks if cycle < block.cycles):
            fill(block, np.array([cycle]))
