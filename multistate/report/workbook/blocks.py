"""A quantity in a workbook: one cell, a column by cycle, or a tunnel's row or triangle."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.nodes import Node, leaf


@dataclass(eq=False)
class Block:
    """Its first cell is at `row` and `column`, from 0. Cycles go down, and lags across."""

    title: str
    formula: Node
    sheet: str
    row: int
    column: int
    cycles: int = 0  # its rows, if it changes with the cycle
    lags: int = 0  # its columns, if it changes with the cycles spent in a tunnel
    opening: Node | None = None  # another formula for the first cycle
    entering: Node | None = None  # another for the first lag
    name: str | None = None  # a defined name
    is_recurrent: bool = False  # whether it follows from earlier rows, or from one that does
    values: Array = field(init=False)

    def __post_init__(self) -> None:
        self.values = np.zeros((self.cycles or 1, self.lags or 1))

    def at(self, cycle: int = 0, lag: int = 0) -> Node:
        """A reference to the cell so many cycles and lags from the one that reads it."""
        return leaf("cell of", Reference(self, cycle, lag))

    def cells(self) -> Iterator[tuple[int, int, Node]]:
        """Each cycle and lag, with its formula. No one has been in a tunnel longer than the run."""
        for cycle in range(self.cycles or 1):
            for lag in range(cycle + 1 if self.cycles and self.lags else self.lags or 1):
                if self.opening and not cycle:
                    yield cycle, lag, self.opening
                else:
                    yield cycle, lag, self.entering if self.entering and not lag else self.formula

    def address(self, cycle: int, lag: int, seen_from: str, *, is_end: bool = False) -> str:
        """One cell's address. What does not change along an axis is anchored."""
        if self.name:
            return self.name
        column = xl_col_to_name(self.column + lag if self.lags else self.column, not self.lags)
        row = f"{self.row + cycle + 1}" if self.cycles else f"${self.row + 1}"
        sheet = "" if seen_from == self.sheet or is_end else f"'{self.sheet}'!"
        return f"{sheet}{column}{row}"

    def span(self, first: tuple[int, int], last: tuple[int, int], seen_from: str) -> str:
        """The address of a range, between two of (cycle, lag)."""
        return f"{self.address(*first, seen_from)}:{self.address(*last, seen_from, is_end=True)}"


class Reference(NamedTuple):
    block: Block
    cycle: int
    lag: int


def across(*blocks: Block) -> Node:
    """The sum, over a tunnel's lags, of the product of some of its blocks in this cycle."""
    return leaf("across", blocks)


def whole(function: str, block: Block) -> Node:
    """The "SUM", the "MIN" or the "COUNT" of all of a block."""
    return leaf("whole", (function, block))


def blocks_read(node: Node) -> list[Block]:
    """The blocks whose cell or row in the same cycle, or near it, a formula reads."""
    found = [x.value.block for x in nodes.leaves([node], "cell of")]
    return found + [block for x in nodes.leaves([node], "across") for block in x.value]


def reads_lags(formula: Node) -> bool:
    """Whether a formula changes along a tunnel."""
    return any(x.value.block.lags for x in nodes.leaves([formula], "cell of"))
