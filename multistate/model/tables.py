"""Lookup tables: bands of numbers and labels of text, with a value in every cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from multistate.errors import Blame, ModelError
from multistate.files.sheet import Sheet, read_sheet
from multistate.model.nodes import Numbers
from multistate.model.source import Place
from multistate.model.spec import TableSpec

Row = Sequence[float | str]


@dataclass(frozen=True)
class Table:
    """A full grid of values. Each key has sorted levels: lower bounds of bands, or labels."""

    keys: tuple[str, ...]
    levels: tuple[tuple[float | str, ...], ...]
    cells: Numbers

    def rows(self) -> list[Row]:
        """The table as it would be written inline."""
        values = self.cells.values.ravel().tolist()
        return [[*key, value] for key, value in zip(product(*self.levels), values, strict=True)]


def open_sheet(file: str, where: dict[str, float | str], place: Place) -> Sheet:
    """The rows of a file that a model names, found relative to the model."""
    if file in place.source.sheets:
        return place.source.sheets[file]
    path = place.source.folder / file
    if "\0" in file or len(file) > 250 or not path.is_file():
        raise (place / "file").error(
            f"There is no file {str(path)!r}. Paths are relative to the model file."
        )
    return read_sheet(path).picking(where)


def build_table(name: str, spec: TableSpec, place: Place) -> Table:
    """Read and check one `[tables.name]`."""
    if (spec.rows is None) == (spec.file is None):
        raise place.error("A table needs either rows or a file, and not both.")
    if spec.file is None:
        if spec.value or spec.where:
            raise place.error("value and where pick from a file. Remove them, or give a file.")

        def blame(message: str, row: int | None) -> ModelError:
            return (place / "rows" if row is None else place / "rows" / row).error(message)

        return _grid(name, spec.keys, spec.rows or [], blame)
    if spec.value is None:
        raise place.error('Say which column holds the values, as in value = "rate".')
    sheet = open_sheet(spec.file, spec.where, place)
    columns = [*(sheet.column(key) for key in spec.keys), sheet.numbers(spec.value)]
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    return _grid(name, spec.keys, rows, sheet.error)


def _grid(name: str, keys: list[str], rows: Sequence[Row], blame: Blame) -> Table:
    if not rows:
        raise blame("The table has no rows. Add some.", None)
    values: dict[tuple[float | str, ...], float] = {}
    for index, row in enumerate(rows):
        if len(row) != len(keys) + 1 or isinstance(row[-1], str):
            raise blame(f"A row should give {', '.join(keys)}, and then a number.", index)
        for key, entry, first in zip(keys, row, rows[0], strict=False):
            if isinstance(entry, str) != isinstance(first, str):
                raise blame(f"The key {key!r} mixes numbers and text. Use one kind.", index)
        if tuple(row[:-1]) in values:
            raise blame(
                f"Table {name!r} has a second row for {_describe(keys, row)}. Remove one, add a "
                "key, or pick rows with where.",
                index,
            )
        values[tuple(row[:-1])] = row[-1]
    levels = tuple(tuple(sorted(set(column))) for column in zip(*values, strict=True))
    shape = [len(level) for level in levels]
    if math.prod(shape) > len(values):
        missing = next(key for key in product(*levels) if key not in values)
        raise blame(f"Table {name!r} has no row for {_describe(keys, missing)}. Add one.", None)
    grid = np.array([values[key] for key in product(*levels)]).reshape(shape)
    return Table(tuple(keys), levels, Numbers(grid, name))


def _describe(keys: list[str], row: Row) -> str:
    return ", ".join(
        f"{key} = {entry!r}" if isinstance(entry, str) else f"{key} = {entry:g}"
        for key, entry in zip(keys, row, strict=False)
    )
