"""People in fixed steps.

Where steps are short, people jump straight to the step of their next move (see `thinning`),
with exactly the law of a draw in every step. Where they are long, or a hazard has no bound,
every step is visited.
"""

from multistate.compiler.bounds import can_bound
from multistate.compiler.process import Process
from multistate.engines import crowd, independent
from multistate.engines.contract import Plan, Work
from multistate.engines.rules import rulebook, widest_cell

# With no more steps than this in a cell, visiting them all is quicker than thinning.
_FEW_STEPS = 32


def prepare(plan: Plan) -> Work:
    """Choose how to step. Parameters play no part, so all strategies share their draws."""
    process = Process.of(plan.model, plan.step)
    if plan.model.interaction:
        return crowd.divide(plan, rulebook(process, stepping=True))
    hazards = (way.hazard for ways in process.exits for way in ways if way.hazard)
    can_skip = all(can_bound(hazard, frozenset({"t"})) for hazard in hazards)
    stepping = not (plan.skipping and can_skip and widest_cell(process) > _FEW_STEPS)
    return independent.divide(plan, rulebook(process, stepping=stepping), stepping=stepping)
