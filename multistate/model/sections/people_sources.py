"""Where a population's rows come from: a file read whole, one left on disk, or an earlier model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from multistate._arrays import Array
from multistate._launch import launched
from multistate.errors import ModelError
from multistate.expressions.source import Place
from multistate.files.contents import StoredPeople
from multistate.model.namespace import ModelScope
from multistate.model.register import Register, StreamedRegister
from multistate.model.sections.population_file import PeopleFile
from multistate.model.sections.sources import accounted, located, open_sheet
from multistate.model.spec import PopulationSpec

if TYPE_CHECKING:
    from multistate.files.formats.streamed import StreamedTable
    from multistate.files.sheet import Sheet


def open_people(spec: PopulationSpec, place: Place, scope: ModelScope) -> "People":
    """The rows of a population's file."""
    assert spec.file is not None
    source, here = place.source, place / "file"
    if spec.file not in source.sheets:
        if source.contents and source.contents.people:
            return Remembered(source.contents.people, here, scope)
        is_plain = not (spec.where or spec.count or spec.sheet)
        if launched() > 1 and is_plain and (found := _streamed(spec, place, scope)):
            return found
    return PeopleFile(open_sheet(spec.file, spec, here, scope), spec, place, scope)


def _streamed(spec: PopulationSpec, place: Place, scope: ModelScope) -> "Streamed | None":
    """None where the file has to be read whole, if only to say what is wrong with it."""
    from multistate.files.formats.streamed import StreamedTable
    from multistate.files.layout.totals import without_total

    table = StreamedTable.opened(located(str(spec.file), place / "file"))
    if table is None or (sample := table.sample()) is None or without_total(sample) is not sample:
        return None
    sample = replace(sample, decimal=spec.decimal, date_order=spec.dates)
    found = Streamed(table, sample, spec, place, scope)
    if len(found) != len(sample.lines) or found.has_counts:
        return None
    if "id" in found.names and table.has_repeats(found.names["id"]):
        return None
    accounted(sample, str(spec.file), place / "file", scope)
    return found


class Streamed(PeopleFile):
    """A sample of the rows is checked and coded. The others take their codes from it."""

    def __init__(
        self,
        table: "StreamedTable",
        sample: "Sheet",
        spec: PopulationSpec,
        place: Place,
        scope: ModelScope,
    ) -> None:
        super().__init__(sample, spec, place, scope)
        self._table, self._sample = table, sample

    def register(self, names: tuple[str, ...], cells: Array, texts: frozenset[str]) -> Register:
        from pyarrow import compute

        table, headers = self._table, [self.names[name] for name in names]
        written = [self._sample.columns[header] for header in headers]
        divisors = [self.divided_by.get(name, 1.0) for name in names]

        def read(first: int, end: int) -> Array:
            found = np.empty((end - first, len(names)))
            for start, columns in table.rows(first, end, headers) if names else ():
                for index, column in enumerate(map(columns.__getitem__, headers)):
                    into = found[start - first : start - first + len(column), index]
                    if table.is_listed[headers[index]]:
                        into[:] = cells[compute.index_in(column, written[index]).to_numpy(), index]
                    else:
                        into[:] = column.to_numpy() / divisors[index]
            return found

        return StreamedRegister(super().register(names, cells, texts), len(table), read)


class Remembered:
    """The people of a model that was pickled or rewritten, who need no file."""

    def __init__(self, people: StoredPeople, place: Place, scope: ModelScope) -> None:
        self._people, self._place, self._scope = people, place, scope
        self.names = {name: name for name in people.columns}

    def __len__(self) -> int:
        return len(self._people.weights)

    def error(self, message: str) -> ModelError:
        return self._place.error(message)

    def column(self, name: str) -> tuple[Array, frozenset[str] | None]:
        if name not in self._people.texts:
            return self.numbers(name), None
        old, positions = np.unique(self.numbers(name), return_inverse=True)
        return self._scope.coded(positions, [self._people.labels[int(x)] for x in old])

    def numbers(self, name: str) -> Array:
        return self._people.columns[name]

    def states(self) -> Array:
        old, positions = np.unique(self.numbers("state"), return_inverse=True)
        states = [self._scope.states.index(self._people.labels[int(x)]) for x in old]
        return np.array(states, float)[positions]

    def leave_out(self, name: str, error: ModelError) -> None:
        raise error

    def register(self, names: tuple[str, ...], cells: Array, texts: frozenset[str]) -> Register:
        return Register(self._people.digest, names, cells, texts, self._people.weights)


People = PeopleFile | Remembered
