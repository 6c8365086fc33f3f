"""Works out a user's expressions on a table of people, as for a survey or an intervention."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.errors import ModelError, unknown
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node, leaf
from multistate.expressions.parse import forbid, parse
from multistate.expressions.scope import Scope, Value, is_name
from multistate.expressions.source import Place, Source

# Gives a uniform number for each person, from the named stream.
Chance = Callable[[str, Array], Array]


@dataclass(frozen=True)
class Query:
    """Knows a model's names, if there is a model. Every other column is a name too."""

    scope: Scope
    fixed: Mapping[Node, Any]  # parameters, the size and the time
    chance: Chance

    def numbers(self, written: Any, table: pd.DataFrame, key: str) -> Array:
        """A number for each row."""
        values = self.values(written, table, key)
        if isinstance(values, pd.Categorical):
            raise ModelError("This is text, but a number is needed. Compare it with ==.", key=key)
        return values

    def values(self, written: Any, table: pd.DataFrame, key: str) -> Array | pd.Categorical:
        """A number or a label for each row. Draws come from streams named after `key`."""
        if not isinstance(written, str | Real | np.bool_):
            raise ModelError(f"Give a number or an expression, not {written!r}.", key=key)
        scope, place = self._scope_for(table), Place(Source(Path()), tuple(key.split(".", 1)))
        value = parse(written if isinstance(written, str) else float(written), place, scope, key)
        forbid([value.node], place, ("count",), "it is worked out for each person alone")
        found = self.evaluate(value.node, table, scope)
        if not np.isfinite(found).all():
            person = table["person"].iloc[np.isfinite(found).argmin()]
            raise place.error(
                f"This has no finite value for person {person}. Check what it reads.",
                text=str(written),
            )
        if value.labels is None:
            return found
        labels = pd.Categorical.from_codes(found.astype(int), list(scope.codes))
        return labels.set_categories(sorted(value.labels))

    def evaluate(self, node: Node, table: pd.DataFrame, scope: Scope | None = None) -> Array:
        """The value of a parsed expression for each row, with text as codes."""
        inputs, codes = dict(self.fixed), (scope or self.scope).codes
        for part in nodes.leaves([node], "attr", "clock", "state", "duration", "uniform"):
            if part.op == "uniform":
                inputs[part] = self.chance(part.value, table["person"].to_numpy())
            elif part.op == "duration":
                inputs[part] = self.fixed[nodes.TIME] - table["entered"].to_numpy()
            elif (name := part.value or part.op) not in table:
                raise ModelError(unknown("column", name, map(str, table.columns)))
            elif _is_text(column := table[name]):
                inputs[part] = column.astype("category").map(codes).to_numpy(float)
            else:
                inputs[part] = column.to_numpy(float, na_value=np.nan)
        return np.broadcast_to(evaluate(node, inputs), len(table)).copy()

    def _scope_for(self, table: pd.DataFrame) -> Scope:
        """A copy of the scope, which reading an expression may add to."""
        old = self.scope
        scope = replace(old, kinds=dict(old.kinds), values={}, remarks=[], codes=dict(old.codes))
        scope.values.update(old.values)
        if nodes.TIME not in self.fixed:  # A plain table has only its columns.
            for name in ("time", "duration", "size", "state"):
                del scope.values[name]
        for name, column in table.items():
            if isinstance(name, str) and is_name(name) and name not in scope.values:
                labels = frozenset(map(str, column.dropna().unique())) if _is_text(column) else None
                scope.kinds[name], scope.values[name] = "column", Value(leaf("attr", name), labels)
                for label in sorted(labels or ()):
                    scope.code(label)
        return scope


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column.dtype)
