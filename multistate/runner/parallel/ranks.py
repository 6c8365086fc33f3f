"""The processes that share a job: one alone, or the ranks of an MPI communicator."""

import os
import pickle
import secrets
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn, TypeVar

from multistate._launch import launched
from multistate.errors import ModelError

Part = TypeVar("Part")
_HALT = 32_123  # the tag of a message that says a rank has failed
MOST_SENT = 1 << 28  # bytes that the ranks exchange at a time
_PATIENCE = 3.0  # seconds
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
        """Every rank's part, in order of rank. If another rank has failed, this raises."""
        return [part] if self.size == 1 else self._exchange(part, None)

    def fail(self, error: Exception) -> NoReturn:
        """Raise on every rank: here, and on the others at once or at their next `gather`."""
        if self.size > 1 and not is_shared(error):
            self._exchange(None, _portable(error))
        raise error

    def heed(self) -> None:
        """Break off work in `each` if another rank has failed."""
        if self.size > 1 and self.communicator.Iprobe(tag=_HALT):
            raise _Halted

    def each(self, work: Callable[[], Part]) -> list[Part]:
        """What `work` gives on every rank. If it fails on one, all raise the first failure."""
        part: Any = None
        try:
            part = work()
        except _Halted:
            pass
        except Exception as error:
            self.fail(error)
        return self.gather(part)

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

    def seed(self, given: int | None) -> int:
        """The seed given, or else one that is drawn for all ranks."""
        return self.gather(fresh_seed())[0] if given is None else given

    def _exchange(self, part: Any, failure: Exception | None) -> list[Any]:
        link, others = self.communicator, set(range(self.size)) - {self.rank}
        halts = [link.isend(None, other, _HALT) for other in others if failure]
        # MPI waits by spinning, which would take a core from a rank that is still at work.
        arrival, started = link.Ibarrier(), time.monotonic()
        while not arrival.Test():
            time.sleep(_NAP * (time.monotonic() - started > _EAGER))
        parts, failures = zip(*self._all_gathered((part, failure)), strict=True)
        for other in (other for other in others if failures[other]):
            link.recv(source=other, tag=_HALT)
        for halt in halts:
            halt.wait()
        for first in filter(None, failures):
            first.is_shared = True
            raise first
        return list(parts)

    def _all_gathered(self, part: Any) -> list[Any]:
        """MPI counts bytes in 32 bits, and Open MPI aborts beyond them. So it goes in pieces."""
        own, width = pickle.dumps(part, pickle.HIGHEST_PROTOCOL), max(MOST_SENT // self.size, 1)
        first = self.communicator.allgather((len(own), own[:width]))
        wholes = [bytearray(piece) for _, piece in first]
        for start in range(width, max(length for length, _ in first), width):
            pieces = self.communicator.allgather(own[start : start + width])
            for whole, piece in zip(wholes, pieces, strict=True):
                whole += piece
        return [pickle.loads(wholes.pop(0)) for _ in first]


class _Halted(Exception):
    """Another rank has failed."""


ALONE = Ranks()


def fresh_seed() -> int:
    """A seed for a job that was given none."""
    return secrets.randbits(32)


def is_shared(error: BaseException) -> bool:
    """Whether every rank has raised `error`."""
    return getattr(error, "is_shared", False)


def _portable(error: Exception) -> Exception:
    """`error` with its traceback as a note, or a stand-in if it cannot be sent to another rank."""
    if not isinstance(error, ModelError):
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def ranks_of(mpi: Any) -> Ranks:
    """The ranks that a caller's `mpi` option stands for."""
    if isinstance(mpi, Ranks):
        return mpi
    if mpi is None and (count := launched()) > 1:
        warnings.warn(
            f"This is one of {count} ranks, and each will do the whole job. Share it with "
            "mpi=True, or say mpi=False if each rank has a job of its own.",
            stacklevel=4,
        )
    if mpi is None or mpi is False:
        return ALONE
    return _world() if mpi is True else _joined(mpi)


@cache
def _world() -> Ranks:
    return _joined(True)


@cache
def _abort_on_errors() -> None:
    """Keep an error that ends one rank's script from leaving the others waiting for ever."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        from mpi4py import MPI

        if is_shared(error) and MPI.COMM_WORLD.rank:
            time.sleep(_PATIENCE)  # Rank 0 has it too, and will most likely report it first.
        report(kind, error, trace)
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher drops whatever it has yet to pass on.
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


def _joined(mpi: Any) -> Ranks:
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
    if communicator.size > 1:
        _abort_on_errors()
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
