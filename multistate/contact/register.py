"""Reads and checks a register in the columns of MicroSim's base file (Brouwers et al.)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.errors import Blame, listing
from multistate.files.cells import squeezed

COLUMNS = (
    *("IndID", "BirthY", "Sex", "FamType", "DwSquare", "WPSquare", "SchoolSquare", "FamID"),
    *("WorkplaceID", "WPbranchcode", "WPMun", "CompanyID", "SchoolID", "SchoolType"),
    *("FatherID", "MotherID"),
)
SCHOOL_TYPES = ("D", "L", "M", "H", "HSK")
NONE = -1
_NEEDED = ("IndID", "BirthY", "Sex", "FamID", "DwSquare")
_NAMES = {name.lower(): name for name in COLUMNS if name not in ("FamType", "CompanyID")}
_NAMES["workplid"] = "WorkplaceID"
_WITHOUT_ANY = {
    "SchoolID": "nobody goes to school or daycare",
    "WorkplaceID": "nobody goes to work",
    "WPbranchcode": "there are no occupations, and care units have no staff",
    "WPMun": "there are no regions",
}
_WITHOUT_ONE = (
    ("SchoolID", "SchoolType", "A place with no type on any row is a school, not daycare"),
    ("SchoolSquare", "SchoolID", "Those people go to no school"),
    ("WPSquare", "WorkplaceID", "Those people go to no workplace"),
)


@dataclass(frozen=True)
class Register:
    """Whole numbers under the names in `COLUMNS`, with `NONE` for an empty cell."""

    columns: dict[str, Array]
    blame: Blame

    def refuse(self, bad: Array, message: str, name: str) -> None:
        """Raise for the first bad row. The message may have a place for its value of `name`."""
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            more = f" {others:,} more rows are like it." * bool(others)
            raise self.blame(message.format(f"{name} {self.columns[name][row]}") + more, row)

    def gaps(self) -> Iterator[str]:
        """A note for each column that may be empty, where its being so changes an outbreak."""
        has = {name: column != NONE for name, column in self.columns.items()}
        for name, lost in _WITHOUT_ANY.items():
            if not has[name].any():
                yield f"Nobody in the register has a {name}, so {lost}."
        for given, lacking, lost in _WITHOUT_ONE:
            if count := np.count_nonzero(has[given] & ~has[lacking]):
                yield f"The register has {given} but no {lacking} in {count:,} of its rows. {lost}."


def wanted(headers: Iterable[str]) -> list[str]:
    """The headers of the columns that are read; or all, so that an error can list them."""
    found = [header for header in headers if squeezed(header) in _NAMES]
    return found if len(found) >= len(_NEEDED) else list(headers)


def read_register(table: pd.DataFrame, blame: Blame, *, partial: bool) -> Register:
    """The register in a table. If it is `partial`, parents need not be in it."""
    given: dict[str, pd.Series] = {}
    for header, column in table.items():
        if (name := _NAMES.get(squeezed(str(header)))) in given:
            raise blame(f"Two columns stand for {name}. Remove one.", None)
        given |= {name: column} if name else {}
    if lacking := [name for name in _NEEDED if name not in given]:
        raise blame(
            f"The register needs {listing(lacking)}. It has {listing(table.columns)}.", None
        )
    if table.empty:
        raise blame("The register has nobody in it.", None)
    empty = np.broadcast_to(np.int32(NONE), len(table))
    columns = {
        name: _codes(name, given[name], blame) if name in given else empty for name in COLUMNS
    }
    register = Register(columns, blame)
    for name in _NEEDED:
        register.refuse(columns[name] == NONE, f"{name} is empty. Fill it in.", name)
    register.refuse(
        (columns["Sex"] != 1) & (columns["Sex"] != 2), "{}: use 1 for male and 2 for female.", "Sex"
    )
    for name in ("DwSquare", "WPSquare", "SchoolSquare"):
        east, north = np.divmod(columns[name].astype(np.int64), 10**7)
        is_odd = (columns[name] != NONE) & ((np.minimum(east, north) < 10**6) | (east >= 10**7))
        register.refuse(is_odd, "{} should have 14 digits: seven east, then seven north.", name)
    _check_links(register, partial)
    return register


def _codes(name: str, column: pd.Series, blame: Blame) -> Array:
    if name == "SchoolType":
        labels = column.astype("category")
        texts = [str(label).strip().upper() for label in labels.cat.categories]
        places = [SCHOOL_TYPES.index(text) if text in SCHOOL_TYPES else -2 for text in texts]
        codes = np.array([*places, NONE], np.int8)[labels.cat.codes]
        for row in np.flatnonzero(codes == -2)[:1]:
            raise blame(f"{name} is {column.iloc[row]!r}. Use one of {listing(SCHOOL_TYPES)}.", row)
        return codes
    numbers = pd.to_numeric(column, errors="coerce")
    is_whole = (numbers >= 0) & (numbers < 2**53)
    if numbers.dtype.kind == "f":
        is_whole &= numbers % 1 == 0
    for row in np.flatnonzero(column.notna() & ~is_whole.to_numpy(bool, na_value=False))[:1]:
        raise blame(f"{name} should be a whole number, not {column.iloc[row]!r}.", row)
    return numbers.to_numpy(np.int64 if (numbers >= 2**31).any() else np.int32, na_value=NONE)


def _check_links(register: Register, partial: bool) -> None:
    people = pd.Index(register.columns["IndID"])
    if not people.is_unique:
        register.refuse(
            people.duplicated(), "{} is there twice. Give each person one row.", "IndID"
        )
    for name in ("FatherID", "MotherID"):
        parents = register.columns[name]
        register.refuse(parents == people, "{} is the person's own. Correct it.", name)
        is_broken = parents != NONE
        is_broken[is_broken] = ~np.isin(parents[is_broken], people) & (not partial)
        advice = "Correct it, or say that the register is partial (partial=True, or --partial)."
        register.refuse(is_broken, f"{{}} is nobody in the register. {advice}", name)
