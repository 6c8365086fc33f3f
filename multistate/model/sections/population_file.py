"""A population's file: its columns under the model's names, its ids, and ages from birth dates."""

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError, listing, unknown
from multistate.expressions.source import Place
from multistate.files.bands import band_in
from multistate.files.cells import folded, is_number, squeezed
from multistate.files.labels import likely_same
from multistate.files.vocabulary import is_year
from multistate.model.namespace import ModelScope
from multistate.model.register import Register
from multistate.model.spec import PopulationSpec

if TYPE_CHECKING:
    from multistate.files.sheet import Sheet

_BIRTH = ("birthdate", "dateofbirth", "dob", "born", "birthday", "birth")
_RISKS = re.compile(r"(?i)risk|prob|chance|rate|hazard|incidence|mortality|prevalence|share")


class PeopleFile:
    """`names` gives the column behind each name that expressions can read."""

    def __init__(
        self, sheet: "Sheet", spec: PopulationSpec, place: Place, scope: ModelScope
    ) -> None:
        self._spec, self._place, self._scope = spec, place, scope
        self.divided_by: dict[str, float] = {}
        self._count = sheet.named(spec.count) if spec.count else None
        self.sheet = sheet = sheet if sheet.is_typed else self._long(sheet.picking(spec.where))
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

    def __len__(self) -> int:
        return len(self.sheet.lines)

    @property
    def has_counts(self) -> bool:
        return self._count is not None

    def error(self, message: str) -> ModelError:
        return self.sheet.error(message)

    def column(self, name: str) -> tuple[Array, frozenset[str] | None]:
        """A column's numbers; or its labels' codes, and the labels."""
        header = self.names[name]
        if name == "age" and header == self._births:
            return self._ages(header), None
        if name == "age" or self._holds_numbers(name, header):
            if header in self.sheet.codes:
                self._check_codes(name, header)
            return self.numbers(name), None
        return self._scope.coded(*self._labels(header))

    def numbers(self, name: str) -> Array:
        """A column's numbers. A risk in percent, or per 1,000, is divided unless the model does."""
        from multistate.files.scales import divisors, stated_scale

        sheet, header = self.sheet, self.names[name]
        values, is_risk = sheet.numbers(header), _RISKS.search(sheet.wording(header))
        if not (is_risk and (scale := stated_scale(sheet, header)) and scale.is_sure):
            return values
        uses, said = (
            self._scope.uses().of(name, scale.per),
            f"{header!r} of {sheet.file} is {scale}",
        )
        if uses == {"chance"}:
            sheet.doubts.append(f"{said}, so it is divided by {scale.per:,.0f}.")
            self.divided_by[name] = scale.per
            return values / divisors(sheet, header, scale.per)
        if uses - {"divided"}:
            self._scope.file_warnings.append(
                f"{said}, but is used as it is written. Divide it where that is due."
            )
        return values

    def leave_out(self, name: str, error: ModelError) -> None:
        """Say why a column that nothing reads is not carried into results."""
        self.sheet.doubts.append(
            f"The unused column {self.names[name]!r} of {self.sheet.file} is left out"
            f"{f' (line {error.line})' * bool(error.line)}. {error.message}"
        )

    def register(self, names: tuple[str, ...], cells: Array, texts: frozenset[str]) -> Register:
        """The file's rows, given the columns that were read."""
        named = ", ".join(x if x == self.names[x] else f"{x} ({self.names[x]})" for x in names)
        account = [*self.sheet.account, f"columns {named}"]
        if not self.sheet.is_typed:
            self._scope.sources[f"{self._place / 'file'}: {self._spec.file}"] = account
        return Register(self.sheet.digest, names, cells, texts, self._weights())

    def states(self) -> Array:
        """The index of each row's state."""
        (positions, labels), states = self._labels(self.names["state"], True), self._scope.states
        for index, label in enumerate(labels):
            if label not in states:
                raise self.sheet.error(
                    unknown("state", label, states), int((positions == index).argmax())
                )
        return np.array([states.index(label) for label in labels], float)[positions]

    def _weights(self) -> Array:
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

    def _long(self, sheet: "Sheet") -> "Sheet":
        """A row for each kind of person, however the file arranges its counts."""
        from multistate.files.layout import wide

        spelling = self._scope.spelling
        names = {spelling.name(header): header for header in sheet.columns}
        if self._count is None and names.keys().isdisjoint(("id", *_BIRTH)):
            longer = wide.lengthened(sheet, has_ages="age" in names)
            gone = [name for name, x in names.items() if longer and x not in longer.columns]
            if longer and not any(map(spelling.reads, gone)):
                sheet, self._count = longer, wide.COUNT
                names = {spelling.name(header): header for header in sheet.columns}
        if self._count:
            sheet = wide.without_subtotals(sheet, names.get("age"), self._count)
            self._doubt_counts(sheet, self._count, names)
        return wide.by_single_years(sheet, names["age"], self._count) if "age" in names else sheet

    def _doubt_counts(self, sheet: "Sheet", count: str, names: dict[str, str]) -> None:
        """Warn of counts that are for several years, or in thousands."""
        from multistate.files.scales import stated_multiple

        for name, header in names.items():
            is_idle = is_year(header) and not self._scope.spelling.reads(name)
            if is_idle and len(years := sheet.labels(header)[1]) > 1:
                self._scope.file_warnings.append(
                    f"{sheet.file} has {len(years)} values of {header!r}, and their people are "
                    f"added up. To take one, write where = {{ {name} = {max(years)} }}."
                )
        if self._spec.size is None and (multiple := stated_multiple(sheet, count)):
            self._scope.file_warnings.append(
                f"{sheet.file} says {multiple[1]!r}, but each count is taken as so many people. "
                f"For the whole population, give a size that is {multiple[0]:,} times their sum."
            )

    def _check_codes(self, name: str, header: str) -> None:
        """Say what the codes stand for, where a labelled column is read as numbers."""
        sheet = self.sheet
        positions, labels = sheet.labels(header)
        found, first = np.unique(positions, return_index=True)
        codes = sheet.numbers(header)[first]
        pairs = [(labels[x], code) for x, code in zip(found, codes, strict=True)]
        pairs = [(label, code) for label, code in pairs if not is_number(label)]
        said = ", ".join(f"{code:g} for {label!r}" for label, code in pairs[:6])
        bands = [(band_in(label), code) for label, code in pairs if name == "age"]
        if any(band and not band.low <= code <= band.high for band, code in bands):
            raise sheet.error(f"{header!r} holds codes, and not ages: {said}. Give ages in years.")
        if pairs:
            is_trap = any(folded(label) in ("no", "false") and code for label, code in pairs)
            (self._scope.file_warnings if is_trap else sheet.doubts).append(
                f"{header!r} of {sheet.file} is read as its codes: {said}. To read its labels, "
                f"write {name} == {pairs[0][0]!r}."
            )

    def _holds_numbers(self, name: str, header: str) -> bool:
        """Labelled codes, percentages and sums of money are text if the model takes them so."""
        sheet, spelling = self.sheet, self._scope.spelling
        if sheet.is_numeric(header):
            return True
        if header not in sheet.codes and not sheet.is_numeric(header, signs=True):
            return False
        is_named = any(folded(label) in spelling.named for label in sheet.labels(header)[1])
        return not is_named and (
            header not in sheet.codes or (name != "sex" and spelling.reads(name))
        )

    def _labels(self, header: str, are_states: bool = False) -> tuple[Array, list[str]]:
        sheet, spelling = self.sheet, self._scope.spelling
        sheet.require(header)
        positions, labels = sheet.labels(header, spelling.named)
        if sheet.is_typed:
            return positions, labels
        for short, long in likely_same(labels):
            if (folded(short) in spelling.named) != (folded(long) in spelling.named):
                self._scope.file_warnings.append(
                    f"{header!r} of {sheet.file} has both {short!r} and {long!r}, which are read "
                    "as different labels. If they are one, spell it one way."
                )
        return positions, spelling.labels(labels, are_states=are_states)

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
