"""Reads `[partition]`. Each curve becomes a transition that only names and prices its fall."""

from multistate.expressions import nodes
from multistate.expressions.parse import forbid
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.model.definition import Definition, Transition
from multistate.model.sections.curves import written_curve
from multistate.model.sections.fields import state_index
from multistate.model.sections.moves.waits import after_curve
from multistate.model.spec import ModelSpec

_UNKNOWN = "a partitioned model does not know when anyone entered a later state"
_OF_A_PROCESS = ("transitions", "matrix", "branches", "arrivals", "clocks", "contact")


def read_partition(spec: ModelSpec, root: Place, scope: Scope) -> list[Transition]:
    """A transition from each state but the last to the next."""
    place, (*earlier, last) = root / "partition", scope.states
    if not spec.partition:
        return []
    for key in (key for key in _OF_A_PROCESS if getattr(spec, key)):
        raise (root / key).error(f"A model with [partition] has no [{key}]. Remove one.", key=True)
    for name in spec.partition:
        if state_index(name, place / name, scope.states, key=True) == len(earlier):
            raise (place / name).error(
                f"{last!r} is the last state, and takes the rest. Remove it."
            )
    found = []
    for state, name in enumerate(earlier):
        if name not in spec.partition:
            raise place.error(f"{name!r} has no curve. Every state but the last needs one.")
        curve = written_curve(spec.partition[name], place / name, scope)
        if curve.is_fixed:
            raise (place / name).error("A fixed wait is no curve to partition by. Give another.")
        forbid(curve.parts, place / name, ("duration", "state", "count"), "curves run on time")
        way = (f"leave_{name}", (state,), state + 1)
        found.append(after_curve(*way, curve, nodes.TIME, place / name, scope))
    return found


def check_partition(model: Definition) -> None:
    """Refuse whatever needs to follow people from one state to the next."""
    population, place = model.population, model.root / "population"
    if {*population.entrants.shares, *population.counts} != {0}:
        raise place.error(f"In a partitioned model, everyone starts in {model.states[0]!r}.")
    if population.entrants.duration.node is not nodes.ZERO:
        raise (place / "duration").error("In a partitioned model, curves start at time 0.")
    for event in model.events:
        is_later = event.sources != {0}
        if not (event.is_only_priced and event.schedule):
            raise event.place.error(
                "In a partitioned model an event can only be priced, on a schedule. It cannot set, "
                "move or draw.",
                key=True,
            )
        reads = [event.schedule.clock, event.when.node]
        reads += [x.events[event.name].node for x in model.outcomes if event.name in x.events]
        forbid(reads * is_later, event.place, ("duration",), _UNKNOWN)
    for outcome in model.outcomes:
        for amount in outcome.transitions.values():
            forbid([amount.node], amount.place, ("state",), "curves do not tell who left which")
        later = [x for group in (outcome.states, outcome.final) for k, x in group.items() if k]
        later += [x for k, x in outcome.transitions.items() if k != model.transitions[0].name]
        for amount in later:
            forbid([amount.node], amount.place, ("duration",), _UNKNOWN)
