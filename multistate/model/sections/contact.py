"""Reads `[contact]`: how a disease passes between people in places, and the policies against it."""

import math
from collections.abc import Mapping, Sequence

from multistate.errors import unknown
from multistate.expressions import nodes
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.model.definition import Contact, Expression, Policy, Transition
from multistate.model.sections.fields import (
    NOT_CONSTANT,
    as_length,
    expression,
    state_index,
    state_indices,
)
from multistate.model.spec import ContactSpec, ModelSpec, PolicySpec

PLACES = ("home", "daycare", "school", "work", "emergency", "hospital")
BEHAVIOUR = ("infectiousness", "home", "emergency", "hospital")
MOST_POLICIES = 15
# Each number of a policy: its default, and the most that it may be.
NUMBERS = {
    "start": (0.0, math.inf),
    "cases": (0.0, math.inf),
    "delay": (0.0, math.inf),
    "duration": (math.inf, math.inf),
    "coverage": (1.0, 1.0),
    "capacity": (math.inf, math.inf),
    "success": (1.0, 1.0),
    "lag": (0.0, math.inf),
    "window": (0.0, math.inf),
    "residual": (0.0, 1.0),
}
_COMMON = ("kind", "start", "cases", "delay", "duration", "coverage", "cost")
_VACCINE = ("capacity", "success", "lag", "averts", "window", "ages", "branches")
KINDS = {
    "vaccination": _VACCINE,
    "ring": _VACCINE,
    "isolation": ("capacity", "residual"),
    "distancing": ("close", "contacts"),
}
_SHARED = "it is the same for everyone, all through the run"


def read_contact(
    spec: ModelSpec, root: Place, scope: Scope, transitions: Sequence[Transition]
) -> Contact | None:
    """The section, if there is one."""
    contact, place = spec.contact, root / "contact"
    for name, strategy in spec.strategies.items():
        here, known = root / "strategies" / name / "policies", contact.policies if contact else {}
        for policy in set(strategy.policies).difference(known):
            raise here.error(unknown("policy", policy, known))
        if len(strategy.policies) > min(len(set(strategy.policies)), MOST_POLICIES):
            raise here.error(f"List each policy once, and at most {MOST_POLICIES}.")
    if contact is None:
        return None
    infection = _transition(contact.infection, place / "infection", transitions)
    if len(infection.sources) > 1:
        raise (place / "infection").error("The infection must leave one state: the susceptible.")
    behaviour = _behaviour(contact, place / "states", scope, infection.sources[0])
    infectious = tuple(state for state, (x, *_) in behaviour.items() if x.node is not nodes.ZERO)
    return Contact(
        infection=infection,
        behaviour=behaviour,
        cases=state_indices(contact.cases, place / "cases", scope.states)
        if contact.cases
        else infectious,
        transmission=_by_place(contact.transmission, place / "transmission", scope),
        travel=_constant(contact.travel, place / "travel", scope),
        visits=_constant(contact.visits, place / "visits", scope),
        beds=_constant(contact.beds, place / "beds", scope),
        policies={
            name: _policy(policy, spec, place / "policies" / name, scope, transitions)
            for name, policy in contact.policies.items()
        },
    )


def _constant(written: float | str, place: Place, scope: Scope) -> Expression:
    written = as_length(written, place, scope.time_unit)
    return expression(written, place, scope, without=NOT_CONSTANT, why=_SHARED)


def _transition(name: str, place: Place, transitions: Sequence[Transition]) -> Transition:
    known = {transition.name: transition for transition in transitions}
    if name not in known:
        raise place.error(unknown("transition", name, known))
    return known[name]


def _by_place(
    written: Mapping[str, float | str], place: Place, scope: Scope
) -> dict[int, Expression]:
    for name in set(written).difference(PLACES):
        raise (place / name).error(unknown("kind of place", name, PLACES), key=True)
    return {PLACES.index(name): _constant(x, place / name, scope) for name, x in written.items()}


def _behaviour(
    contact: ContactSpec, place: Place, scope: Scope, susceptible: int
) -> dict[int, tuple[Expression, ...]]:
    why, behaviour = "it is read once, on entering the state", {}
    for name, given in contact.states.items():
        if (state := state_index(name, place / name, scope.states, key=True)) == susceptible:
            raise (place / name).error(
                "The susceptible keep to their routine. Remove this.", key=True
            )
        behaviour[state] = tuple(
            expression(
                getattr(given, key),
                place / name / key,
                scope,
                without=("count", "duration"),
                why=why,
            )
            for key in BEHAVIOUR
        )
    return behaviour


def _policy(
    spec: PolicySpec,
    model: ModelSpec,
    place: Place,
    scope: Scope,
    transitions: Sequence[Transition],
) -> Policy:
    given = spec.model_fields_set
    for key in sorted(given.difference(_COMMON, KINDS[spec.kind])):
        raise (place / key).error(
            f"A policy of kind {spec.kind} has no {key}. Remove it.", key=True
        )
    if {"start", "cases"} <= given:
        raise place.error("A policy starts at a time or at a number of cases. Keep one.", key=True)
    if ("averts" in given) != ("window" in given):
        raise place.error("averts and window go together. Give both.", key=True)
    if spec.ages and spec.ages[0] > spec.ages[1]:
        raise (place / "ages").error("Give the lowest age, and then the highest.")
    for name in set(spec.close).difference(PLACES[1:4]):
        raise (place / "close").error(unknown("kind of place that can close", name, PLACES[1:4]))
    for name in set(spec.cost).difference(model.outcomes):
        raise (place / "cost" / name).error(unknown("outcome", name, model.outcomes), key=True)
    for name, outcome in model.outcomes.items():
        if spec.cost.keys() & {name, *(outcome.sum or ())} and outcome.sum:
            raise (place / "cost").error(
                f"A policy cannot add to {name!r}, which is a sum, or to its parts. Write it out."
            )
    return Policy(
        kind=spec.kind,
        numbers={
            key: _constant(getattr(spec, key), place / key, scope)
            for key in NUMBERS
            if getattr(spec, key) is not None
        },
        ages=spec.ages or (0, math.inf),
        branches=tuple(spec.branches),
        averts=_transition(spec.averts, place / "averts", transitions).name
        if spec.averts
        else None,
        closes=tuple(map(PLACES.index, spec.close)),
        contacts=_by_place(spec.contacts, place / "contacts", scope),
        costs={name: _constant(x, place / "cost" / name, scope) for name, x in spec.cost.items()},
    )
