"""Finds the table in a file's rows: titles above, one or more rows of names, data, notes below.

A row is passed over only where it cannot be data. Anything doubtful stays, and so is reported.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from multistate.errors import ModelError
from multistate.files.cells import folded, is_missing, is_number
from multistate.files.rows import Row

_MOST_NAME_ROWS = 3
_NOTE = re.compile(
    r"[#*©`]|\(?\d\) |[^\W\d][\w ]{0,30}: |[^\W\d][\w ]{0,30}:$|(?i:sources?|notes?)\b"
)


@dataclass(frozen=True)
class Layout:
    """`headings` has every name above each column, top first; `names` has the one it goes by."""

    titles: tuple[str, ...]
    names: tuple[str, ...]
    headings: tuple[tuple[str, ...], ...]
    name_lines: tuple[int, ...]
    first: int  # how many rows come before the data
    numeric: frozenset[int]
    labels: frozenset[tuple[int, str]]  # some of the text in the data, by column

    def is_data(self, row: Row) -> bool:
        """Whether a row is surely data."""
        cells = _trimmed(row)
        has_value = any(
            is_number(cell) if index in self.numeric else (index, folded(cell)) in self.labels
            for index, cell in enumerate(cells)
        )
        is_full = _filled(cells) == len(cells) == len(self.names) > 1
        return (has_value or is_full) and not (_NOTE.match(_opening(cells)) and not is_full)

    def is_note(self, row: Row, line_before: int) -> bool:
        """Whether a row that is not surely data begins the notes."""
        cells = _trimmed(row)
        is_prose = _filled(cells) == 1 < len(self.names) and " " in _opening(cells)
        return bool(_NOTE.match(_opening(cells))) or is_prose or row[0] > line_before + 1


def find_layout(sample: list[Row], file: str) -> Layout:
    """The layout of a file, from its first rows."""
    rows = [_trimmed(row) for row in sample]
    if len(rows) < 2:
        raise ModelError(
            "The file has no data. It needs a row of column names, then the values.", file=file
        )
    counts = Counter(
        _filled(cells) for cells in rows if any(map(is_number, cells)) and _filled(cells) > 1
    )
    counts = counts or Counter(_filled(cells) for cells in rows if _filled(cells) > 1)
    counts = counts if counts.total() > 1 else Counter(map(_filled, rows))
    usual = max(counts, key=lambda filled: (counts[filled], filled))
    full = [index for index, cells in enumerate(rows) if _filled(cells) >= usual]
    body = [rows[index] for index in full[len(full) // 2 :]]
    numeric = frozenset(
        index
        for index, column in enumerate(zip_longest(*body, fillvalue=""))
        if 2 * sum(map(is_number, column)) >= sum(not is_missing(cell) for cell in column) > 0
    )
    last = _last_name_row(rows, full, numeric)
    top = last
    while (
        top
        and last - top + 1 < _MOST_NAME_ROWS
        and sample[top - 1][0] + 1 + "".join(rows[top - 1]).count("\n") == sample[top][0]
    ):
        if _filled(rows[top - 1]) < 2 or _NOTE.match(_opening(rows[top - 1])):
            break
        top -= 1
    labels = _labels(rows[last + 1 :], numeric)
    if last + 1 == len(rows):
        raise ModelError("The file has no data below its column names.", file=file)
    if all(is_number(cell) for cell in rows[last] if cell) or (
        _labels([rows[last]], numeric) & labels and any(map(is_number, rows[last]))
    ):
        raise ModelError(
            "The columns have no names. Add a row of them above the data.",
            file=file,
            line=sample[last][0],
        )
    width = max(len(cells) for cells in rows[top : last + 1])
    above = [
        [" ".join(cell.split()) * bool(cell.strip("-=:")) for cell in cells]
        + [""] * (width - len(cells))
        for cells in rows[top : last + 1]
    ]
    above = [cells for cells in above if any(cells)] or above
    headings = _headings(above)
    return Layout(
        titles=tuple(" ".join(filter(None, cells)) for cells in rows[:top]),
        names=_names(above, headings, file, sample[last][0]),
        headings=headings,
        name_lines=tuple(line for line, _ in sample[top : last + 1]),
        first=last + 1,
        numeric=numeric,
        labels=labels,
    )


def _trimmed(row: Row) -> list[str]:
    return [cell.strip() for cell in row[1]]


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _opening(cells: list[str]) -> str:
    return next(filter(None, cells), "")


def _labels(rows: list[list[str]], numeric: frozenset[int]) -> frozenset[tuple[int, str]]:
    return frozenset(
        (index, folded(cell))
        for cells in rows
        for index, cell in enumerate(cells)
        if cell and index not in numeric and not is_number(cell)
    )


def _last_name_row(rows: list[list[str]], full: list[int], numeric: frozenset[int]) -> int:
    """The last row with words over the numbers, before the first full row of data."""

    def tally(index: int) -> tuple[int, int]:
        cells = [
            cell
            for place, cell in enumerate(rows[index])
            if place in numeric and not is_missing(cell)
        ]
        numbers = sum(map(is_number, cells))
        return len(cells) - numbers, numbers

    first = next((index for index in full if 0 < tally(index)[1] >= tally(index)[0]), None)
    if first is None:
        return full[0]
    wide = [index for index in range(first) if 2 * _filled(rows[index]) >= _filled(rows[first])]
    named = [index for index in wide if tally(index)[0] > tally(index)[1]]
    if not named:  # The names are numbers, such as years.
        return first
    named = [index for index in named if not _NOTE.match(_opening(rows[index]))] or named
    best = max(named, key=lambda index: _filled(rows[index]))
    labels = _labels(rows[first:], numeric)
    for index in range(best + 1, first):
        if len(rows[index]) > 1 and not "".join(rows[index]).strip("-=:"):  # a rule, or no units
            best = index
            continue
        # A second row of names, or of units, must not be a row of data with a slip in it.
        has_digits = any(
            re.search(r"^\D*\d[\d.,]*\D*$", cell) for cell in rows[index] if len(cell) > 4
        )
        words, numbers = tally(index)
        is_unit = bool(re.fullmatch(r"[(\[].*[)\]]", _opening(rows[index])))
        if (
            numbers
            or _labels([rows[index]], numeric) & labels
            or (words < 2 and not is_unit)
            or (has_digits and words < 3)
        ):
            break
        best = index
    return best


def _headings(above: list[list[str]]) -> tuple[tuple[str, ...], ...]:
    """The names over each column. One in an upper row holds to the right, until the next."""
    spread = [list(cells) for cells in above]
    for cells in spread[:-1]:
        for index in range(1, len(cells)):
            cells[index] = cells[index] or cells[index - 1]
    used = [any(column) for column in zip(*above, strict=True)]
    columns = zip(zip(*spread, strict=True), used, strict=True)
    return tuple(tuple(filter(None, column)) * is_used for column, is_used in columns)


def _names(
    above: list[list[str]], headings: tuple[tuple[str, ...], ...], file: str, line: int
) -> tuple[str, ...]:
    """The first row that names every column apart; or else the rows joined."""
    for cells in (*above, [" ".join(parts) for parts in headings]):
        names = [name for name, parts in zip(cells, headings, strict=True) if parts]
        if all(names) and len(set(names)) == len(names):
            return tuple(cells)
    twice = next(name for name, count in Counter(names).items() if count > 1)
    raise ModelError(f"Two columns are named {twice!r}. Rename one.", file=file, line=line)
