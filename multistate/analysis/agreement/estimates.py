"""The quantities on which engines are compared, and how precisely a run estimates each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.engines.contract import Plan
from multistate.runner.assemble import measures_of
from multistate.runner.run import execute
from multistate.runner.settings import Setup
from multistate.runner.totals import Totals

KEYS = ["strategy", "kind", "quantity", "time"]
# Past this many people or moves, replicates show their own variance well enough.
_RARE = 100


@dataclass(frozen=True)
class Estimates:
    """Ratios of two totals, each by (replicate, quantity).

    A measure is pooled over replicates before dividing, which keeps it free of bias.
    """

    labels: pd.DataFrame
    above: Array
    below: Array

    @property
    def mean(self) -> Array:
        return _ratio(self.above.sum(axis=0), self.below.sum(axis=0))

    @property
    def each(self) -> Array:
        """Every replicate's own value."""
        return _ratio(self.above, self.below)

    @property
    def se(self) -> Array:
        if (count := len(self.above)) == 1:
            return np.zeros(len(self.labels))
        scatter = ((self.above - self.mean * self.below) ** 2).sum(axis=0)
        return _ratio(np.sqrt(scatter * count / (count - 1)), self.below.sum(axis=0))

    def se_given(self, expected: Array) -> Array:
        """The standard error if `expected` is true. A run that missed rare events shows less."""
        people, kind = self.below.sum(axis=0), self.labels["kind"].to_numpy()
        rarer = np.where(
            (kind == "flow") | (expected > 1), expected, np.minimum(expected, 1 - expected)
        )
        counted = _ratio(np.sqrt(np.minimum(np.abs(rarer) * people, _RARE)), people)
        return np.where(kind == "outcome", self.se, np.maximum(self.se, counted))

    def rare_moves(self, expected: Array) -> list[str]:
        """The transitions that can happen, but are expected only a few times in all."""
        flows = self.labels.assign(count=expected * self.below.sum(axis=0))
        counts = flows[flows["kind"] == "flow"].groupby(["quantity", "strategy"])["count"].max()
        return list(counts[counts.between(1e-9, _RARE / 2)].index.unique("quantity"))


@dataclass(frozen=True)
class Trial:
    """One engine's run."""

    setup: Setup
    totals: Totals
    estimates: Estimates


def trial(setup: Setup) -> Trial:
    """Make a run, and take its estimates."""
    totals = execute(setup)
    assert totals.flows is not None
    found = estimates(setup.plan, totals.occupancy, totals.flows, totals.totals)
    return Trial(setup, totals, found)


def numerical_errors(run: Trial) -> Array:
    """The most that each of a run's quantities is off, by the error that the run states."""
    totals, error, found = run.totals, run.totals.error, run.estimates
    if error is None:
        return np.zeros(len(found.labels))
    assert totals.flows is not None
    occupancy, flows = np.zeros(totals.occupancy[:1].shape), np.zeros(totals.flows[:1].shape)
    occupancy += error.of_occupancy * totals.occupancy.mean(axis=0).max(axis=1, keepdims=True)
    flows[0, :, 0] = error.of_flows * totals.flows.mean(axis=0).sum(axis=1)
    gaps = estimates(run.setup.plan, occupancy, flows, error.outcomes[None])
    of_below = np.where(found.labels["kind"] == "measure", gaps.below[0], 0)
    return _ratio(gaps.above[0] + np.abs(found.mean) * of_below, found.below.mean(axis=0))


def estimates(plan: Plan, occupancy: Array, flows: Array, totals: Array) -> Estimates:
    """Outcomes, shares of people and moves per person, and measures."""
    model = plan.model
    times, people = [float(time) for time in plan.times], max(plan.size, 1)
    shares = [index for index, measure in enumerate(model.measures.values()) if measure.among]
    counted, among = (values[..., shares] for values in measures_of(model, occupancy))
    parts: list[tuple[str, Sequence[str], Array, Any]] = [
        ("outcome", [item.name for item in model.outcomes], totals[:, :, None], people),
        ("measure", [list(model.measures)[index] for index in shares], counted, among),
        ("state", model.states, occupancy, people),
        ("flow", model.flows, flows.cumsum(axis=2), people),
    ]
    labels = [
        (strategy, kind, name, time)
        for kind, names, _, _ in parts
        for strategy in plan.strategies
        for time in ([float(plan.until)] if kind == "outcome" else times)
        for name in names
    ]
    above, below = np.concatenate(
        [np.reshape(np.broadcast_arrays(*part[2:]), (2, len(counted), -1)) for part in parts],
        axis=2,
    )
    return Estimates(pd.DataFrame(labels, columns=KEYS), above, below)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below != 0, below, np.nan)
