"""Turns counts of people as offices publish them into a row for each sex and year of age."""

import math
import os
from dataclasses import replace

import numpy as np
import pyarrow as pa

from multistate.errors import ModelError
from multistate.files import vocabulary as known
from multistate.files.bands import band_in, is_all_ages, lower_edges
from multistate.files.cells import is_number, words
from multistate.files.sheet import Sheet, choices

COUNT = "count of people"
_PEOPLE = """
    population pop people persons number count residents bevolking bevolkerung folkmangd vaesto
    poblacion popolazione"""
_FILLERS = f"""{_PEOPLE} of aged year years yrs y old to and or over more older plus under less than
    sexes jaar jahr jahre bis unter und mehr meer ouder tot ar ans et anos v"""


def lengthened(sheet: Sheet, *, has_ages: bool) -> Sheet | None:
    """The table with a column `COUNT`, if it has sexes or ages across its columns."""
    numeric = [name for name in sheet.columns if sheet.is_numeric(name)]
    read = {name: _heading(text, has_ages) for name, text in _own_wording(sheet, numeric).items()}
    across = {name: heading for name, heading in read.items() if heading}
    if any(sex in (known.MALE, known.FEMALE) for sex, _ in across.values()):
        across = {name: x for name, x in across.items() if x[0] in (known.MALE, known.FEMALE)}
    across = {name: x for name, x in across.items() if x[1] or has_ages}
    if len(set(across.values())) < max(len(across), 2):
        return None
    counts = np.column_stack([sheet.numbers(name) for name in across])
    if has_ages and np.isin(counts, (0, 1)).all():
        return None  # Each row is a person, and these say which sex.
    rest = sheet.only(name for name in sheet.columns if not read.get(name))
    rows = rest.rows(np.arange(len(counts)).repeat(len(across)))
    added = {
        name: pa.array(labels * len(counts))
        for name, labels in zip(("sex", "age"), zip(*across.values(), strict=True), strict=True)
        if any(labels)
    }
    account = (*sheet.account, f"{' and '.join(added)} across {len(across)} columns")
    columns = {**rows.columns, **added, COUNT: pa.array(counts.ravel())}
    found = replace(rows, columns=columns, account=account)
    for name in (name for name in rest.columns if known.is_year(name)):
        if len(years := found.labels(name)[1]) > 1:
            raise sheet.error(
                f"The table has several values of {name!r}: {choices(years)}. Choose one with "
                "where, or their people would be added up."
            )
    return found


def without_subtotals(sheet: Sheet, age: str | None, count: str) -> Sheet:
    """Counts without the rows for all ages, sexes or regions, where there are finer ones."""
    texts = [x for x in sheet.columns if x != count and (x == age or not sheet.is_numeric(x))]
    for name in texts:
        codes, labels = sheet.labels(name)
        totals = [
            index
            for index, label in enumerate(labels)
            if is_all_ages(label) and "unknown" not in words(label)
            if name == age
            or not known.SEX.isdisjoint(words(name))
            or _is_sum(sheet, name, count, index)
        ]
        if 0 < len(totals) < len(labels) - 1:
            sheet = sheet.rows(~np.isin(codes, totals))
            sheet.doubts.append(
                f"In {sheet.file}, {name} {labels[totals[0]]!r} adds up others, and is left out."
            )
    return sheet


def _is_sum(sheet: Sheet, name: str, count: str, code: int) -> bool:
    """Whether one label of a column has about as many people as the rest together, or more."""
    is_own, counts = sheet.labels(name)[0] == code, sheet.numbers(count, allow_gaps=True)
    return bool(np.nansum(counts[is_own]) >= 0.98 * np.nansum(counts[~is_own]))


def by_single_years(sheet: Sheet, age: str, count: str | None) -> Sheet:
    """Ages as numbers, if they are labels. A band's count is shared evenly among its years."""
    if not pa.types.is_string(sheet.columns[age].type):
        return sheet
    codes, labels = sheet.labels(age)
    if all(map(is_number, labels)) or not all(map(band_in, labels)) or codes.min() < 0:
        return sheet
    bands = list(filter(None, map(band_in, labels)))
    starts, ends = [band.low for band in bands], [band.high for band in bands]
    if any(1 < band.high - band.low < math.inf for band in bands) or count:
        if count is None:
            return sheet
        try:
            edges = lower_edges(labels) or {}
        except ModelError as error:
            if any(band.high - band.low != 1 for band in bands if band.high < math.inf):
                raise sheet.error(error.message) from None
        else:
            following = dict(zip(edges, [*edges.values()][1:], strict=False))
            ends = [following.get(x, y) * (x in edges) for x, y in zip(labels, ends, strict=True)]
    widths = np.array(
        [1 if b == math.inf else max(b - a, 0) for a, b in zip(starts, ends, strict=True)]
    )
    years = np.ceil(np.nan_to_num(widths)).astype(int)[codes]
    rows = np.arange(len(codes)).repeat(years)
    ages = np.array(starts)[codes][rows] + np.arange(len(rows)) - (years.cumsum() - years)[rows]
    added = {count: pa.array(sheet.numbers(count)[rows] / years[rows])} if count else {}
    if years.max() > 1:
        sheet.doubts.append(
            f"In {sheet.file}, each band's people are spread evenly over its years."
        )
    for label in (x for x, end in zip(labels, ends, strict=True) if end == math.inf):
        sheet.doubts.append(f"In {sheet.file}, everyone aged {label!r} starts at its lowest age.")
    longer = sheet.rows(rows)
    return replace(longer, columns={**longer.columns, **added, age: pa.array(ages, pa.float64())})


def _own_wording(sheet: Sheet, names: list[str]) -> dict[str, str]:
    """Each heading without what all of them begin with, if that is about people."""
    texts = {name: sheet.wording(name).split() for name in names if not known.is_year(name)}
    shared = os.path.commonprefix([x for x in texts.values() if len(x) > 1])  # noqa: RUF071
    said = words(" ".join(shared))
    if {*said}.isdisjoint(_PEOPLE.split()) or known.sex_in(" ".join(said)) in (
        known.MALE,
        known.FEMALE,
    ):
        shared = []
    return {name: " ".join(x[len(shared) :] if len(x) > 1 else x) for name, x in texts.items()}


def _heading(text: str, has_ages: bool) -> tuple[str, str] | None:
    """The sex and the band of age that a heading names, if it says nothing else."""
    sex, others = known.sex_in(text.replace("_", " "), letters=has_ages) or "", []
    for word in words("".join(" " if letter.isdigit() else letter for letter in text)):
        if word in ("m", "f"):
            sex = known.sex_in(word) or ""
        elif not (known.AGE.match(word) or word in _FILLERS.split() or known.sex_in(word)):
            others.append(word)
    band = band_in(text)
    if others or (band and (has_ages or band.low > known.OLDEST)) or not (sex or band):
        return None
    if band is None:
        return None if any(map(str.isdigit, text)) else (sex, "")
    if band.high == math.inf:
        return sex, f"{band.low:g}+"
    return sex, f"{band.low:g}-{band.high - 1:g}" if band.high - band.low > 1 else f"{band.low:g}"
