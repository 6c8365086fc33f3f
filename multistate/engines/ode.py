"""The expected number of people in each compartment, in continuous time: the mean of `des`.

`compartments.integral.galerkin` has the method.
"""

from multistate.engines.compartments.expectation import expected_work
from multistate.engines.compartments.integral.solver import IntegralMethod
from multistate.engines.compartments.partitioned.method import PartitionMethod
from multistate.engines.contract import Plan, Work


def prepare(plan: Plan) -> Work:
    """Refine the mesh and the groups until the tolerance is met."""
    return expected_work(
        plan, (PartitionMethod if plan.model.is_partitioned else IntegralMethod)(plan)
    )
