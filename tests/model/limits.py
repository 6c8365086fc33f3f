"""Runs into each limit of the manual under a cap on memory, and prints the CPU time to refuse."""

import json
import resource
import sys
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import multistate as ms
from tests.helpers import build, leaving


def sparse(name, size):
    with Path(name).open("wb") as file:
        file.truncate(size)
    return name


def written(name, text):
    Path(name).write_text(text)
    return name


def packed():
    with zipfile.ZipFile("large.xlsx", "w") as archive:
        archive.writestr("sheet", "0")
        archive.filelist[0].file_size = 600_000_000
    return "large.xlsx"


def many_cells():
    column = pa.nulls(201_000, pa.bool_())
    parquet.write_table(pa.table({f"x{i}": column for i in range(2_000)}), "cells.parquet")
    return "cells.parquet"


def running(model, **options):
    return lambda: ms.run(model, seed=1, workers=1, **options)


def cases():
    plain, some = leaving(rate=1, size=10), {"attributes": {"x": "uniform(0, 1)", "y": "x"}}
    looping = build(there=("a", "b", {"rate": 50}), back=("b", "a", {"rate": 50}), until=10)
    clocks = {"p": ["a", "b", "c", "d"], "q": ["b", "c", "d"], "r": ["c", "d"]}
    moves = {f"to_{b}": (a, b, {"rate": "0.1"}) for a, b in ("ea", "ab", "bc", "cd")}
    nested = build(
        "e a b c d z", end=("d", "z", {"rate": "p + q + r + duration"}), clocks=clocks, **moves
    )
    two = build(
        "e a b c d z", end=("d", "z", {"rate": "q + duration"}), clocks=clocks, until=50, **moves
    )
    parquet.write_table(pa.table({"x": np.arange(260_000.0)}), "people.parquet")
    twice = {"rate": "x"}
    varied = build(
        "a b c", one=("a", "b", twice), two=("b", "c", twice), people={"file": "people.parquet"}
    )
    events = {f"e{i}": {"at": 1, "set": {"x": 1}} for i in range(61)}
    bands = {"x": list(range(400)), "y": list(range(400))}
    uncertain = leaving(rate="p", parameters={"p": {"value": 1, "dist": "uniform(0, 2)"}})
    yield "model file", partial(ms.load, sparse("model.toml", 2_000_001))
    yield "table file", partial(ms.read_table, sparse("large.csv", 1_500_000_001))
    wide = ",".join(map("x{}".format, range(2_001))) + ("\n" + ",".join("1" * 2_001)) * 2_000
    yield "columns", partial(ms.read_table, written("wide.csv", wide))
    one_line = "x," * 5_000_000
    yield "columns in one line", partial(ms.read_table, written("line.csv", one_line))
    yield "cells", partial(ms.read_table, many_cells())
    yield "workbook", partial(ms.read_table, packed())
    yield "characters", lambda: leaving(rate="1 + " * 5_001 + "1")
    yield "depth", lambda: leaving(rate="exp(" * 101 + "time" + ")" * 101)
    yield "states", lambda: build(" ".join(map("s{}".format, range(200_000))))
    yield "clocks", lambda: leaving(rate=1, clocks={f"c{i}": ["a"] for i in range(31)})
    yield "events", lambda: leaving(rate=1, people=some, events=events)
    yield "groups", running(leaving(rate=1, people=some), by=bands)
    yield "people", running(plain, engine="des", size=2_000_000_001)
    yield "counts", running(plain, engine="leap", size=10**15 + 1)
    yield "steps", running(plain, engine="micro", until=999_999, step=0.01)
    yield "times", running(plain, engine="des", until=1_000_001)
    yield "listed times", running(plain, times=np.arange(1_000_001.0), until=2e6)
    yield "times in a range", running(plain, times=range(10**12), until=1e12)
    yield "endless times", running(plain, times=(x / 7 for x in range(10**12)), until=1e12)
    yield "numbers", running(plain, engine="des", until=999_999, replicates=100)
    many = np.arange(999_999) / 7
    yield "numbers at listed times", running(plain, times=many, until=2e5, replicates=100)
    yield "replicates", running(plain, engine="des", replicates=10**12)
    yield "draws", lambda: ms.psa(uncertain, samples=10_000_000, times=np.arange(11) / 10)
    for engine in ("des", "micro"):
        huge = {"engine": engine, "size": 10**9}
        yield f"people recorded on {engine}", running(plain, record="people", **huge)
        yield f"events recorded on {engine}", running(plain, record="events", **huge)
    yield "events of few people", running(looping, engine="des", size=10**6, record="events")
    for engine in ("cohort", "leap"):
        yield f"clocks on {engine}", running(nested, engine=engine)
        yield f"compartments on {engine}", running(two, engine=engine, bins=4_000)
        yield f"groups on {engine}", running(varied, engine=engine, groups=1_000_000)
    yield "clocks on ode", running(nested, engine="ode")


if __name__ == "__main__":
    for engine in (
        "des",
        "micro",
        "cohort",
        "leap",
        "ode",
    ):  # Kernels are compiled once, and that is not the refusal's.
        ms.run(leaving(rate=1, size=10), engine=engine)
    resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
    for name, attempt in cases():
        started, message = time.process_time(), None
        try:
            attempt()
        except ms.ModelError as error:
            message = error.message
        print(json.dumps([name, round(time.process_time() - started, 2), message]), flush=True)
