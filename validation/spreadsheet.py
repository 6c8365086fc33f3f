"""Has LibreOffice work exported workbooks out again, and compares them with `cohort`."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

import multistate as ms


def with_values(source: Path, target: Path, values: Mapping[str, float]) -> None:
    """Save a copy with new values in some named cells, and with no stored results."""
    book = openpyxl.load_workbook(source)
    names = {row[0]: row[2] for row in book["Parameters"].iter_rows(values_only=True)}
    for parameter, value in values.items():
        ((sheet, cell),) = book.defined_names[names[parameter]].destinations
        book[sheet][cell] = value
    book.save(target)


def recalculate(paths: Sequence[Path], folder: Path) -> list[Path]:
    """The workbooks as LibreOffice saves them in `folder`."""
    if not paths:
        raise ValueError("With no file to convert, LibreOffice would wait for ever.")
    profile = f"-env:UserInstallation={(folder / 'profile').absolute().as_uri()}"
    line = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", folder, *paths]
    subprocess.run(list(map(str, line)), check=True, capture_output=True, timeout=1_200)
    return [folder / path.name for path in paths]


def results_in(path: Path) -> dict[str, dict[str, Any]]:
    """The stored values of the table of results, by strategy and column."""
    sheet = openpyxl.load_workbook(path, data_only=True, read_only=True)["Results"]
    rows = list(sheet.iter_rows(min_row=5, values_only=True))
    end = next((index for index, row in enumerate(rows) if not (row and row[0])), len(rows))
    return {row[0]: dict(zip(rows[0][1:], row[1:], strict=True)) for row in rows[1:end]}


def gap(path: Path, result: ms.Result) -> float:
    """How far a workbook's outcomes are from a run's, as a share of each one's largest."""
    found, right = results_in(path), result.outcomes.isel(replicate=0).to_pandas()
    values = [[found[strategy][outcome] for outcome in right] for strategy in right.index]
    if not all(isinstance(value, int | float) for row in values for value in row):
        return np.inf
    sizes = np.maximum(np.abs(right.to_numpy()).max(axis=0), 1e-300)
    return float((np.abs(values - right.to_numpy()) / sizes).max(initial=0))
