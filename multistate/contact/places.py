"""Turns a register into places: homes, departments, and the care units nearest to each home."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from multistate._arrays import Array
from multistate.contact.register import NONE, Register
from multistate.errors import ModelError
from multistate.model.sections.contact import PLACES

HOME, DAYCARE, SCHOOL, WORK, EMERGENCY, HOSPITAL = range(len(PLACES))
HOSPITAL_BRANCH = 85110  # in the Swedish classification of industries
Columns = dict[str, Array]
Sites = int | Sequence[int] | None
_PEOPLE_PER_UNIT = {EMERGENCY: 100_000, HOSPITAL: 300_000}
_OLDEST_PUPIL = 25
_TYPES = {
    "kind": "u1",
    "site": "i8",
    "department": "i4",
    "square": "i8",
    "region": "i4",
    "branch": "i4",
}


def arrange(
    register: Register, year: int, department: int, sites: dict[int, Sites]
) -> tuple[Columns, Columns]:
    """The people and the places. Homes come first, and their people in the same order.

    Homes are in order of their emergency room, so that its catchment is a range of people.
    """
    given = register.columns
    register.refuse(given["BirthY"] > year, f"{{}} is after the register's year, {year}.", "BirthY")
    register.refuse(given["BirthY"] < year - 125, f"{{}} is too long before {year}.", "BirthY")
    age = (year - given["BirthY"]).astype(np.uint8)
    home, homes = _sites(register, np.ones(len(age), bool), "FamID", "DwSquare")
    is_pupil = given["SchoolID"] != NONE
    day, days = np.full(len(age), NONE, np.int32), list[Columns]()
    for chosen, key in (
        (is_pupil, "SchoolID"),
        (~is_pupil & (given["WorkplaceID"] != NONE), "WorkplaceID"),
    ):
        found, places = _departments(register, chosen, key, age, department)
        day[chosen] = found + sum(len(part["site"]) for part in days)
        days.append(places)
    places = {name: np.concatenate([part[name] for part in days]) for name in _TYPES}
    for kind, wanted in sites.items():
        places = _with_units(places, kind, _squares(kind, wanted, given["DwSquare"]))
    homes = _completed(homes, kind=HOME)
    places = {name: np.concatenate([homes[name], places[name]]) for name in _TYPES}
    places |= _surroundings(places, given)
    count = len(homes["site"])
    order = np.argsort(places["emergency"][:count], kind="stable")
    for column in places.values():
        column[:count] = column[order]
    home = order.argsort().astype(np.int32)[home]
    people = {"id": given["IndID"], "age": age, "sex": given["Sex"].astype(np.uint8), "home": home}
    people |= {"day": np.where(day < 0, NONE, day + count), "branch": given["WPbranchcode"]}
    order = np.lexsort([people["id"], home])
    return {name: column[order] for name, column in people.items()}, places


def coordinates(squares: Array) -> Array:
    """Metres east and north, by (square, axis)."""
    return np.column_stack(np.divmod(squares, 10**7))


def _sites(register: Register, chosen: Array, key: str, where: str) -> tuple[Array, Columns]:
    """The site of each chosen person, in order of id, and each site's id and square."""
    index, ids = pd.factorize(register.columns[key][chosen], sort=True)
    squares, own = np.full(len(ids), NONE), register.columns[where][chosen]
    squares[index[own != NONE][::-1]] = own[own != NONE][::-1]
    bad = np.zeros(len(chosen), bool)
    bad[chosen] = squares[index] == NONE
    register.refuse(bad, f"{{}} has no {where} on any row. Give it one.", key)
    bad[chosen] = (own != NONE) & (own != squares[index])
    register.refuse(bad, f"{{}} has another {where} on an earlier row. Give it one.", key)
    return index.astype(np.int32), {"site": ids, "square": squares}


def _departments(
    register: Register, chosen: Array, key: str, age: Array, most: int
) -> tuple[Array, Columns]:
    """Split schools or workplaces evenly. Pupils go with others of their age, and staff to all."""
    given, is_school = register.columns, key == "SchoolID"
    site, sites = _sites(register, chosen, key, "SchoolSquare" if is_school else "WPSquare")
    count = len(sites["site"])
    for name, column in {"region": "WPMun", "branch": "WPbranchcode", "kind": "SchoolType"}.items():
        sites[name] = np.full(count, NONE, np.int32)
        np.maximum.at(sites[name], site, given[column][chosen])
    sites["kind"] = np.where(is_school, np.where(sites["kind"] == 0, DAYCARE, SCHOOL), WORK)
    if is_school:
        sites["region"][:] = sites["branch"][:] = NONE
    parts = -(-np.bincount(site, minlength=count) // most)
    ages = age[chosen] * is_school
    # A fixed scramble of ids, so that the order of the file's rows plays no part.
    lots = given["IndID"][chosen].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    group = 2 * site + (ages > _OLDEST_PUPIL)
    order, sizes = np.lexsort([lots, ages, group]), np.bincount(group, minlength=2 * count)
    rank = np.empty(len(site), np.int64)
    rank[order] = np.arange(len(site)) - np.repeat(sizes.cumsum() - sizes, sizes)
    firsts = parts.cumsum() - parts
    places = {name: np.repeat(column, parts) for name, column in sites.items()}
    places["department"] = np.arange(parts.sum()) - np.repeat(firsts, parts)
    return firsts[site] + rank * parts[site] // sizes[group], _completed(places)


def _completed(places: Columns, kind: int = NONE) -> Columns:
    count, defaults = len(places["square"]), {"kind": kind, "department": 0}
    return {
        name: np.broadcast_to(places.get(name, defaults.get(name, NONE)), count).astype(dtype)
        for name, dtype in _TYPES.items()
    }


def _squares(kind: int, wanted: Sites, homes: Array) -> Array:
    """Where care units are to be. A number of them is spread evenly over the people."""
    if wanted is None or isinstance(wanted, Integral):
        count = (
            max(round(len(homes) / _PEOPLE_PER_UNIT[kind]), 1) if wanted is None else int(wanted)
        )
        if 0 < count <= len(homes):
            northward = coordinates(np.sort(homes)[:: max(len(homes) // (50 * count), 1)])
            east, north = northward[np.lexsort([northward[:, 0], northward[:, 1] // 50_000])].T
            return (east * 10**7 + north)[
                ((np.arange(count) + 0.5) / count * len(east)).astype(int)
            ]
    squares = np.asarray(wanted)
    if squares.ndim != 1 or squares.dtype.kind != "i" or (squares // 10**13 == 0).any():
        key = "emergency_rooms" if kind == EMERGENCY else "hospitals"
        raise ModelError("Give how many there are, or a list of their 14-digit squares.", key=key)
    return squares


def _with_units(places: Columns, kind: int, squares: Array) -> Columns:
    """Make a department near each square a care unit, with its people as staff.

    It is part of a hospital that has several. With none within 20 km, a unit has no staff.
    """
    is_fit = (places["kind"] == WORK) & (places["branch"] == HOSPITAL_BRANCH)
    free = np.flatnonzero(is_fit & (places["department"] > 0))
    points, bare = coordinates(places["square"][free]), []
    for square, point in zip(squares, coordinates(squares), strict=True):
        distances = np.where(places["kind"][free] == WORK, np.hypot(*(points - point).T), np.inf)
        if distances.min(initial=np.inf) <= 20_000:
            places["kind"][free[distances.argmin()]] = kind
        else:
            bare.append(square)
    added = _completed({"square": np.array(bare, np.int64)}, kind)
    return {name: np.concatenate([places[name], added[name]]) for name in _TYPES}


def _surroundings(places: Columns, given: Columns) -> Columns:
    """Each place's nearest care units, and its region: that of the nearest workplace with one."""
    index, squares = pd.factorize(places["square"])
    points, found = coordinates(squares), {}
    for name, kind in (("emergency", EMERGENCY), ("hospital", HOSPITAL)):
        units = np.flatnonzero(places["kind"] == kind).astype(np.int32)
        found[name] = units[KDTree(coordinates(places["square"][units])).query(points)[1]][index]
    if len(known := np.flatnonzero(places["region"] != NONE)):
        sited, first = np.unique(places["square"][known], return_index=True)
        nearest = KDTree(coordinates(sited), balanced_tree=False).query(points)[1]
        regions = places["region"][known[first]][nearest][index]
        found["region"] = np.where(places["region"] == NONE, regions, places["region"])
    return found
