"""Writes tables for spreadsheets, in which users' text must stay text."""

from pathlib import Path
from typing import Any

import pandas as pd

from multistate.files.atomic import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table's columns. Text that a spreadsheet would run gets a leading apostrophe."""
    table = table.rename(columns=_inert)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            table.isetitem(position, table.iloc[:, position].map(_inert))
    with replacing(path) as scratch:
        table.to_csv(scratch, index=False)


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
