"""Another tool's PSA with a column for each strategy, as one with a row for each."""

import os
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from multistate.analysis.economics.draws import is_numbering, only_draws
from multistate.errors import ModelError, listing
from multistate.files.reading import read_table

Table: TypeAlias = pd.DataFrame | np.ndarray | str | os.PathLike[str]
_INCREMENT = re.compile(r"(?i)(?<![a-z])(incr?|increment(al)?|diff(erence)?|delta|vs)(?![a-z])")
_COSTS = ("costs", "cost", "c")
_EFFECTS = ("effects", "effect", "qalys", "qaly", "eff", "e")


def from_pair(costs: Table, effects: Table, parameters: Table | None) -> pd.DataFrame:
    """Costs, effects and parameters in tables of their own, as SAVI and BCEA keep them."""
    cost, effect = (_bare(_unnumbered(x), y) for x, y in ((costs, _COSTS), (effects, _EFFECTS)))
    inputs = pd.DataFrame(index=cost.index) if parameters is None else _unnumbered(parameters)
    if cost.shape != effect.shape or len(inputs) != len(cost):
        raise ModelError(
            f"The costs have {len(cost):,} rows of {cost.shape[1]}, the effects {len(effect):,} of "
            f"{effect.shape[1]}, and the parameters {len(inputs):,} rows. Give each a row for each "
            "draw, and costs and effects a column for each strategy."
        )
    return _long(*_in_step(cost, effect, inputs))


def _in_step(first: pd.DataFrame, *others: pd.DataFrame) -> list[pd.DataFrame]:
    """Rows go together by their numbers where tables have the same ones, or else by position."""
    alike = [first.index.is_unique and {*x.index} == {*first.index} for x in others]
    ordered = (x.loc[first.index] if same else x for x, same in zip(others, alike, strict=True))
    return [table.reset_index(drop=True) for table in (first, *ordered)]


def from_columns(table: pd.DataFrame, cost: str, effect: str) -> pd.DataFrame | None:
    """The same from one table, if it has columns such as cost_usual and qaly_usual."""
    table = _unnumbered(table).reset_index(drop=True)
    names = (_COSTS if cost == "cost" else (cost,), _EFFECTS if effect == "qaly" else (effect,))
    costs, effects = (_marked(table, marks) for marks in names)
    for name in [x for x in costs if x in effects and _INCREMENT.search(x)]:
        table = table.drop(columns=[costs.pop(name), effects.pop(name)])
    if len(both := [name for name in costs if name in effects]) < 2:
        return None
    if costs.keys() != effects.keys() and len(effects) > len(both):
        raise ModelError(
            f"There are costs for {listing(costs)} and effects for {listing(effects)}. Give each "
            "strategy both, or pass cost and effect as tables of their own."
        )
    pair = [table[[x[name] for name in both]].set_axis(both, axis=1) for x in (costs, effects)]
    return _long(
        pair[0], pair[1], table.drop(columns=[x[name] for x in (costs, effects) for name in both])
    )


def _unnumbered(given: Table) -> pd.DataFrame:
    table = read_table(given) if isinstance(given, str | os.PathLike) else pd.DataFrame(given)
    if isinstance(given, np.ndarray):
        table.columns = [f"strategy {index + 1}" for index in table.columns]
    table = only_draws(table)
    counts = (x for i, x in enumerate(table.columns) if is_numbering(x, is_first=not i))
    numbering = [x for x in counts if table[x].dtype.kind != "f"]
    return table.set_index(numbering[0]).drop(columns=numbering[1:]) if numbering else table


def _marked(table: pd.DataFrame, marks: tuple[str, ...]) -> dict[str, object]:
    """By strategy, the columns that begin or end with the first of `marks` that two of them do."""
    for mark in map(re.escape, marks):
        pattern = re.compile(rf"(?i){mark}(?:[\W_]+|(?=\d))(.+?)\)?|(.+?)[\W_]+{mark}\)?")
        found = {x[1] or x[2]: name for name in table if (x := pattern.fullmatch(str(name)))}
        if len(found) > 1:
            return found
    return {}


def _bare(table: pd.DataFrame, marks: tuple[str, ...]) -> pd.DataFrame:
    found = _marked(table, marks)
    return table.set_axis(list(found if len(found) == table.shape[1] else map(str, table)), axis=1)


def _long(cost: pd.DataFrame, effect: pd.DataFrame, inputs: pd.DataFrame) -> pd.DataFrame:
    """Columns go together by name, or by position if the two tables share no name."""
    if {*cost} == {*effect}:
        effect = effect[list(cost)]
    elif not {*cost}.isdisjoint(effect):
        raise ModelError(
            f"The costs are for {listing(cost)} and the effects for {listing(effect)}. Name the "
            "strategies alike."
        )
    own = ("sample", "strategy", "cost", "effect")
    inputs = inputs.rename(columns={name: f"{name} parameter" for name in own})
    parts = [
        inputs.assign(sample=cost.index, strategy=name, cost=cost[name], effect=effect[other])
        for name, other in zip(cost, effect, strict=True)
    ]
    return pd.concat(parts, ignore_index=True)
