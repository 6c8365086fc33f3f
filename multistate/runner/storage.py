"""The stored form of a result: netCDF, with the provenance as JSON and a group per table."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from multistate.errors import ModelError
from multistate.files.atomic import replacing

FORMAT = 1
_VERSION = "multistate_result_format"
Contents = tuple[xr.Dataset, dict[str, Any], dict[str, pd.DataFrame]]


def write(
    path: Path, data: xr.Dataset, provenance: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> None:
    """Write a result whole, or leave `path` as it was."""
    marks = {
        _VERSION: FORMAT,
        "provenance": json.dumps(provenance),
        "tables": json.dumps(list(tables)),
    }
    with replacing(path) as scratch:
        data.assign_attrs(marks).to_netcdf(scratch, engine="h5netcdf")
        for name, table in tables.items():
            _encoded(table).to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")


def read(path: Path) -> Contents:
    """The contents of a stored result."""
    if not path.is_file():
        raise ModelError("There is no such file. Check the path.", file=str(path))
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
        if (version := data.attrs.pop(_VERSION)) != FORMAT:
            raise ModelError(
                f"This result is in format {version}, and this version of multistate reads format "
                f"{FORMAT}. Upgrade multistate.",
                file=str(path),
            )
        tables = {
            name: _decoded(xr.load_dataset(path, group=name, engine="h5netcdf"))
            for name in json.loads(data.attrs.pop("tables"))
        }
        return data, json.loads(data.attrs.pop("provenance")), tables
    except ModelError:
        raise
    except (OSError, KeyError, ValueError):
        raise ModelError(
            "This is not a result saved by multistate, or it is damaged.", file=str(path)
        ) from None


def _encoded(table: pd.DataFrame) -> xr.Dataset:
    """Columns are stored by position, since netCDF does not allow every name."""
    variables = {}
    for position, (name, column) in enumerate(table.items()):
        described = {"long_name": name}
        if isinstance(column.dtype, pd.CategoricalDtype):
            described["categories"] = json.dumps(list(column.cat.categories))
            column = column.cat.codes
        variables[f"column{position}"] = ("row", column.to_numpy(), described)
    return xr.Dataset(variables)


def _decoded(stored: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for position in range(len(stored.data_vars)):
        variable = stored[f"column{position}"]
        values = variable.values
        if "categories" in variable.attrs:
            values = pd.Categorical.from_codes(values, json.loads(variable.attrs["categories"]))
        columns[variable.attrs["long_name"]] = values
    return pd.DataFrame(columns)
