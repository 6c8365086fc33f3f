"""Surveys: their design, their faults, and follow-up."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multistate as ms
from tests.helpers import build

MODEL = build(
    "well ill dead",
    size=60_000,
    until=5,
    people={"attributes": {"x": "normal(100, 10)", "sex": "choice(['f', 'm'], [9, 1])", "age": 50}},
    formulas={"high": "x > 110"},
    fall=("well", "ill", {"rate": 0.1}),
    die=(["well", "ill"], "dead", {"rate": 0.05}),
)


@pytest.fixture(scope="module")
def start():
    return ms.Simulation(MODEL, seed=1)


def test_weights_undo_a_stratified_design(start):
    data = ms.survey.sample(start, {"f": 500, "m": 1_500}, strata="sex", seed=1).data
    assert data["sex"].value_counts().to_dict() == {"f": 500, "m": 1_500}
    people = start.people["sex"].value_counts().to_dict()
    assert data.groupby("sex")["sample_weight"].sum().to_dict() == pytest.approx(people)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=40), st.integers(0, 40), st.integers(0, 9))
def test_a_total_is_shared_among_strata_in_proportion(values, extra, seed):
    size, table = min(len(set(values)) + extra, len(values)), pd.DataFrame({"k": values})
    data = ms.survey.sample(table, size, strata="k", seed=seed).data
    assert len(data) == data["person"].nunique() == size
    assert data["sample_weight"].sum() == pytest.approx(len(values))
    assert (data["k"].to_numpy() == table["k"][data["person"]].to_numpy()).all()


def test_everyone_is_as_likely_to_be_invited():
    table = pd.DataFrame({"x": range(20)})
    invited = [ms.survey.sample(table, 5, seed=seed).data["person"] for seed in range(200)]
    assert abs(np.bincount(np.concatenate(invited)) - 50).max() < 4 * math.sqrt(37.5)


def test_a_simulation_and_its_table_give_one_sample_and_stay_as_they_were(start):
    options = {"strata": ["sex", {"x": [90, 110]}], "error": {"x": "x + normal(0, 1)"}, "seed": 2}
    surveyed = start.fork()
    first, second = (ms.survey.sample(x, 300, **options) for x in (surveyed, start.people))
    assert first.data.equals(second.data)
    assert surveyed.run(1).people.equals(start.fork().run(1).people)


def test_faults_reach_the_data_and_spare_the_truth(start):
    survey = ms.survey.sample(
        start,
        40_000,
        eligible="sex == 'f'",
        refusal="0.6 if high else 0.2",
        columns=["x", "sex", "age", "high"],
        error={"x": "x + normal(2, 3)", "sex": "'m' if bernoulli(0.05) else sex"},
        missing={"age": 0.1, "x": "0.5 * (x < 100)", "high": "0.3 * (sex == 'm')"},
        seed=1,
    )
    truth, data = survey.truth.set_index("person"), survey.data.set_index("person")
    assert truth["x"].equals(start.people["x"][truth.index].rename_axis("person"))
    assert ((truth["participation"] == "ineligible") == (truth["sex"] == "m")).all()
    women = truth.query("sex == 'f'")
    refused = (women["participation"] == "refused").groupby(women["x"] > 110).mean()
    assert refused.tolist() == pytest.approx([0.2, 0.6], abs=0.02)
    true = truth["x"][data.index]
    assert data["x"].isna().groupby(true < 100).mean().tolist() == pytest.approx([0, 0.5], abs=0.02)
    assert [(data["x"] - true).mean(), (data["x"] - true).std()] == pytest.approx([2, 3], abs=0.08)
    shares = [data["age"].isna().mean(), (data["sex"] == "m").mean(), data["high"].isna().mean()]
    assert shares == pytest.approx([0.1, 0.05, 0], abs=0.007)


def test_follow_up_gives_the_hazard_despite_death_and_dropout(start):
    simulation = start.fork().run(1)
    survey = ms.survey.sample(simulation, among="state == 'well'", dropout=0.2, seed=1)
    followed = survey.follow_up(simulation.run(5), "fall")
    for table in (followed.data, followed.truth):
        assert table["event"].sum() / table["follow_up"].sum() == pytest.approx(0.1, rel=0.03)
    gone = -math.expm1(-0.35 * 4)
    wanted = {
        "event": gone * 2 / 7,
        "competing": gone / 7,
        "dropout": gone * 4 / 7,
        "end": 1 - gone,
    }
    shares = followed.data["exit"].value_counts(normalize=True).to_dict()
    assert shares == pytest.approx(wanted | {"removed": 0}, abs=0.008)
    again = survey.revisit(simulation).data
    assert set(again["person"]) == set(followed.data.query("exit == 'end'")["person"])
    assert (again["age"] == 55).all()


def test_a_survey_says_when_it_invites_the_dead(start):
    assert "'dead'" in ms.survey.sample(start.fork().run(1), 500, seed=1).notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"size": 10**6}, "cannot be invited"),
        ({"size": {"f": 5}, "strata": "sex"}, "stratum 'm' needs a size"),
        ({"refusal": "x"}, "from 0 to 1"),
        ({"refusal": "expit(xx)"}, "Did you mean"),
        ({"missing": {"y": 0.1}}, "Unknown column"),
        ({"among": "x < 0"}, "nobody to sample"),
        ({"eligible": "log(-x)"}, "no finite value for person"),
        ({"dropout": -1}, "cannot be negative"),
    ],
)
def test_a_faulty_design_is_explained(start, options, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.survey.sample(start, **{"size": 50, "seed": 1, **options})
