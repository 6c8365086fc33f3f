from math import exp

import numpy as np
import pandas as pd
import pytest

import multistate as ms
from multistate.compiler.program import Program
from tests.helpers import ENGINES, build, leaving


def uncertain(dist, **keys):
    outcomes = {"gone": {"transitions": {"leave": 1}}}
    return leaving(parameters={"x": {"value": 0.5, "dist": dist}}, outcomes=outcomes, **keys)


def drawn(model, samples=20_000):
    return ms.psa(model, samples=samples, engine="cohort", step=1, seed=1).draws


@pytest.mark.parametrize("engine", ENGINES)
def test_each_draw_runs_with_its_own_values(engine):
    result = ms.psa(
        uncertain("uniform(0, 2)", rate="x"), samples=20, engine=engine, step=0.5, seed=1
    )
    expected = 1 - np.exp(-result.draws["x"].to_numpy())
    assert result.outcomes.values.ravel() == pytest.approx(expected, abs=0.007)
    assert result.summary()["se"].item() == pytest.approx(expected.std(ddof=1) / 20**0.5, rel=0.02)


@pytest.mark.parametrize("family", ["beta", "gamma", "lognormal", "normal"])
def test_distributions_by_mean_and_standard_error(family):
    values = drawn(uncertain(f"{family}(mean=x, se=0.3 * x)", rate=1))["x"]
    assert (values.mean(), values.std()) == pytest.approx((0.5, 0.15), abs=0.004)


def test_joint_distributions():
    covariance = [[4.0, -0.003], [-0.003, 1e-5]]
    model = build(
        parameters={"p": 0.2, "q": 0.3, "a": 10, "b": 0},
        joint={
            "row": {"parameters": ["p", "q"], "dirichlet": [2, 3, 5]},
            "fit": {"parameters": ["a", "b"], "covariance": covariance},
        },
    )
    values = drawn(model)
    assert list(values.mean()) == pytest.approx([0.2, 0.3, 10, 0], rel=0.02, abs=1e-4)
    assert np.cov(values["p"], values["q"]) * 11 == pytest.approx(
        np.array([[0.16, -0.06], [-0.06, 0.21]]), rel=0.06
    )
    assert np.cov(values["a"], values["b"]) == pytest.approx(np.array(covariance), rel=0.06)
    assert drawn(model, 5).equals(values[:5])


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"parameters": {"x": {"value": 1, "dist": "beta(mean=0.5, se=0.6)"}}}, "mean and se"),
        ({"parameters": {"x": {"value": 1, "dist": "3"}}}, "draws nothing"),
        ({"parameters": {"x": {"value": 1, "range": [2, 1]}}}, "reversed"),
        (
            {"joint": {"j": {"parameters": ["x", "y"], "covariance": [[1, 2], [2, 1]]}}},
            "not a covariance",
        ),
        ({"joint": {"j": {"parameters": ["x", "y"], "dirichlet": [1]}}}, "Give 2 counts"),
        ({"joint": {"j": {"parameters": ["x", "x"], "dirichlet": [1, 1]}}}, "two distributions"),
    ],
)
def test_faulty_distributions_are_refused_on_loading(sections, words):
    with pytest.raises(ms.ModelError, match=words):
        build(**{"parameters": {"x": 1, "y": 1}, **sections})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rate", ["x", "x if time > 0.4 else 1"])
def test_an_invalid_draw_is_reported_with_its_values(engine, rate):
    table = pd.DataFrame({"x": [1, 2, -0.25, 3, -1]})
    with pytest.raises(ms.ModelError, match=r"draw 2, which has x = -0\.25"):
        ms.psa(uncertain("uniform(0, 1)", rate=rate), draws=table, engine=engine, step=0.5, seed=1)


def test_draws_from_a_file_never_recompile_and_are_stored(tmp_path, monkeypatch):
    model = uncertain("uniform(0, 1)", rate="x")
    ms.run(model, engine="ode")
    monkeypatch.delattr(Program, "compile")
    (tmp_path / "draws.csv").write_text("sample,x\n1,1\n2,2\n")
    ms.psa(model, draws=tmp_path / "draws.csv", engine="ode").save(tmp_path / "psa.nc")
    stored = ms.load_result(tmp_path / "psa.nc")
    assert list(stored.draws["x"]) == [1, 2]
    assert stored.outcomes.values.ravel() == pytest.approx([1 - exp(-1), 1 - exp(-2)])


@pytest.mark.parametrize("engine", ["des", "gillespie"])
def test_noise_that_swamps_uncertainty_gives_a_warning(engine):
    with pytest.warns(UserWarning, match="Simulation noise"):
        ms.psa(
            uncertain("uniform(0.4, 0.6)", rate="x", size=100), samples=50, engine=engine, seed=1
        )


def priced(**keys):
    """Treatment halves a death rate of 1, for a year."""
    return leaving(
        rate="risk * (0.5 if treated else 1)",
        parameters={
            "treated": 0,
            "risk": {"value": 1, "range": [0.5, 2]},
            "price": {"value": 100, "range": [0, 400]},
        },
        outcomes={"cost": {"initial": "price * treated"}, "qaly": {"states": {"a": 1}}},
        strategies={"usual": {}, "treat": {"parameters": {"treated": 1}}},
        **keys,
    )


def gain(risk):
    return 2 * (1 - exp(-risk / 2)) / risk - (1 - exp(-risk)) / risk


@pytest.mark.parametrize(("engine", "within"), [("ode", 1e-6), ("des", 0.02)])
def test_sensitivity_matches_closed_forms(engine, within):
    varied = ms.sensitivity(priced(), engine=engine, wtp=1_000, seed=1)
    assert varied.threshold("price") == pytest.approx(1_000 * gain(1), rel=within)
    swings = varied.swings()
    assert list(swings.index) == ["price", "risk"]
    assert swings["benefit_at_low"]["price"] - swings["benefit_at_high"]["price"] == pytest.approx(
        400
    )
    assert swings["benefit_at_high"]["risk"] + 100 == pytest.approx(1_000 * gain(2), rel=within)
    grid = varied.two_way("price", "risk", points=4)
    for (price, risk), row in grid[grid["strategy"] == "treat"].iterrows():
        assert row["best"] == (1_000 * gain(risk) > price)
    with pytest.raises(ms.ModelError, match="always the best for price from 0 to 50"):
        varied.threshold("price", between=(0, 50))


def threshold_of(own, *benefits, **options):
    """Each strategy's net benefit is an expression of x, beside one whose own is 0."""
    model = leaving(
        rate=0,
        size=2,
        parameters={"x": {"value": own, "range": [0, 1_000]}, "c": 0},
        outcomes={"cost": {"initial": "-c"}, "qaly": {"initial": 0}},
        strategies={f"s{i}": {"parameters": {"c": x}} for i, x in enumerate([0, *benefits])},
    )
    return ms.sensitivity(model, engine="cohort", step=1).threshold("x", **options)


@pytest.mark.parametrize(
    ("own", "benefits", "strategy", "expected"),
    [
        (105, ["1100 - 10 * x", "2050 - 20 * x"], None, 110),
        (100, ["1100 - 10 * x", "2050 - 20 * x"], None, 95),
        (900, ["110 - x", "219.999 - 2 * x"], "s1", 110),
        (900, ["1 - (x - 333) ** 2"], "s1", 334),
        (5, ["(x - 410) * (x - 412) * (x - 415)"], None, 410),
        (413, ["(x - 410) * (x - 412) * (x - 415)"], None, 412),
        (500, ["(x - 440) * (559 - x)"], None, 559),
        (100, ["300 - x", "300 - x"], None, 300),
        (100, ["1 if x < 123 else -1"], None, 123),
        (2_000, ["(x - 100) * (x - 700)"], None, 700),
    ],
)
def test_the_nearest_threshold_is_found_however_narrow(own, benefits, strategy, expected):
    assert threshold_of(own, *benefits, strategy=strategy) == pytest.approx(expected, abs=1e-5)


def test_a_strategy_that_only_comes_near_is_never_the_best():
    with pytest.raises(ms.ModelError, match="never the best"):
        threshold_of(900, "-0.01 - (x - 333) ** 2", strategy="s1")


def test_sensitivity_starts_from_the_callers_values():
    varied = ms.sensitivity(priced(), engine="ode", wtp=1_000, parameters={"risk": 2, "price": 7})
    assert varied.threshold("price") == pytest.approx(1_000 * gain(2), rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_breakdown_matches_closed_forms(engine):
    outcomes = {
        "cost": {"discount": 0.1, "initial": 5, "states": {"a": 10}, "transitions": {"leave": 20}}
    }
    found = ms.breakdown(leaving(rate=0.5, until=3, outcomes=outcomes), engine=engine, seed=1)
    lived, decay = 2 * (1 - np.exp(-0.5 * np.arange(4))), 0.5 + np.log(1.1)
    plain = found.parts["undiscounted"].to_numpy()
    assert plain == pytest.approx([5, 10 * lived[3], 10 * lived[3], lived[3]], rel=0.008)
    worth = (1 - exp(-3 * decay)) / decay
    assert list(found.totals["discounted"]) == pytest.approx([5 + 20 * worth, worth], rel=0.008)
    assert found.budget["cost"].to_numpy() / 1e5 == pytest.approx(
        20 * np.diff(lived) + [5, 0, 0], rel=0.025
    )
    assert found.budget["cost"].sum() / 1e5 == pytest.approx(plain[:3].sum())


@pytest.mark.parametrize("counting", ["start", "end", "trapezoid", "simpson"])
def test_each_years_budget_is_what_a_run_of_that_length_adds(counting):
    options = {"engine": "cohort", "counting": counting, "step": "6 months"}
    written = ms.example("sick_sicker").to_dict()
    written["outcomes"]["cost"]["discount"] = 0
    model = ms.Model.from_dict(written)
    budget = ms.breakdown(model, years=2, **options).budget
    totals = np.array([ms.run(model, until=year, **options).totals[:, 0, 0] for year in (1, 2)])
    assert budget["cost"].unstack(0).cumsum().to_numpy() == pytest.approx(totals)
    assert budget["impact"]["treatment", 1] == pytest.approx(totals[0, 1] - totals[0, 0])
