"""The expected number of people in each compartment, in fixed steps: the mean of `micro`."""

from multistate.engines.compartments.expectation import expected_work
from multistate.engines.compartments.partitioned.method import PartitionMethod
from multistate.engines.compartments.stepped.solver import StepMethod
from multistate.engines.contract import Plan, Work


def prepare(plan: Plan) -> Work:
    """Refine the bins and the groups until the tolerance is met."""
    return expected_work(plan, (PartitionMethod if plan.model.is_partitioned else StepMethod)(plan))
