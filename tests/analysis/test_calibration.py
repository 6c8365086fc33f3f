"""Calibration and alignment recover what made their targets."""

import math

import numpy as np
import pandas as pd
import pytest

import multistate as ms
from tests.helpers import build, leaving

PEOPLE = {"attributes": {"age": "choice([50, 60, 70])", "sex": "choice(['f', 'm'])"}}
TRUE = {"base": 0.03, "slope": 0.05, "male": 1.5}
BOUNDS = {"base": (0.001, 0.2), "slope": (0, 0.2), "male": (0.5, 3)}
MODEL = leaving(
    rate="base * exp(slope * (age - 60)) * (male if sex == 'm' else 1)",
    people=PEOPLE,
    parameters={"base": 0.1, "slope": 0.12, "male": 1, "idle": 1},
    until=5,
)


@pytest.fixture(scope="module")
def targets():
    by = ["sex", {"age": [50, 60, 70]}]
    rates = ms.run(MODEL, engine="des", size=2_000_000, seed=9, parameters=TRUE, by=by).rates()
    table = rates.reset_index()[["sex", "age", "transition", "rate"]]
    return table.rename(columns={"rate": "value"}).assign(scale="log")


@pytest.mark.parametrize(
    ("method", "engine"),
    [
        ("least-squares", "des"),
        ("nelder-mead", "micro"),
        ("least-squares", "ode"),
        ("global", "cohort"),
    ],
)
def test_known_parameters_are_recovered(targets, method, engine):
    found = ms.calibrate(
        MODEL, parameters=BOUNDS, targets=targets, method=method, engine=engine, seed=1, step=0.05
    )
    assert found.converged
    assert found.parameters == pytest.approx(TRUE, rel=0.05)
    assert found.fit["fitted"].to_numpy() == pytest.approx(targets["value"], rel=0.06)
    assert found.model.parameters == {**found.parameters, "idle": 1}


def test_a_fit_on_an_expectation_is_confirmed_on_people(targets):
    confirm = {"engine": "des", "size": 500_000}
    found = ms.calibrate(
        MODEL, parameters=BOUNDS, targets=targets, engine="ode", confirm=confirm, seed=1
    )
    assert 1e-5 < abs(found.fit["confirmed"] / found.fit["fitted"] - 1).max() < 0.04
    assert len(found.plot().axes[0].lines) == 6


def test_every_kind_of_target_has_its_closed_form():
    model = build(
        "a b c",
        size=1_000,
        until=2,
        parameters={"r": 0.5},
        one=("a", "b", {"rate": "r"}),
        two=("a", "c", {"rate": 0.3}),
        measures={"m": {"count": "b", "among": ["a", "b"]}},
        outcomes={"years": {"states": {"a": 1}}},
    )
    left = math.exp(-0.5), math.exp(-1)
    targets = [
        {"transition": "one", "value": 0.2},
        {"transition": "one + two", "among": "a", "value": 0.5, "weight": 3},
        {"transition": "one", "kind": "share", "among": ["one", "two"], "value": 0.4},
        {"transition": "one", "kind": "count", "since": 1, "value": 400 * (left[0] - left[1])},
        {"state": "a", "time": "12 months", "value": left[0]},
        {"state": "a", "kind": "count", "value": 1_000 * left[1], "scale": "log"},
        {"measure": "m", "value": 0.4 * (1 - left[1]) / (0.4 + 0.6 * left[1])},
        {"outcome": "years", "value": 2 * (1 - left[1])},
    ]
    found = ms.calibrate(model, parameters="r", targets=targets, engine="ode")
    assert found.parameters["r"] == pytest.approx(0.2, rel=1e-5)
    assert found.fit["fitted"].to_numpy() == pytest.approx(found.fit["value"], rel=1e-5)
    assert found.plot().axes


def test_weights_share_out_a_conflict():
    targets = [{"transition": "leave", "value": v, "weight": w} for v, w in ((0.1, 3), (0.5, 1))]
    model = leaving(rate="r", parameters={"r": 1})
    found = ms.calibrate(model, parameters="r", targets=targets, engine="ode", method="nelder-mead")
    assert found.parameters["r"] == pytest.approx(0.2, rel=1e-4)
    assert any("made the model invalid" in note for note in found.notes)


def test_an_objective_of_ones_own_sees_fixed_random_numbers():
    seen = {}

    def objective(result):
        share = result.occupancy.sel(state="a", time=1).item() / 100_000
        assert seen.setdefault(result.provenance["settings"]["parameters"]["r"], share) == share
        return (share - math.exp(-0.3)) ** 2

    model = leaving(rate="r", parameters={"r": {"value": 1, "range": [0, 2]}})
    found = ms.calibrate(model, parameters=["r"], objective=objective)
    assert found.parameters["r"] == pytest.approx(0.3, abs=0.01)
    assert len(seen) < found.evaluations


def test_a_fit_that_means_little_says_so(targets):
    options = {"targets": targets, "engine": "cohort", "step": 1}
    assert not ms.calibrate(MODEL, parameters=BOUNDS, evaluations=8, **options).converged
    found = ms.calibrate(MODEL, parameters={"base": (0.2, 1), "idle": None}, **options)
    assert not found.converged
    assert "base is at a bound." in found.notes
    assert any(note.startswith("idle has no effect") for note in found.notes)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"value": 1}, "exactly one of"),
        ({"transition": "leaf", "value": 1}, "Did you mean 'leave'"),
        ({"transition": "leave", "value": "high"}, "should be a number"),
        ({"transition": "leave", "value": 0, "scale": "log"}, "above 0"),
        ({"transition": "leave", "value": 1, "sex": "x"}, "Unknown sex"),
        ({"transition": "leave", "value": 1, "agee": 3}, "Did you mean 'age'"),
        ({"transition": "leave", "value": 1, "age": 90}, "nobody in this target"),
        ({"transition": "leave", "value": 1, "age": 50, "age_to": 50}, "must be above"),
        ({"state": "a", "kind": "rate", "value": 1}, "Unknown kind"),
    ],
)
def test_a_faulty_target_is_explained(row, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.calibrate(MODEL, parameters="base", targets=[row], size=100, seed=1)


def test_the_command_fits_and_writes(command, targets, tmp_path):
    targets.to_csv(tmp_path / "targets.csv", index=False)
    (tmp_path / "m.toml").write_text(
        'states = ["a", "b"]\nparameters.r = 1\nrun.until = 5\n'
        "population = { size = 10, attributes = { age = 'choice([50, 60, 70])', "
        "sex = \"choice(['f', 'm'])\" } }\n"
        'transitions.leave = { from = "a", to = "b", rate = "r" }'
    )
    code, _, _ = command("calibrate m.toml --targets targets.csv --fit r=0:2 --engine ode --out o")
    assert code == 0
    mean = np.exp(np.log(targets["value"]).mean())
    assert pd.read_csv(tmp_path / "o/parameters.csv")["value"][0] == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize("engine", ["des", "cohort"])
def test_alignment_meets_its_targets_and_keeps_relative_risks(engine):
    people = {"attributes": {"sex": "choice(['f', 'm'])", "smoker": "bernoulli(0.3)"}}
    model = leaving(rate="0.1 * (3 if smoker else 1)", people=people, until=3)
    targets = [
        {"transition": "leave", "sex": "f", "time": 1, "kind": "count", "value": 2_000},
        {"transition": "leave", "sex": "m", "time": 1, "kind": "count", "value": 20_000},
        {"transition": "leave", "since": 1, "time": 2, "value": 0.3},
    ]
    found = ms.align(model, targets=targets, engine=engine, seed=1)
    assert found.converged
    result = ms.run(found.model, engine=engine, seed=1, by=["sex", "smoker"])
    flows, years = result.grouped["flows"].squeeze(), result.grouped["person_years"].squeeze()
    assert flows.sel(time=1).sum("smoker").values == pytest.approx([2_000, 20_000], rel=3e-3)
    rates = (flows / years.sel(state="a")).sel(time=[1, 2, 3])
    assert (rates.sel(smoker=1) / rates.sel(smoker=0)).values == pytest.approx(3, rel=0.1)
    assert rates.sel(time=3, smoker=0).values == pytest.approx(0.1, rel=0.08)


def test_alignment_says_when_a_count_cannot_be_met():
    targets = [{"transition": "leave", "kind": "count", "value": 200}]
    assert not ms.align(leaving(rate=1, size=100), targets=targets, engine="cohort").converged
