"""Lookup tables: bands of numbers and labels of text, with a value in every cell."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from multistate.errors import Blame, ModelError, unknown
from multistate.expressions.nodes import Numbers
from multistate.expressions.source import Place
from multistate.expressions.table import Table
from multistate.expressions.units import unit_length
from multistate.model.namespace import ModelScope
from multistate.model.spec import FileSpec, TableSpec

if TYPE_CHECKING:
    from multistate.files.sheet import Sheet

Row = Sequence[float | str]
_READING = ("keys", "value", "where", "sheet", "encoding", "decimal", "dates")
_KEYS_WITH = {
    "rows": ("keys", "default"),
    "file": (*_READING, "default"),
    "life_table": (*_READING, "kind", "per"),
}


def open_sheet(file: str, spec: FileSpec, place: Place, scope: ModelScope) -> "Sheet":
    """A file that a model names, found relative to the model."""
    if file in place.source.sheets:
        return place.source.sheets[file]
    from multistate.files.reading import read_sheet

    path = place.source.path_of(file)
    if not os.path.isfile(path):
        raise place.error(f"There is no file {str(path)!r}. Paths are relative to the model file.")
    sheet = read_sheet(
        path, sheet=spec.sheet, encoding=spec.encoding, decimal=spec.decimal, dates=spec.dates
    )
    scope.sources[f"{place}: {file}"] = list(sheet.account)
    scope.doubts = [*scope.doubts, sheet.doubts]
    return sheet


def build_table(name: str, spec: TableSpec, place: Place, scope: ModelScope) -> Table:
    """Read and check one `[tables.name]`."""
    given = [key for key in _KEYS_WITH if getattr(spec, key) is not None]
    if len(given) != 1:
        raise place.error("A table needs exactly one of rows, file and life_table.", key=True)
    for key in sorted(spec.model_fields_set.difference(given, _KEYS_WITH[given[0]])):
        raise (place / key).error(f"{key} does not go with {given[0]}. Remove it.", key=True)
    if spec.life_table is not None:
        return _life_table(name, spec.life_table, spec, place, scope)
    if spec.keys is None:
        raise place.error(
            'Say what the table is looked up by, as in keys = ["age", "sex"].', key=True
        )

    def blame(message: str, row: int | None) -> ModelError:
        return (place / "rows" if row is None else place / "rows" / row).error(message)

    if spec.file is None:
        table = _grid(name, spec.keys, spec.rows or [], blame)
    elif spec.value is None:
        raise place.error('Say which column holds the values, as in value = "rate".')
    else:
        sheet = open_sheet(spec.file, spec, place / "file", scope).picking(spec.where)
        columns = [
            *(_key(sheet, key, scope) for key in spec.keys),
            sheet.numbers(spec.value).tolist(),
        ]
        table = _grid(name, spec.keys, list(zip(*columns, strict=True)), sheet.error)
    if spec.default is not None and spec.default not in table.levels[-1]:
        raise (place / "default").error(unknown("label", spec.default, map(str, table.levels[-1])))
    return replace(table, default=spec.default)


def _key(sheet: "Sheet", name: str, scope: ModelScope) -> list[Any]:
    if sheet.is_numeric(name):
        return sheet.numbers(name).tolist()
    sheet.require(name)
    positions, labels = sheet.labels(name)
    return np.array(scope.spelling.labels(labels), object)[positions].tolist()


def _life_table(name: str, file: str, spec: TableSpec, place: Place, scope: ModelScope) -> Table:
    from multistate.files.life_table import read_life_table

    sheet = open_sheet(file, spec, here := place / "life_table", scope)
    found = read_life_table(
        sheet, spec.where, keys=spec.keys, value=spec.value, kind=spec.kind, per=spec.per
    )
    scope.sources[f"{here}: {file}"] += found.account
    sheet.doubts.extend(found.doubts)
    sexes, year = sorted(found.rates), float(unit_length("year", scope.time_unit))
    cells = np.column_stack([found.rates[sex] for sex in sexes]) / year
    if sexes == [""]:
        return Table(("age",), (tuple(found.ages.tolist()),), Numbers(cells[:, 0], name))
    default = sexes[-1] if len(sexes) == 1 or sexes[-1] == "total" else None
    levels = (tuple(found.ages.tolist()), tuple(sexes))
    return Table(("age", "sex"), levels, Numbers(cells, name), default)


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
