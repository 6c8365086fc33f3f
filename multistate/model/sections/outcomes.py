"""Reads `[outcomes]`: what is added up over each life."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise

from multistate.errors import unknown
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.expressions.units import unit_length
from multistate.model.amounts import summed
from multistate.model.definition import Expression, Outcome
from multistate.model.sections.fields import NOT_CONSTANT, ONLY_HAZARDS, SHARED, expression, once
from multistate.model.spec import ModelSpec, OutcomeSpec


def read_outcomes(
    spec: ModelSpec, place: Place, scope: Scope, moves: Sequence[str]
) -> tuple[Outcome, ...]:
    """`moves` are the transitions and arms that can be priced."""

    def read(name: str) -> Outcome:
        outcome = spec.outcomes[name]
        if outcome.sum is None:
            return _outcome(name, outcome, spec, place / name, scope, moves)
        for key in outcome.model_fields_set - {"sum"}:
            raise (place / name / key).error(
                f"A sum has no {key} of its own. Give it to the outcomes that are added.", key=True
            )
        for part in (part for part in outcome.sum if part not in spec.outcomes):
            raise (place / name / "sum").error(unknown("outcome", part, spec.outcomes))
        year = float(unit_length("year", spec.time_unit))
        whole = summed(name, [readers[part]() for part in outcome.sum], year)
        for part, count in Counter(x.name for x in whole.summands).items():
            if count > 1:
                raise (place / name / "sum").error(f"This counts {part!r} twice. Remove one.")
        return whole

    readers = {name: once(partial(read, name), place / name) for name in spec.outcomes}
    return tuple(reader() for reader in readers.values())


def _outcome(
    name: str, spec: OutcomeSpec, model: ModelSpec, place: Place, scope: Scope, moves: Sequence[str]
) -> Outcome:
    def amount(written: float | str, here: Place) -> Expression:
        return expression(written, here, scope, without=("count",), why=ONLY_HAZARDS)

    def amounts(key: str, kind: str, known: Sequence[str]) -> Mapping[str, Expression]:
        for item in (item for item in getattr(spec, key) if item not in known):
            is_event = key == "transitions" and item in model.events
            advice = " An event is priced under events." * is_event
            raise (place / key / item).error(unknown(kind, item, known) + advice, key=True)
        return {item: amount(x, place / key / item) for item, x in getattr(spec, key).items()}

    if spec.states and spec.per is None and model.time_unit != "year":
        raise place.error(
            f'Say which period the state amounts are for: per = "year", or "{model.time_unit}".',
            key=True,
        )
    period = float(unit_length(spec.per or "year", model.time_unit))
    states = {
        scope.states.index(state): Expression(x.node / period, x.place)
        for state, x in amounts("states", "state", scope.states).items()
    }
    priced = amounts("transitions", "transition", moves)
    (_, discount), *later = _discounts(spec, place / "discount", scope)
    return Outcome(
        name=name,
        states=states,
        transitions=priced,
        initial=amount(spec.initial, place / "initial"),
        discount=discount,
        events=amounts("events", "event", list(model.events)),
        final={
            scope.states.index(k): x for k, x in amounts("final", "state", scope.states).items()
        },
        later_discounts=tuple(later),
    )


def _discounts(spec: OutcomeSpec, place: Place, scope: Scope) -> list[tuple[float, Expression]]:
    """Each band's first year and its rate."""
    is_banded = isinstance(spec.discount, list)
    bands = spec.discount if is_banded else [[0, spec.discount]]
    if bands[0][0] != 0 or any(a >= b for (a, _), (b, _) in pairwise(bands)):
        raise place.error("The bands start at year 0 and rise, as in [[0, 0.035], [30, 0.03]].")
    places = [place / index if is_banded else place for index in range(len(bands))]
    return [
        (year, expression(rate, here, scope, without=NOT_CONSTANT, why=SHARED))
        for (year, rate), here in zip(bands, places, strict=True)
    ]
