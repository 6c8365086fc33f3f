"""Finds a block of notes below a table: footnotes, a legend, a source."""

from collections.abc import Sequence

from multistate.files.cells import is_missing, is_number
from multistate.files.layout.rows import Row, filled, last_line, opens_as_note, trimmed


def first_note(rows: Sequence[Row]) -> int:
    """How many rows come before a block of notes, which has no number but a footnote's own.

    It begins with a line that reads as a note, or with prose after an empty line.
    """
    start = len(rows)
    for index in range(len(rows) - 1, 0, -1):
        cells = trimmed(rows[index])
        if _has_values(cells) and not (opens_as_note(cells) and filled(cells) < len(rows[0][1])):
            return start
        has_prose = any(" " in cell for cell in cells)
        is_apart = rows[index][0] > last_line(rows[index - 1]) + 1
        if (opens_as_note(cells) and (filled(cells) == 1 or is_apart)) or (is_apart and has_prose):
            start = index
        if any(cell and is_missing(cell) for cell in cells[1:]):
            return start if start > index else len(rows)
    return len(rows)  # With no numbers to go by, nothing here tells data from notes.


def _has_values(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:]))
