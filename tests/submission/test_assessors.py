"""Intervals, comparisons, shortfall and the trace, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import multistate as ms
from tests.helpers import ROOT, leaving
from tests.submission.test_variants import priced

COUNT = 2_001
LEVELS = (np.arange(COUNT) + 0.5) / COUNT


def analysis(**strategies):
    rows = [
        pd.DataFrame({"sample": range(COUNT), "strategy": name, "cost": cost, "effect": effect})
        for name, (cost, effect) in strategies.items()
    ]
    return ms.cea(pd.concat(rows, ignore_index=True), wtp=100)


def test_uncertainty_is_the_spread_of_the_draws_and_not_the_error_of_their_mean():
    model = priced({"x": {"value": 50, "dist": "normal(50, 10)"}})
    result = ms.psa(model, engine="cohort", samples=20_000, seed=1)
    table = result.uncertainty(0.9)
    assert table.index.equals(result.summary().index)
    right = [50, 10, *stats.norm(50, 10).interval(0.9)]
    assert table.loc[("new", "cost")].tolist() == pytest.approx(right, abs=0.5)
    gains = ms.cea(result, wtp=80).uncertainty(0.9).loc["new"]
    assert gains.loc["incremental_nmb", "low"] == pytest.approx(80 - right[3], abs=0.5)
    assert gains.loc["icer", "high"] == pytest.approx(right[3], abs=0.5)
    with pytest.raises(ms.ModelError, match="come from psa"):
        ms.run(model).uncertainty()


def test_a_dominated_draw_is_not_ranked_with_the_best_ratios():
    effects = stats.norm(1, 0.6).ppf(LEVELS)  # One in twenty is a loss.
    icer = analysis(a=(0, 0), b=(60, effects)).uncertainty().loc[("b", "icer")]
    assert icer[["mean", "low", "high"]].tolist() == pytest.approx(
        [60, 60 / 2.176, np.inf], rel=0.002
    )


def test_each_strategy_against_one():
    found = analysis(
        a=(100, 2), b=(50, 3), c=(200, 1), d=(40, 1), e=(400 * LEVELS + 50, 4), f=(100, 2)
    )
    table = found.pairwise("a")
    words = ["dominant", "dominated", "cheaper_and_worse", "dearer_and_better", "same"]
    assert table["status"].tolist() == words
    assert table["icer"].tolist() == pytest.approx([np.nan, np.nan, 60, 75, np.nan], nan_ok=True)
    assert table.loc["e", ["incremental_nhb", "probability"]].tolist() == pytest.approx(
        [0.5, 0.625], abs=1e-3
    )
    benefits = found.net_benefit([100, 1_000])
    assert benefits.index[benefits["best"]].tolist() == [(100, "b"), (1_000, "e")]
    assert benefits.loc[(100, "b"), "nhb"] == pytest.approx(2.5)


def test_convergence_and_the_value_of_information_for_a_population():
    costs = np.random.default_rng(1).permutation(200 * LEVELS)
    found = analysis(a=(0, 0), b=(costs, 1))
    for count, row in found.convergence().loc["b"].iloc[[0, 50, -1]].iterrows():
        right = [100 - costs[:count].mean(), stats.sem(costs[:count])]
        assert row[["incremental_nmb", "se"]].tolist() == pytest.approx(right)
    right = 25 * 1_000 * (1 + 1 / 1.05 + 1 / 1.05**2)
    assert found.population_evpi(1_000, 3, discount=0.05) == pytest.approx(right, rel=1e-5)
    assert found.plot("convergence").axes[0].lines


def test_a_tornado_on_the_icer_names_an_end_that_dominates():
    model = priced({"x": {"value": 50, "range": [-10, 80]}, "idle": {"value": 1, "range": [0, 2]}})
    varied = ms.sensitivity(model, engine="cohort")
    row = varied.swings(measure="icer").iloc[0]
    assert row[["status_at_low", "icer_at_high", "icer"]].tolist() == ["dominant", 80, 50]
    assert np.isnan(row["icer_at_low"])
    assert [text.get_text() for text in varied.plot(measure="icer").axes[0].texts] == ["dominant"]


@pytest.mark.parametrize(("rate", "weight"), [(0.1, 1), (0.3, 1.2), (2, 1.7)])
def test_the_shortfall_and_its_weight(rate, weight):
    model = leaving(
        rate=rate,
        until=130,
        people={"attributes": {"age": 60, "frail": "bernoulli(0.5)"}},
        outcomes={
            "harm": {"initial": 0},
            "living": {"states": {"a": 0.5}, "discount": "exp(0.03) - 1"},
            "qaly": {"sum": ["harm", "living"]},
        },
        shortfall={"mortality": "0.02 + 0.03 * frail", "utility": 0.8},
    )
    general = np.mean([-0.8 * np.expm1(-130 * x) / x for x in (0.05, 0.08)])
    patients = 0.5 / (rate + 0.03)
    right = [general, patients, general - patients, 1 - patients / general, weight]
    assert ms.shortfall(model, engine="ode").loc["base"].tolist() == pytest.approx(right, rel=1e-5)
    with pytest.warns(UserWarning, match="patients alive"):
        ms.shortfall(model, engine="ode", until=1)


def test_a_tornado_passes_over_a_twin_of_the_best_strategy():
    written = priced({"x": {"value": 600, "range": [100, 900]}}).to_dict()
    written["strategies"]["twin"] = {}
    row = ms.sensitivity(ms.Model.from_dict(written), engine="cohort", wtp=500).swings().iloc[0]
    assert row[["benefit_at_low", "benefit_at_high"]].tolist() == [400, -400]


@pytest.mark.parametrize("engine", ["micro", "ode"])
def test_the_trace_has_each_cycles_amounts(engine):
    outcomes = {
        "cost": {"initial": 5, "states": {"a": 10}, "transitions": {"leave": 7}, "discount": 0.1}
    }
    table = ms.trace(leaving(prob=0.2, cycle=1, until=4, outcomes=outcomes), engine=engine).loc[
        "base"
    ]
    left = 0.8 ** np.arange(5)
    moved = -np.diff(left, prepend=1)
    lived = left * [0.5, 1, 1, 1, 0.5] if engine == "micro" else moved / -np.log(0.8)
    right = 10 * lived + 7 * moved + [5, 0, 0, 0, 0]
    assert table["state", "a"].values == pytest.approx(left)
    assert table["undiscounted", "cost"].values == pytest.approx(right)
    if engine == "micro":
        assert table["discounted", "cost"].values == pytest.approx(right / 1.1 ** np.arange(5))


@pytest.mark.parametrize(
    "name", ["partsa", "chemo_tree_markov", "migraine_tree", "dosing_sequence"]
)
def test_a_trace_adds_up_to_the_run(name):
    model = ms.load(ROOT / "examples" / f"{name}.toml")
    table = ms.trace(model)["discounted"].groupby("strategy", sort=False).sum()
    assert table.values == pytest.approx(ms.run(model).outcomes.values[:, 0], rel=1e-6)
