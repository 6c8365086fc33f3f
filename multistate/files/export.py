"""Writes tables for spreadsheets, in which users' text must stay text."""

import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from multistate.files.atomic import replacing

_SHEET_ROWS = 1_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table's columns. Text that a spreadsheet would run gets a leading apostrophe."""
    table = _defused(table)
    texts = chain(
        table.columns, *(x.unique() for _, x in table.select_dtypes(exclude="number").items())
    )
    # Without its mark, Excel takes UTF-8 for the local code page.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False, encoding=encoding)


def write_tsv(table: pd.DataFrame, path: Path) -> None:
    """The same with tabs and no quotes, fast enough for millions of rows."""
    import pyarrow as pa
    from pyarrow import csv

    table = _defused(table, lambda cell: re.sub(r'[\t\r\n"]', " ", _inert(str(cell))))
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write("\t".join(table.columns).encode() + b"\n")
        csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), file, options)


def _defused(table: pd.DataFrame, safe: Callable[[Any], Any] | None = None) -> pd.DataFrame:
    table = table.rename(columns=(safe := safe or _inert))
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            table.isetitem(position, table.iloc[:, position].map(safe, na_action="ignore"))
    return table


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write each table's columns to a worksheet. No cell is ever a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def cell(sheet: Any, value: Any) -> Any:
        if pd.isna(value):
            return None
        if not isinstance(value, str) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", True
        return text

    with replacing(path) as scratch, _closing(Workbook(write_only=True)) as book:
        for name, table in tables.items():
            for first in range(0, max(len(table), 1), _SHEET_ROWS):
                sheet = book.create_sheet(name)
                sheet.freeze_panes = "A2"
                rows = table[first : first + _SHEET_ROWS].itertuples(index=False, name=None)
                for row in chain([table.columns], rows):
                    sheet.append([cell(sheet, value) for value in row])
        for sheet in book:
            sheet.close()
        book.save(content := io.BytesIO())
        scratch.write_bytes(content.getbuffer())


@contextmanager
def _closing(book: Any) -> Iterator[Any]:
    """Close a workbook's temporary files, which after a failure would print tracebacks later."""
    try:
        yield book
    finally:
        for sheet in book:
            for name in ("_rows", "_writer"):
                with suppress(Exception):
                    getattr(sheet, name).close()


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
