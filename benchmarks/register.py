"""The memory that a Parquet population of ten million adds to a rank, on one rank and on two."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Finding
from benchmarks.ranks import launched

# A first, small file loads the libraries and the kernels.
_SCRIPT = """
import sys, multistate as ms
from benchmarks.measure import peak_memory
from mpi4py import MPI

for file in sys.argv[1:]:
    before = peak_memory()
    rate = "0.0001 * exp(age / 12) * (1 + (sex == 'male')) * sbp / 130"
    model = ms.Model.from_dict({
        "states": ["alive", "dead"],
        "population": {"file": file},
        "transitions": {"death": {"from": "alive", "to": "dead", "rate": rate}},
    })
    result = ms.run(model, until=10, seed=1, workers=1, mpi=True)
if added := MPI.COMM_WORLD.gather(peak_memory() - before):
    print(max(added), result.occupancy.values[0, 0, -1, -1])
"""


def _write(folder: str, rows: int) -> Path:
    random, path = np.random.default_rng(1), Path(folder) / f"{rows}.parquet"
    columns = {
        "id": random.permutation(rows),
        "age": random.uniform(30, 90, rows),
        "sex": pd.Categorical.from_codes(random.integers(0, 2, rows), ["male", "female"]),
        "sbp": random.normal(130, 15, rows).round(1),
    }
    pd.DataFrame(columns).to_parquet(path)
    return path


def findings() -> Iterator[Finding]:
    """Measure the target. The two runs must count the same deaths."""
    with tempfile.TemporaryDirectory() as folder:
        files = [_write(folder, rows) for rows in (1_000, 10_000_000)]
        (one, deaths), (two, again) = (launched(ranks, _SCRIPT, *files) for ranks in (1, 2))
    title = "What ten million people in Parquet add to a rank's peak on two ranks, against one"
    yield Finding(title, two, one, 0.6, unit="GB", is_right=deaths == again)
