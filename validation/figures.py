"""The published figures in `published`."""

from collections.abc import Iterator

import numpy as np

import multistate as ms
from multistate.engines.catalogue import ENGINES
from validation import published
from validation.check import Check, close, near, shares


def checks(effort: float) -> Iterator[Check]:
    """Illness-death, its coverage table, and Sick-Sicker."""
    size, illness = round(2_000_000 * effort), ms.example("illness_death")
    for engine in ENGINES:
        result = ms.run(illness, engine=engine, size=size, times=published.TIMES, seed=1)
        people = result.occupancy.values[0, 0, :, :2] / size
        ill = np.multiply(published.ALIVE, published.PREVALENCE)
        truth = np.column_stack([published.ALIVE - ill, ill])
        within = 2e-4 if ENGINES[engine].stepped else 1e-6
        yield shares(
            "Illness-death: healthy and ill at nine ages", engine, people, truth, size, within
        )

    for engine in ("micro", "leap", "cohort"):
        found = ms.run(
            ms.example("sick_sicker"), engine=engine, size=size // 100, replicates=100, seed=1
        )
        summary, title = found.summary(), "Sick-Sicker: costs and QALYs"
        if engine == "cohort":
            yield close(title, engine, summary["mean"], published.SICK_SICKER, 1e-6)
        else:
            yield near(title, engine, summary["mean"], published.SICK_SICKER, summary["se"])

    for engine, sizes in (("leap", list(published.PAPER_COVERAGE)), ("gillespie", [50, 500])):
        table = ms.coverage(illness, engine=engine, sizes=sizes, times=published.TIMES, seed=1)
        found_in = {key: rows["coverage"] for key, rows in table.groupby(["interval", "size"])}
        exact = published.EXACT_COVERAGE
        paper = {("wald_true", size): published.PAPER_COVERAGE[size] for size in sizes}
        for title, known, noisy in (("the paper's table", paper, 2), ("exact values", exact, 1)):
            truth = np.array(list(known.values()))
            error = np.sqrt(noisy * truth * (1 - truth) / published.PAPER_RUNS)
            yield near(
                f"Wald coverage: {title}", engine, [found_in[key] for key in known], truth, error
            )
