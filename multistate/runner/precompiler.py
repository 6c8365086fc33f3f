"""Compiles the engines that come last in other processes, while this one compiles the first.

numba compiles on one core, whatever the threads. Each child runs a bundled model, which leaves
the engine's kernel in the cache on disk. Nothing depends on it: whatever a child fails to leave
there is compiled when it is needed.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Self

from multistate._launch import launched
from multistate.engines.catalogue import Engine
from multistate.engines.runtime.notice import compiling_notice
from multistate.runner.parallel.ranks import available_workers, ranks_of
from multistate.runner.settings import Options

_PATIENCE = 120  # seconds, after which a child is taken to be stuck
# A child does no linear algebra, and need not give memory back in its short life.
_FOR_SPEED = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_TOP_PAD_": str(2**26)}
_SCRIPT = """
import gc, os, sys
gc.disable()
import multistate as ms
for engine in sys.argv[1:]:
    ms.run(ms.example("illness_death"), engine=engine, size=1, until=1, seed=1, workers=1)
os._exit(0)
"""


class Precompiler:
    """Starts children if there are cores to spare. None outlives the `with` block."""

    def __init__(self, engines: Iterable[Engine], options: Options) -> None:
        ranks = ranks_of(options.mpi)
        is_alone = ranks.size == 1 and launched() <= 1
        # An application that embeds Python gives its own name as the executable.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        cores = min(options.workers or sys.maxsize, available_workers(ranks))
        self._spare = cores - 1 if is_alone and is_python else 0
        self._later = [engine.name for engine in engines][1:]
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        names = _uncompiled(self._later) if self._spare > 0 else []
        for first in range(min(self._spare, len(names))):
            share = names[first :: self._spare]
            with suppress(OSError):
                self._children |= dict.fromkeys(share, _start(share))
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children.values():
            child.kill()
            child.wait()

    def ready(self, engines: Iterable[Engine]) -> Iterator[Engine]:
        """Each engine, once it is in the cache or no child is compiling it."""
        for engine in engines:
            child, end = self._children.get(engine.name), time.monotonic() + _PATIENCE
            with compiling_notice() if child and child.poll() is None else nullcontext():
                while child and child.poll() is None and _uncompiled([engine.name]):
                    time.sleep(0.05)
                    if time.monotonic() > end:
                        child.kill()
            yield engine


def _uncompiled(names: list[str]) -> list[str]:
    """Those for a child to compile. They take about as long as all the other engines."""
    from multistate.engines.compartments.integral.galerkin import solve
    from multistate.engines.compartments.ssa.event_loop import simulate
    from multistate.engines.runtime.cache import awaits_caching

    kernels = {"ode": solve, "gillespie": simulate}
    return [name for name in names if name in kernels and awaits_caching(kernels[name])]


def _start(names: list[str]) -> subprocess.Popen[bytes]:
    """A fresh interpreter that finds the same package, and imports nothing of the user's."""
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-c", _SCRIPT, *names],
        env=os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1", **_FOR_SPEED},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
