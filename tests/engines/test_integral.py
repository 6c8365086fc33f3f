"""`ode` on what hospitals and treatments bring, against matrix exponentials and quadrature."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import multistate as ms
from tests.helpers import assert_covered, build, leaving


def mean_over(function, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    return sum(
        w / 2 * function(low + (high - low) * (x + 1) / 2)
        for x, w in zip(nodes, weights, strict=True)
    )


@pytest.mark.parametrize("discharge", [365, 365 * 24 * 60])
def test_a_short_stay_in_a_lifetime_keeps_its_cost(discharge):
    model = build(
        "well hospital dead",
        until=50,
        people={"attributes": {"z": "uniform(0.5, 1.5)"}},
        admit=("well", "hospital", {"rate": "0.1 * z"}),
        discharge=("hospital", "well", {"rate": discharge}),
        death=(["well", "hospital"], "dead", {"rate": 0.02}),
        outcomes={
            "cost": {"discount": 0.03, "states": {"well": 200, "hospital": 2000 * discharge}}
        },
    )

    def cost(z):
        rates = np.array([[-0.1 * z - 0.02, 0.1 * z], [discharge, -discharge - 0.02]])
        rates -= np.log(1.03) * np.eye(2)
        return np.linalg.solve(rates, (expm(50 * rates) - np.eye(2)) @ [200, 2000 * discharge])[0]

    assert_covered(ms.run(model, engine="ode"), mean_over(cost, 0.5, 1.5), slack=1e-7)


def test_a_stiff_cycle_counts_every_turn():
    model = build(
        until=10,
        out=("a", "b", {"rate": 1e5}),
        back=("b", "a", {"rate": 3e5}),
        outcomes={"turns": {"transitions": {"out": 1}}},
    )
    assert_covered(ms.run(model, engine="ode"), 1e5 * (0.75 * 10 + 0.25 / 4e5))


@pytest.mark.parametrize("times", [[10], None])
def test_a_recurring_wait_loses_no_visit(times):
    model = build(
        "a",
        until=10,
        visit=("a", "a", {"after": "fixed(1 * month)"}),
        outcomes={"cost": {"transitions": {"visit": 10}}},
    )
    assert_covered(ms.run(model, engine="ode", times=times), 1200, within=1e-9)


def test_visits_recur_from_an_onset_at_any_time():
    model = build(
        "well ill dead",
        until=10,
        onset=("well", "ill", {"rate": 0.2}),
        visit=("ill", "ill", {"after": "fixed(3 * month)"}),
        death=("ill", "dead", {"rate": 0.1}),
        outcomes={"visits": {"transitions": {"visit": 1}}},
    )
    waits = np.arange(1, 41) / 4
    visits = np.sum(np.exp(-0.1 * waits) * -np.expm1(-0.2 * (10 - waits)))
    assert_covered(ms.run(model, engine="ode"), visits)


def test_a_wait_of_28_days_among_people_of_many_ages():
    wait = 28 / 365.25
    model = build(
        "well acute after dead",
        until=30,
        people={"attributes": {"age": "uniform(40, 80)"}},
        stroke=("well", "acute", {"rate": "0.01 * exp(0.05 * (age - 60))"}),
        early=("acute", "dead", {"rate": 4}),
        survive=("acute", "after", {"after": f"fixed({wait!r})"}),
        outcomes={"survivors": {"transitions": {"survive": 1}}},
    )

    def survivors(age):
        hazard = 0.2 * math.exp(0.05 * (age - 60)) * math.expm1(0.05 * (30 - wait))
        return -math.expm1(-hazard) * math.exp(-4 * wait)

    assert_covered(ms.run(model, engine="ode"), mean_over(survivors, 40, 80))


@pytest.mark.parametrize("width", [0.1, 1e-3])
def test_a_pulse_long_after_entry_is_not_missed(width):
    model = build(
        "a b c",
        until=40,
        enter=("a", "b", {"rate": 0.1}),
        pulse=("b", "c", {"rate": f"exp(-((duration - 17.3) / {width}) ** 2) / {width}"}),
        outcomes={"moves": {"transitions": {"pulse": 1}}},
    )

    def moved(gap):  # as a density in the duration, at this many widths from the peak
        hazard = math.sqrt(math.pi) * stats.norm.cdf(gap * math.sqrt(2))
        return math.exp(-(gap**2) - hazard) * -math.expm1(-0.1 * (40 - 17.3 - gap * width))

    assert_covered(ms.run(model, engine="ode"), quad(moved, -8, 8)[0])


def test_a_tolerance_sets_the_error():
    model = build(
        "a b c",
        until=20,
        people={"attributes": {"z": "lognormal(meanlog=0, sdlog=0.5)"}},
        enter=("a", "b", {"rate": "0.1 * z"}),
        leave=("b", "c", {"after": "weibull(shape=0.7, scale=5)"}),
        outcomes={"moves": {"transitions": {"leave": 1}}},
    )

    def left(score):
        rate, wait = 0.1 * math.exp(score / 2), stats.weibull_min(0.7, scale=5)
        found = quad(lambda t: rate * math.exp(-rate * t) * wait.cdf(20 - t), 0, 20, epsabs=1e-12)
        return found[0]

    scores, weights = np.polynomial.hermite_e.hermegauss(24)
    right = weights @ [left(score) for score in scores] / weights.sum()
    for tolerance in (1e-2, 1e-6):
        assert_covered(ms.run(model, engine="ode", tolerance=tolerance), right, within=tolerance)


def test_a_simple_model_stays_far_finer_than_the_default():
    model = leaving(rate="0.1 * time", until=5, outcomes={"moves": {"transitions": {"leave": 1}}})
    result = ms.run(model, engine="ode")
    assert_covered(result, -math.expm1(-1.25), within=1e-8)
    assert result.notes == ()
