"""The oracle against closed forms. Its stated error must cover the true one, and be small."""

from math import exp, log, pi, sqrt

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

from validation import oracle
from validation.oracle import waits
from validation.oracle.expressions import Scope

DAY = 1 / 365


def answer(until, *, step=None, people=None, **sections):
    """States a, b and c, with transitions given as name=(from, to, key, value)."""
    moves = {x: sections.pop(x) for x in list(sections) if isinstance(sections[x], tuple)}
    model = {
        "states": ["a", "b", "c"],
        "population": {"size": 100, **(people or {})},
        "transitions": {x: {"from": a, "to": b, key: v} for x, (a, b, key, v) in moves.items()},
        "run": {"until": until, "step": step, "times": [0, until]},
    }
    return oracle.expected(model | sections, stepped=step is not None)


def assert_right(found, part, at, truth, within=2e-5):
    value, error = (getattr(x, part)[(0, *at)] for x in (found.value, found.error))
    assert abs(value - truth) <= error <= within * truth


def assert_ends_in(found, state, truth, within=2e-5):
    assert_right(found, "occupancy", ("abc".index(state), -1), truth, within)


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]


@pytest.mark.parametrize(
    ("family", "given", "law"),
    [
        ("exponential", {"rate": 0.7}, stats.expon(scale=1 / 0.7)),
        ("weibull", {"shape": 0.6, "scale": 2}, stats.weibull_min(0.6, scale=2)),
        ("gompertz", {"shape": 0.5, "rate": 0.2}, stats.gompertz(0.4, scale=2)),
        ("gamma", {"shape": 0.7, "rate": 0.5}, stats.gamma(0.7, scale=2)),
        ("gamma", {"shape": 2.5, "scale": 0.0047}, stats.gamma(2.5, scale=0.0047)),
        ("lognormal", {"meanlog": 0.3, "sdlog": 0.8}, stats.lognorm(0.8, scale=exp(0.3))),
        ("loglogistic", {"shape": 2.5, "scale": 1.5}, stats.fisk(2.5, scale=1.5)),
        ("gengamma", {"mu": 0, "sigma": 0.5, "Q": 2}, stats.gengamma(0.25, 4, scale=4**0.25)),
        ("gengamma", {"mu": 0, "sigma": 0.5, "Q": -2}, stats.gengamma(0.25, -4, scale=4**-0.25)),
    ],
)
def test_waits_are_scipys(family, given, law):
    t = np.array([0.1, 1, 3])
    cumulative = waits.cumulative_hazard(family, given, t)
    assert cumulative == pytest.approx(-law.logsf(t))
    assert waits.hazard(family, given, t, cumulative) == pytest.approx(law.pdf(t) / law.sf(t))


@pytest.mark.parametrize(
    ("source", "value"),
    [("time // 0.1", 3), ("time % 0.1", 0), ("floor(time / 0.1)", 3), ("time >= 0.1 * 3", 1)],
)
def test_rounding_changes_no_count(source, value):
    assert Scope({"time": 0.3})(source) == value


@pytest.mark.parametrize(("onset", "back"), [(0.2, 365), (900, 2000), (1e-9, 0.5)])
def test_short_stays_and_stiff_cycles_follow_the_matrix_exponential(onset, back):
    found = answer(
        40, i=("a", "b", "rate", onset), o=("b", "a", "rate", back), d=("a", "c", "rate", 0.03)
    )
    rates = np.array([[-onset - 0.03, onset, 0.03], [back, -back, 0], [0, 0, 0]])
    for state, truth in zip("bc", linalg.expm(40 * rates)[0, 1:], strict=True):
        assert_ends_in(found, state, truth, 1e-4)


def test_a_fixed_stay_of_a_day_in_decades():
    costs = {"cost": {"discount": 0.03, "transitions": {"o": 1}}}
    found = answer(
        30, i=("a", "b", "rate", 0.05), o=("b", "c", "after", "fixed(day)"), outcomes=costs
    )
    assert_ends_in(found, "b", exp(-0.05 * (30 - DAY)) - exp(-1.5))
    truth = quad(lambda t: 0.05 * exp(-0.05 * t) * 1.03 ** -(t + DAY), 0, 30 - DAY)
    assert_right(found, "outcomes", (0,), truth)


def test_a_recurring_wait_counts_every_dose():
    found = answer(2, i=("a", "b", "rate", 0.8), dose=("b", "b", "after", "fixed(month)"))
    assert_right(found, "flows", (1, -1), sum(1 - exp(-0.8 * k / 12) for k in range(24)))


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("200 * (abs(time - 17.3) < day)", 400 * DAY),
        ("100 * exp(-((time - 7.7) / day) ** 2)", 100 * DAY * sqrt(pi)),
        ("10 * (time % 10 < day)", 30 * DAY),
    ],
)
def test_no_pulse_is_missed(rate, total):
    assert_ends_in(answer(30, i=("a", "b", "rate", rate)), "b", 1 - exp(-total))


def test_a_wait_with_a_pole_after_a_move():
    found = answer(
        5, i=("a", "b", "rate", 0.5), o=("b", "c", "after", "weibull(shape=0.6, scale=2)")
    )
    assert_ends_in(found, "b", quad(lambda s: 0.5 * exp(-0.5 * s - ((5 - s) / 2) ** 0.6), 0, 5))


@pytest.mark.parametrize("step", [None, 0.5])
def test_a_wait_reads_the_age_at_an_entry_before_the_start(step):
    people = {"duration": 10, "attributes": {"age": 60}}
    found = answer(
        4, step=step, people=people, i=("a", "b", "after", "weibull(shape=2, scale=age / 5)")
    )
    assert_ends_in(found, "b", 1 - exp(1 - 1.4**2))


def test_a_rare_tail_of_a_continuous_attribute():
    people = {"attributes": {"x": "normal(0, 1)"}}
    found = answer(1, people=people, i=("a", "b", "rate", "0.1 * x * (x > 4)"))
    assert_ends_in(found, "b", quad(lambda x: stats.norm.pdf(x) * (1 - exp(-0.1 * x)), 4, 12))


@pytest.mark.parametrize("step", [None, 2])
def test_a_continuous_age_meets_bands_of_age(step):
    found = answer(
        4,
        step=step,
        people={"attributes": {"age": "uniform(55, 62)"}},
        tables={"life": {"keys": ["age"], "rows": [[0, 0.1], [60, 0.4]]}},
        i=("a", "b", "rate", "life(age)"),
    )
    if step:  # The steps read the table at times 1 and 3.
        truth = (2 * exp(-0.4) + 2 * exp(-1) + 3 * exp(-1.6)) / 7
    else:
        truth = (exp(-0.4) + (exp(-0.4) - exp(-1.6)) / 0.3 + 2 * exp(-1.6)) / 7
    assert_ends_in(found, "a", truth)


def test_a_clock_that_is_carried_over_a_move():
    moves = {"i": ("a", "b", "rate", 0.5), "o": ("b", "c", "rate", 0.3)}
    cost = {"cost": {"states": {"b": "since", "c": "since"}}}
    found = answer(4, clocks={"since": ["b", "c"]}, outcomes=cost, **moves)
    assert_right(found, "outcomes", (0,), quad(lambda s: exp(-0.5 * s) * (4 - s) ** 2 / 4, 0, 4))


def test_counts_give_logistic_growth():
    people = {"state": {"a": 0.9, "b": 0.1}}
    found = answer(3, people=people, i=("a", "b", "rate", "count('b') / size"))
    assert_ends_in(found, "b", optimize.brentq(lambda y: log(9 * y / (1 - y)) - 3, 0.1, 0.99))


def test_arrivals_and_deaths():
    found = answer(6, arrivals={"new": {"to": "b", "rate": 20}}, o=("b", "c", "rate", 0.4))
    assert_ends_in(found, "b", 0.5 * (1 - exp(-2.4)))


def test_an_event_at_a_rate():
    events = {"quit": {"rate": 0.3, "set": {"smoker": 0}}}
    people = {"attributes": {"smoker": 1}}
    found = answer(4, people=people, events=events, i=("a", "b", "rate", "0.2 * smoker"))
    assert_ends_in(found, "b", 0.4 * (1 - exp(-2)), 3e-3)


def test_waits_in_a_step_are_split_by_their_whole_hazards():
    fast, slow = (
        ("a", to, "after", f"exponential(rate={x})") for to, x in (("b", 900), ("c", 100))
    )
    assert_ends_in(answer(1, step=1, fast=fast, slow=slow), "b", 0.9)


@pytest.mark.parametrize(("cycle", "staying"), [(1, 0.9), (2, 0.8**0.5)])
def test_a_prob_is_read_at_the_start_of_a_step_only_on_its_cycle(cycle, staying):
    found = answer(1, step=1, cycle=cycle, i=("a", "b", "prob", "0.1 + 0.2 * time"))
    assert_ends_in(found, "a", staying)


def test_steps_follow_the_transition_matrix():
    found = answer(7, step=1, cycle=1, i=("a", "b", "prob", 0.2), o=("b", "c", "prob", 0.3))
    matrix = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
    assert_ends_in(found, "b", np.linalg.matrix_power(matrix, 7)[0, 1])
