"""Reads dates in their usual spellings. It never guesses between a day and a month."""

import datetime
import re
from collections.abc import Callable, Sequence

from multistate.errors import ModelError
from multistate.files.cells import is_number, words

ORDERS = ("day first", "month first")
# In English, German, French, Spanish, Dutch and Swedish, by their first letters.
_MONTHS = (
    *(
        "jan ene",
        "feb fev",
        "mar mrt maa",
        "apr avr abr",
        "may mai maj mei",
        "jun juin",
        "jul juil",
    ),
    *("aug aou ago", "sep", "oct okt", "nov", "dec dez dic"),
)
_CLOCK = re.compile(r"[ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)|((?:18|19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
Parts = tuple[int, int, int, bool]  # the year, the month, the day, and whether those two may swap


def looks_like_date(cell: str) -> bool:
    """Whether a cell is written as a date, and could be nothing else."""
    return not is_number(cell) and (parts := _parts(cell)) is not None and parts[0] > 99


def read_dates(
    cells: Sequence[str], order: str | None, blame: Callable[[str, int], ModelError]
) -> list[datetime.date]:
    """Each cell as a date. One day above 12 settles the order for all of them."""
    found = []
    for index, cell in enumerate(cells):
        if (parts := _parts(cell)) is None:
            cause = (
                "a number, perhaps a spreadsheet's serial number"
                if is_number(cell)
                else "not a date"
            )
            raise blame(f"{cell!r} is {cause}. Write dates like 1950-03-25.", index)
        if parts[0] < 100:
            raise blame(f"{cell!r} does not say its century. Write years with four digits.", index)
        found.append(parts)
    open_ones = [index for index, (_, a, b, may_swap) in enumerate(found) if may_swap and a != b]
    if order is None and open_ones:
        telling = next((found[index] for index in open_ones if max(found[index][1:3]) > 12), None)
        if telling is None and not all("." in cells[index][:3] for index in open_ones):
            raise blame(
                f"{cells[open_ones[0]]!r} could have the day or the month first. Say which, with "
                'dates = "day first" or "month first".',
                open_ones[0],
            )
        order = ORDERS[telling is not None and telling[1] > 12]
    dates = []
    for index, (year, month, day, may_swap) in enumerate(found):
        try:
            swaps = may_swap and order == ORDERS[1]
            dates.append(datetime.date(year, *((day, month) if swaps else (month, day))))
        except ValueError:
            how = f", with the {order}" if may_swap and order else ""
            raise blame(
                f"There is no such date as {cells[index]!r}{how}. Correct it.", index
            ) from None
    return dates


def _parts(cell: str) -> Parts | None:
    text = _CLOCK.sub("", cell[:60])
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in found.groups() if part and part.isdigit())
        return year, month, day, False
    if found := _YEAR_LAST.fullmatch(text):
        return int(found[4]), int(found[3]), int(found[1]), True
    numbers = re.findall("[0-9]+", text)
    names = [
        word
        for word in words(re.sub("[0-9]+(st|nd|rd|th)?", " ", text))
        if word not in ("de", "of")
    ]
    months = [
        n
        for n, starts in enumerate(_MONTHS, 1)
        if names and names[-1].startswith(tuple(starts.split()))
    ]
    if len(numbers) != 2 or len(names) != 1 or not months or max(map(len, numbers)) > 4:
        return None
    day, year = map(int, numbers[::-1] if len(numbers[0]) == 4 else numbers)
    return year, months[0], day, False
