"""People in continuous time: each goes from one move straight to the next (see `thinning`)."""

from multistate.compiler.process import Process
from multistate.engines.contract import Plan, Work
from multistate.engines.people import independent
from multistate.engines.runtime.rules import rulebook


def prepare(plan: Plan) -> Work:
    """Compile the model and divide its people into blocks."""
    if plan.model.events or plan.model.divisions:
        from multistate.engines.people.staged.jobs import divide

        return divide(plan, stepping=False)
    book = rulebook(Process.of(plan.model, None), stepping=False)
    return independent.divide(plan, book, stepping=False)
