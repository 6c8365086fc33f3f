"""Sima's benchmark over MPI: stroke and diabetes for 3,650 days, one thread on each rank."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Finding

# A small run first loads the kernels, so that start-up is not timed.
_SCRIPT = """
import sys, time
from benchmarks.measure import peak_memory
from mpi4py import MPI
import multistate as ms

model, options = ms.example("stroke_diabetes"), dict(engine="micro", seed=1, workers=1, mpi=True)
ms.run(model, size=100_000, **options)
started = time.perf_counter()
ms.run(model, size=int(sys.argv[1]), **options)
figures = MPI.COMM_WORLD.gather((time.perf_counter() - started, peak_memory()))
if figures:
    print(*map(max, zip(*figures)))
"""


def launched(ranks: int, script: str, *arguments: object) -> list[float]:
    """The numbers that a script prints under `mpiexec`."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    line = [launcher, "-n", str(ranks), sys.executable, "-c", script, *map(str, arguments)]
    return list(map(float, subprocess.check_output(line).split()))


def _timed(ranks: int, size: int) -> list[float]:
    """Seconds, and the peak memory of a rank in GB."""
    return launched(ranks, _SCRIPT, size)


def findings() -> Iterator[Finding]:
    """Measure each target in turn. The large run lies between small ones, to allow for drift."""
    rounds = [(_timed(1, 10**7), _timed(2, 10**7)) for _ in range(2)]
    large = _timed(2, 10**8)
    rounds += [(_timed(1, 10**7), _timed(2, 10**7)) for _ in range(2)]
    one, two = (sum(turn[index][0] for turn in rounds) / len(rounds) for index in range(2))
    yield Finding("Ten million people on two ranks, against one", two, one, 0.56)
    title = "A hundred million on two ranks, against ten times ten million"
    yield Finding(title, large[0], 10 * two, 1.15)
    memory = max(turn[1][1] for turn in rounds)
    yield Finding("Their peak memory on a rank", large[1], memory, 1.05, unit="GB")
