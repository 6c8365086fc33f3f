"""What lies between a coarse rule's representatives is found, or else is in the stated error."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad

import multistate as ms
from tests.engines.test_groups import EXPECTATIONS, among, from_file, run
from tests.helpers import assert_covered, build, leaving


def bump(x):
    return 1 + 10 * np.exp(-(((x - 131.3) / 0.5) ** 2))


BUMP = "(1 + 10 * exp(-((x - 131.3) / 0.5) ** 2))"


def over_x(function):
    density = stats.norm(120, 15).pdf
    return quad(lambda x: density(x) * function(x), 0, 240, points=[128, 131.3, 135])[0]


def test_a_risk_of_infants_is_found_among_all_ages():
    model = among("0.001 + 0.5 * exp(-4 * age)", 5, age="normal(40, 25, low=0, high=100)")
    ages = stats.truncnorm(-1.6, 2.4, 40, 25)

    def risk(age):
        return -math.expm1(-0.005 + math.exp(-4 * age) * math.expm1(-20) / 8) * ages.pdf(age)

    assert_covered(run(model, "ode"), quad(risk, 0, 100, points=[1, 3])[0], slack=1e-8)


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_a_smooth_bump_over_an_attribute_is_found(engine):
    model = among(f"0.01 * {BUMP}", x="normal(120, 15)")
    assert_covered(run(model, engine), over_x(lambda x: -math.expm1(-0.1 * bump(x))), slack=1e-8)
    people = {"attributes": {"x": "normal(120, 15)", "y": "bernoulli(0.5)"}}
    model = leaving(rate=0, people=people, outcomes={"z": {"states": {"a": f"y * {BUMP}"}}})
    assert_covered(run(model, engine), over_x(bump) / 2, slack=1e-8)


def test_a_smooth_bump_over_a_files_rows_is_found(tmp_path):
    x = np.random.default_rng(1).normal(120, 15, 20_000)
    model = from_file(pd.DataFrame({"x": x}), f"0.1 * {BUMP}", tmp_path)
    assert_covered(run(model, "cohort"), -np.expm1(-0.1 * bump(x)).mean())


@pytest.mark.parametrize(
    ("draw", "amount", "right"),
    [
        ("loglogistic(shape=1.2, scale=1)", "x", math.pi / 1.2 / math.sin(math.pi / 1.2)),
        ("loglogistic(shape=1.5, scale=1)", "x", math.pi / 1.5 / math.sin(math.pi / 1.5)),
        ("lognormal(meanlog=0, sdlog=2)", "x ** 2", math.exp(8)),
    ],
)
def test_a_heavy_tail_is_in_the_stated_error(draw, amount, right):
    model = leaving(rate=0, people={"attributes": {"x": draw}}, outcomes={"z": {"initial": amount}})
    with pytest.warns(ms.AccuracyWarning):
        result = run(model, "ode")
    assert_covered(result, right, within=0.5)


@pytest.mark.parametrize(("spell", "count"), [("3 <= time < 3.1", 1), ("0.5 <= time % 4 < 0.6", 3)])
def test_a_narrow_band_of_age_during_a_brief_spell_is_found(spell, count):
    model = among(f"2 if 65 <= age < 65.1 and {spell} else 0", age="uniform(30, 90)")
    right = count * 2 / 60 * quad(lambda overlap: -math.expm1(-2 * overlap), 0, 0.1)[0]
    assert_covered(run(model, "ode"), right, slack=1e-7)


@pytest.mark.parametrize("test", ["abs(x - z) < 0.01", "(x - z) ** 2 < 1e-4"])
def test_a_threshold_that_is_crossed_and_recrossed_is_found(test):
    model = among(f"1 if {test} else 0", 1, x="normal(0, 1)", z="normal(0.5, 2)")
    share = np.diff(stats.norm(-0.5, math.sqrt(5)).cdf([-0.01, 0.01]))[0]
    with warnings.catch_warnings(action="ignore", category=ms.AccuracyWarning):
        assert_covered(run(model, "ode"), share * -math.expm1(-1), within=1e-3)


def test_the_error_covers_a_pulse_on_each_birthday():
    model = among("10 if age % 1 < 0.01 else 0", 2.5, age="uniform(50, 70)")
    partly = 2 * quad(lambda part: -math.expm1(-0.2 - 10 * part), 0, 0.01)[0]
    assert_covered(run(model, "ode"), partly - 0.49 * (math.expm1(-0.2) + math.expm1(-0.3)))


def test_a_draw_that_no_one_needs_does_not_stop_the_search():
    model = build(
        "a b c",
        onset=("a", "b", {"rate": "x"}),
        end=("b", "c", {"rate": "x * (duration > 99)"}),
        people={"attributes": {"x": "uniform(0, 1)"}, "duration": "choice([1, 2])"},
        outcomes={"moves": {"transitions": {"onset": 1}}},
    )
    assert_covered(run(model, "ode"), 1 / math.e)
