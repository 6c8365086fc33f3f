"""Stored files: netCDF with a version, a description in JSON, and a group for each table."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from multistate.errors import ModelError
from multistate.files.atomic import replacing
from multistate.results.stream import DeferredErrors

Contents = tuple[xr.Dataset, dict[str, Any], dict[str, pd.DataFrame]]


@dataclass(frozen=True)
class Form:
    """A kind of file, and the version of it that is written."""

    kind: str
    version: int

    @property
    def mark(self) -> str:
        return f"multistate_{self.kind}_format"


RESULT = Form("result", 1)


def begin(path: Path, form: Form, data: xr.Dataset, description: dict[str, Any]) -> None:
    """Start a file."""
    marks = {form.mark: form.version, "provenance": json.dumps(description)}
    _store(path, "w", None, data.assign_attrs(marks))


def append(path: Path, name: str, data: xr.Dataset) -> None:
    """Add a group to a file."""
    _store(path, "a", name, data)


def _store(path: Path, mode: str, name: str | None, data: xr.Dataset) -> None:
    import h5netcdf

    opened = path.open("w+b" if mode == "w" else "r+b", buffering=0)
    with DeferredErrors(opened) as stream, h5netcdf.File(stream, mode) as file:
        data.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode=mode))


def can_open(path: Path) -> bool:
    """Whether a file is netCDF, and has not been cut short."""
    try:
        xr.open_dataset(path, engine="h5netcdf").close()
    except (OSError, KeyError, ValueError, RuntimeError):
        return False
    return True


def group(path: Path, name: str | None) -> xr.Dataset:
    """One group of a file."""
    return xr.load_dataset(path, group=name, engine="h5netcdf")


@contextmanager
def reading(path: Path, form: Form) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
    """A file's main group and its description. Damage found in the block is a ModelError too."""
    if not path.is_file():
        raise ModelError("There is no such file. Check the path.", file=str(path))
    try:
        data = group(path, None)
        if (version := data.attrs.pop(form.mark)) != form.version:
            raise ModelError(
                f"This {form.kind} is in format {version}, and this version of multistate reads "
                f"format {form.version}. Upgrade multistate.",
                file=str(path),
            )
        yield data, json.loads(data.attrs.pop("provenance"))
    except ModelError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError):
        raise ModelError(
            f"This is not a {form.kind} saved by multistate, or it is damaged.", file=str(path)
        ) from None


def write(
    path: Path, data: xr.Dataset, provenance: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> None:
    """Write a result whole, or leave `path` as it was."""
    with replacing(path) as scratch:
        begin(scratch, RESULT, data.assign_attrs(tables=json.dumps(list(tables))), provenance)
        for name, table in tables.items():
            append(scratch, name, encoded(table))


def read(path: Path) -> Contents:
    """The contents of a stored result."""
    with reading(path, RESULT) as (data, provenance):
        names = json.loads(data.attrs.pop("tables"))
        return data, provenance, {name: decoded(group(path, name)) for name in names}


def encoded(table: pd.DataFrame) -> xr.Dataset:
    """Columns are stored by position, since netCDF does not allow every name."""
    variables = {}
    for position, (name, column) in enumerate(table.items()):
        described = {"long_name": name}
        if isinstance(column.dtype, pd.CategoricalDtype):
            described["categories"] = json.dumps(list(column.cat.categories))
            column = column.cat.codes
        variables[f"column{position}"] = ("row", column.to_numpy(), described)
    return xr.Dataset(variables)


def decoded(stored: xr.Dataset) -> pd.DataFrame:
    """The table that `encoded` was given."""
    columns = {}
    for position in range(len(stored.data_vars)):
        variable = stored[f"column{position}"]
        values = variable.values
        if "categories" in variable.attrs:
            values = pd.Categorical.from_codes(values, json.loads(variable.attrs["categories"]))
        columns[variable.attrs["long_name"]] = values
    return pd.DataFrame(columns)
