"""A model as plain data that needs no file, for a population that has been drawn already."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from multistate.expressions.source import Source
from multistate.files.sheet import typed_sheet
from multistate.model.model import Functions, Model, definition_of, self_contained


@dataclass(frozen=True)
class Detached:
    """The model with its tables inline. A few rows of its population file stand in for the rest."""

    mapping: dict[str, Any]
    rows: dict[str, list[Any]]
    digest: str

    def model(self, functions: Functions) -> Model:
        """The model again."""
        file = self.mapping.get("population", {}).get("file")
        sheets = {file: typed_sheet(file, self.digest, self.rows)} if file else {}
        return Model(self.mapping, Source(Path(), sheets=sheets), functions)


def detach(model: Model) -> Detached:
    """Keep one row of a population file for each label in it, so that all stay known."""
    definition, mapping = definition_of(model), self_contained(model)
    if (register := definition.population.register) is None:
        return Detached(mapping, {}, "")
    population, register = mapping["population"], register.sample
    population["size"] = definition.population.size
    for key in ("where", "birth_date", "start_date"):
        population.pop(key, None)
    texts = [register.columns[name] for name in register.texts]
    firsts = [np.unique(column, return_index=True)[1] for column in texts]
    kept = np.unique(np.concatenate([[register.weights.argmax()], *firsts]))
    rows: dict[str, list[Any]] = {
        name: [
            definition.labels[int(x)] if name in register.texts else x
            for x in column[kept].tolist()
        ]
        for name, column in register.columns.items()
    }
    population.setdefault("count", "count of people")
    return Detached(
        mapping, rows | {population["count"]: register.weights[kept].tolist()}, register.digest
    )
