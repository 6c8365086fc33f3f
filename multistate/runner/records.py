"""Turns the jobs' logs of people and events into tidy tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.model.definition import Definition

Log = dict[str, Array]


def people_table(plan: Plan, logs: list[Log]) -> pd.DataFrame:
    """A row for each person at the end of the run."""
    log = _joined(logs)
    return _sorted(labelled(plan.model, log, _identity(plan, log, log["joined"])))


def labelled(model: Definition, log: Log, identity: dict[str, object]) -> dict[str, object]:
    """People's columns under their own names, with text in place of codes."""
    columns = identity | {"state": _named(log["state"], model.states), "entered": log["entered"]}
    if model.arrivals or model.is_open:
        columns["joined"] = log["joined"]
    for key, values in log.items():
        kind, _, name = key.partition(" ")
        if kind == "attribute" and name in model.text_attributes:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            labels = model.scope.values[name].labels or ()
            values = _named(codes, model.labels).set_categories(sorted(labels))
        if kind in ("attribute", "clock", "outcome"):
            columns[f"{name}_{kind}" if name in columns else name] = values
    return columns


def events_table(plan: Plan, logs: list[Log], flows: Sequence[str]) -> pd.DataFrame:
    """A row for each move, in order for each person. An arrival comes from no state."""
    model, log = plan.model, _joined(logs)
    return _sorted(
        _identity(plan, log, log["time"])
        | {
            "time": log["time"],
            "transition": _named(log["transition"], flows),
            "from": _named(log["from"], model.states),
            "to": _named(log["to"], model.states),
        }
    )


def _joined(logs: list[Log]) -> Log:
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]}


def _named(codes: Array, names: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, categories=list(names))


def _identity(plan: Plan, log: Log, times: Array) -> dict[str, object]:
    """Number each replicate's arrivals after its starting people, in order of arrival.

    Someone who arrives in several strategies has one number.
    """
    person, new = log["person"], log["person"] < 0
    if new.any():
        seen = pd.DataFrame({"case": log["case"][new], "tag": person[new], "time": times[new]})
        first = seen.groupby(["case", "tag"])["time"].min().sort_values(kind="stable")
        numbers = first.groupby("case").cumcount() + plan.size
        person[new] = numbers.loc[pd.MultiIndex.from_frame(seen[["case", "tag"]])].to_numpy()
    return {
        "strategy": _named(log["strategy"], plan.strategies),
        "replicate": plan.replicates[log["case"]],
        "person": person,
    }


def _sorted(columns: dict[str, object]) -> pd.DataFrame:
    table = pd.DataFrame(columns, copy=False)
    order = np.lexsort([table["person"], table["replicate"], table["strategy"].cat.codes])
    return table.take(order).reset_index(drop=True)
