from math import exp

import numpy as np
import pytest
from scipy import stats

import multistate as ms
from tests.helpers import ENGINES, build, leaving, spoil
from validation import published


def test_all_six_engines_agree_on_illness_death():
    found = ms.compare(ms.example("illness_death"), seed=1)
    assert found.agree is True
    assert list(found.engines.index) == ENGINES
    assert (found.engines["seconds"] > 0).all()
    assert 0.5 < found.table["distance"].std() < 1.5
    assert "bias of steps of 1 day" in found.verdict
    assert len(found.plot().axes) == 1


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rate_that_is_off_by_three_percent_is_found(engine, monkeypatch):
    spoil(monkeypatch, engine)
    found = ms.compare(ms.example("illness_death"), seed=1)
    blamed = {"cohort": {"micro", "leap"}, "ode": {"des", "gillespie"}}.get(engine, {engine})
    assert found.agree is False
    assert set(found.table["engine"][~found.table["agrees"]]) == blamed
    assert "DISAGREE" in found.verdict


def test_three_percent_is_found_in_an_epidemic_too(monkeypatch):
    assert ms.compare(ms.example("sir"), engines="gillespie", seed=1).agree
    spoil(monkeypatch, "gillespie")
    assert not ms.compare(ms.example("sir"), engines="gillespie", seed=1).agree


def test_the_gap_of_a_model_taken_off_its_cycle_is_stated():
    found = ms.compare(ms.example("sick_sicker"), size=20_000, replicates=1, seed=1)
    assert found.agree
    assert "different models" in found.verdict
    assert "from 107,988 to 139,8" in found.verdict
    steps = found.gap.xs("outcome", level="kind")["steps"]
    assert list(steps) == pytest.approx(published.SICK_SICKER)


def test_the_error_of_coarse_groups_is_allowed_for():
    model = leaving(rate="x ** 4", people={"attributes": {"x": "exponential(rate=2)"}})
    table = ms.compare(model, groups=2, size=4_000_000, replicates=1, step=1, seed=1).table
    rows = table[table["quantity"] == "a"].set_index("engine")
    assert table["agrees"].all()
    assert abs(rows["estimate"] - rows["expected"])["des"] > 10 * rows["se"]["des"]


def test_rare_events_raise_no_alarm():
    outcomes = {"cost": {"transitions": {"leave": 1e6}}, "time": {"states": {"a": 1}}}
    for seed, rate in enumerate([1e-9, 1e-5, 3e-5, 1e-4] * 3):
        model = leaving(rate=rate, outcomes=outcomes, size=3_000)
        assert ms.compare(model, replicates=32, step=0.5, seed=seed).agree


def test_an_outcome_without_noise_is_still_judged(monkeypatch):
    spoil(monkeypatch, "des", 1.0001)
    model = build(parameters={"price": 5}, outcomes={"cost": {"states": {"a": "price"}}}, size=64)
    assert not ms.compare(model, replicates=1, seed=1).agree


def test_engines_that_cannot_run_are_listed():
    found = ms.compare(ms.example("sir"), size=1_000, replicates=20, seed=1)
    assert "count()" in found.engines["refusal"]["des"]
    assert "des did not run" in found.verdict
    with pytest.raises(ms.ModelError, match="no two engines"):
        ms.compare(ms.example("sir"), engines=["des"])
    with pytest.raises(ms.ModelError, match="Did you mean 'gillespie'"):
        ms.compare(ms.example("sir"), engines=["gilespie"])


def test_the_end_of_the_run_may_be_off_the_grid():
    assert ms.compare(leaving(rate=1, until=1.3, size=500), step=0.5, replicates=40, seed=1).agree


@pytest.mark.parametrize(
    ("cycle", "until", "options"),
    [
        ("1 week", 10, {}),
        (3, 10, {}),
        (3, 2, {}),
        (3, 10, {"times": [5, 12]}),
        (1, 2, {"until": "100 days", "step": 0.25}),
        (1, 2.123456789012345, {"step": 2.123456789012345}),
    ],
)
def test_no_engine_is_dropped_for_the_times_that_were_chosen(cycle, until, options):
    outcomes = {"years": {"states": {"a": 1}}}
    model = leaving(rate=0.5, size=500, cycle=cycle, until=until, outcomes=outcomes)
    found = ms.compare(model, replicates=32, seed=1, **options)
    assert found.agree
    assert set(found.table["engine"]) == set(ENGINES)
    assert "Not compared" not in found.verdict
    assert len(found.gap.xs("outcome", level="kind")) == 1


def test_continuous_engines_are_compared_when_there_are_too_many_steps():
    found = ms.compare(leaving(rate=1e-6, size=500, until=2e6), replicates=32, seed=1)
    assert found.agree
    assert "Not compared: micro, leap, cohort, which did not run." in found.verdict


def test_engines_that_run_alone_do_not_pass():
    events = {"rise": {"every": 0.5, "set": {"x": "x + uniform(0.999, 1.001)"}}}
    model = leaving(rate="x", size=500, people={"attributes": {"x": 1}}, events=events)
    found = ms.compare(model, replicates=32, step=0.25, seed=1)
    assert not found.agree
    assert "micro, which is alone in its column; des, which is alone" in found.verdict
    left = found.gap.loc["base", "state", "a", 1]
    assert [left["steps"], left["continuous"]] == pytest.approx([exp(-1.5)] * 2, abs=0.015)


def test_outcomes_that_are_not_judged_are_named():
    model = leaving(rate=1e-5, size=100, outcomes={"cost": {"transitions": {"leave": 1}}})
    found = ms.compare(model, engines="des", replicates=32, seed=1)
    assert "Not compared: the outcomes of des." in found.verdict


def test_coverage_of_each_interval_matches_a_sum_over_the_binomial():
    size, truth = 30, 1 - exp(-0.1)
    model = leaving(rate=0.1, measures={"gone": {"count": "b", "among": ["a", "b"]}})
    table = ms.coverage(model, sizes=[size], times=[1], level=0.9, seed=1)
    assert list(table.columns) == ["size", "time", "interval", "coverage", "se"]
    chances = stats.binom.pmf(range(size + 1), size, truth)
    for interval, method in (("wilson", "wilson"), ("clopper_pearson", "exact")):
        ends = [stats.binomtest(k, size).proportion_ci(0.9, method) for k in range(size + 1)]
        exact = chances[[low <= truth <= high for low, high in ends]].sum()
        row = table.set_index("interval").loc[interval]
        assert row["coverage"] == pytest.approx(exact, abs=4 * row["se"])


def test_coverage_reports_runs_with_nobody_left():
    table = ms.coverage(ms.example("illness_death"), sizes=3, times=[55], seed=1)
    (empty,) = table.attrs["empty"]
    assert empty["runs"] == pytest.approx(10_000 * (1 - published.ALIVE[-1]) ** 3, abs=200)
    assert any("nobody left" in note for note in table.attrs["notes"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"level": 95}, "like 0.95"),
        ({"engine": "ode"}, "no noise"),
        ({"measure": "prev"}, "prevalence"),
    ],
)
def test_coverage_refuses_bad_options(options, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.coverage(ms.example("illness_death"), **options)


def test_the_prevalence_equation_in_both_forms():
    def incidence(age):
        return max(age - 30, 0) / 2_000

    def healthy(age):
        return exp(-10.7 + age / 10)

    equation = ms.PrevalenceEquation(
        incidence=incidence, mortality_healthy=healthy, mortality_ill=lambda age: exp(age / 10 - 10)
    )
    ages, fine = [30, *published.AGES], np.linspace(30, 85, 5_000)
    assert list(equation.solve(ages).iloc[1:]) == pytest.approx(published.PREVALENCE, rel=1e-6)
    known = equation.solve(fine).to_numpy()
    general = ms.PrevalenceEquation(
        incidence=incidence,
        mortality=lambda age: healthy(age) * (1 + np.interp(age, fine, known) * (exp(0.7) - 1)),
        rate_ratio=exp(0.7),
    )
    assert list(general.solve(ages).iloc[1:]) == pytest.approx(published.PREVALENCE, rel=1e-5)
    assert len(equation.plot(ages, trajectories=np.zeros((3, 10))).axes[0].lines) == 4
    with pytest.raises(ms.ModelError, match="or else mortality and rate_ratio"):
        ms.PrevalenceEquation(incidence=1, mortality=1, mortality_ill=1)
    with pytest.raises(ms.ModelError, match="-1 at age 30"):
        ms.PrevalenceEquation(incidence=-1, mortality=1, rate_ratio=1).solve(ages)
