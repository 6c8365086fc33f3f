"""Reads draws of parameters as samplers and spreadsheets save them."""

import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.errors import ModelError, listing, nearest, unknown
from multistate.files.cells import respelt, squeezed
from multistate.files.reading import read_sheet
from multistate.files.scales import divisors, stated_scale
from multistate.files.sheet import Sheet
from multistate.model.definition import Definition

_NUMBERING = re.compile(
    r"(sample|draw|replicate|iteration|iter|chain|sim|simulation|run|index|id|row)(no|number|id)?"
    r"|rowname|rownames|unnamed0|column1"
)
_SUMMARY = re.compile(
    r"(?i)\b(mean|average|median|sd|se|st(andar)?d|stdev|var(iance)?|min|max|m\w{2}imum|lower|upper"
    r"|base|deterministic|\w+centile|total|[lu]ci)\b|%"
)
_OF_A_SAMPLER = re.compile(r"\w+__|\.(chain|iteration|draw)|deviance")


@dataclass(frozen=True)
class GivenDraws:
    """A column of values for each of some parameters."""

    values: dict[str, Array]
    notes: list[str]


def read_draws(model: Definition, draws: pd.DataFrame | str | os.PathLike[str]) -> GivenDraws:
    """The parameters' columns of a table or a file."""
    if isinstance(draws, pd.DataFrame):
        draws = only_draws(draws)
        names = {header: header for header in draws.columns if header in model.parameters}
        names |= respelt(draws.columns, model.parameters.keys() - names.values())
        notes = _others(model, [x for x in draws.columns if x not in names], list(draws.columns))
        values = {name: _numbers(draws[header], name) for header, name in names.items()}
    else:
        sheet = _sampled(read_sheet(draws))
        found = {sheet.find(name): name for name in model.parameters}  # This also sees past units.
        headers = {x: name for x, name in found.items() if x and x not in model.parameters}
        headers |= {x: x for x in sheet.columns if x in model.parameters}
        notes = _others(model, [x for x in sheet.columns if x not in headers], list(sheet.columns))
        values = {
            headers[x]: _scaled(sheet, x, model.parameters[headers[x]], notes)
            for x in sheet.columns
            if x in headers
        }
    if not values or len(next(iter(values.values()))) < 2:
        raise ModelError("The table needs a parameter's column, and two or more rows.", key="draws")
    return GivenDraws(values, notes)


def only_draws(table: pd.DataFrame) -> pd.DataFrame:
    """The table without rows such as Mean, SD or 2.5%, which spreadsheets put beside the draws."""
    names = [x for i, x in enumerate(table.columns) if is_numbering(x, is_first=not i)]
    labels = table[names[0]] if names else table.index
    return table[~_are_summaries(labels)] if labels.dtype.kind not in "iuf" else table


def _are_summaries(labels: Iterable[object]) -> Array:
    texts = list(map(str, labels))
    found = np.array([bool(_SUMMARY.search(text)) for text in texts], bool)
    if found.any() and not found.all():
        named = listing(dict.fromkeys(np.array(texts)[found].tolist()))
        warnings.warn(f"The rows {named} are not draws, and are left out.", stacklevel=4)
    return found & ~found.all()


def _sampled(sheet: Sheet) -> Sheet:
    """The rows that are draws: no summaries, and none from before Stan's warm-up ended."""
    keep = np.ones(len(sheet.lines), bool)
    if any("Adaptation terminated" in note for note in sheet.notes):
        breaks = np.flatnonzero(np.diff(sheet.lines) > 1)
        if len(breaks) and any(re.search("save_warmup ?= ?(1|true)", x) for x in sheet.titles):
            keep[: breaks[0] + 1] = False
            warnings.warn(f"{breaks[0] + 1:,} rows are warm-up, and are left out.", stacklevel=4)
    for name in (x for i, x in enumerate(sheet.columns) if is_numbering(x, is_first=not i)):
        keep &= ~_are_summaries(sheet.cell(name, row) for row in range(len(keep)))
    return sheet.rows(keep)


def is_numbering(header: object, *, is_first: bool) -> bool:
    """Whether a column only numbers the rows. R reads an unnamed first one back as X or ...1."""
    is_unnamed = is_first and str(header) in ("", "X", "X1", "...1")
    return is_unnamed or bool(_NUMBERING.fullmatch(squeezed(str(header))))


def _others(model: Definition, others: list[object], every: list[object]) -> list[str]:
    """A column that is no parameter may be a misspelt one. Only a sampler's has others to skip."""
    is_sampled = any(_OF_A_SAMPLER.fullmatch(str(x)) for x in others)
    others = [x for x in others if not is_numbering(x, is_first=x == every[0])]
    others = [x for x in others if not _OF_A_SAMPLER.fullmatch(str(x))]
    lacking = [name for name in model.parameters if name not in every]
    for header in others:
        if not is_sampled or nearest(str(header), lacking):
            raise ModelError(unknown("parameter", header, model.parameters), key="draws")
    return [f"The draws of {listing(others)} are not parameters, and are left out."] * bool(others)


def _numbers(column: pd.Series, name: str) -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ModelError(
            f"Row {row} has {column.iloc[row]!r} for {name}. Give a number.", key="draws"
        )
    return values


def _scaled(sheet: Sheet, header: str, value: float, notes: list[str]) -> Array:
    """A column in percent, or per 1,000, is divided if that brings it nearer the model's value."""
    values = sheet.numbers(header)
    if not (scale := stated_scale(sheet, header)) or not (typical := np.median(np.abs(values))):
        return values
    if value and typical / abs(value) < np.sqrt(scale.per):
        return values
    said = f"{sheet.file} says that {header!r} is {scale}"
    if not value:
        notes.append(f"{said}, but it is used as it is written.")
        return values
    notes.append(f"{said}, and the model's value is not, so it is divided by {scale.per:,.0f}.")
    return values / divisors(sheet, header, scale.per)
