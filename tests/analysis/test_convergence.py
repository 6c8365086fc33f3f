"""Calibration finds the optimum on any scale, and claims no more than it has checked."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from multistate.analysis.calibration import optimisers
from multistate.analysis.calibration.search import search
from multistate.engines import cohort
from tests.helpers import leaving

METHODS = list(optimisers.METHODS)
GOMPERTZ = leaving(
    rate="a * exp(b * age)",
    people={"attributes": {"age": 30}},
    parameters={"a": 1e-4, "b": 0.07},
    until=60,
)
DEATHS = [
    {
        "state": "b",
        "time": t,
        "scale": "log",
        "value": -math.expm1(-2e-4 * math.exp(3) * math.expm1(t / 10)),
    }
    for t in (20, 40, 60)
]


def searched(residuals, start, low, high, method, *, as_loss=False):
    seen = []

    def answers(points):
        seen.extend(points)
        found = np.array([residuals(*point) for point in points])
        return (found**2).sum(axis=1) + 1 if as_loss else found

    problem = optimisers.Problem(
        answers, not as_loss, np.array(low), np.array(high), False, 4_000, 1
    )
    return search(problem, method, np.array(start, float), seen.__len__)


@pytest.mark.parametrize(
    ("method", "engine", "within"),
    [
        ("least-squares", "ode", 1e-3),
        ("nelder-mead", "cohort", 0.01),
        ("least-squares", "des", 0.2),
    ],
)
def test_a_parameter_far_smaller_than_its_bounds_is_found(method, engine, within):
    bounds, step = {"a": (0, 1), "b": (0, 0.2)}, 1 if engine == "cohort" else None
    found = ms.calibrate(
        GOMPERTZ, parameters=bounds, targets=DEATHS, engine=engine, method=method, step=step, seed=1
    )
    assert found.converged
    assert found.parameters == pytest.approx({"a": 2e-5, "b": 0.1}, rel=within)
    assert not any("bound" in note for note in found.notes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("engine", "within"), [("cohort", 1e-5), ("leap", 0.05)])
@pytest.mark.parametrize("start", [0, 0.05, 900])
def test_an_optimum_near_a_bound_is_found_from_anywhere(method, engine, within, start):
    model = leaving(rate="r", parameters={"r": start}, until=5)
    targets = [{"state": "b", "value": -math.expm1(-0.1)}]
    options = {"method": method, "engine": engine, "step": 5, "seed": 1}
    found = ms.calibrate(model, parameters={"r": (0, 1_000)}, targets=targets, **options)
    assert found.converged
    assert found.parameters["r"] == pytest.approx(0.02, rel=within)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from(METHODS),
    st.floats(-9, -1),
    st.floats(-9, 0),
    st.floats(0.02, 0.18),
    st.booleans(),
)
def test_a_curved_valley_is_followed_on_any_scale(method, power, first, slope, as_loss):
    ages = np.array([50, 70, 90])

    def residuals(a, b):
        return np.log(max(a, 1e-300) / 10**power) + (b - slope) * ages

    as_loss &= method != "least-squares"
    found = searched(residuals, [10**first, 0.07], [0, 0.0], [1, 0.2], method, as_loss=as_loss)
    assert found.is_checked
    assert found.values == pytest.approx([10**power, slope], rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_optima_at_0_on_a_bound_and_just_under_one(method):
    def residuals(x, y, z):
        return [x, y + 1, np.log(max(1 - z, 1e-300) / 1e-6)]

    found = searched(residuals, [0.5] * 3, [-1.0, 0, 0], [1.0, 1, 1], method)
    assert found.is_checked and not found.is_idle.any()
    assert found.values == pytest.approx([0, 0, 1 - 1e-6], abs=1e-4)
    assert 1 - found.values[2] == pytest.approx(1e-6, rel=1e-3)


@pytest.mark.parametrize("as_loss", [False, True])
def test_an_optimiser_that_stops_in_a_narrow_valley_is_not_believed(monkeypatch, as_loss):
    monkeypatch.setitem(optimisers.METHODS, "nelder-mead", lambda problem: np.zeros(2))

    def residuals(x, y):
        return [1e4 * (x - y), x + y - 4]

    found = searched(residuals, [1, 1], [0.0, 0], [9.0, 9], "nelder-mead", as_loss=as_loss)
    assert found.values == pytest.approx([2, 2], rel=1e-4)


def test_many_runs_give_one_accuracy_warning(monkeypatch):
    def prepare(plan, prepare=cohort.prepare):
        warnings.warn(f"The error is {plan.values.sum()}.", ms.AccuracyWarning, stacklevel=1)
        return prepare(plan)

    monkeypatch.setattr(cohort, "prepare", prepare)
    model, targets = leaving(rate="r", parameters={"r": 1}), [{"transition": "leave", "value": 0.3}]
    options = {"targets": targets, "engine": "cohort", "step": 0.5}
    for analyse in (
        lambda: ms.calibrate(model, parameters="r", **options),
        lambda: ms.align(model, **options),
        lambda: ms.compare(model, engines="leap", step=0.5, size=100, seed=1),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            notes = analyse().notes
        assert [x.category for x in caught] == [ms.AccuracyWarning]
        assert str(caught[0].message) in notes


@pytest.mark.parametrize(
    ("group", "words"),
    [
        ({"smoker": 0}, "smoker = 0, .* means everyone.* smoker_to with 1"),
        ({"stage": 2}, "band from 2 up. For"),
        ({"age": 0}, "means everyone"),
        ({"smoker": 1}, None),
        ({"smoker": 0, "smoker_to": 1}, None),
        ({"age": 60}, None),
    ],
)
def test_a_lone_number_that_is_read_as_a_band_is_warned_of(group, words):
    people = {"smoker": "bernoulli(0.3)", "stage": "choice([1, 2, 3])", "age": 60}
    model = leaving(rate="r", parameters={"r": 1}, people={"attributes": people})
    options = {"targets": [{"transition": "leave", "value": 0.3, **group}], "engine": "cohort"}
    for fit, more in ((ms.calibrate, {"parameters": "r"}), (ms.align, {})):
        with (
            pytest.warns(UserWarning, match=words)
            if words
            else warnings.catch_warnings(action="error")
        ):
            found = fit(model, step=0.5, **options, **more)
        assert any("read as a band" in note for note in found.notes) == bool(words)
