"""Reads the values of a spec in context: which inputs may an expression here depend on?"""

import re
from collections.abc import Sequence
from fractions import Fraction

from multistate.errors import ModelError, unknown
from multistate.expressions.parse import forbid, parse_number
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.expressions.units import length
from multistate.model.definition import Expression

PERSONAL = ("attr", "clock", "duration", "state")
NOT_CONSTANT = (*PERSONAL, "time", "count")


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
