"""Reads a life table's ages: single years, or bands such as "1-4", "85+" and "<1"."""

import re
from itertools import pairwise

import numpy as np

from multistate._arrays import Array
from multistate.files.bands import UNDER
from multistate.files.cells import PLAIN_DIGITS
from multistate.files.sheet import Sheet
from multistate.files.vocabulary import OLDEST

Band = tuple[float, float | None]  # the lowest age, and the highest if it is written
_NOT_YEARS = re.compile(
    r"\b(mo|week|day|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)


def band_of(label: str) -> Band | None:
    """The ages that a label stands for."""
    text = re.sub(r"[.,]0+(e\+?0+)?$", "", label.translate(PLAIN_DIGITS))
    if re.fullmatch(r"\d(\.\d+)?[eE]\+?\d\d?", text) and float(text).is_integer():
        text = str(int(float(text)))
    numbers = [int(number[:9]) for number in re.findall("[0-9]+", text)]
    is_odd = re.search("[0-9][.,][0-9]|^-", text) or _NOT_YEARS.search(
        re.sub(r"(?i)more|moins", "", text)
    )
    if is_odd or not 0 < len(numbers) < 3 or max(numbers) > OLDEST or numbers != sorted(numbers):
        return None
    if len(numbers) == 1 and UNDER.search(text):
        return 0, numbers[0]
    return numbers[0], numbers[1] if len(numbers) > 1 else None


def widths_of(sheet: Sheet, bands: list[Band], rows: Array) -> Array:
    """The width of each of some rising bands, which must leave no age out."""
    widths = [high[0] - low[0] for low, high in pairwise(bands)]
    for index, ((_, top), (start, _)) in enumerate(pairwise(bands)):
        # Bands get no narrower with age, so one that is wider than the next hides a missing row.
        after = widths[index + 1] if index + 1 < len(widths) else max(widths[index - 1], 4) + 1
        is_gap = widths[index] > after or (widths[index] in (2, 3) and 1 in widths)
        if is_gap if top is None else start not in (top, top + 1):
            raise sheet.error(
                f"The ages go from {bands[index][0]:g} to {start:g}, so a row is missing or bands "
                "overlap. Give each age one row.",
                rows[index + 1],
            )
    low, top = bands[-1]
    last = widths[-1] if widths else 1
    return np.array([*widths, last if top is None or top - low == last else top - low + 1], float)
