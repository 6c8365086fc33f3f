"""What the runner asks of an engine, and what it gets back."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from multistate._arrays import Array
from multistate.compiler.grid import Grid
from multistate.model.definition import Definition

# A job's signal has two elements: the runner sets the first, and a long job the second.
STOP, PROGRESS = range(2)

DEFAULT_TOLERANCE = 1e-4


class Stopped(Exception):
    """Raised in a job when the runner has asked it to stop."""


@dataclass(frozen=True)
class Plan:
    """A run, with every default settled.

    A case is one replicate with one sample of the parameters. Every case runs every strategy.
    """

    model: Definition
    size: int
    until: Fraction
    times: tuple[Fraction, ...]
    grid: Grid | None
    strategies: tuple[str, ...]
    values: Array  # constants by (sample, strategy, constant)
    samples: Array  # each case's sample
    replicates: Array  # each case's replicate
    seed: int
    population_seed: int | None
    record: frozenset[str]
    tolerance: float | None = None
    groups: int | None = None
    bins: int | None = None
    skipping: bool = True  # benchmarks and tests turn this off, to visit every step
    setting: str = ""  # whatever else an engine of its own kind depends on
    spills: bool = False  # whether each job writes its records to disk, so that there is no limit
    population_cache: dict[Hashable, Array] | None = (
        None  # where drawn people may be kept for a later run
    )

    @property
    def step(self) -> Fraction | None:
        return self.grid.step if self.grid else None

    @property
    def end(self) -> float:
        """The end of the run, in ticks. One of no length gets a tick in which nothing happens."""
        return float(self.grid.steps if self.grid else self.until or 1)

    @cached_property
    def outputs(self) -> Array:
        """The output times, in ticks."""
        return np.array([float(self.grid.point(t) if self.grid else t) for t in self.times])

    def constants(self, runs: Array) -> Array:
        """The parameter values of runs, given as rows of (case, strategy)."""
        return self.values[self.samples[runs[..., 0]], runs[..., 1]]


@dataclass(frozen=True)
class Moments:
    """People's outcomes: how many people, their mean, and their centred cross-products.

    The axes are the case, then strategy and outcome flattened together.
    """

    count: Array
    mean: Array
    scatter: Array


@dataclass(frozen=True)
class NumericalError:
    """Estimates, on the high side, of all error that is not chance or the step."""

    outcomes: Array  # of the totals, by (run or strategy, outcome)
    # The worst of each kind as a share of its own size: the total, or a state's peak.
    of_outcomes: float
    of_occupancy: float
    of_flows: float

    @property
    def shares(self) -> tuple[float, float, float]:
        return self.of_outcomes, self.of_occupancy, self.of_flows

    @property
    def worst(self) -> float:
        return max(self.shares)

    def __add__(self, other: "NumericalError") -> "NumericalError":
        return NumericalError(
            self.outcomes + other.outcomes, *np.add(self.shares, other.shares).tolist()
        )

    def __mul__(self, factor: float) -> "NumericalError":
        return NumericalError(self.outcomes * factor, *(share * factor for share in self.shares))

    def __or__(self, other: "NumericalError") -> "NumericalError":
        """The larger of each."""
        shares = np.maximum(self.shares, other.shares).tolist()
        return NumericalError(np.maximum(self.outcomes, other.outcomes), *shares)

    def at_least(self, totals: Array) -> "NumericalError":
        """An error measured on other runs, raised to a like share of these totals if it is less."""
        floor = 0.5 * self.of_outcomes * np.abs(totals)
        return replace(self, outcomes=np.maximum(self.outcomes, floor))


@dataclass(frozen=True)
class Tally:
    """What one job adds to consecutive cases. Arrays start with the axes (case, strategy)."""

    first_case: int
    occupancy: Array  # time, state
    flows: Array  # time, flow
    totals: Array  # outcome
    census: Array | None = None  # time, group, column (see `census_width`)
    moments: Moments | None = None
    people: dict[str, Array] | None = None
    events: dict[str, Array] | None = None
    extras: dict[str, Array] | None = None  # whatever else an engine of its own kind gives
    error: NumericalError | None = None
    notes: tuple[str, ...] = ()

    def put(
        self,
        runs: Array,
        occupancy: Array,
        flows: Array | float,
        totals: Array | float,
        census: Array | None = None,
    ) -> None:
        """Fill in some runs, given as rows of (case, strategy)."""
        where = (runs[..., 0] - self.first_case, runs[..., 1])
        self.occupancy[where], self.flows[where], self.totals[where] = occupancy, flows, totals
        if self.census is not None:
            self.census[where] = census


def census_width(model: Definition) -> int:
    """A group's columns: people by state, ticks lived by state, moves, and outcomes.

    Engines of people book all outcomes at the first output. The others book them as they fall, and
    any after the last output at that one.
    """
    return 2 * len(model.states) + len(model.transitions) + len(model.outcomes)


def census_parts(model: Definition, census: Array) -> list[Array]:
    """The people, the ticks lived, the moves and the outcomes."""
    states = len(model.states)
    return np.split(census, [states, 2 * states, 2 * states + len(model.transitions)], axis=-1)


def blank_tally(plan: Plan, cases: range, dtype: type) -> Tally:
    """A tally to be filled in."""
    model, leading = plan.model, (len(cases), len(plan.strategies))
    return Tally(
        first_case=cases.start,
        occupancy=np.zeros((*leading, len(plan.times), len(model.states)), dtype),
        flows=np.zeros((*leading, len(plan.times), len(model.flows)), dtype),
        totals=np.zeros((*leading, len(model.outcomes))),
        census=np.zeros((*leading, len(plan.times), model.group_count, census_width(model)))
        if model.subgroup_axes
        else None,
    )


Job = Callable[[Array], Tally]


@dataclass(frozen=True)
class Work:
    """Jobs that may run in any order on any thread. Their division depends on the plan alone."""

    jobs: Sequence[Job]
    notes: list[str] = field(default_factory=list)
    error: NumericalError | None = None  # that of the groups and bins, if it is known by now
    relative_error: float = 0.0  # that of quadrature, as a share of every figure


def batches(cases: int, size: int) -> list[range]:
    """Consecutive cases, `size` at a time."""
    return [range(first, min(first + size, cases)) for first in range(0, cases, size)]
