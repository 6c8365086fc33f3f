"""Finds each quantity its place in a workbook, and cuts long formulas into parts."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.nodes import Node
from multistate.report.workbook.blocks import Block, blocks_read, reads_lags
from multistate.report.workbook.formulas import Names
from multistate.report.workbook.values import fill

RESULTS, PARAMETERS, TABLES = "Results", "Parameters", "Tables"
START, DERIVED, CHECKS = "Start", "Derived", "Checks"
MOST_FORMULAS = 1_000_000
_LONGEST, _WORTH_SHARING = 12, 4  # operations in a formula


@dataclass
class Book:
    """Every block, in an order in which they can be worked out, and the labels beside them."""

    names: Names
    blocks: list[Block] = field(default_factory=list)
    labels: dict[tuple[str, int, int], str | float] = field(default_factory=dict)
    sheets: list[str] = field(default_factory=list)  # those of strategies
    used: Counter[str] = field(default_factory=Counter)  # each sheet's rows, or a trace's columns
    formulas: int = 0

    def add(self, block: Block) -> Block:
        """Take in a block, and work it out unless it has to wait for earlier rows."""
        self.formulas += block.values.size // (2 if block.cycles and block.lags else 1)
        if self.formulas > MOST_FORMULAS:
            raise too_large()
        block.is_recurrent |= any(other.is_recurrent for other in blocks_read(block.formula))
        if not block.is_recurrent:
            fill(block, np.arange(block.cycles or 1))
        self.blocks.append(block)
        return block

    def listed(
        self, sheet: str, labels: tuple[str, ...], formula: Node, name: str | None = None
    ) -> Block:
        """One cell in the next row of a sheet, after some labels."""
        self.used[sheet] += 1
        row = self.used[sheet]
        self.labels |= {(sheet, row, column): text for column, text in enumerate(labels)}
        return self.add(Block(labels[-1], formula, sheet, row, len(labels), name=name))

    def new_sheet(self, title: str) -> str:
        """A name that a sheet may have, and that no other has."""
        title = name = re.sub(r"""[\[\]:*?/\\'"\x00-\x1f]""", " ", title)[:27].strip()
        while name.casefold() in map(str.casefold, self.sheets):
            name = f"{title} {len(self.sheets) + 1}"
        self.sheets.append(name)
        return name


def too_large() -> ModelError:
    """The error for a workbook that would be too much to open."""
    return ModelError(
        f"The workbook would have over {MOST_FORMULAS:,} formulas. Use a longer step, a shorter "
        "run or fewer strategies. A tunnel takes some for every pair of cycles.",
        key="step",
    )


class Sheets:
    """One strategy's trace, with a column for each quantity, and its tunnels."""

    def __init__(self, book: Book, strategy: str, points: int) -> None:
        self.book, self.strategy, self.points = book, strategy, points
        self.titles: dict[Node, str] = {}  # parts of formulas that have a name in the model
        self._placed: dict[Node, Node] = {}
        self._sheets: dict[str, str] = {}

    def blank(self, title: str, cycles: int, lags: int = 0) -> Block:
        """A place for a column, or for a tunnel's row or triangle. It is not yet in the book."""
        kind, used = "Tunnels" if lags else "Trace", self.book.used
        if kind not in self._sheets:
            self._sheets[kind] = self.book.new_sheet(f"{kind} {self.strategy}")
        sheet = self._sheets[kind]
        first, used[sheet] = used[sheet], used[sheet] + (cycles + 2 if cycles and lags else 1)
        if not lags:
            self.book.labels[sheet, 0, first] = title
            return Block(title, nodes.ZERO, sheet, 1, first, cycles)
        row = first + bool(cycles)
        self.book.labels[sheet, first, 0] = title
        self.book.labels |= {(sheet, row + x, 0): f"cycle {x}" for x in range(cycles)}
        return Block(title, nodes.ZERO, sheet, row, 1, cycles, lags)

    def put(self, title: str, formula: Node, *, steps: bool = False, name: str = "") -> Block:
        """A block for a formula, along the axes that it varies on.

        One of `steps` is of a cycle, so the last point has none.
        """
        formula = self.cut(formula, title)
        return self._put(title, formula, steps=steps, name=name)

    def column(self, title: str, formula: Node, *, steps: bool = False) -> Block:
        """A column of the trace, even for what does not change."""
        formula = self.cut(formula, title)
        block = self.blank(title, self.points - steps)
        block.formula = formula
        return self.book.add(block)

    def cut(self, root: Node, title: str) -> Node:
        """A formula whose named parts, and long or repeated ones, have blocks of their own."""
        order = nodes.walk([root], until=self._placed.__contains__)
        uses = Counter(arg for node in order if node not in self._placed for arg in node.args)
        new: dict[Node, Node] = {}
        sizes: dict[Node, int] = {}
        parts = 0
        for node in order:
            if node in self._placed or not node.args:
                new[node], sizes[node] = self._placed.get(node, node), 0
                continue
            new[node] = nodes.apply(node.op, *(new[arg] for arg in node.args), value=node.value)
            sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
            is_part = sizes[node] >= (_WORTH_SHARING if uses[node] > 1 else _LONGEST)
            if node is not root and (node in self.titles or is_part):
                parts += node not in self.titles
                name = self.titles.get(node, "")
                block = self._put(name or f"{title}: part {parts}", new[node], name=name)
                new[node], sizes[node] = self._placed.setdefault(node, block.at()), 0
        return new[root]

    def known(self, node: Node, block: Block) -> None:
        """Let later formulas read a block in place of what it holds."""
        self._placed[node] = block.at()

    def _put(self, title: str, formula: Node, *, steps: bool = False, name: str = "") -> Block:
        read = blocks_read(formula)
        cycles = min((block.cycles for block in read if block.cycles), default=0)
        has_lags = reads_lags(formula)
        if not (cycles or has_lags):
            wanted = f"{name}_in_{self.strategy}"
            own = self.book.names.new(wanted) if name.isidentifier() else None
            return self.book.listed(DERIVED, (self.strategy, title), formula, own)
        block = self.blank(
            title, cycles and min(cycles, self.points - steps), self.points * has_lags
        )
        block.formula = formula
        return self.book.add(block)
