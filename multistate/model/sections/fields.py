"""Reads the values of a spec in context: which inputs may an expression here depend on?"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import Any, TypeVar

from multistate.errors import ModelError, unknown
from multistate.expressions.nodes import Node, total
from multistate.expressions.parse import forbid, parse_number
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.expressions.units import length
from multistate.model.definition import Expression

PERSONAL = ("attr", "clock", "duration", "state")
NOT_CONSTANT = (*PERSONAL, "time", "count")
ONLY_HAZARDS = "only a rate or a prob can read the rest of the population"
SHARED = "it is the same for everyone, all through the run"

Read = TypeVar("Read")


def expression(
    written: float | str, place: Place, scope: Scope, *, without: Sequence[str] = (), why: str = ""
) -> Expression:
    """A numeric expression that reads no input of the kinds in `without`."""
    node = parse_number(written, place, scope)
    forbid([node], place, without, why)
    return Expression(node, place)


def state_index(name: str, place: Place, states: Sequence[str], *, key: bool = False) -> int:
    """The index of a state named in a value, or in a `key`."""
    if name not in states:
        raise place.error(unknown("state", name, states), key=key)
    return states.index(name)


def state_indices(names: Sequence[str], place: Place, states: Sequence[str]) -> tuple[int, ...]:
    """The indices of a list of different states."""
    for position, name in enumerate(names):
        if name in names[:position]:
            raise (place / position).error(f"The state {name!r} is listed twice. Remove one.")
    return tuple(
        state_index(name, place / position if len(names) > 1 else place, states)
        for position, name in enumerate(names)
    )


def length_at(
    written: float | str, place: Place, time_unit: str, *, zero: bool = False
) -> Fraction:
    """A length of time written in the model."""
    try:
        return length(written, time_unit, zero=zero)
    except ModelError as error:
        raise place.error(error.message) from None


def as_length(written: float | str, place: Place, time_unit: str) -> float | str:
    """A number in place of text such as "3 days". Anything else is left as it is."""
    if isinstance(written, str) and re.fullmatch(r"\s*[\d.]+\s+[a-z]+\s*", written):
        return float(length_at(written, place, time_unit, zero=True))
    return written


def clock_named(name: str, place: Place, scope: Scope) -> Node:
    """What a wait or a schedule runs on."""
    named = [name for name, kind in scope.kinds.items() if kind == "clock"]
    known = ["duration", "time", "age", *named]
    if name not in known:
        raise place.error(unknown("clock", name, known))
    if (value := scope.lookup(name)) is None:
        raise place.error(scope.suggestion(name))
    return value.node


def require_running(
    clock: Node, states: Iterable[int], running: Mapping[str, list[str]], place: Place, scope: Scope
) -> None:
    """Refuse a named clock that is stopped in any of some states."""
    for state in (scope.states[index] for index in states):
        if clock.op == "clock" and state not in running[clock.value]:
            raise place.error(
                f"The clock {clock.value!r} does not run in {state!r}. Add that state to it."
            )


def chances_with_rest(
    written: Mapping[str, float | str], place: Place, scope: Scope, **rules: Any
) -> dict[str, Expression]:
    """Chances of which one may be "rest", unless the model has that name for its own."""
    rest = [key for key, x in written.items() if x == "rest" and "rest" not in scope.kinds]
    if len(rest) > 1:
        raise (place / rest[1]).error(f"{rest[0]!r} takes the rest already. Give this a number.")
    found = {
        k: expression(x, place / k, scope, **rules) for k, x in written.items() if k not in rest
    }
    left = 1 - total(chance.node for chance in found.values())
    return {key: found.get(key) or Expression(left, place / key) for key in written}


def once(read: Callable[[], Read], place: Place) -> Callable[[], Read]:
    """What `read` gives when it is first wanted, unless that needs itself."""
    begun = False

    @cache
    def result() -> Read:
        nonlocal begun
        if begun:
            raise place.error("This reads itself, by way of other names. Break the loop.", key=True)
        begun = True
        try:
            return read()
        except RecursionError:
            raise place.error("This reads too long a chain of other names. Shorten it.") from None

    return result
