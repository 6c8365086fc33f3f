"""Turns a strategy's expressions into formulas that read the workbook's cells."""

from collections.abc import Mapping

import numpy as np

from multistate.compiler.liveness import slots_read
from multistate.compiler.lowering import T
from multistate.engines.contract import Plan
from multistate.expressions import nodes
from multistate.expressions.nodes import ZERO, Node, leaf
from multistate.model.parameters import as_inputs
from multistate.report.workbook.blocks import Block
from multistate.report.workbook.cohorts import Cohort
from multistate.report.workbook.layout import Book, Sheets
from multistate.report.workbook.plain import LAG, PlainProcess, Simplifier


class Reader:
    """`cells` has the cell of each parameter, and of the size."""

    def __init__(self, book: Book, plan: Plan, strategy: int, cells: Mapping[Node, Node]) -> None:
        assert plan.grid is not None
        model, name, points = plan.model, plan.strategies[strategy], plan.grid.steps + 1
        self.process, self.sheets = PlainProcess(model, plan.step), Sheets(book, name, points)
        inputs = as_inputs(model, plan.values[0, strategy])
        inputs |= {T: np.arange(points)[:, None], LAG: np.arange(points)[None]}
        inputs |= {
            leaf("count", x): plan.size / len(model.states) for x in range(len(model.states))
        }
        self.plain = Simplifier(inputs, frozenset(model.tables))
        self.cells = dict(cells)
        for parameter, change in model.strategies[name].items():
            formula = nodes.substitute(self.plain(change.node), cells)
            self.cells[leaf("param", parameter)] = self.sheets.put(
                parameter, formula, name=parameter
            ).at()

    def begin(self, *, has_tunnels: bool) -> Block:
        """Number the cycles, and the lags if there are any. Gives the former."""
        cycle = self._numbered(self.sheets.blank("cycle", self.sheets.points), T)
        if has_tunnels:
            self._numbered(self.sheets.blank("cycles since entering", 0, self.sheets.points), LAG)
        return cycle

    def _numbered(self, block: Block, number: Node) -> Block:
        block.formula = block.at(-1, -1) + 1
        block.opening, block.entering = (ZERO, None) if block.cycles else (None, ZERO)
        self.sheets.book.add(block).values.flat[:] = np.arange(block.values.size)
        self.cells[number] = block.at()
        return block

    def formula(self, node: Node, cohort: Cohort | None = None, *, later: float = 0) -> Node:
        """A lowered expression in terms of cells, for a cohort now or some cycles later."""
        node = node if cohort is None else cohort.read(node, later=later)
        return nodes.substitute(self.plain(node), self.cells)

    def name_parts(self, cohort: Cohort, title: str) -> None:
        """Give the model's formulas and clocks their own columns, where a cohort reads them."""
        process, model, titles = self.process, self.process.model, self.sheets.titles
        names = ["time", "duration", *model.clocks, *model.attributes, *model.spec.formulas]
        live = {index for index, _ in cohort.row}
        for name in names:
            if (value := model.scope.lookup(name)) is None or value.labels is not None:
                continue
            lowered = process.lower(value.node, cohort.state)
            if not slots_read([lowered]) <= live or "call" in lowered.ops:
                continue
            own = f"{name}, {title}" if "slot" in lowered.ops or "state" in value.node.ops else name
            for later, when in ((0, ""), (0.5, " at mid-cycle"), (1, " at the cycle's end")):
                titles.setdefault(self.formula(lowered, cohort, later=later), own + when)
