"""Reads stays that each have a start and a stop, with a row for each move that could end one."""

import warnings

import numpy as np
import pandas as pd

from multistate.errors import Blame

_SAME = 1e-6  # years


def statuses(table: pd.DataFrame, blame: Blame) -> pd.Series:
    """Whether each row's move happened."""
    given = table["status"].replace({True: 1, False: 0})
    flags = pd.to_numeric(given, errors="coerce")
    for row in table.index[~flags.isin([0, 1])][:1]:
        raise blame("status should be 1 where the move happened, and else 0.", row)
    return flags == 1


def stays_in(table: pd.DataFrame, year: float, blame: Blame) -> pd.DataFrame:
    """A row for each row of the table, with its `_start`, and `_risks`: the move it is at risk of.

    Where no stay has several rows, each is at risk of every move from its state, and that is empty.
    """
    for row in table.index[table["from"].isna() | (table["time"] < table["start"])][:1]:
        raise blame("A stay needs a state in from, and cannot stop before it starts.", row)
    stay = ["_who", "from", "start", "time"]
    is_expanded = table.duplicated(stay).any() and table["_possible"].notna().all()
    moves = table[table["transition"].notna()]
    for row in moves.index[moves.duplicated(stay)][:1]:
        raise blame("This stay ends in two moves. Give only one of them a status of 1.", row)
    apart = ["_who", "from", "_possible"] if is_expanded else ["_who"]
    ordered = table.sort_values([*apart, "start", "time"], kind="stable")
    before = ordered.groupby(apart, sort=False)["time"].shift()
    for row in ordered.index[ordered["start"] < before - 1e-9 * before.abs()][:1]:
        raise blame("This stay overlaps another of the same person's. Check start and stop.", row)
    stays = table.assign(_start=table["start"], _risks=table["_possible"] if is_expanded else None)
    return stays.assign(age=_age_at_stop(stays, year, blame)) if "_aged" in table else stays


def _age_at_stop(stays: pd.DataFrame, year: float, blame: Blame) -> pd.Series:
    """`age` may be that at time 0, at each start or at each stop. Several stays tell which."""
    readings = {"time 0": 0, "each stop": stays["time"], "each start": stays["start"]}
    fitting = []
    for name, moment in readings.items():
        spread = (stays["age"] - moment / year).groupby(stays["_who"]).agg(np.ptp).max()
        fitting += [(spread, name)] * bool(spread < 1 + _SAME)  # Ages may be in whole years.
    if not fitting:
        raise blame(
            "age is not the age at time 0, at each start or at each stop. Correct it.", None
        )
    best = [name for spread, name in fitting if spread < min(fitting)[0] + _SAME]
    if len(best) == len(readings):
        warnings.warn(
            "Nobody has two stays, so it cannot be told when age was taken. It is read as the age "
            "at time 0.",
            stacklevel=4,
        )
    return stays["age"] + (stays["time"] - readings[best[0]]) / year
