"""Reads delimited text into named columns that remember their lines."""

import csv
import hashlib
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError, listing, unknown
from multistate.files.text import read_text

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES = 1_000_000_000
_DELIMITERS = ",;\t|"
_MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".", "..", "-"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Sheet:
    """The cells of a file as trimmed text. A column is interpreted only when it is used."""

    file: str
    digest: str
    cells: Mapping[str, Array]
    lines: Array
    texts: frozenset[str] = frozenset()

    def error(self, message: str, row: int | None = None) -> ModelError:
        """An error at `row` of the file, or about the whole file."""
        return ModelError(
            message, file=self.file, line=None if row is None else int(self.lines[row])
        )

    def text(self, name: str) -> Array:
        """A column's cells, none of which may be missing."""
        cells = self._raw(name)
        if missing := _MISSING.intersection(cells):
            row = next(row for row, cell in enumerate(cells) if cell in missing)
            raise self.error(
                f"Column {name!r} has no value here ({cells[row]!r}). "
                "Fill it in, or remove the row.",
                row,
            )
        return cells

    def numbers(self, name: str) -> Array:
        """A column as finite numbers."""
        cells = self.text(name)
        known = {cell: _number(cell) for cell in set(cells)}
        values = np.array([known[cell] for cell in cells])
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise self.error(
                f"Column {name!r} should hold numbers, but has {cells[row]!r}. "
                "Write plain numbers with a decimal point, such as 1234.5.",
                row,
            )
        return values

    def column(self, name: str) -> Array:
        """A column as numbers if most cells are numbers, else as text.

        A few stray words among numbers are an error, not a reason to read the column as text.
        """
        cells = self.text(name)
        numeric = {cell for cell in set(cells) if np.isfinite(_number(cell.replace(",", ".")))}
        mostly = 2 * sum(cell in numeric for cell in cells) >= len(cells)
        return self.numbers(name) if mostly and name not in self.texts else cells

    def frame(self) -> "pd.DataFrame":
        """Every column, as numbers if all its cells are, with missing values as such."""
        import pandas as pd

        columns = {}
        for name, cells in self.cells.items():
            column = pd.Series(cells, dtype=object).mask(np.isin(cells, list(_MISSING)))
            numbers = column.map(_number, na_action="ignore").astype(float)
            columns[name] = numbers if numbers.count() == column.count() else column
        return pd.DataFrame(columns)

    def picking(self, where: Mapping[str, float | str]) -> "Sheet":
        """The rows whose cells equal the given values."""
        sheet = self
        for name, wanted in where.items():
            cells = sheet._raw(name)
            keep = np.array([wanted in (cell, _number(cell)) for cell in cells])
            if not keep.any():
                raise self.error(
                    f"No row has {name} = {wanted!r}. The values are {listing(sorted(set(cells)))}."
                )
            kept = {other: column[keep] for other, column in sheet.cells.items()}
            sheet = replace(sheet, cells=kept, lines=sheet.lines[keep])
        return sheet

    def _raw(self, name: str) -> Array:
        if name not in self.cells:
            raise self.error(unknown("column", name, self.cells))
        return self.cells[name]


def _number(cell: str) -> float:
    return float(cell) if _NUMBER.fullmatch(cell) else _TRUTH.get(cell.lower(), np.nan)


def read_sheet(path: Path) -> Sheet:
    """Read a file whose first row names the columns. Empty rows are passed over."""
    text = read_text(path, most_bytes=MOST_BYTES, advice="Group its rows, or drop unused columns.")
    heading = text.lstrip("\n ").partition("\n")[0]
    reader = csv.reader(
        io.StringIO(text), delimiter=max(_DELIMITERS, key=heading.count), skipinitialspace=True
    )
    rows, lines = [], []
    try:
        for cells in reader:
            if any(row := [cell.strip() for cell in cells]):
                rows.append(row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise ModelError(
            f"Cannot read this row: {error}. Check its quotes.",
            file=str(path),
            line=reader.line_num,
        ) from None
    _check_shape(str(path), rows, lines)
    table = np.array(rows[1:], dtype=object)
    return Sheet(
        file=str(path),
        digest=hashlib.sha256(text.encode()).hexdigest(),
        cells={name: table[:, index] for index, name in enumerate(rows[0]) if name},
        lines=np.array(lines[1:]),
    )


def _check_shape(file: str, rows: list[list[str]], lines: list[int]) -> None:
    if len(rows) < 2:
        raise ModelError(
            "The file has no data. It needs a row of column names, then the values.", file=file
        )
    names = [name for name in rows[0] if name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"Two columns are named {twice!r}. Rename one.", file=file, line=lines[0])
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(rows[0]):
            raise ModelError(
                f"This row has {len(row)} cells, but the column names on line {lines[0]} have "
                f"{len(rows[0])}. Remove any title or note, and give each row one cell per column.",
                file=file,
                line=line,
            )


def typed_sheet(file: str, digest: str, columns: Mapping[str, list[Any]]) -> Sheet:
    """A sheet whose columns are known to be numbers or text."""
    cells = {name: np.array(list(map(str, x)), object) for name, x in columns.items()}
    texts = frozenset(name for name, x in columns.items() if isinstance(x[0], str))
    return Sheet(file, digest, cells, np.arange(len(next(iter(cells.values())))), texts)
