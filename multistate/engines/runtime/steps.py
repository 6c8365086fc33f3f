"""What happens to a person in one step, for when every step is visited."""

from multistate.compiler.bounds import can_bound, ceiling
from multistate.compiler.exits import Exit
from multistate.compiler.liveness import slots_read
from multistate.compiler.lowering import GRID_ROUNDING, T, U
from multistate.compiler.process import Process
from multistate.compiler.program import Step
from multistate.engines.runtime.randomness import name_key
from multistate.expressions import nodes
from multistate.expressions.nodes import ONE, ZERO, Node, apply, where
from multistate.model.definition import ROUNDING

_MARGIN = 1e-9  # for rounding in a chance


def step_in(process: Process, state: int) -> Step:
    """Each exit has its own draw, so one's chance hardly alters who takes the others."""
    chances, left = {}, ONE
    for edge, chance in zip(process.leaders[state], process.chances(state), strict=True):
        given = where(chance < left, chance / left, chance > 0)
        chances[name_key("transition", edge.name)], left = given, left - chance
    is_valid = process.step_check(state) <= 1 + ROUNDING
    return Step(chances, is_valid, process.amounts[state], _ceilings(process, state))


def _ceilings(process: Process, state: int) -> list[Node]:
    """Bounds on the chances, where those change with both the person and the time.

    Other chances are worked out once or remembered, which is quicker than bounding them.
    """
    exits, chances = process.leaders[state], process.chances(state)
    summed = nodes.total(chances)
    is_personal = not slots_read(chances).isdisjoint(process.attribute_slots.values())
    if not (is_personal and "t" in summed.ops and can_bound(summed, frozenset({"t"}))):
        return []
    if process.model.interaction or (process.is_by_cycle(state) and exits[-1].coming):
        return []  # People go one step at a time, or a schedule takes all who are left.
    if process.is_by_cycle(state):
        highs = [ceiling(chance, {T: (T, U)}) for chance in chances]
    else:
        highs = [_most_hazard(process, edge) for edge in exits]
    ceilings, left, doubts = [], ONE, ZERO
    for high in highs:
        ceilings.append(high / left + _MARGIN)
        left, doubts = left - high, doubts + (high < 0)
    is_sound = apply("otherwise", (left > 1e-3) * (doubts <= 0), 0)
    return [where(is_sound, value, 1) for value in ceilings]


def _most_hazard(process: Process, edge: Exit) -> Node:
    """A bound on an exit's hazard, and so on its chance, in each step from `T` to `U`."""
    if edge.is_fixed:
        return edge.due(ZERO) <= U + (1 + 2 * GRID_ROUNDING)
    if edge.wait:
        return edge.gathered(T, U + 1)
    return ceiling(process.step_hazard(edge), {T: (T, U)})
