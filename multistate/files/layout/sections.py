"""Makes a column of the years or sexes that stand on lines of their own, each above its rows."""

import re
from dataclasses import replace

import numpy as np
from pyarrow import compute

from multistate.files.cells import words
from multistate.files.sheet import Sheet
from multistate.files.vocabulary import sex_in

_PERIOD = re.compile(r"(18|19|2[01])\d\d( ?(/|-|\u2013|to) ?\d\d(\d\d)?)?")


def section_of(cell: str) -> str | None:
    """The name for a column of headings such as this one, if it could be one."""
    if _PERIOD.fullmatch(cell):
        return "year"
    return "sex" if len(words(cell)) < 3 and sex_in(cell, letters=False) else None


def with_sections(sheet: Sheet) -> Sheet:
    """The table must begin with such a line, and no row of data may begin as those do."""
    first, *others = sheet.columns.values()
    if not others or not section_of(first[0].as_py()) or any(x[0].as_py() for x in others):
        return sheet
    is_bare = np.all([np.asarray(compute.equal(column, "")) for column in others], axis=0)
    kinds = np.array([section_of(cell) or "" for cell in first.to_pylist()])
    names = list(dict.fromkeys(kinds[is_bare & (kinds != "")].tolist()))
    is_heading = np.isin(kinds, names)
    if (is_heading & ~is_bare).any() or is_heading.all() or any(map(sheet.find, names)):
        return sheet
    added = {
        name: compute.fill_null_forward(compute.if_else(kinds == name, first, None)).fill_null("")
        for name in names
    }
    account = (*sheet.account, f"{' and '.join(names)} on lines of their own")
    return replace(sheet, columns={**sheet.columns, **added}, account=account).rows(~is_heading)
