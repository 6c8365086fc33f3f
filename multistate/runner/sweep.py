"""Runs a model for many sets of parameter values at once, without compiling again."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.errors import AccuracyWarning, ModelError
from multistate.model.definition import Definition
from multistate.runner.run import execute
from multistate.runner.settings import Options, Setup, resolve_setup
from multistate.runner.totals import Totals


def run_samples(
    model: Definition,
    options: Options,
    samples: Mapping[str, Array],
    *,
    paired: bool,
    population_cache: dict[Hashable, Array] | None = None,
) -> tuple[Setup, Totals]:
    """Run each sample. If `paired`, all have the same random numbers.

    A sample that makes the model invalid stops the run, and the error gives its values.
    Paired runs can keep the people that they draw in a `population_cache`, for the next.
    """
    try:
        setup = resolve_setup(model, options, samples)
        if paired:
            replicates = setup.plan.replicates % (len(setup.plan.samples) // len(setup.plan.values))
            setup = replace(
                setup,
                plan=replace(setup.plan, replicates=replicates, population_cache=population_cache),
            )
        return setup, execute(setup)
    except ModelError as error:
        if (sample := error.sample) is None or not samples:
            raise
        values = ", ".join(f"{name} = {column[sample]:.6g}" for name, column in samples.items())
        raise error.adding(
            f"This is with {values}."
            if paired
            else f"This is in draw {sample}, which has {values}.\nNo draw is dropped: narrow the "
            "distributions, with low= and high= or a joint Dirichlet, so that all are valid."
        ) from None


@contextmanager
def one_accuracy_warning(notes: list[str]) -> Iterator[None]:
    """Hold back the accuracy warnings of many runs. Give the last, and add its text to `notes`."""
    texts, show = list[str](), warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, AccuracyWarning):
            texts.append(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield
    if texts:
        notes.append(texts[-1])
        warnings.warn(texts[-1], AccuracyWarning, stacklevel=4)


def at_the_end(model: Definition, options: Options) -> Options:
    """Options with a settled seed, and with the end of the run as the only output time."""
    plan = resolve_setup(model, options).plan
    until = float(plan.until) if options.until is model.spec.run.until is None else options.until
    return replace(options, seed=plan.seed, until=until, times=[float(plan.until)], record=())


def mean_outcomes(setup: Setup, totals: Totals) -> Array:
    """Outcomes per person by (sample, strategy, outcome)."""
    by_sample = totals.totals.reshape(len(setup.plan.values), -1, *totals.totals.shape[1:])
    return by_sample.mean(axis=1) / (setup.plan.size or np.nan)
