"""Makes the transition that follows a curve."""

from multistate.expressions import nodes
from multistate.expressions.curves.curve import Curve, moves
from multistate.expressions.nodes import Node
from multistate.expressions.parse import forbid
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.expressions.units import unit_length
from multistate.model.branches import STAY, Branch, paths_to
from multistate.model.definition import Expression, Transition
from multistate.model.sections.fields import ONLY_HAZARDS


def after_curve(
    name: str,
    sources: tuple[int, ...],
    to: Branch | int,
    curve: Curve,
    clock: Node,
    place: Place,
    scope: Scope,
) -> Transition:
    """A wait, if one draw can settle when it ends. Else a rate: the curve's hazard."""
    forbid(curve.held, place, ("count",), ONLY_HAZARDS)
    if any(map(moves, curve.held)):
        scope.remarks.append(f"{place}: its arguments are read once, on entering the state.")
    may_stay = any(path.target == STAY for path in paths_to(to))
    if curve.is_fixed and may_stay:
        raise place.error(
            "A fixed wait that leads to stay would be over again at once. Write it as an event, "
            'with clock = "duration", at and to.'
        )
    if curve.empties and may_stay:
        raise place.error(
            "This curve falls to 0, so whoever stays would be sent through the branch without "
            "end. Join a tail to it before then, or lead that arm to a state."
        )
    if curve.is_closed and curve.end is nodes.INFINITY and not may_stay:
        return Transition(name, sources, to, "after", Expression(clock, place), curve)
    reading = clock * float(unit_length("year", scope.time_unit)) if clock is nodes.AGE else clock
    hazard = Expression(curve.hazard(reading), place)
    return Transition(name, sources, to, "rate", hazard, curve=curve, clock=clock)
