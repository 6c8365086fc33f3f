"""The processes that share a job: one alone, or the ranks of an MPI communicator."""

import os
import pickle
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from multistate.errors import ModelError

Part = TypeVar("Part")
# How launchers tell a process the number of ranks: MPICH and Slurm's PMI, Open MPI, and srun.
_LAUNCHERS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_EAGER, _NAP = 0.01, 0.002  # seconds of busy waiting, and of each sleep after that


@dataclass(frozen=True)
class Ranks:
    """Every rank must make the same calls, in the same order."""

    communicator: Any = None
    rank: int = 0
    size: int = 1
    on_node: int = 1  # how many of them share this machine
    cores: int | None = None  # how many cores those have between them

    def gather(self, part: Part) -> list[Part]:
        """Every rank's part, in order of rank."""
        if self.size == 1:
            return [part]
        # MPI waits by spinning, which would take a core from a rank that is still at work.
        arrival, started = self.communicator.Ibarrier(), time.monotonic()
        while not arrival.Test():
            time.sleep(_NAP * (time.monotonic() - started > _EAGER))
        return self.communicator.allgather(part)

    def each(self, work: Callable[[], Part]) -> list[Part]:
        """What `work` gives on every rank. If it fails on one, all raise the first failure."""
        if self.size == 1:
            return [work()]
        try:
            answer: tuple[Any, BaseException | None] = (work(), None)
        except Exception as error:
            answer = (None, portable(error))
        answers = self.gather(answer)
        for _, failure in answers:
            if failure is not None:
                raise failure
        return [part for part, _ in answers]

    def together(self, work: Callable[[], Part]) -> Part:
        """What `work` gives on this rank, once it has succeeded on all."""
        own: list[Part] = []
        self.each(lambda: own.append(work()))
        return own[0]

    def first(self, work: Callable[[], Part]) -> Part:
        """What `work` gives on rank 0, which alone does it."""
        return self.each(lambda: [] if self.rank else [work()])[0][0]

    def owns(self, index: int) -> bool:
        """Whether the piece of work with this number is this rank's."""
        return index % self.size == self.rank


ALONE = Ranks()


def portable(error: Exception) -> Exception:
    """`error`, or a stand-in if it cannot be sent to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def launched() -> int:
    """The number of ranks that a launcher has started this process among, else 1."""
    sizes = [os.environ.get(name, "") for name in _LAUNCHERS]
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def ranks_of(mpi: Any) -> Ranks:
    """The ranks that a caller's `mpi` option stands for."""
    if isinstance(mpi, Ranks):
        return mpi
    if mpi is None and (count := launched()) > 1:
        warnings.warn(
            f"This is one of {count} ranks, and each will do the whole job. Share it with mpi=True "
            "(--mpi on the command line), or say mpi=False if each has a job of its own.",
            stacklevel=4,
        )
    if mpi is None or mpi is False:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ModelError(
            f"MPI is not available ({str(error).splitlines()[0]}). Install the extra mpi, as in "
            'pip install -e ".[mpi]", and mpich too unless the machine has an MPI of its own.',
            key="mpi",
        ) from None
    communicator = MPI.COMM_WORLD if mpi is True else mpi
    if not isinstance(communicator, MPI.Intracomm):
        raise ModelError(f"Give True or an mpi4py communicator, not {mpi!r}.", key="mpi")
    if mpi is True and communicator.size == 1 < launched():
        raise ModelError(
            f"The launcher started {launched()} ranks, but MPI sees one. Use the mpiexec that "
            "belongs to the MPI library which mpi4py loads.",
            key="mpi",
        )
    node = communicator.Split_type(MPI.COMM_TYPE_SHARED)
    cores = node.allgather(own_cores())
    node.Free()
    shared = len(set().union(*cores))
    return Ranks(communicator, communicator.rank, communicator.size, len(cores), shared)


def own_cores() -> set[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def available_workers(ranks: Ranks) -> int:
    """This rank's share of its machine's cores."""
    own = len(own_cores())
    return max(min(own, (ranks.cores or own) // ranks.on_node), 1)
