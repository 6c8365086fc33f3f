"""A row of a file's cells, before anything is known of it."""

import re

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
_NOTE = re.compile(
    r"[#*©`]|\(?\d\) |[^\W\d][\w ]{0,30}: |[^\W\d][\w ]{0,30}:$|"
    r"(?i:sources?|(foot)?notes?)\b|___|---$"
)


def trimmed(row: Row) -> list[str]:
    return [cell.strip() for cell in row[1]]


def filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def opening(cells: list[str]) -> str:
    """The first cell with anything in it."""
    return next(filter(None, cells), "")


def opens_as_note(cells: list[str]) -> bool:
    """Whether a row begins as notes do: "Source:", "* Provisional", or a rule."""
    return bool(_NOTE.match(opening(cells)))


def last_line(row: Row) -> int:
    """The line on which a row ends."""
    return row[0] + "".join(row[1]).count("\n")
