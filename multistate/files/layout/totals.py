"""Leaves out rows that add up the others."""

import numpy as np

from multistate.files.cells import folded
from multistate.files.sheet import Sheet

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "summa", "totalt", "insgesamt")


def without_total(sheet: Sheet) -> Sheet:
    """Leave out a last row that is called a total, unless it may be a group like the others."""
    last = {name: sheet.cell(name, -1) for name in sheet.columns}
    name = next((name for name, cell in last.items() if folded(cell).rstrip(":") in _TOTALS), None)
    if name is None or len(sheet.lines) < 2:
        return sheet
    rest = sheet.rows(np.arange(len(sheet.lines)) < len(sheet.lines) - 1)
    if folded(last[name]) in map(folded, rest.labels(name)[1]):
        return sheet
    if all(last.values()) and not rest.is_numeric(name):
        numbers = [sheet.numbers(x, allow_gaps=True) for x in sheet.columns if sheet.is_numeric(x)]
        if not any(np.isclose(np.nansum(x[:-1]), x[-1], rtol=1e-3) for x in numbers):
            return sheet
    rest.doubts.append(f"Line {sheet.lines[-1]} of {sheet.file} is a total, and is left out.")
    return rest
