"""Runs jobs on threads, in a way that Ctrl-C can always interrupt.

The calling thread only waits, draws the progress bar and takes results in order. Workers are
daemons, since one may be inside the compiler, where nothing can stop it.
"""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

import numpy as np

from multistate._arrays import Array
from multistate.engines.contract import PROGRESS, STOP
from multistate.engines.runtime.notice import is_watched, progress_bar

Answer = TypeVar("Answer")
LEAD = 8  # how many jobs each worker may run ahead, which bounds memory
_PATIENCE = 1.5  # seconds before the progress bar appears
_POLL = 0.1
_GRACE = 0.5  # seconds that workers are given to stop


def in_order(
    jobs: Sequence[Callable[[Array], Answer]], workers: int, label: str, heed: Callable[[], None]
) -> Generator[Answer, None, None]:
    """Each job's answer, in the order of the jobs. The first job to fail, in that order, raises.

    `heed` is called while waiting, and may raise to stop the work.
    """
    team = _Team(jobs, min(workers, len(jobs)))
    with ExitStack() as stack:
        stack.callback(team.disband)
        bar = _Bar(label, stack)
        team.start()
        for index in range(len(jobs)):
            while not team.wait_for(index):
                heed()
                bar.show(team.progress())
            bar.show(team.progress())
            yield team.take(index)


class _Team(Generic[Answer]):
    def __init__(self, jobs: Sequence[Callable[[Array], Answer]], workers: int) -> None:
        self._jobs = jobs
        self._answers: dict[int, Any] = {}
        self._started = self._finished = self._taken = 0
        self._lead = LEAD * workers
        self._changed = threading.Condition()
        self._signals = np.zeros((workers, 16))  # a cache line or two each
        self._threads = [
            threading.Thread(target=self._work, args=(signal,), daemon=True)
            for signal in self._signals
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def wait_for(self, index: int) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: index in self._answers, _POLL)

    def take(self, index: int) -> Answer:
        with self._changed:
            answer = self._answers.pop(index)
            self._taken += 1
            self._changed.notify_all()
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def progress(self) -> float:
        return (self._finished + self._signals[:, PROGRESS].sum()) / len(self._jobs)

    def disband(self) -> None:
        with self._changed:
            self._signals[:, STOP] = 1
            self._changed.notify_all()
        deadline = time.monotonic() + _GRACE
        for thread in self._threads:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))

    def _work(self, signal: Array) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: signal[STOP] or self._started < self._taken + self._lead
                )
                if signal[STOP] or self._started == len(self._jobs):
                    return
                index, self._started = self._started, self._started + 1
            answer: Any
            try:
                answer = self._jobs[index](signal)
            except BaseException as error:
                answer = error
            with self._changed:
                self._answers[index] = answer
                self._finished += 1
                signal[PROGRESS] = 0
                self._changed.notify_all()


class _Bar:
    """A progress bar on stderr, for a person at a terminal who has been kept waiting."""

    def __init__(self, label: str, stack: ExitStack) -> None:
        self._label, self._stack = label, stack
        self._due = time.monotonic() + _PATIENCE if is_watched() else float("inf")
        self._bar: Any = None

    def show(self, done: float) -> None:
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            self._bar = self._stack.enter_context(progress_bar())
            self._task = self._bar.add_task(self._label, total=None)
        label = self._label if done else f"{self._label} (a first run compiles, once)"
        self._bar.update(self._task, completed=done, total=1 if done else None, description=label)
