"""Waits that are far shorter than a step, far in their tails, or begun before the run."""

import math

import pytest
from scipy import special
from scipy.integrate import quad

import multistate as ms
from multistate.expressions.distributions import Distribution
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import const
from tests.helpers import ENGINES, STEPPED, assert_share, build, leaving


@pytest.mark.parametrize("engine", STEPPED)
@pytest.mark.parametrize("step", [1, 0.25])
@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ({"after": "weibull(shape=2, scale=5 * day)"}, "weibull(shape=2, scale=15 * day)"),
        ({"after": "weibull(shape=20, scale=day)"}, "weibull(shape=20, scale=9 ** 0.05 * day)"),
        ({"after": "gompertz(shape=4000, rate=9)"}, "gompertz(shape=4000, rate=1)"),
        ({"after": "gamma(shape=1, rate=36000)"}, "gengamma(mu=-log(4000), sigma=1, Q=1)"),
        ({"after": "loglogistic(shape=9000, scale=day)"}, "loglogistic(shape=1000, scale=day)"),
        ({"rate": 9e4}, "exponential(rate=1e4)"),
        ({"rate": 9e20}, "exponential(rate=1e20)"),
    ],
)
def test_waits_far_shorter_than_a_step_keep_their_shares(engine, step, common, rare):
    model = build(
        "start a b c",
        size=20_000,
        until=3,
        begin=("start", "a", {"after": "fixed(2)"}),
        common=("a", "b", common),
        rare=("a", "c", {"after": rare}),
    )
    assert_share(ms.run(model, engine=engine, step=step, seed=1), "c", 0.1)


@pytest.mark.parametrize(
    ("shape", "x"), [(0.3, 700), (4, 5e3), (1e4, 1.5e4), (1e4, 6e3), (9, 1e-40)]
)
def test_a_gamma_is_right_where_its_survival_underflows(shape, x):
    # The tail is the density at x, times an integral that does not underflow.
    side = 1 if x > shape else -1
    ratio = lambda y: math.exp(side * shape * y - x * math.expm1(side * y))  # noqa: E731
    area = quad(ratio, 0, 50 / abs(x - shape))[0]
    right = x - shape * math.log(x) + special.gammaln(shape) - math.log(area)
    q = side / math.sqrt(shape)
    cases = [(Distribution("gengamma", (const(0), const(1), const(q))), (x / shape) ** (1 / q))]
    cases += [(Distribution("gamma", (const(shape), const(2))), x / 2)] * (side > 0)
    for wait, time in cases:
        assert right > 650
        assert evaluate(wait.cumulative(const(time)), {}) == pytest.approx(right, rel=1e-10)
        assert evaluate(wait.inverse(const(right)), {}) == pytest.approx(time, rel=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_someone_far_in_the_tail_of_a_wait_leaves_at_its_hazard(engine):
    model = leaving(after="gamma(shape=2, rate=1)", people={"duration": 1000}, size=20_000)
    assert_share(ms.run(model, engine=engine, seed=1), "a", math.exp(-1) * 1002 / 1001)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("0.5 * exp(0.1 * (age - 60))", 0.5),
        ("1 + 0.05 * time + duration", 0.5),
        ("0.1 * ill_for", 0.2),
        ("by_age(age)", 0.3),  # They entered below the first band.
        ("sqrt(time + 1)", 1),  # This has no value before the run.
    ],
)
def test_a_wait_reads_its_arguments_as_on_entering_before_the_run(engine, rate, expected):
    model = leaving(
        after=f"exponential(rate={rate})",
        size=20_000,
        people={"duration": 10, "clocks": {"ill_for": 12}, "attributes": {"age": 70}},
        clocks={"ill_for": ["a"]},
        tables={"by_age": {"keys": ["age"], "rows": [[65, 0.3], [68, 2]]}},
    )
    assert_share(ms.run(model, engine=engine, seed=1), "a", math.exp(-expected))
