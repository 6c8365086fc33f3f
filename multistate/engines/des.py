"""People in continuous time: each goes from one move straight to the next (see `thinning`)."""

from multistate.compiler.process import Process
from multistate.engines.contract import Plan, Work
from multistate.engines.people import independent
from multistate.engines.people.partition import needs_stages
from multistate.engines.runtime.rules import compile_rules


def prepare(plan: Plan) -> Work:
    """Compile the model and divide its people into blocks."""
    if needs_stages(plan):
        from multistate.engines.people.staged.jobs import divide

        return divide(plan, every_step=False)
    compiled = compile_rules(Process.of(plan.model, None), every_step=False)
    return independent.divide(plan, compiled, every_step=False)
