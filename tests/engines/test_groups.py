"""Representatives for attributes and files, and the errors that results state."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

import multistate as ms
from multistate.compiler.groups.moments import matching_moments
from tests.helpers import ENGINES, STORED, assert_covered, build, leaving

EXPECTATIONS = ["cohort", "ode"]
MOVES = {"moves": {"transitions": {"leave": 1}}}


def run(model, engine, **options):
    """In yearly steps, which are exact for one exit whose rate is straight within each."""
    step = {"step": 1} if engine in ("cohort", "leap", "micro") else {}
    return ms.run(model, engine=engine, seed=1, **step, **options)


def among(rate, until=10, **attributes):
    return leaving(rate=rate, until=until, people={"attributes": attributes}, outcomes=MOVES)


@pytest.mark.parametrize("engine", EXPECTATIONS)
@pytest.mark.parametrize("share", [2.5e-3, 1e-9])
def test_a_rare_label_keeps_its_weight(engine, share):
    model = among("carrier * age / 2000", 30, age="uniform(30, 50)", carrier=f"bernoulli({share})")
    right = share * quad(lambda age: -math.expm1(-(30 * age + 450) / 2000) / 20, 30, 50)[0]
    assert_covered(run(model, engine), right)


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_a_rare_band_of_a_continuous_attribute_keeps_its_weight(engine):
    model = among("0.1 if z > 4.2 else 0", z="normal(0, 1)")
    assert_covered(run(model, engine), stats.norm.sf(4.2) * -math.expm1(-1), slack=1e-8)


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_gamma_frailty_has_its_closed_form(engine):
    model = among("0.2 * z", z="gamma(shape=0.5, scale=2)")
    assert_covered(run(model, engine), 1 - (1 + 2 * 2) ** -0.5)


@pytest.mark.parametrize("engine", EXPECTATIONS)
@pytest.mark.parametrize(("until", "spike"), [(1, 47), (1, 63), (30, 40), (30, 108), (30, 66)])
def test_one_high_band_of_a_table_is_seen(engine, until, spike):
    rates = 1e-4 * 1.08 ** np.arange(111.0) + 0.5 * (np.arange(111) == spike)
    model = leaving(
        rate="life(age)",
        until=until,
        people={"attributes": {"age": "uniform(40, 80)"}},
        tables={
            "life": {"keys": ["age"], "rows": [list(row) for row in enumerate(rates.tolist())]}
        },
        outcomes=MOVES,
    )
    ages = 40 + (np.arange(400_000) + 0.5) / 10_000
    if engine == "cohort":
        hazard = sum(rates[(ages + step + 0.5).astype(int)] for step in range(until))
    else:
        ends = np.interp([ages, ages + until], np.arange(112), np.append(0, rates.cumsum()))
        hazard = ends[1] - ends[0]
    assert_covered(run(model, engine, times=[until]), -np.expm1(-hazard).mean(), slack=1e-8)


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_many_continuous_attributes_are_sampled_with_a_stated_error(engine):
    names = [f"z{index}" for index in range(6)]
    model = among(f"0.02 * ({' + '.join(names)})", **dict.fromkeys(names, "uniform(0, 1)"))
    result = run(model, engine, tolerance=1e-3)
    assert_covered(result, 1 - (-math.expm1(-0.2) / 0.2) ** 6, within=1e-3)


@pytest.mark.parametrize("engine", EXPECTATIONS)
@pytest.mark.parametrize("period", [2, 16, 5_000])
def test_a_pattern_in_a_file_fools_no_sample(engine, period, tmp_path):
    rows = np.arange(40_000)
    table = pd.DataFrame({"x": rows / len(rows), "high": (rows % period == 0).astype(int)})
    table.to_csv(tmp_path / "people.csv", index=False)
    model = leaving(
        rate="high * (0.1 + x) + 1e-4 * x",
        size=len(rows),
        people={"file": str(tmp_path / "people.csv")},
        outcomes=MOVES,
    )
    right = -np.expm1(-table.high * (0.1 + table.x) - 1e-4 * table.x).mean()
    assert_covered(run(model, engine), right)


@pytest.mark.parametrize("engine", ["leap", "gillespie"])
def test_counts_draw_a_rare_label_at_its_weight(engine):
    model = among("carrier * z", 1, z="uniform(0, 1)", carrier="bernoulli(1e-5)")
    result = run(model, engine, size=10**9)
    assert result.totals.item() == pytest.approx(1e4 / math.e, abs=4 * math.sqrt(1e4 / math.e))
    assert 0 < result.numerical_error.item() < 1e-4 * 1e-5 / math.e


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_few_groups_override_the_tolerance_and_state_their_error(engine):
    model, right = among("0.2 * z", z="gamma(shape=0.5, scale=2)"), 1 - 5**-0.5
    result = run(model, engine, groups=3)
    assert_covered(result, right, within=0.5)
    assert result.numerical_error.item() > 1e-4
    with pytest.warns(ms.AccuracyWarning, match="1e-05 was not met.*Raise groups"):
        run(model, engine, groups=3, tolerance=1e-5)


def test_a_tolerance_out_of_reach_warns_with_the_error_reached():
    names = [f"z{index}" for index in range(6)]
    model = among(f"0.3 * ({' + '.join(names)} > 3)", 1, **dict.fromkeys(names, "uniform(0, 1)"))
    with pytest.warns(ms.AccuracyWarning, match="the error may be"):
        result = run(model, "cohort", tolerance=1e-8)
    assert_covered(result, -math.expm1(-0.3) / 2, within=0.02)
    assert "was not met" in result.notes[-1]


@pytest.mark.parametrize("engine", [x for x in ENGINES if x != "ode"])
def test_the_error_is_zero_where_nothing_is_approximated(engine):
    result = run(among("0.1 * (1 + old)", old="bernoulli(0.3)"), engine, size=100)
    assert result.numerical_error.dims == ("strategy", "outcome")
    assert result.numerical_error.item() == 0


@pytest.mark.parametrize("engine", ["des", "gillespie"])
def test_quadrature_states_its_error(engine):
    amounts = {"cost": {"states": {"a": "1 / (1 + time ** 2)"}}}
    result = run(build("a", size=10, until=40, outcomes=amounts), engine)
    assert result.numerical_error.item() > 0
    assert_covered(result, math.atan(40), within=1e-6)


def test_the_error_is_stored_and_is_unknown_in_an_older_file(tmp_path):
    result = run(among("0.2 * z", z="uniform(0, 1)"), "cohort")
    result.save(tmp_path / "run.nc")
    assert ms.load_result(tmp_path / "run.nc").numerical_error.equals(result.numerical_error)
    for path in STORED.glob("result*.nc"):
        assert ms.load_result(path).numerical_error.isnull().all()


@pytest.mark.parametrize("engine", EXPECTATIONS)
@pytest.mark.parametrize(
    "people",
    [
        {"state": {"a": "p", "b": "1 - p"}, "attributes": {"x": 1}},
        {"attributes": {"x": "bernoulli(p)"}},
        {"attributes": {"y": "bernoulli(0.5)", "x": "bernoulli(p * (0.9 + 0.2 * y))"}},
        {"attributes": {"x": "uniform(0, 1) < p"}},
        {"attributes": {"x": "-log(1 - p * (1 - exp(-1)))"}},
    ],
)
def test_each_draw_of_a_psa_has_its_own_starting_people(engine, people):
    model = leaving(
        rate="x",
        cycle=1,
        people=people,
        parameters={"p": {"value": 0.5, "dist": "uniform(0.1, 0.9)"}},
        outcomes=MOVES,
    )
    with warnings.catch_warnings(action="error"):
        result = ms.psa(model, samples=40, engine=engine, seed=2)
    right = result.draws["p"].to_numpy() * -math.expm1(-1)
    assert result.outcomes.values.ravel() == pytest.approx(right, rel=1e-6)


def test_a_draw_with_invalid_starting_shares_is_named():
    model = leaving(
        rate=1,
        people={"state": {"a": "p", "b": "1 - p"}},
        parameters={"p": {"value": 0.5, "dist": "uniform(0, 1.02)"}},
    )
    with pytest.raises(ms.ModelError, match=r"(?s)share.*This is in draw \d+, which has p = 1\.0"):
        ms.psa(model, samples=400, engine="cohort", seed=2)


def from_file(table, rate, folder, **model):
    table.to_csv(folder / "people.csv", index=False)
    people = {"file": str(folder / "people.csv")}
    return leaving(rate=rate, size=len(table), people=people, outcomes=MOVES, **model)


def representatives(result):
    return int(re.search(r"by ([\d,]+) weighted", " ".join(result.notes))[1].replace(",", ""))


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_a_large_file_is_stood_for_by_rows_with_its_moments(engine, tmp_path):
    chance = np.random.default_rng(3)
    x, y = chance.lognormal(0, 0.5, 30_000), chance.normal(0, 1, 30_000)
    table = pd.DataFrame({"x": x, "y": y, "sex": chance.choice(["f", "m"], len(x))})
    rate = "0.2 * x * exp(0.3 * y) * (2 if sex == 'm' else 1) + (y > 2.5)"
    result = run(from_file(table, rate, tmp_path), engine)
    hazard = 0.2 * x * np.exp(0.3 * y) * (1 + (table.sex == "m")) + (y > 2.5)
    assert_covered(result, -np.expm1(-hazard).mean())
    assert representatives(result) < 600


@pytest.mark.parametrize("engine", EXPECTATIONS)
def test_a_files_rows_are_divided_where_each_strategy_divides_them(engine, tmp_path):
    x = np.random.default_rng(4).uniform(0, 1, 20_000)
    model = from_file(
        pd.DataFrame({"x": x}),
        "x * (x > limit)",
        tmp_path,
        parameters={"limit": 0.31},
        strategies={"wide": {}, "narrow": {"parameters": {"limit": 0.97}}},
    )
    right = [-np.expm1(-x * (x > limit)).mean() for limit in (0.31, 0.97)]
    assert run(model, engine).outcomes.values.ravel() == pytest.approx(right, rel=1e-4)


def test_a_probability_that_moves_with_time_makes_no_label_of_a_column(tmp_path):
    x = np.random.default_rng(6).uniform(0.5, 2, 5_000)
    pd.DataFrame({"x": x}).to_csv(tmp_path / "people.csv", index=False)
    model = leaving(
        prob="to_prob(0.02 * x * time, 1)",
        cycle=1,
        until=10,
        size=len(x),
        people={"file": str(tmp_path / "people.csv")},
        outcomes=MOVES,
    )
    result = run(model, "ode")
    assert_covered(result, -np.expm1(-x).mean())
    assert representatives(result) < 100


def test_a_column_whose_threshold_moves_with_time_keeps_each_value(tmp_path):
    chance = np.random.default_rng(5)
    age, x = chance.integers(20, 90, 50_000), chance.uniform(0, 1, 50_000)
    model = from_file(pd.DataFrame({"age": age, "x": x}), "x * (88.5 < age < 89)", tmp_path)
    assert_covered(run(model, "ode"), -np.expm1(-0.5 * x * (age == 88)).mean())


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1_000), st.integers(1, 3), st.integers(1, 5), st.integers(1, 900))
def test_chosen_rows_keep_every_moment(seed, columns, degree, count):
    chance = np.random.default_rng(seed)
    table, weights = chance.gamma(2, size=(count, columns)).round(2), chance.uniform(1, 9, count)
    chosen, kept = matching_moments(table, weights, degree)
    curve = (1 + table @ chance.uniform(0, 1, columns)) ** degree
    assert kept @ curve[chosen] == pytest.approx(weights @ curve, rel=1e-8)
    assert kept.min() > 0
    assert len(chosen) <= math.comb(columns + degree, degree)


@pytest.mark.parametrize(
    ("draw", "density", "low", "high"),
    [
        ("lognormal(meanlog=0, sdlog=0.3, low=0.6, high=1.7)", stats.lognorm(0.3), 0.6, 1.7),
        ("normal(0, 1, low=2)", stats.norm(), 2, 12),
        ("normal(1, 1, low=0.9, high=1.1)", stats.norm(1), 0.9, 1.1),
        ("gamma(shape=6, rate=6, high=1.2)", stats.gamma(6, scale=1 / 6), 0, 1.2),
    ],
)
def test_a_truncated_draw_needs_few_points(draw, density, low, high):
    result = run(among("0.1 * z", z=draw), "cohort")
    right = density.expect(lambda z: -math.expm1(-z), lb=low, ub=high, conditional=True)
    assert_covered(result, right)
    assert representatives(result) <= 9


def test_people_who_move_together_on_the_mesh_disturb_no_count():
    model = build(
        states="a b c d",
        population={"size": 1000, "state": {"a": 0.5, "c": 0.5}},
        transitions={
            "wait": {"from": "a", "to": "b", "after": "fixed(1.5)"},
            "leave": {"from": "c", "to": "d", "rate": "count('b') / size"},
        },
        outcomes=MOVES,
        run={"until": 4},
    )
    assert_covered(run(model, "ode", times=[4]), -0.5 * math.expm1(-1.25), within=1e-7)
