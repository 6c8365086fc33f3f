"""Reads `[transitions]`, with those that a matrix or a partition stands for."""

from typing import Literal

from multistate.expressions.source import Place
from multistate.model.definition import Transition
from multistate.model.namespace import ModelScope
from multistate.model.sections.curves import written_curve
from multistate.model.sections.fields import clock_named, expression, require_running, state_indices
from multistate.model.sections.moves.branches import BranchReader
from multistate.model.sections.moves.matrix import read_matrix
from multistate.model.sections.moves.partition import read_partition
from multistate.model.sections.moves.waits import after_curve
from multistate.model.spec import ModelSpec, TransitionSpec

_KINDS: tuple[Literal["rate", "prob", "after"], ...] = ("rate", "prob", "after")


def read_transitions(
    spec: ModelSpec, root: Place, scope: ModelScope, branches: BranchReader
) -> tuple[Transition, ...]:
    """Those that are written out come last."""
    place = root / "transitions"
    transitions = [*read_partition(spec, root, scope), *read_matrix(spec, root, scope, branches)]
    transitions += [
        _transition(name, transition, spec, place / name, scope, branches)
        for name, transition in spec.transitions.items()
    ]
    first_exit: dict[int, Transition] = {}
    for transition in transitions:
        if transition.name in spec.arrivals:
            raise (place / transition.name).error("An arrival has this name too. Rename one.")
        for state in transition.sources:
            first = first_exit.setdefault(state, transition)
            if (first.kind == "prob") != (transition.kind == "prob"):
                raise transition.value.place.error(
                    f"The exits of {scope.states[state]!r} must all use prob, or none: "
                    f"{first.name!r} uses {'after' if first.curve else first.kind}. Convert with "
                    "to_prob() or to_rate()."
                )
    return tuple(transitions)


def _transition(
    name: str,
    spec: TransitionSpec,
    model: ModelSpec,
    place: Place,
    scope: ModelScope,
    branches: BranchReader,
) -> Transition:
    sources = state_indices(spec.sources, place / "from", scope.states)
    to = branches.destination(spec.to, place / "to")
    kinds = [kind for kind in _KINDS if getattr(spec, kind) is not None]
    if len(kinds) != 1:
        raise place.error("A transition needs exactly one of rate, prob and after.", key=True)
    kind, here = kinds[0], place / kinds[0]
    if kind == "prob" and scope.cycle is None:
        raise here.error("A prob is per cycle, but there is none. Add cycle = 1 at the top.")
    if kind != "after":
        if spec.clock is not None:
            raise (place / "clock").error(f"clock goes with after. Read the clock in the {kind}.")
        return Transition(name, sources, to, kind, expression(getattr(spec, kind), here, scope))
    curve = written_curve(str(spec.after), here, scope)
    clock = clock_named(spec.clock or "duration", place / "clock", scope)
    require_running(clock, sources, model.clocks, place / "clock", scope)
    return after_curve(name, sources, to, curve, clock, here, scope)
