"""The quick part of `python -m validation`."""

import numpy as np
import pytest
from scipy import stats

from validation.__main__ import SUITES, table
from validation.check import Check, fits, near
from validation.generated import trial


# The generated models have a chosen slice, in test_generated.py.
@pytest.mark.parametrize(
    "suite", [x for x in SUITES if x is not trial], ids=lambda suite: suite.__name__
)
def test_every_check_passes(suite):
    checks = list(suite.checks(0.05))
    assert checks
    assert [check for check in checks if not check.passes] == []


def test_the_checks_can_fail():
    chances = stats.poisson.pmf(range(40), 10)
    chance = np.random.default_rng(1)
    assert fits("", "", chance.poisson(10, 2_000), chances).passes
    assert not fits("", "", chance.binomial(25, 0.4, 2_000), chances).passes  # the same mean
    assert not near("", "", [1.0, 1.05], 1, 0.01).passes
    assert "FAILS" in table([Check("title", "ode", "1", False)])
