"""Reads `parameters_file`: a table with a row for each parameter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from multistate.errors import ModelError, listing
from multistate.expressions.source import Place
from multistate.model.sections.sources import READING, located
from multistate.model.spec import ModelSpec

if TYPE_CHECKING:
    from multistate.files.sheet import Sheet

_HEADERS = {
    "name": ("name", "parameter"),
    "value": ("value", "base case"),
    "dist": ("dist", "distribution"),
    "low": ("low", "lower"),
    "high": ("high", "upper"),
    "label": ("label", "description"),
    "source": ("source", "reference"),
}


@dataclass(frozen=True)
class ParameterTable:
    """The parameters as they would be written in the model, and the row of each."""

    parameters: dict[str, dict[str, Any]]
    rows: dict[str, int]
    sheet: "Sheet"

    @contextmanager
    def taking_blame(self) -> Iterator[None]:
        """Point the errors about these parameters at their rows."""
        try:
            yield
        except ModelError as error:
            section, name, *_ = f"{error.key}.".split(".")
            if section != "parameters" or name not in self.rows:
                raise
            moved = self.sheet.error(error.message, self.rows[name])
            moved.key = error.key
            raise moved from None


def read_parameters(spec: ModelSpec, root: Place) -> ParameterTable:
    """Rows with a name and nothing else are headings, and are passed over."""
    from multistate.files.reading import read_sheet

    place, given = root / "parameters_file", spec.parameters_file
    if given is None or given.file is None:
        raise place.error('Name the file, as in parameters_file = "inputs.xlsx".')
    options = {key: getattr(given, key) for key in READING}
    sheet = read_sheet(located(given.file, place), **options).picking(given.where)
    found = {key: next(filter(None, map(sheet.find, x)), None) for key, x in _HEADERS.items()}
    columns = {key: header for key, header in found.items() if header}
    names, values = (columns.get(key) or sheet.named(key) for key in ("name", "value"))
    if unread := [x for x in sheet.columns if x not in (*columns.values(), *given.where)]:
        sheet.doubts.append(f"In {sheet.file}, {listing(unread)} is not read.")
    numbers: dict[str, Any] = {
        key: sheet.numbers(columns[key], allow_gaps=True)
        for key in ("value", "low", "high")
        if key in columns
    }
    table = ParameterTable({}, {}, sheet)
    texts: dict[str, Any] = {
        key: ~sheet.gaps(columns[key]) for key in ("dist", "label", "source") if key in columns
    }
    for row in range(len(sheet.lines)):
        name = sheet.cell(names, row)
        item = {key: sheet.cell(columns[key], row) for key, has in texts.items() if has[row]}
        own = {key: float(x[row]) for key, x in numbers.items() if not np.isnan(x[row])}
        if not (own or item or sheet.cell(values, row)):
            continue
        if fault := _fault(name, own, table.rows, spec):
            raise sheet.error(fault, row)
        ends = {"range": [own["low"], own["high"]]} if "low" in own else {}
        table.parameters[name], table.rows[name] = {"value": own["value"], **item, **ends}, row
    return table


def _fault(name: str, own: dict[str, float], seen: dict[str, int], spec: ModelSpec) -> str | None:
    if not name or "value" not in own:
        return f"This row has no {'value' if name else 'name'}. Fill it in, or remove the row."
    if name in seen or name in spec.parameters:
        where = "an earlier row" if name in seen else "the model's [parameters]"
        return f"{name!r} is in {where} too. Remove one."
    if ("low" in own) != ("high" in own):
        return "A range has both a low and a high. Give the other, or neither."
    return None
