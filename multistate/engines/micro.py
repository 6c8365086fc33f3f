"""People in fixed steps.

Where steps are short, people jump straight to the step of their next move (see `thinning`),
with exactly the law of a draw in every step. Where they are long, or a hazard has no bound,
every step is visited.
"""

from multistate.compiler.bounds import can_bound
from multistate.compiler.process import Process
from multistate.engines.contract import Plan, Work
from multistate.engines.people import independent, interacting
from multistate.engines.people.partition import needs_stages
from multistate.engines.runtime.rules import compile_rules, widest_cell

# With no more steps than this in a cell, visiting them all is quicker than thinning.
_FEW_STEPS = 32


def must_step(plan: Plan) -> bool:
    """Whether to visit every step. Parameters play no part, so all strategies share their draws."""
    model, process = plan.model, Process.of(plan.model, plan.step)
    hazards = [edge.hazard for edges in process.exits for edge in edges if edge.hazard]
    hazards += [process.anywhere(event.rate.node) for event in model.staged_events if event.rate]
    can_skip = not model.interaction and all(can_bound(x, frozenset({"t"})) for x in hazards)
    return not (plan.skipping and can_skip and widest_cell(process) > _FEW_STEPS)


def prepare(plan: Plan) -> Work:
    """Choose how to step, and divide the people."""
    every_step = must_step(plan)
    if needs_stages(plan):
        from multistate.engines.people.staged.jobs import divide

        return divide(plan, every_step=every_step)
    compiled = compile_rules(Process.of(plan.model, plan.step), every_step=every_step)
    if plan.model.interaction:
        return interacting.divide(plan, compiled)
    return independent.divide(plan, compiled, every_step=every_step)
