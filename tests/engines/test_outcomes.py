import math

import numpy as np
import pytest
from scipy import integrate

import multistate as ms
from tests.helpers import CONTINUOUS, ENGINES, STEPPED, build, leaving, mean_outcome


def forever(amount=1, *, until=10, people=None, **outcome):
    outcomes = {"x": {"states": {"a": amount}, **outcome}}
    return build("a", size=1_000, until=until, people=people, outcomes=outcomes)


def worth(model, engine, **options):
    return mean_outcome(ms.run(model, engine=engine, seed=1, **options), "x")


@pytest.mark.parametrize("engine", STEPPED)
@pytest.mark.parametrize(("step", "expected"), [(1, 8.7861), ("1 month", 8.6682)])
def test_an_annuity_in_steps(engine, step, expected):
    found = worth(forever(discount=0.03), engine, step=step, counting="start")
    assert found == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("engine", CONTINUOUS)
def test_an_annuity_in_continuous_time(engine):
    assert worth(forever(discount=0.03), engine) == pytest.approx((1 - 1.03**-10) / math.log(1.03))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("counting", ["trapezoid", "start", "end", "simpson"])
def test_people_who_cannot_die_live_the_whole_run(engine, counting):
    result = ms.run(forever(), engine=engine, counting=counting, seed=1)
    assert result.totals.item() == pytest.approx(10_000, rel=1e-12)


@pytest.mark.parametrize("engine", STEPPED)
@pytest.mark.parametrize(
    ("counting", "until", "expected"),
    [
        ("start", 4, 0 + 1 + 8 + 27),
        ("end", 4, 1 + 8 + 27 + 64),
        ("points", 4, 100),
        ("trapezoid", 4, 68),
        *(("simpson", until, until**4 / 4) for until in (2, 3, 4, 7)),
    ],
)
def test_counting_rules(engine, counting, until, expected):
    found = worth(forever("time ** 3", until=until), engine, step=1, counting=counting)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("counting", ["trapezoid", "end", "simpson"])
def test_an_initial_amount_is_never_corrected(engine, counting):
    model = forever(0, initial="age * 10", discount=0.5, people={"attributes": {"age": 50}})
    assert worth(model, engine, counting=counting) == pytest.approx(500)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("amount", "plain"),
    [
        ("floor(age) * (2 if time >= 3 else 1)", lambda t: np.floor(40.25 + t) * (1 + (t >= 3))),
        ("max(0, 6 - duration) + abs(time - 2)", lambda t: np.maximum(0, 6 - t) + abs(t - 2)),
        ("sqrt(1 + time)", lambda t: np.sqrt(1 + t)),
    ],
)
def test_amounts_that_change_with_time(engine, amount, plain):
    model = forever(amount, discount=0.05, people={"attributes": {"age": 40.25}})
    if engine in STEPPED:
        days = np.arange(3651) / 365
        expected = np.trapezoid(plain(days) * 1.05**-days, days)
    else:
        breaks = [2, 3, 6, *np.arange(0.75, 10)]
        expected = integrate.quad(lambda t: plain(t) * 1.05**-t, 0, 10, points=breaks)[0]
    assert worth(model, engine) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_amount_per_move_reads_the_old_state_and_is_discounted(engine):
    outcome = {"transitions": {"leave": "duration * (state == 'a')"}, "discount": 0.1}
    model = leaving(after="fixed(2)", until=5, size=10, outcomes={"x": outcome})
    assert worth(model, engine) == pytest.approx(2 / 1.1**2)


@pytest.mark.parametrize("engine", ENGINES)
def test_per_and_discount_follow_the_year_in_a_weekly_model(engine):
    outcome = {"states": {"a": 12}, "per": "month", "discount": 0.1}
    model = build("a", time_unit="week", until="2 years", size=5, outcomes={"x": outcome})
    assert worth(model, engine) == pytest.approx(144 * (1 - 1.1**-2) / math.log(1.1), rel=1e-6)


@pytest.mark.parametrize("engine", ["cohort", "ode"])
@pytest.mark.parametrize(
    ("amount", "expected"), [("3 * z", 1.5), ("z * z", 1 / 3), ("z > 0.75", 0.25)]
)
def test_an_attribute_is_averaged_only_where_that_is_exact(engine, amount, expected):
    model = forever(amount, until=1, people={"attributes": {"z": "uniform(0, 1)"}})
    assert worth(model, engine) == pytest.approx(expected, rel=1e-6)
