"""Builds a definition from a spec, refusing whatever does not make sense."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import chain
from typing import Literal

from multistate.errors import ModelError, unknown
from multistate.expressions import calls, nodes
from multistate.expressions.parse import Parser, forbid
from multistate.expressions.scope import Value, check_name, is_name
from multistate.expressions.source import Place
from multistate.expressions.syntax import Syntax
from multistate.expressions.units import unit_length
from multistate.model.definition import Definition, Expression, Measure, Outcome, Transition
from multistate.model.namespace import ModelScope, numbers_read
from multistate.model.sections.contact import read_contact
from multistate.model.sections.events import read_events
from multistate.model.sections.fields import (
    NOT_CONSTANT,
    expression,
    length_at,
    state_index,
    state_indices,
)
from multistate.model.sections.formulas import declare_formulas
from multistate.model.sections.population import PopulationReader
from multistate.model.sections.priors import read_priors
from multistate.model.sections.scaling import Uses
from multistate.model.sections.tables import build_table
from multistate.model.spec import ModelSpec, OutcomeSpec, TransitionSpec
from multistate.model.spelling import Spelling

MOST_STATES = 1_000
MOST_CLOCKS = 30
_KINDS: tuple[Literal["rate", "prob", "after"], ...] = ("rate", "prob", "after")
_ONLY_HAZARDS = "only a rate or a prob can read the rest of the population"
_SHARED = "it is the same for everyone, all through the run"


def build(
    spec: ModelSpec, root: Place, functions: Mapping[str, Callable[..., float]]
) -> Definition:
    """Read every section of `spec`."""
    scope = _scope(spec, root, functions)
    people = PopulationReader(spec.population, root / "population", scope)
    arrivals = [
        people.arrival(name, arrival, root / "arrivals" / name)
        for name, arrival in spec.arrivals.items()
    ]
    events = read_events(spec, root / "events", scope)
    transitions = _transitions(spec, root / "transitions", scope)
    outcomes = tuple(
        _outcome(name, outcome, spec, root / "outcomes" / name, scope)
        for name, outcome in spec.outcomes.items()
    )
    strategies = _strategies(spec, root / "strategies", scope)
    contact = read_contact(spec, root, scope, transitions)
    for name in spec.formulas:
        scope.lookup(name)
    _check_run(spec, root / "run")
    population = people.population()
    reads = [node for transition in transitions for node in transition.reads]
    for outcome in outcomes:
        reads += [
            amount.node for amount in (*outcome.states.values(), *outcome.transitions.values())
        ]
    reads += [node for event in events for node in event.reads]
    needed = {node.value for node in nodes.leaves(reads, "attr")}
    needed.update(*(event.changes for event in events))
    priors = read_priors(spec, root, scope)
    scope.resolvers.clear()  # They hold on to the population's file.
    return Definition(
        spec=spec,
        root=root,
        states=scope.states,
        cycle=scope.cycle,
        parameters={name: parameter.value for name, parameter in spec.parameters.items()},
        priors=priors,
        clocks={
            name: frozenset(state_indices(states, root / "clocks" / name, scope.states))
            for name, states in spec.clocks.items()
        },
        tables=scope.tables,
        functions=scope.functions,
        population=population,
        transitions=transitions,
        arrivals=tuple(people.completed(arrival, needed) for arrival in arrivals),
        events=events,
        outcomes=outcomes,
        strategies=strategies,
        measures=_measures(spec, root / "measures"),
        contact=contact,
        labels=tuple(scope.codes),
        text_attributes=frozenset(
            name for name in population.entrants.attributes if scope.values[name].labels is not None
        ),
        remarks=tuple(dict.fromkeys(chain(root.source.remarks, *scope.doubts, scope.remarks))),
        scope=scope,
        misread=tuple(dict.fromkeys([*scope.misread, *scope.file_warnings])),
    )


def _scope(
    spec: ModelSpec, root: Place, functions: Mapping[str, Callable[..., float]]
) -> ModelScope:
    for key, count, most in (
        ("states", len(spec.states), MOST_STATES),
        ("clocks", len(spec.clocks), MOST_CLOCKS),
    ):
        if count > most:
            raise (root / key).error(
                f"The model has {count:,} {key}, and the limit is {most:,}. Attributes and "
                "duration can do the work of many."
            )
    state_indices(spec.states, root / "states", spec.states)
    cycle = None if spec.cycle is None else length_at(spec.cycle, root / "cycle", spec.time_unit)
    uses = cache(partial(Uses, spec, root))
    scope = ModelScope(
        tuple(spec.states), spec.time_unit, cycle, spelling=Spelling(spec), uses=uses
    )
    if contents := root.source.contents:
        scope.sources, scope.doubts = dict(contents.accounts), [list(contents.doubts)]
        scope.file_warnings = list(contents.warnings)
    for section, kind, op in (("parameters", "parameter", "param"), ("clocks", "clock", "clock")):
        for name in getattr(spec, section):
            if name == "age":
                raise (root / section / name).error(
                    "age is an attribute that advances by itself. Choose another name, and set "
                    "age under [population.attributes].",
                    key=True,
                )
            scope.declare(name, kind, root / section / name)
            scope.values[name] = Value(nodes.leaf(op, name))
    for name, table in spec.tables.items():
        place = root / "tables" / name
        check_name(name, place)
        if name in calls.NAMES:
            raise place.error(f"{name!r} is a built-in function. Choose another name.", key=True)
        scope.tables[name] = build_table(name, table, place, scope)
    for name, function in functions.items():
        _check_function(name, function, scope)
        scope.functions[name], scope.numbers_read[name] = function, numbers_read(function)
    declare_formulas(spec.formulas, root / "formulas", scope)
    return scope


def _check_function(name: str, function: Callable[..., float], scope: ModelScope) -> None:
    key = f"functions.{name}"
    if not is_name(name) or name in calls.NAMES or name in scope.tables:
        raise ModelError("This name is taken, or cannot be called. Choose another.", key=key)
    if not inspect.isfunction(getattr(function, "py_func", function)):
        raise ModelError("This should be a Python function of numbers, made with def.", key=key)
    arguments = inspect.signature(function).parameters.values()
    if not arguments or any(item.kind > item.POSITIONAL_OR_KEYWORD for item in arguments):
        raise ModelError("The function should take one or more plain arguments.", key=key)


def _transitions(spec: ModelSpec, place: Place, scope: ModelScope) -> tuple[Transition, ...]:
    transitions = tuple(
        _transition(name, transition, spec, place / name, scope)
        for name, transition in spec.transitions.items()
    )
    first_exit: dict[int, Transition] = {}
    for transition in transitions:
        if transition.name in spec.arrivals:
            raise (place / transition.name).error("An arrival has this name too. Rename one.")
        for state in transition.sources:
            first = first_exit.setdefault(state, transition)
            if (first.kind == "prob") != (transition.kind == "prob"):
                raise transition.value.place.error(
                    f"The exits of {scope.states[state]!r} must all use prob, or none: "
                    f"{first.name!r} uses {first.kind}. Convert with to_prob() or to_rate()."
                )
    return transitions


def _transition(
    name: str, spec: TransitionSpec, model: ModelSpec, place: Place, scope: ModelScope
) -> Transition:
    sources = state_indices(spec.sources, place / "from", scope.states)
    target = state_index(spec.to, place / "to", scope.states)
    kinds = [kind for kind in _KINDS if getattr(spec, kind) is not None]
    if len(kinds) != 1:
        raise place.error("A transition needs exactly one of rate, prob and after.", key=True)
    kind, here = kinds[0], place / kinds[0]
    if kind == "prob" and scope.cycle is None:
        raise here.error("A prob is per cycle, but there is none. Add cycle = 1 at the top.")
    if kind != "after":
        if spec.clock is not None:
            raise (place / "clock").error(f"clock goes with after. Read the clock in the {kind}.")
        return Transition(name, sources, target, kind, expression(getattr(spec, kind), here, scope))
    wait = calls.wait(Parser(Syntax(str(spec.after), here), scope))
    forbid(wait.arguments, here, ("count",), _ONLY_HAZARDS)
    clock = _clock(spec.clock or "duration", place / "clock", scope)
    for state in (scope.states[source] for source in sources):
        if clock.op == "clock" and state not in model.clocks[clock.value]:
            raise (place / "clock").error(
                f"The clock {clock.value!r} does not run in {state!r}. Add that state to it."
            )
    if any(nodes.leaves(wait.arguments, "time", "duration", "clock")) or nodes.AGE in nodes.walk(
        wait.arguments
    ):
        scope.remarks.append(f"{here}: its arguments are read once, on entering the state.")
    return Transition(name, sources, target, kind, Expression(clock, here), wait)


def _clock(name: str, place: Place, scope: ModelScope) -> nodes.Node:
    named = [name for name, kind in scope.kinds.items() if kind == "clock"]
    known = ["duration", "time", "age", *named]
    if name not in known:
        raise place.error(unknown("clock", name, known))
    if (value := scope.lookup(name)) is None:
        raise place.error(scope.suggestion(name))
    return value.node


def _outcome(
    name: str, spec: OutcomeSpec, model: ModelSpec, place: Place, scope: ModelScope
) -> Outcome:
    def amount(written: float | str, here: Place) -> Expression:
        return expression(written, here, scope, without=("count",), why=_ONLY_HAZARDS)

    if spec.states and spec.per is None and model.time_unit != "year":
        raise place.error(
            f'Say which period the state amounts are for: per = "year", or "{model.time_unit}".',
            key=True,
        )
    period = float(unit_length(spec.per or "year", model.time_unit))
    states = {}
    for state, written in spec.states.items():
        here = place / "states" / state
        index = state_index(state, here, scope.states, key=True)
        states[index] = Expression(amount(written, here).node / period, here)
    moves = {}
    for transition, written in spec.transitions.items():
        here = place / "transitions" / transition
        if transition not in model.transitions:
            raise here.error(unknown("transition", transition, model.transitions), key=True)
        moves[transition] = amount(written, here)
    discount = expression(
        spec.discount, place / "discount", scope, without=NOT_CONSTANT, why=_SHARED
    )
    return Outcome(name, states, moves, amount(spec.initial, place / "initial"), discount)


def _strategies(
    spec: ModelSpec, place: Place, scope: ModelScope
) -> dict[str, dict[str, Expression]]:
    strategies: dict[str, dict[str, Expression]] = {}
    for name, strategy in spec.strategies.items():
        changes = strategies[name] = {}
        for parameter, written in strategy.parameters.items():
            here = place / name / "parameters" / parameter
            if parameter not in spec.parameters:
                raise here.error(unknown("parameter", parameter, spec.parameters), key=True)
            changes[parameter] = expression(written, here, scope, without=NOT_CONSTANT, why=_SHARED)
    return strategies or {"base": {}}


def _measures(spec: ModelSpec, place: Place) -> dict[str, Measure]:
    return {
        name: Measure(
            state_indices(measure.count, place / name / "count", spec.states),
            state_indices(measure.among, place / name / "among", spec.states)
            if measure.among
            else None,
        )
        for name, measure in spec.measures.items()
    }


def _check_run(spec: ModelSpec, place: Place) -> None:
    for key in ("until", "step"):
        if (written := getattr(spec.run, key)) is not None:
            length_at(written, place / key, spec.time_unit)
    for index, written in enumerate(spec.run.times or ()):
        length_at(written, place / "times" / index, spec.time_unit, zero=True)
