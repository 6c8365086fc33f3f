"""Tables of cohorts: people who are alike, with a `weight` that says how many are expected.

A column named after an attribute holds its value, and `age` holds the age at time 0. `duration`
and each clock hold the time at which they began.
"""

from typing import Any

import numpy as np

Cohorts = dict[str, Any]


def take(cohorts: Cohorts, rows: Any) -> Cohorts:
    """Some of the rows."""
    return {name: column[rows] for name, column in cohorts.items()}


def share(cohorts: Cohorts, part: Any) -> Cohorts:
    """A part of each cohort."""
    return {**cohorts, "weight": cohorts["weight"] * part}


def put(cohorts: Cohorts, **values: Any) -> Cohorts:
    """With these columns set."""
    nothing = np.zeros(len(cohorts["weight"]))
    return {**cohorts, **{name: value + nothing for name, value in values.items()}}


def join(parts: list[Cohorts]) -> Cohorts:
    """One table from several, without its empty cohorts."""
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return take(whole, whole["weight"] > 0)


def alike(cohorts: Cohorts, names: list[str]) -> Any:
    """A number for each row, from 0, which rows share if they agree in these columns."""
    count = len(cohorts["weight"])
    keys = np.array([np.zeros(count), *(cohorts[name] for name in names)]).round(10)
    order = np.lexsort(keys)
    kinds = np.zeros(count, int)
    kinds[order[1:]] = np.diff(keys[:, order]).any(axis=0).cumsum()
    return kinds


def merge(cohorts: Cohorts, names: list[str]) -> Cohorts:
    """One row for all that agree in these columns. Their other columns must no longer matter."""
    kinds = alike(cohorts, names)
    weights = np.bincount(kinds, cohorts["weight"])
    examples = np.zeros(len(weights), int)
    examples[kinds] = np.arange(len(kinds))
    return {**take(cohorts, examples), "weight": weights}
