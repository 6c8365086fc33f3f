"""Finds what a column's values are per, where a header, a title or a note says so."""

import re
from dataclasses import dataclass

import numpy as np

from multistate._arrays import Array
from multistate.files.cells import words
from multistate.files.sheet import Sheet
from multistate.files.vocabulary import multiple_in, scale_in

_GENERAL = {"values", "figures", "numbers", "data", "unit", "units", "rates", "probabilities"}


_ON_ROUNDING = re.compile(r"(?i)\b(sum|add( up)?|total) to\b|rounding")
_MOST_ROWS = 100_000  # A file of more is of people, and has no column of units.


@dataclass(frozen=True)
class Scale:
    """`said` is the text that gives it. It may be about another column, unless `is_sure`."""

    per: float
    said: str
    is_sure: bool

    def __str__(self) -> str:
        return "percentages" if self.per == 100 else f"per {self.per:,.0f}"


def stated_scale(sheet: Sheet, name: str, keys: tuple[str, ...] = ()) -> Scale | None:
    """The scale of a column of values. `keys` are the columns that are known to be no values."""
    if sheet.are_fractions(name).all():
        return None
    if per := scale_in(header := sheet.wording(name)):
        return Scale(per, header, "x" not in words(header))  # "x 1000" is read both ways
    if scale := _in_a_column(sheet, name, keys):
        return scale
    others = [x for x in sheet.columns if x not in (name, *keys) and sheet.is_numeric(x)]
    found = []
    for remark in (x for text in (*sheet.titles, *sheet.notes) for x in _clauses(text)):
        if (per := scale_in(remark)) and not _ON_ROUNDING.search(remark):
            is_named = _mentions(remark, header)
            if is_named or not any(_mentions(remark, sheet.wording(x)) for x in others):
                is_general = not others or not _GENERAL.isdisjoint(words(remark))
                found.append(Scale(per, remark, is_named or is_general))
    if len({scale.per for scale in found}) > 1:
        return Scale(found[0].per, found[0].said, False)
    return max(found, key=lambda scale: scale.is_sure, default=None)


def stated_multiple(sheet: Sheet, name: str) -> tuple[int, str] | None:
    """What a column is in units of, such as thousands, and the text that says so."""
    texts = (sheet.wording(name), *sheet.titles, *sheet.notes)
    return next(((size, text) for text in texts if (size := multiple_in(text))), None)


def _in_a_column(sheet: Sheet, name: str, keys: tuple[str, ...]) -> Scale | None:
    """A scale that a column of units or of indicators gives."""
    for other in sheet.columns if len(sheet.lines) <= _MOST_ROWS else ():
        if other != name and other not in keys and scale_in(sheet.cell(other, 0)):
            scales = {scale_in(label): label for label in sheet.labels(other)[1]}
            per = next(filter(None, scales))
            return Scale(per, scales[per], len(scales) == 1)
    return None


def _clauses(remark: str) -> list[str]:
    """A remark, or its parts if they give different scales."""
    parts = re.split(r";|, |\band\b|\. ", remark)
    return parts if len(set(filter(None, map(scale_in, parts)))) > 1 else [remark]


def divisors(sheet: Sheet, name: str, per: float) -> Array:
    """What to divide each of a column's numbers by. One shown with a % is a fraction already."""
    if per == 100 and sheet.percent_lines is None:
        values = sheet.numbers(name, allow_gaps=True)
        if not (np.abs(values) > 1).any():
            raise sheet.error(
                f"{name!r} is in percent, and this kind of workbook does not tell whether its "
                "cells are formatted so too. Save it as xlsx, or give per = 1 if 0.5% is stored "
                "as 0.005 and per = 100 if as 0.5."
            )
    return np.where(sheet.are_fractions(name), 1, per)


def _mentions(remark: str, header: str) -> bool:
    said = words(remark)
    return any(x.startswith(word[:4]) for word in words(header) if len(word) > 1 for x in said)
