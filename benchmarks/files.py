"""Reading and running a population file, at two sizes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Finding

# A first, small file loads the libraries and the kernels, which then count for neither size.
_SCRIPT = """
import sys, time, multistate as ms
from benchmarks.measure import peak_memory

for file in sys.argv[1:]:
    before, started = peak_memory(), time.perf_counter()
    rate = "0.0001 * exp(age / 12) * (1 + (sex == 'male')) * sbp / 130"
    model = ms.Model.from_dict({
        "states": ["alive", "dead"],
        "population": {"file": file, "start_date": "2020-01-01"},
        "transitions": {"death": {"from": "alive", "to": "dead", "rate": rate}},
    })
    ms.run(model, until=10, seed=1, workers=1)
print(time.perf_counter() - started, peak_memory() - before)
"""


def _write(folder: str, rows: int) -> Path:
    random, path = np.random.default_rng(1), Path(folder) / f"{rows}.csv"
    columns = {
        "id": np.arange(rows),
        "birth_date": np.datetime64("1930-01-01") + random.integers(0, 22_000, rows),
        "sex": random.choice(["Male", "Female"], rows),
        "sbp": random.normal(130, 15, rows).round(1),
    }
    pd.DataFrame(columns).to_csv(path, sep=";", decimal=",", index=False)
    return path


def findings() -> Iterator[Finding]:
    """Measure each target in turn."""
    with tempfile.TemporaryDirectory() as folder:
        first, *files = (_write(folder, rows) for rows in (100, 1_000_000, 100_000))
        lines = [[sys.executable, "-c", _SCRIPT, str(first), str(file)] for file in files]
        rounds = [[subprocess.check_output(line).split() for line in lines] for _ in range(3)]
    large, small = np.array(rounds, float).min(axis=0)
    yield Finding("Reading and running a million rows, against 100,000", large[0], small[0], 12)
    yield Finding("The memory that this adds", large[1], small[1], 12, unit="GB")
