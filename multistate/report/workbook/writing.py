"""Writes a laid-out workbook to a file. Users' text is only ever written as text."""

import io
import math
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from xlsxwriter import Workbook
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from multistate.expressions.nodes import Node, Numbers
from multistate.files.atomic import replacing
from multistate.model.definition import Definition
from multistate.report.workbook.blocks import Block
from multistate.report.workbook.formulas import Formula, formula_of, text_of
from multistate.report.workbook.layout import (
    CHECKS,
    DERIVED,
    PARAMETERS,
    RESULTS,
    START,
    TABLES,
    Book,
)
from multistate.report.workbook.results import HEAD_ROW, Cell

_HEADINGS = {
    PARAMETERS: ("Parameter", "Value", "Name in formulas", "Meaning", "Distribution", "Source"),
    START: ("Strategy", "Group or pathway", "Share"),
    DERIVED: ("Strategy", "Quantity", "Value"),
    CHECKS: ("Strategy", "Check", "1 if it holds"),
}
_WIDTHS = {PARAMETERS: (22, 13, 22, 40, 32, 32), RESULTS: (24,)}
_HEAD = {"bold": True, "text_wrap": True, "valign": "top", "bg_color": "#DCEBF5", "bottom": 1}
_INPUT = {"font_color": "#0000FF", "bg_color": "#FFFBE6"}


class Writer:
    """Holds the file in memory until `save`."""

    def __init__(self, model: Definition, book: Book) -> None:
        self._model, self._book, self._content = model, book, io.BytesIO()
        self._file = Workbook(self._content, {"in_memory": True})
        names = [RESULTS, PARAMETERS, TABLES, START, DERIVED, *book.sheets, CHECKS]
        self._sheets = {name: self._file.add_worksheet(name) for name in names}
        self._styles: dict[str, Any] = {}
        self._ranges: dict[Numbers, str] = {}
        self._next_table = 0

    def style(self, **properties: Any) -> Any:
        """A format, made once."""
        if (key := repr(properties)) not in self._styles:
            self._styles[key] = self._file.add_format(properties)
        return self._styles[key]

    def write(
        self, sheet: str, row: int, column: int, value: Cell | str | float, **style: Any
    ) -> None:
        """One cell."""
        page, look = self._sheets[sheet], self.style(**style)
        if isinstance(value, Cell):
            page.write_formula(row, column, value.formula, look, value.value)
        elif isinstance(value, str):
            page.write_string(row, column, value, self.style(**style, quote_prefix=True))
        elif math.isnan(value):
            page.write_formula(row, column, "=NA()", look, "#N/A")
        else:
            page.write_number(row, column, float(np.clip(value, -1e300, 1e300)), look)

    def heading(self, sheet: str, row: int, column: int, text: str) -> None:
        """A cell that names a column."""
        is_over_numbers = column and sheet in (RESULTS, TABLES)
        self.write(sheet, row, column, text, **_HEAD, align="right" if is_over_numbers else "left")

    def save(self, path: Path, styles: dict[Block, dict[str, Any]]) -> None:
        """Write the book's blocks and labels, and then the file, whole or not at all."""
        for sheet, texts in _HEADINGS.items():
            for column, text in enumerate(texts):
                self.heading(sheet, 0, column, text)
        for (sheet, row, column), label in self._book.labels.items():
            is_title = sheet.startswith("Tunnels") and not str(label).startswith("cycle ")
            self.write(sheet, row, column, label, **_HEAD if is_title or not row else {})
        for block in self._book.blocks:
            self._block(block, styles.get(block, _INPUT if block.sheet == PARAMETERS else {}))
        self._dress()
        self._file.close()
        with replacing(path) as scratch:
            scratch.write_bytes(self._content.getbuffer())

    def _block(self, block: Block, style: dict[str, Any]) -> None:
        page, look, formulas = self._sheets[block.sheet], self.style(**style), dict[Node, Formula]()
        values = block.values.tolist()
        for cycle, lag, node in block.cells():
            row, column, value = block.row + cycle, block.column + lag, values[cycle][lag]
            if node.op == "const" and not math.isnan(value):
                page.write_number(row, column, value, look)
                continue
            if node not in formulas:
                formulas[node] = formula_of(node, self._range_of)
            text = text_of(formulas[node], block.sheet, cycle, lag)
            page.write_formula(row, column, text, look, "#NUM!" if math.isnan(value) else value)
        if block.name:
            cell = xl_rowcol_to_cell(block.row, block.column, True, True)
            self._define(block.name, f"{block.sheet}!{cell}")

    def _define(self, name: str, cells: str) -> None:
        """XlsxWriter would refuse a name such as b0, though no cell has that address."""
        self._file.define_name("unnamed", f"={cells}")
        self._file.defined_names[-1][0] = name

    def _range_of(self, numbers: Numbers) -> str:
        """The name of the range that holds some numbers, which are written on first use."""
        if numbers in self._ranges:
            return self._ranges[numbers]
        values, first = numbers.values.reshape(len(numbers.values), -1), self._next_table
        wanted = numbers.name.replace(" of table ", "_in_").replace("'", "") or "numbers"
        name = self._ranges[numbers] = self._book.names.new(wanted)
        down, across = self._keys_of(numbers)
        self.write(TABLES, 0, first, name, bold=True)
        for column, (key, levels) in enumerate(down.items(), first):
            self.heading(TABLES, 1, column, key)
            for row, level in enumerate(levels, 2):
                self.write(TABLES, row, column, level)
        first += len(down)
        for column, title in enumerate(across, first):
            self.heading(TABLES, 1, column, title)
            for row, value in enumerate(values[:, column - first].tolist(), 2):
                self.write(TABLES, row, column, value)
        self._next_table = first + values.shape[1] + 1
        cells = xl_range_abs(2, first, len(values) + 1, self._next_table - 2)
        self._define(name, f"{TABLES}!{cells}")
        return name

    def _keys_of(self, numbers: Numbers) -> tuple[dict[str, Iterable[Any]], list[str]]:
        """The keys that go down beside one of the model's tables, and the titles of its columns."""
        table, values = self._model.tables.get(numbers.name), numbers.values
        if table is None or values.tobytes() != table.cells.values.tobytes():
            return {}, ["from" if " of table " in numbers.name else "value"] * (
                values.size // len(values)
            )
        down = max(len(table.keys) - 1, 1)
        keys = dict(zip(table.keys, zip(*product(*table.levels[:down]), strict=True), strict=False))
        if values.ndim == 1:
            return dict(keys), ["value"]
        return dict(keys), [
            f"{table.keys[-1]} {x if isinstance(x, str) else f'{x:g}'}" for x in table.levels[-1]
        ]

    def _dress(self) -> None:
        self._sheets[RESULTS].set_row(HEAD_ROW, 32)
        self._sheets[START].set_row(0, 32)
        for name, page in self._sheets.items():
            is_trace, is_tunnel = (
                name in self._book.sheets and name.startswith(x) for x in ("Trace", "Tun")
            )
            widths = _WIDTHS.get(name, (20, 60) if name in _HEADINGS else (44,) * is_tunnel)
            for column, width in enumerate(widths):
                page.set_column(column, column, width)
            page.set_column(len(widths), max(self._book.used[name] * is_trace, 60), 18)
            if is_trace:
                page.set_row(0, 80)
            if name not in (RESULTS, TABLES):
                page.freeze_panes(1, int(is_trace or is_tunnel))
        for name in (TABLES, DERIVED):
            if not (self._book.used[name] or (name == TABLES and self._ranges)):
                self._sheets[name].hide()
