"""Where and when outcomes accrue. Each part is an outcome of its own in one run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import pandas as pd

from multistate.engines.contract import Plan
from multistate.errors import ModelError, listing, unknown
from multistate.expressions import nodes
from multistate.expressions.nodes import TIME, Node
from multistate.model.definition import Definition, Expression, Outcome
from multistate.model.model import Model, definition_of
from multistate.runner.run import execute
from multistate.runner.settings import RunOptions, passed_on, resolve_setup, whole
from multistate.runner.sweep import at_the_end

# How much of a grid point on the turn of a year counts for the year that ends there.
_CLOSING = {"start": 0.0, "points": 0.0, "end": 1.0, "trapezoid": 0.5, "simpson": 0.5}


@dataclass(frozen=True, eq=False)
class Breakdown:
    """Made by `breakdown`."""

    totals: pd.DataFrame  # per person, by (strategy, outcome)
    parts: pd.DataFrame  # the same, by (strategy, outcome, kind, part)
    budget: pd.DataFrame  # for everyone, by (strategy, year)
    notes: tuple[str, ...]


def breakdown(
    model: Model,
    *,
    cost: str = "cost",
    years: int = 5,
    dead: str | Sequence[str] | None = None,
    replicates: int = 1,
    **options: Unpack[RunOptions],
) -> Breakdown:
    """Split every outcome, and life-years, by state and transition, with and without discounting.

    Args:
        cost: The outcome whose undiscounted yearly totals make the budget. Life-years are
            discounted at its rate.
        years: How many years the budget covers, if the run is that long.
        dead: The states that add no life-years: by default, absorbing ones with no amounts.

    The other options are those of `run`.
    """
    definition = definition_of(model)
    settled = at_the_end(definition, passed_on(options, replicates=replicates))
    plan = resolve_setup(definition, settled).plan
    outcomes = {x.name: x for x in definition.outcomes}
    if cost not in outcomes:
        raise ModelError(unknown("outcome", cost, outcomes), key="cost")
    nothing, notes = Expression(nodes.ZERO, definition.root), []
    if "life_years" not in outcomes:
        alive = _alive(definition, dead)
        lived = dict.fromkeys(alive, Expression(nodes.const(1 / definition.year), definition.root))
        outcomes["life_years"] = Outcome("life_years", lived, {}, nothing, outcomes[cost].discount)
        notes.append(f"Life-years are those in {listing(definition.states[x] for x in alive)}.")
    parts = dict(part for outcome in outcomes.values() for part in _parts(definition, outcome))
    last = min(whole(years, "years", 1), math.ceil(plan.until / definition.year - 1e-9))
    extra = [
        *parts.values(),
        *(replace(part, discount=nothing) for part in parts.values()),
        *(
            _up_to(year + 1, replace(outcomes[cost], discount=nothing), plan)
            for year in range(last)
        ),
    ]
    setup = resolve_setup(definition.changed(outcomes=tuple(extra)), settled)
    totals = execute(setup)
    amounts, spent = np.split(totals.totals.mean(axis=0), [2 * len(parts)], axis=1)
    table = pd.DataFrame(
        amounts.reshape(len(amounts), 2, -1).swapaxes(1, 2).reshape(-1, 2) / (plan.size or np.nan),
        pd.MultiIndex.from_tuples(
            [(strategy, *label) for strategy in plan.strategies for label in parts],
            names=["strategy", "outcome", "kind", "part"],
        ),
        ["discounted", "undiscounted"],
    )
    yearly = np.diff(spent, prepend=0)
    budget = pd.DataFrame(
        {"cost": yearly.ravel(), "impact": (yearly - yearly[0]).ravel()},
        pd.MultiIndex.from_product(
            [plan.strategies, range(1, last + 1)], names=["strategy", "year"]
        ),
    )
    summed = table.groupby(["strategy", "outcome"], sort=False).sum(min_count=1)
    return Breakdown(summed, table, budget, (*notes, *setup.notes, *totals.notes))


def _alive(model: Definition, dead: str | Sequence[str] | None) -> list[int]:
    if dead is None:
        valued = {
            state
            for outcome in model.outcomes
            for state, amount in outcome.states.items()
            if amount.node.op != "const" or amount.node.value
        }
        return [
            state for state in range(len(model.states)) if model.exits(state) or state in valued
        ]
    dead = [dead] if isinstance(dead, str) else dead
    for name in set(dead).difference(model.states):
        raise ModelError(unknown("state", name, model.states), key="dead")
    return [state for state, name in enumerate(model.states) if name not in dead]


def _parts(model: Definition, outcome: Outcome) -> Iterator[tuple[tuple[str, str, str], Outcome]]:
    nothing = replace(outcome.initial, node=nodes.ZERO)
    bare = replace(outcome, states={}, transitions={}, initial=nothing)
    if outcome.initial.node is not nodes.ZERO or not (outcome.states or outcome.transitions):
        yield (outcome.name, "initial", ""), replace(bare, initial=outcome.initial)
    for state, amount in outcome.states.items():
        yield (outcome.name, "state", model.states[state]), replace(bare, states={state: amount})
    for name, amount in outcome.transitions.items():
        yield (outcome.name, "transition", name), replace(bare, transitions={name: amount})


def _up_to(year: int, outcome: Outcome, plan: Plan) -> Outcome:
    """`outcome`, counted only until the end of a year."""
    if (end := year * plan.model.year) >= float(plan.until) * (1 - 1e-12):
        return outcome
    closing = _CLOSING[plan.grid.counting] if plan.grid else 0.0
    before, through = end > TIME, end >= TIME

    def scaled(amount: Expression, share: Node) -> Expression:
        return replace(amount, node=amount.node * share)

    staying = before + closing * (through - before) if closing else before
    return replace(
        outcome,
        states={state: scaled(amount, staying) for state, amount in outcome.states.items()},
        transitions={name: scaled(x, through) for name, x in outcome.transitions.items()},
    )
