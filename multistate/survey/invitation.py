"""Chooses whom to invite, a block of people at a time.

Each person has a random rank, and a stratum's sample is its lowest ranks. So the sample does not
depend on how the population is divided, and a larger one holds a smaller.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.errors import ModelError, listing
from multistate.expressions.query import Query
from multistate.model.subgroups import Axes
from multistate.runner.parallel.ranks import Ranks
from multistate.runner.settings import whole

Size = int | Mapping[Any, int] | None
Stratum = tuple[Any, ...]
Pool = dict[Stratum, tuple[int, list[pd.DataFrame]]]  # how many people, and those of lowest rank


def invite(
    tables: Iterable[pd.DataFrame], size: Size, strata: Axes, query: Query, ranks: Ranks
) -> pd.DataFrame:
    """The people invited, with `sample_weight` and, if there are strata, `stratum`."""
    asked = _sizes(size)
    most = max(asked.values()) if isinstance(asked, dict) else asked
    pool: Pool = {}

    def rank(table: pd.DataFrame) -> Array:
        return query.chance("invitation", table["person"].to_numpy())

    def own() -> Pool:
        found: Pool = {}
        for table in tables:
            _merge(found, _by_stratum(table, strata, query), rank, most)
        return found

    for found in ranks.each(own):
        _merge(pool, found, rank, most)
        found.clear()
    if not pool:
        raise ModelError("There is nobody to sample. Check among.", key="among")
    counts = {key: pool[key][0] for key in sorted(pool)}
    parts = []
    for key, count in _allotted(asked, counts).items():
        part = _lowest(pd.concat(pool.pop(key)[1]), rank, count).assign(
            sample_weight=counts[key] / count
        )
        parts.append(part.assign(stratum=_label(key)) if strata else part)
    invited = pd.concat(parts, ignore_index=True)
    if not invited["person"].is_monotonic_increasing:
        invited = invited.sort_values("person", ignore_index=True)
    return invited.astype({"stratum": "category"}) if strata else invited


def _sizes(size: Size) -> int | dict[Stratum, int] | None:
    if not isinstance(size, Mapping | pd.Series):
        return None if size is None else whole(size, "size", 1)
    if not len(size):
        raise ModelError("Give a size for each stratum.", key="size")
    return {k if isinstance(k, tuple) else (k,): whole(n, "size", 1) for k, n in size.items()}


def _by_stratum(table: pd.DataFrame, strata: Axes, query: Query) -> Pool:
    keys = []
    for name, edges in strata:
        values = (query.numbers if edges else query.values)(name, table, "strata")
        bounds = np.array([-np.inf, *(edges or ())])
        keys.append(bounds[np.searchsorted(bounds, values, "right") - 1] if edges else values)
    parts = table.groupby(keys, observed=True) if keys else [((), table)] * bool(len(table))
    return {key: (len(part), [part]) for key, part in parts}


def _merge(pool: Pool, new: Pool, rank: Callable[[pd.DataFrame], Array], most: int | None) -> None:
    for key, (count, parts) in new.items():
        before, kept = pool.get(key, (0, []))
        kept = kept + parts if most is None else [_lowest(pd.concat(kept + parts), rank, most)]
        pool[key] = before + count, kept


def _lowest(
    table: pd.DataFrame, rank: Callable[[pd.DataFrame], Array], most: int | None
) -> pd.DataFrame:
    if most is None or len(table) <= most:
        return table
    return table.iloc[rank(table).argpartition(most)[:most]]


def _allotted(
    asked: int | dict[Stratum, int] | None, counts: dict[Stratum, int]
) -> dict[Stratum, int]:
    """How many to invite from each stratum. A total is shared in proportion, one at least each."""
    if asked is None:
        return counts
    if not isinstance(asked, dict):
        sizes = np.array(list(counts.values()))
        if not len(sizes) <= asked <= sizes.sum():
            raise ModelError(
                f"There are {sizes.sum():,} people to choose from, in {len(sizes):,} strata, so "
                f"{asked:,} cannot be invited. Change the size.",
                key="size",
            )
        exact = asked * sizes / sizes.sum()
        shares = np.maximum(exact.astype(int), 1)
        while (gap := asked - shares.sum()) != 0:
            room = np.where(
                shares < sizes if gap > 0 else shares > 1, np.sign(gap) * (exact - shares), -np.inf
            )
            shares[room.argmax()] += np.sign(gap)
        return dict(zip(counts, shares.tolist(), strict=True))
    for key in (*asked, *counts):
        if key not in asked or asked[key] > counts.get(key, 0):
            known = listing(f"{_label(other)}: {count:,}" for other, count in counts.items())
            raise ModelError(
                f"The stratum {_label(key)!r} needs a size that it can fill. The strata and their "
                f"numbers of people are {known}.",
                key="size",
            )
    return {key: asked[key] for key in counts}


def _label(key: Stratum) -> str:
    return ", ".join(part if isinstance(part, str) else f"{part:g}" for part in key)
