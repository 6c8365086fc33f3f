"""Shares a run's jobs among ranks and threads, and gives their tallies back in order.

Jobs are dealt to ranks in turn. Every rank adds up all the tallies in the same order, so the
result is the same to the bit for any number of them.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice

from multistate._arrays import Array
from multistate._version import __version__
from multistate.engines.contract import Job, Tally
from multistate.errors import ModelError
from multistate.model.hashes import digest_of
from multistate.results.records import has_parts, write_parts
from multistate.runner.folder import journal
from multistate.runner.parallel.threads import LEAD, in_order
from multistate.runner.settings import Setup


def tallies(setup: Setup, jobs: Sequence[Job]) -> Iterator[Tally]:
    """The tally of every job, on every rank."""
    ranks, kept = setup.ranks, journal.current.get()
    digest = _digest(setup) if kept or ranks.size > 1 else b""
    if len(set(ranks.gather(digest))) > 1:
        message = (
            "The ranks were given different models or settings. To share a run, every rank must "
            "ask for the same one, with the same seed."
        )
        ranks.fail(ModelError(message, key="mpi"))
    own = [
        partial(_kept, setup, kept, digest, index, job) if kept else job
        for index, job in enumerate(jobs)
        if ranks.owns(index)
    ]
    with closing(in_order(own, setup.workers, setup.engine.name, ranks.heed)) as answers:
        if ranks.size == 1:
            yield from answers
            return
        for first in range(0, len(jobs), LEAD * ranks.size):
            parts = ranks.each(lambda: list(islice(answers, LEAD)))
            for index in range(min(LEAD * ranks.size, len(jobs) - first)):
                yield parts[index % ranks.size][index // ranks.size]


def _kept(
    setup: Setup, kept: journal.Journal, digest: bytes, index: int, job: Job, signal: Array
) -> Tally:
    """A job's tally from the journal; or else do it, and write it there."""
    tally = kept.recall(digest, index)
    if tally is None or (setup.plan.spills and not has_parts(setup.plan, kept.folder, index)):
        tally = job(signal)
        if setup.plan.spills:
            write_parts(setup.plan, tally, kept.folder, index)
            tally = replace(tally, people=None, events=None)
        kept.keep(digest, index, tally)
    return tally


def _digest(setup: Setup) -> bytes:
    """A hash of all that a run's numbers follow from."""
    from multistate.engines.runtime.jit import engines_stamp

    plan, model = setup.plan, setup.plan.model
    shape = ([x.name for x in model.outcomes], [(x.name, x.levels) for x in model.subgroup_axes])
    plain = (
        __version__,
        engines_stamp(),
        digest_of(model),
        shape,
        setup.engine.name,
        sorted(plan.record),
    )
    timing = (plan.until, plan.times, plan.grid, plan.tolerance, plan.groups, plan.bins)
    people = (
        plan.size,
        plan.strategies,
        plan.seed,
        plan.population_seed,
        plan.spills,
        plan.setting,
    )
    digest = hashlib.sha256(repr((plain, timing, people)).encode())
    for array in (plan.values, plan.samples, plan.replicates):
        digest.update(array.tobytes())
    return digest.digest()
