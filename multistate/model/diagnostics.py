"""Finds invalid values in a model's expressions and explains them.

The same checks run before a simulation, on a sample of people, and after a kernel stops on a
value that it cannot use, on the person concerned.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.errors import ModelError
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate, evaluate_parts
from multistate.expressions.nodes import Node, leaf
from multistate.model.definition import (
    ROUNDING,
    Definition,
    Entrants,
    Event,
    Expression,
    Transition,
)

# How far shares of people may be from adding up to 1.
SHARE_ROUNDING = 1e-6
_CAUSES = {
    "log": "it takes the log of {0:g}",
    "log1p": "it converts a probability above 1",
    "sqrt": "it takes the square root of {0:g}",
    "pow": "it raises {0:g} to the power {1:g}",
    "div": "it divides {0:g} by {1:g}",
    "const": "a distribution has an argument outside its range",
}


@dataclass(frozen=True)
class Inspector:
    """Checks whatever can be worked out from `inputs`, which hold one or many people."""

    model: Definition
    inputs: Inputs
    off_cycle: bool = False  # whether a prob has to be turned into a rate

    def state(self, state: int) -> None:
        """Check the exits and amounts of people in `state`."""
        exits = self.model.exits(state)
        for transition in exits:
            self._exit(state, transition)
        if exits and exits[0].kind == "prob":
            self._row(state, exits)
        for outcome in self.model.outcomes:
            if amount := outcome.states.get(state):
                self._require(amount, "amount", np.isfinite, "finite", state)
        for event in self.model.events:
            if event.rate:
                self._require(event.rate, "rate", _not_negative, "finite and not negative", state)

    def event(self, state: int, event: Event) -> None:
        """Check what an event does to people in `state`."""
        self._require(event.when, "condition", np.isfinite, "finite", state)
        for change in event.changes.values():
            used = Expression(nodes.where(event.when.node, change.node, 0), change.place)
            self._require(used, "new value", np.isfinite, "finite", state)

    def moves(self, state: int, names: Iterable[str]) -> None:
        """Check the amounts for moving from `state` by the named transitions."""
        for name in names:
            for outcome in self.model.outcomes:
                if amount := outcome.transitions.get(name):
                    self._require(amount, "amount", np.isfinite, "finite", state)

    def initial(self, state: int) -> None:
        """Check the amounts of people who start in `state`."""
        for outcome in self.model.outcomes:
            self._require(outcome.initial, "amount", np.isfinite, "finite", state)

    def shared(self) -> None:
        """Check what belongs to no state: arrival rates and discounts."""
        for arrival in self.model.arrivals:
            self._require(arrival.rate, "rate", _not_negative, "finite and not negative")
        for outcome in self.model.outcomes:
            self._require(
                outcome.discount, "discount", lambda r: (r > -1) & (r < np.inf), "over -1"
            )

    def entrants(self, entrants: Entrants) -> None:
        """Check people as they are drawn from columns and uniform numbers."""
        for attribute in entrants.attributes.values():
            if attribute.node is not nodes.NAN:
                self._require(attribute, "attribute", np.isfinite, "finite")
        for share in entrants.shares.values():
            self._require(share, "share", lambda p: p >= -SHARE_ROUNDING, "from 0 to 1")
        shares = list(entrants.shares.values())
        place = shares[0].place
        summed = Expression(
            nodes.total(share.node for share in shares), type(place)(place.source, place.keys[:-1])
        )
        self._require(summed, "sum of the shares", lambda s: abs(s - 1) <= SHARE_ROUNDING, "1")
        for state, share in entrants.shares.items():
            for start in (entrants.duration, *entrants.clocks.values()):
                used = Expression(nodes.where(share.node > 0, start.node, 0), start.place)
                self._require(used, "starting value", _not_negative, "0 or more", state)

    def _exit(self, state: int, transition: Transition) -> None:
        if transition.kind == "rate":
            self._require(transition.value, "rate", _not_negative, "finite and not negative", state)
        elif transition.wait is None:
            rule = "from 0 to 1"
            self._require(transition.value, "probability", _is_probability, rule, state)
        else:
            place, wait = transition.value.place, transition.wait
            for name, argument in zip(wait.family.arguments, wait.arguments, strict=True):
                self._require(Expression(argument, place), name, np.isfinite, "finite", state)
            for holds, words in wait.requirements():
                holds = self.model.within(state, holds)
                if self._readable(holds) and (bad := evaluate(holds, self.inputs) != 1).any():
                    situation = self._situation(holds, state, bad)
                    raise place.error(f"{wait.name} needs {words}, which fails{situation}.")

    def _row(self, state: int, exits: list[Transition]) -> None:
        terms = {item.name: self.model.within(state, item.value.node) for item in exits}
        terms = {name: node for name, node in terms.items() if self._readable(node)}
        summed = nodes.total(terms.values())
        sums = evaluate(summed, self.inputs)
        if (bad := sums > 1 + ROUNDING).any():
            advice = "They cannot add up to more than 1: lower them, or use rates, which compete"
        elif self.off_cycle and (bad := sums >= 1 - ROUNDING).any():
            advice = (
                "No rate matches a certain exit, so this model runs only on its own cycle. Use "
                "micro or cohort with the default step, or write the exit with after"
            )
        else:
            return
        values = " + ".join(
            f"{name} {_at(evaluate(node, self.inputs), bad):g}" for name, node in terms.items()
        )
        raise exits[-1].value.place.error(
            f"The probabilities of leaving {self.model.states[state]!r} add up to "
            f"{_at(sums, bad):.10g} ({values}){self._situation(summed, None, bad)}.\n{advice}."
        )

    def _readable(self, node: Node) -> bool:
        parts = nodes.walk([node], until=self.inputs.__contains__)
        return all(part.args or part.op == "const" or part in self.inputs for part in parts)

    def _require(
        self,
        source: Expression,
        what: str,
        valid: Callable[[Array], Array],
        rule: str,
        state: int | None = None,
    ) -> None:
        node = source.node if state is None else self.model.within(state, source.node)
        if not self._readable(node):
            return
        parts = evaluate_parts([node], self.inputs)
        if not (bad := ~valid(np.asarray(parts[node]))).any():
            return
        value, situation = _at(parts[node], bad), self._situation(node, state, bad)
        if np.isnan(value):
            cause = self._cause(node, lambda part: _at(parts[part], bad))
            raise source.place.error(
                f"The {what} is not a number{situation}: {cause}.\nMake it valid for everyone, "
                "with an if, a max() or another row in the table."
            )
        raise source.place.error(
            f"The {what} is {value:.10g}{situation}.\nIt must be {rule}: correct it, or the "
            "values that it reads."
        )

    def _cause(self, node: Node, value_of: Callable[[Node], float]) -> str:
        """Follow a NaN down to the operation that made it."""
        while True:
            args = node.args
            if node.op == "where" and not np.isnan(test := value_of(args[0])):
                args = (args[1] if test else args[2],)
            if (deeper := next((arg for arg in args if np.isnan(value_of(arg))), None)) is None:
                break
            node = deeper
        values = [value_of(arg) for arg in node.args]
        if node.op == "band":
            edges = node.value
            return f"{values[0]:g} is below the first band ({edges.values[0]:g}) for {edges.name}"
        if node.op == "cell":
            label = self.model.labels[int(value_of((node.args[0].args or node.args)[0]))]
            return f"there is no row for {label!r} as {node.value.name}"
        if node.op == "call":
            return f"{node.value.__name__}({', '.join(f'{x:g}' for x in values)}) fails"
        return _CAUSES.get(node.op, "it combines infinite values").format(*values)

    def _situation(self, node: Node, state: int | None, bad: Array) -> str:
        """The time, the state and the values that bear on the first bad case."""
        model, read = self.model, nodes.walk([node], until=self.inputs.__contains__)
        words = "" if state is None else f" in state {model.states[state]!r}"
        if nodes.TIME in self.inputs:
            words += f" at time {round(_at(self.inputs[nodes.TIME], bad), 6):g}"
        own = [leaf("attr", name) for name in model.attributes if leaf("attr", name) in self.inputs]
        shown = [part for part in dict.fromkeys([*read, *own]) if part in self.inputs]
        values = [
            self._named(part, _at(self.inputs[part], bad))
            for part in shown
            if part.op not in ("time", "uniform")
        ]
        return f"{words}, where {', '.join(values)}" if values else words

    def _named(self, part: Node, value: float) -> str:
        if part.op == "count":
            return f"count({self.model.states[part.value]!r}) = {value:g}"
        is_text = part.op in ("attr", "column") and part.value in self.model.text_attributes
        if is_text and np.isfinite(value):
            return f"{part.value} = {self.model.labels[int(value)]!r}"
        return f"{part.value or part.op} = {value if part.op == 'param' else round(value, 6):g}"


def _not_negative(values: Array) -> Array:
    return (values >= 0) & (values < np.inf)


def _is_probability(values: Array) -> Array:
    return (values >= -ROUNDING) & (values <= 1 + ROUNDING)


def _at(values: Any, bad: Array) -> float:
    """The value in the first bad case."""
    values, bad = np.broadcast_arrays(values, bad)
    return float(values.flat[np.argmax(bad)])


def in_strategy(error: ModelError, model: Definition, strategy: str) -> ModelError:
    """`error`, saying which strategy it arose in when that could matter."""
    if not any(model.strategies.values()):
        return error
    return error.adding(f"This is in strategy {strategy!r}.")
