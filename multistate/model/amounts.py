"""Outcomes that are made from others: sums, undiscounted ones, and heemod's counting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from multistate.expressions import nodes
from multistate.expressions.nodes import AGE, TIME, ZERO, Node, apply, greater
from multistate.model.definition import Definition, Expression, Outcome

_KINDS = ("states", "transitions", "events", "final")


def later_relief(outcome: Outcome, years: Node) -> Node:
    """The logarithm of what an outcome's later bands of discount add to its weight."""
    rates, exponent = [apply("log1p", rate.node) for rate in outcome.discounts], ZERO
    for (year, _), before, after in zip(outcome.later_discounts, rates, rates[1:], strict=False):
        exponent = exponent + (before - after) * greater(years - year, 0)
    return exponent


def discounting(outcome: Outcome, years: Node) -> Node:
    """Minus the logarithm of an outcome's weight after some years."""
    rate = outcome.discount.node
    return (ZERO if rate is ZERO else apply("log1p", rate) * years) - later_relief(outcome, years)


def summed(name: str, summands: Sequence[Outcome], year: float) -> Outcome:
    """It has the discount of the first with amounts in states. Others make up the difference."""
    leaves = tuple(x for outcome in summands for x in outcome.summands or [outcome])
    whole, *others = sorted(leaves, key=lambda x: (not x.states, len(x.amounts) == 1))
    own = discounting(whole, TIME / year)
    for part in others:
        if (other := discounting(part, TIME / year)) is not own:
            part = scaled(part, apply("exp", own - other))
        added: dict[str, Any] = {x: _added(getattr(whole, x), getattr(part, x)) for x in _KINDS}
        initial = _added({0: whole.initial}, {0: part.initial})[0]
        whole = replace(whole, initial=initial, **added)
    return replace(whole, name=name, summands=leaves)


def undiscounted(outcome: Outcome, year: float) -> Outcome:
    """The same amounts at their face value."""
    if outcome.summands:
        return summed(outcome.name, [undiscounted(x, year) for x in outcome.summands], year)
    return replace(outcome, discount=replace(outcome.discount, node=ZERO), later_discounts=())


def scaled(outcome: Outcome, factor: Node) -> Outcome:
    """With every amount but the initial one times a factor."""
    changed: dict[str, Any] = {
        kind: _mapped(getattr(outcome, kind), lambda node: node * factor) for kind in _KINDS
    }
    return replace(outcome, **changed)


def counted_as_heemod(model: Definition, step: float) -> Definition:
    """A model that, counted at the start of each step, gives what heemod's life-table method does.

    That values the mean of a step's two counts as at its start. So half of each count belongs to
    the step before, and the last count has only that half.
    """
    before = {TIME: TIME - step, AGE: AGE - step / model.year}

    def counted(outcome: Outcome) -> Outcome:
        now = discounting(outcome, TIME / model.year)
        earlier = nodes.substitute(now, before)
        weight = nodes.const(0.5) if now is ZERO else 0.5 * apply("exp", now - earlier)
        closing = _mapped(outcome.states, lambda node: weight * nodes.substitute(node, before))
        states = _added(
            _mapped(outcome.states, lambda node: 0.5 * node),
            _mapped(closing, lambda node: nodes.where(step / 2 < TIME, node, 0)),
        )
        last = _mapped(closing, lambda node: nodes.where(step / 2 < TIME, node * step, 0))
        return replace(outcome, states=states, final=_added(outcome.final, last))

    return model.cached(
        ("heemod", step), lambda: model.changed(outcomes=tuple(map(counted, model.outcomes)))
    )


def _mapped(amounts: Mapping[Any, Expression], change: Callable[[Node], Node]) -> dict:
    return {key: replace(x, node=change(x.node)) for key, x in amounts.items()}


def _added(first: Mapping[Any, Expression], second: Mapping[Any, Expression]) -> dict:
    both = {
        key: replace(x, node=x.node + second[key].node) for key, x in first.items() if key in second
    }
    return {**first, **second, **both}
