"""Gives the names and labels in a model's files the spelling that the model uses."""

import re
from collections.abc import Container, Iterator
from typing import Any

from multistate.files.cells import folded, squeezed, without_unit, words
from multistate.files.vocabulary import FEMALE, MALE, sex_in, sexes_of
from multistate.model.spec import ModelSpec

_QUOTED = re.compile(r"'([^']*)'|\"([^\"]*)\"")
_OWN_NAMES = ("age", "sex", "state", "duration", "id")
_YEARS = ("", "year", "years", "y", "yr", "yrs")
WORDED = {"population", "formulas", "transitions", "arrivals", "events", "outcomes", "contact"}
WORDED |= {"curves", "partition", "branches", "matrix", "shortfall"}


class Spelling:
    """Where the model spells a label in two ways, a file's is left as it is."""

    def __init__(self, spec: ModelSpec) -> None:
        written = list(_texts(spec.model_dump(include=WORDED, exclude={"population": {"file"}})))
        labels = {a or b for text in written for a, b in _QUOTED.findall(text)} | {*spec.states}
        for table in spec.tables.values():
            labels.update(_texts(table.rows), (MALE, FEMALE) if table.life_table else ())
        self._labels: dict[str, str | None] = {}
        for label in sorted(labels):
            self._labels[folded(label)] = None if folded(label) in self._labels else label
        names = {
            name for text in written for name in re.findall(r"[^\W\d]\w*", _QUOTED.sub("", text))
        }
        self._exact = names.union(spec.clocks, spec.population.attributes)
        taken = {*spec.parameters, *spec.formulas}
        self._names = {squeezed(x): x for x in (*sorted(self._exact - taken), *_OWN_NAMES)}
        self._taken, self._states = taken, {*map(folded, spec.states)}

    @property
    def named(self) -> Container[str]:
        """The labels that the model or its earlier files have, folded."""
        return self._labels.keys()

    def labels(self, found: list[str], *, are_states: bool = False) -> list[str]:
        """A column's labels. The first file to have a new one settles its spelling."""
        if {MALE, FEMALE} & {*self._labels} and not are_states:
            found = self._as_sexes(found)
        return [self._labels.setdefault(folded(label), label) or label for label in found]

    def _as_sexes(self, found: list[str]) -> list[str]:
        """Male and female for any words for them, unless the model has those words too."""
        own = [label for label in found if sex_in(label)]
        sexes = dict(zip(own, sexes_of(own) or (), strict=False))
        is_sex = len(own) == len(found) or (len(found) < 6 and {MALE, FEMALE} <= {*sexes.values()})
        taken = (
            {folded(x) for x in sexes}.intersection(self._labels) - self._states - {MALE, FEMALE}
        )
        return [sexes.get(label, label) for label in found] if is_sex and not taken else found

    def reads(self, name: str) -> bool:
        """Whether any expression has this name in it."""
        return name in self._exact

    def name(self, header: str) -> str:
        """The name under which expressions read a column."""
        if header in self._exact and squeezed(header) not in _OWN_NAMES:
            return header
        bare, unit = without_unit(header)
        bare = header if squeezed(bare) == "age" and unit.lower() not in _YEARS else bare
        name = self._names.get(squeezed(header)) or self._names.get(squeezed(bare))
        name = name or (header.lower() if header.isidentifier() else "_".join(words(header)))
        return header if name in self._taken else name


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for part in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        yield from _texts(part)
