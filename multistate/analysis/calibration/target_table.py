"""A table of targets as users write it, under plain names and with plain numbers."""

import math
import os
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import pandas as pd

from multistate.errors import Blame, in_row
from multistate.files.bands import band_in, is_all_ages
from multistate.files.cells import is_number, respelt, words
from multistate.files.reading import read_sheet
from multistate.files.scales import divisors, stated_scale
from multistate.files.sheet import Sheet
from multistate.model.definition import Definition

TargetTable: TypeAlias = pd.DataFrame | str | os.PathLike[str] | list[dict[str, Any]]
_FIGURES = ("value", "se")


def target_table(
    model: Definition, given: TargetTable, own: Iterable[str]
) -> tuple[pd.DataFrame, Blame]:
    """The table, and how to blame one of its rows. `own` are the names that no model gives."""
    blame: Blame
    if isinstance(given, str | os.PathLike):
        sheet = read_sheet(given)
        table, blame = _unscaled(sheet), sheet.error
    else:
        table, blame = pd.DataFrame(given).reset_index(drop=True), in_row("targets")
        for said in getattr(given, "attrs", {}).get("understood", ()):
            if said.lower().startswith("'value") and said.endswith("as it is written."):
                warnings.warn(f"In the targets, {said} Divide it, or pass the file.", stacklevel=4)
    names = (x for name in (*model.scope.values, *own) for x in (f"{name}_to", name))
    table = table.rename(columns=respelt(table.columns, names))
    if table.empty:
        raise blame("There are no targets. Give a row for each.", None)
    for name in (name for name in table.columns if name in model.scope.kinds and name not in own):
        value = model.scope.lookup(name)
        if value is not None and value.labels is None and f"{name}_to" not in table:
            table = _with_bounds(table, name, blame)
    return table, blame


def _unscaled(sheet: Sheet) -> pd.DataFrame:
    """With `value` and `se` divided by what the file says that they are per."""
    table = sheet.frame()
    headers = {words(x)[0]: x for x in sheet.columns if words(x)[:1] and words(x)[0] in _FIGURES}
    if "value" not in headers or not sheet.is_numeric(headers["value"], signs=True):
        return table
    others = tuple(name for name in sheet.columns if name != headers["value"])
    general = stated_scale(sheet, headers["value"], others)
    is_percent = sheet.are_fractions(headers["value"])
    for row in _amounts(table)[:1] if general and len(_amounts(table)) < len(table) else ():
        raise sheet.error(
            f"The values are said to be {general}, but this is a count or an outcome. Write plain "
            "numbers, or a % in each cell that has one.",
            row,
        )
    for name, header in headers.items():
        scale = stated_scale(sheet, header, others) or general
        is_plain = ~sheet.are_fractions(header) & ~sheet.gaps(header)
        if name == "se" and not scale and (is_percent & is_plain).any():
            row = int((is_percent & is_plain).argmax())
            if table[header].iloc[row] > abs(table[headers["value"]].iloc[row]):
                raise sheet.error("The value is in percent, but se is not. Write both so.", row)
        if scale and not scale.is_sure:
            raise sheet.error(f"It is unclear what {scale.said!r} is about. Put it in a header.")
        if scale:
            values = sheet.numbers(header, allow_gaps=True) / divisors(sheet, header, scale.per)
            table = table.assign(**{header: values}).rename(columns={header: name})
    return table


def _amounts(table: pd.DataFrame) -> list[int]:
    """The rows whose value is neither a share nor a rate."""
    table = table.rename(columns=respelt(table.columns, ("outcome", "kind")))
    table = table.reindex(columns=["outcome", "kind"])
    is_count = table["kind"].astype(str).str.lower() == "count"
    return table.index[table["outcome"].notna() | is_count].tolist()


def _with_bounds(table: pd.DataFrame, name: str, blame: Blame) -> pd.DataFrame:
    """Bands such as 50-59 and 70+, as a lower bound and the bound that they stop short of."""
    labels = {x for x in table[name] if isinstance(x, str) and not is_number(x)}
    bands = {label: band for label in labels if (band := band_in(label))}
    if not bands:
        return table
    # Where 50-60 is followed by 60-70, the last figure of a band is not part of it.
    lows = {band.low for band in bands.values()}
    is_exclusive = any(x.step and x.high - x.step in lows - {x.low} for x in bands.values())
    bounds: list[tuple[Any, Any]] = []
    for row, cell in enumerate(table[name]):
        if band := bands.get(cell):
            is_past = band.step and band.high == math.inf and not is_exclusive  # as in ">65"
            bounds.append((band.low + band.step * is_past, band.high - band.step * is_exclusive))
        elif cell in labels and not is_all_ages(cell):
            raise blame(f"{name} should be a number or a band such as 50-59, not {cell!r}.", row)
        else:
            bounds.append((None if cell in labels else cell, None))
    low, high = zip(*bounds, strict=True)
    return table.assign(
        **{name: pd.to_numeric(pd.Series(low)), f"{name}_to": pd.Series(high, dtype=float)}
    )
