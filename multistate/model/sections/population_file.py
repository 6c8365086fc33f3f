"""A population's file: its columns under the model's names, its ids, and ages from birth dates."""

import datetime
from typing import TYPE_CHECKING

import numpy as np

from multistate._arrays import Array
from multistate.errors import listing, unknown
from multistate.expressions.source import Place
from multistate.files.cells import squeezed
from multistate.model.namespace import ModelScope
from multistate.model.sections.tables import open_sheet
from multistate.model.spec import PopulationSpec

if TYPE_CHECKING:
    from multistate.files.sheet import Sheet

_BIRTH = ("birthdate", "dateofbirth", "dob", "born", "birthday", "birth")


class PeopleFile:
    """`names` gives the column behind each name that expressions can read."""

    def __init__(self, spec: PopulationSpec, place: Place, scope: ModelScope) -> None:
        assert spec.file is not None
        self._spec, self._place, self._scope = spec, place, scope
        self.sheet: Sheet = open_sheet(spec.file, spec, place / "file", scope).picking(spec.where)
        sheet = self.sheet
        self._count = sheet.named(spec.count) if spec.count else None
        births = [name for name in sheet.columns if squeezed(name) in _BIRTH and not sheet.is_typed]
        self._births = sheet.named(spec.birth_date) if spec.birth_date else next(iter(births), None)
        self.names: dict[str, str] = {}
        for header in (name for name in sheet.columns if name != self._count):
            name = header if sheet.is_typed else scope.spelling.name(header)
            if self.names.setdefault(name, header) != header:
                raise sheet.error(
                    f"The columns {self.names[name]!r} and {header!r} are both {name}. Rename one."
                )
        if spec.start_date is not None and (self._births is None or "age" in self.names):
            raise (place / "start_date").error(
                "start_date gives ages from birth dates, so the file needs a column of those, and "
                "none of ages. Name it with birth_date, or remove start_date."
            )
        if (
            self._births
            and "age" not in self.names
            and (spec.start_date or "age" not in spec.attributes)
        ):
            self.names = {name: x for name, x in self.names.items() if x != self._births}
            self.names["age"] = self._births
        if "id" in self.names and not (self._count or sheet.is_typed):
            self._check_ids(self.names["id"])

    def column(self, name: str) -> tuple[Array, frozenset[str] | None]:
        """A column's numbers; or its labels' codes, and the labels."""
        sheet, header = self.sheet, self.names[name]
        if name == "age" and header == self._births:
            return self._ages(header), None
        if sheet.is_numeric(header) or name == "age":
            return sheet.numbers(header), None
        positions, labels = self._labels(header)
        codes = {label: self._scope.code(label) for label in sorted(labels)}
        return np.array([codes[label] for label in labels], float)[positions], frozenset(labels)

    def states(self) -> Array:
        """The index of each row's state."""
        (positions, labels), states = self._labels(self.names["state"]), self._scope.states
        for index, label in enumerate(labels):
            if label not in states:
                raise self.sheet.error(
                    unknown("state", label, states), int((positions == index).argmax())
                )
        return np.array([states.index(label) for label in labels], float)[positions]

    def weights(self) -> Array:
        """How many people each row stands for."""
        if self._count is None:
            return np.ones(len(self.sheet.lines))
        weights = self.sheet.numbers(self._count)
        if weights.min() < 0:
            raise self.sheet.error("A count cannot be negative. Correct it.", int(weights.argmin()))
        if not 0 < weights.sum() < np.inf:
            raise self.sheet.error(
                f"The counts in {self._count!r} add up to {weights.sum():g}. Correct them."
            )
        return weights

    def _labels(self, header: str) -> tuple[Array, list[str]]:
        self.sheet.require(header)
        positions, labels = self.sheet.labels(header)
        return positions, labels if self.sheet.is_typed else self._scope.spelling.labels(labels)

    def _check_ids(self, header: str) -> None:
        sheet = self.sheet
        sheet.require(header)
        ids = sheet.numbers(header) if sheet.is_numeric(header) else sheet.labels(header)[0]
        _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
        if len(again := np.flatnonzero(first[inverse] != np.arange(len(ids)))):
            more = f" Ids repeat on lines {listing(sheet.lines[again[1:]].tolist())} too." * (
                len(again) > 1
            )
            earlier = sheet.lines[first[inverse[again[0]]]]
            raise sheet.error(
                f"The id {sheet.cell(header, again[0])} is on line {earlier} already.{more} Give "
                "each person one row.",
                again[0],
            )

    def _ages(self, header: str) -> Array:
        """Whole years at the start, and the share of the year since the last birthday."""
        if self._spec.start_date is None:
            raise (self._place / "file").error(
                f"The file has birth dates in {header!r}. Say what date time 0 is, as in "
                'start_date = "2020-01-01".'
            )
        try:
            start = np.datetime64(datetime.date.fromisoformat(self._spec.start_date))
        except ValueError:
            raise (self._place / "start_date").error("Write this like 2020-01-31.") from None
        births = self.sheet.dates(header)
        for row in np.flatnonzero(births > start)[:1]:
            raise self.sheet.error(
                f"This birth, on {births[row]}, is after start_date. Correct one.", row
            )
        months = births.astype("datetime64[M]")

        def birthday(years: Array) -> Array:
            return (months + 12 * years).astype("datetime64[D]") + (births - months)

        years = (start.astype("datetime64[Y]") - births.astype("datetime64[Y]")).astype(int)
        years -= birthday(years) > start
        return years + (start - birthday(years)) / (birthday(years + 1) - birthday(years))
