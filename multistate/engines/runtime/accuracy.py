"""The numerical error of the engines that follow people one at a time."""

from multistate.engines.runtime.quadrature import RELATIVE_ERROR
from multistate.engines.runtime.rules import CURVED, INTEGRATED, Rules


def quadrature_error(rules: Rules) -> float:
    """As a share of any figure. It is 0 unless an amount or a hazard is integrated numerically."""
    is_used = (rules.states["accrual"] == CURVED).any() or (
        rules.exits["method"] == INTEGRATED
    ).any()
    return RELATIVE_ERROR if is_used and not rules.stepped else 0.0
