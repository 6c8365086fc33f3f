"""Probabilistic sensitivity analysis: a run for each draw of the parameters."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.analysis.economics.draws import GivenDraws, read_draws
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.model.definition import Definition
from multistate.model.model import Model, definition_of
from multistate.results.result import Result
from multistate.runner.assemble import assemble
from multistate.runner.parallel.ranks import ranks_of
from multistate.runner.precision import shares_order
from multistate.runner.run import execute
from multistate.runner.settings import (
    Length,
    Options,
    RunOptions,
    Setup,
    passed_on,
    resolve_setup,
    whole,
)
from multistate.runner.sweep import at_the_end, mean_outcomes, run_samples
from multistate.runner.totals import Totals

_MOST_SAMPLES = 10_000_000
_NOISY = 0.1  # of the variance between draws
_NOISE_REPLICATES = 30


def psa(
    model: Model,
    *,
    samples: int | None = None,
    draws: pd.DataFrame | str | os.PathLike[str] | None = None,
    times: Iterable[Length] | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Run `model` once for each draw of its parameters. A replicate of the result is a draw.

    Args:
        samples: The number of draws: by default 1,000, or every row of `draws`.
        draws: A table or file with a column for each of some parameters, and a row for each draw.
            Other parameters are still drawn from their distributions.
        times: The times at which to report occupancy: by default, only the end.

    The other options are those of `run`.
    """
    definition = definition_of(model)
    settled = at_the_end(definition, passed_on(options))
    settled = settled if times is None else replace(settled, times=times)
    read = GivenDraws({}, []) if draws is None else read_draws(definition, draws)
    given = read.values
    rows = len(next(iter(given.values()))) if given else None
    count = whole(
        (rows or 1_000) if samples is None else samples, "samples", 2, rows or _MOST_SAMPLES
    )
    # One rank draws for all, since processors may round differently.
    settled = replace(settled, mpi=(ranks := ranks_of(settled.mpi)))
    drawn = ranks.first(lambda: _drawn(definition, count, settled.seed or 0))
    drawn |= {name: values[:count] for name, values in given.items()}
    held = [name for name in drawn if name in (settled.parameters or ())]
    if not (drawn := {name: values for name, values in drawn.items() if name not in held}):
        raise (definition.root / "parameters").error(
            'No parameter is uncertain. Write one as { value = 0.15, dist = "beta(30, 170)" }.'
        )
    setup, totals = run_samples(definition, settled, drawn, paired=False)
    totals.notes += read.notes
    totals.notes += [f"{name} is held at the value given, and not drawn." for name in held]
    if setup.engine.level != "expectation" and (warning := _noisiness(setup, totals, settled)):
        warnings.warn(warning, stacklevel=2)
        totals.notes.append(warning)
    return assemble(model, setup, totals, draws=pd.DataFrame(drawn))


def _drawn(model: Definition, count: int, seed: int) -> dict[str, Array]:
    """Each parameter has its own stream, so more draws or parameters change none of the others."""
    uniforms = {
        node: np.random.default_rng([seed, *node.value.encode()]).random(count).clip(2.0**-54)
        for node in nodes.leaves((prior.node for prior in model.priors.values()), "uniform")
    }
    drawn = {name: evaluate(prior.node, uniforms) for name, prior in model.priors.items()}
    for name, values in drawn.items():
        if not np.isfinite(values).all():
            raise model.priors[name].place.error(
                f"Draw {np.isfinite(values).argmin()} of {name} is not a finite number. Correct "
                "the distribution."
            )
    return drawn


def _noisiness(setup: Setup, totals: Totals, options: Options) -> str | None:
    """A warning if simulation noise is much of the variance of a difference between strategies."""
    plan, outcomes = setup.plan, mean_outcomes(setup, totals)
    if not outcomes.size or not plan.size:
        return None
    is_independent = not (plan.model.arrivals or shares_order(plan))
    if totals.moments is not None and is_independent and plan.size > 1:
        noise = totals.moments.scatter.mean(axis=0) / (plan.size * (plan.size - 1))
    else:
        repeated = execute(
            resolve_setup(plan.model, replace(options, replicates=_NOISE_REPLICATES))
        )
        noise = np.atleast_2d(np.cov(repeated.totals.reshape(_NOISE_REPLICATES, -1).T / plan.size))
    count, width = outcomes.shape[1:]
    contrasts = np.kron(np.eye(count)[1:] - np.eye(count)[0] if count > 1 else 1, np.eye(width))
    between = (outcomes.reshape(len(outcomes), -1) @ contrasts.T).var(axis=0, ddof=1)
    shares = np.diag(contrasts @ noise @ contrasts.T) / np.maximum(between, 1e-300)
    shares[between <= (1e-9 * np.abs(outcomes).max()) ** 2] = 0
    if (share := min(shares.max(), 1)) <= _NOISY:
        return None
    name = plan.model.outcomes[shares.argmax() % width].name
    advice = (
        'A shared order of events is noise at any size: use order = "fixed" or "individual".'
        if shares_order(plan)
        else "Raise the size, or use cohort or ode."
    )
    return (
        f"Simulation noise is about {share:.0%} of the variance of {'incremental ' * (count > 1)}"
        f"{name} between draws, so uncertainty and the value of information are overstated. "
        f"{advice}"
    )
