"""Scenarios, subgroups, linked draws and a file of parameters."""

import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from tests.helpers import ROOT, build, leaving

STRATEGIES = {"usual": {}, "new": {"parameters": {"on": 1}}}


def priced(parameters, **sections):
    """The new strategy costs x at once, and gains one QALY."""
    outcomes = {"cost": {"initial": "on * x"}, "qaly": {"initial": "on"}}
    parameters = {"on": 0, **parameters}
    return build(
        "a",
        size=10,
        cycle=1,
        parameters=parameters,
        outcomes=outcomes,
        strategies=STRATEGIES,
        **sections,
    )


def test_a_scenario_changes_values_the_run_a_curve_or_a_discount():
    scenarios = {
        "dear": {"parameters": {"price": 20}},
        "short": {"run": {"until": 2}},
        "fast": {"curves": {"os": "exponential(rate=0.5)"}},
        "plain": {"discount": {"cost": 0}},
    }
    outcomes = {"drug": {"states": {"a": "price"}, "discount": "exp(0.05) - 1"}}
    outcomes |= {"cost": {"sum": ["drug"]}, "qaly": {"states": {"a": 1}}}
    sections = {"curves": {"os": "exponential(rate=0.2)"}, "parameters": {"price": 10}}
    model = leaving(after="os", until=10, outcomes=outcomes, scenarios=scenarios, **sections)
    table = ms.scenarios(pickle.loads(pickle.dumps(model)), engine="ode", until=8)

    def cost(price=10, until=8, rate=0.25):
        return price * -np.expm1(-rate * until) / rate

    assert list(table.index.unique("scenario")) == ["base", *scenarios]
    assert list(table.columns) == list(ms.cea(ms.run(model, engine="ode")).table.columns)
    right = [cost(), cost(price=20), cost(until=2), cost(rate=0.55), cost(rate=0.2)]
    assert table["cost"].values == pytest.approx(right)


@pytest.mark.parametrize(
    ("value", "dist", "new", "sd"),
    [
        (100, "gamma(mean=100, se=20)", 150, 30),
        (100, "gamma(mean=x, se=20)", 150, 20),
        (100, "gamma(mean=100, se=0.2 * x)", 150, 45),
        (100, "normal(100, 20)", -50, 20),
        (0.7, "lognormal(mean=0.7, se=0.07)", 1.4, 0.14),
        (0.5, "beta(50, 50)", 0.95, 0.0095),
        (0.8, "1 - gamma(mean=0.2, se=0.05)", 0.95, 0.0125),
    ],
)
def test_a_scenario_moves_a_distribution_with_its_value(value, dist, new, sd):
    model = priced(
        {"x": {"value": value, "dist": dist}}, scenarios={"s": {"parameters": {"x": new}}}
    )
    table = ms.scenarios(model, engine="cohort", samples=20_000, seed=1).xs("new", level="strategy")
    assert table.loc["s", "cost"] == pytest.approx(new, abs=4 * sd / 20_000**0.5)
    assert table.loc["s", "cost_se"] * 20_000**0.5 == pytest.approx(sd, rel=0.04)
    base = ms.psa(model, engine="cohort", samples=20_000, seed=1).draws["x"].mean()
    assert table.loc["base", "cost"] == pytest.approx(base)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_distribution_from_the_ends_of_its_interval(family):
    model = priced({"x": {"value": 0.7, "dist": f"{family}(low95=0.55, high95=0.89)"}})
    ends = ms.psa(model, engine="cohort", samples=40_000, seed=1).uncertainty().loc["new", "cost"]
    assert [ends["low"], ends["high"]] == pytest.approx([0.55, 0.89], abs=0.005)


def test_a_dirichlet_with_no_remainder_still_centres_on_the_new_value():
    joint = {"j": {"parameters": ["x", "y"], "dirichlet": [20, 80]}}
    model = priced({"x": 0.2, "y": 0.8}, joint=joint, scenarios={"s": {"parameters": {"x": 0.5}}})
    cost = ms.scenarios(model, engine="cohort", samples=4_000, seed=1).loc["s", "new"]["cost"]
    assert cost == pytest.approx(0.5, abs=0.004)


def test_joint_and_given_draws_move_too():
    joint = {"j": {"parameters": ["x", "y"], "dirichlet": [20, 30, 50]}}
    model = priced({"x": 0.2, "y": 0.3}, joint=joint, scenarios={"s": {"parameters": {"x": 0.6}}})
    cost = ms.scenarios(model, engine="cohort", samples=4_000, seed=1).loc["s", "new"]
    assert [cost["cost"], cost["cost_se"] * 4_000**0.5] == pytest.approx([0.6, 0.0487], rel=0.05)

    model = priced({"x": 4}, scenarios={"s": {"parameters": {"x": 8}}})
    table = ms.scenarios(model, engine="cohort", draws=pd.DataFrame({"x": [3, 5, 3, 5]}))
    assert table.loc[("s", "new"), "cost"] == pytest.approx(8)
    assert any("in proportion" in note for note in table.attrs["notes"])


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0.01, 0.99), st.floats(1, 50), st.sampled_from([None, 50]))
def test_all_is_the_weighted_mean_of_the_subgroups(share, price, samples):
    subgroups = {"some": {"parameters": {"x": price}, "share": share}, "others": {"share": "rest"}}
    model = priced({"x": {"value": 10, "dist": "gamma(mean=10, se=2)"}}, subgroups=subgroups)
    table = ms.subgroups(model, engine="cohort", samples=samples, seed=1).xs(
        "new", level="strategy"
    )
    weights = [share, 1 - share]
    assert list(table.index) == ["some", "others", "all"]
    assert table.loc["all", ["icer", "cost_se"]].tolist() == pytest.approx(
        weights @ table[["icer", "cost_se"]].values[:2]
    )


def test_the_hip_model_gives_its_published_figures_in_one_command(command):

    code, out, _ = command(f"cea {ROOT / 'examples/hip.toml'} --psa 4000 --seed 1 --json")
    found = json.loads(out)
    assert (code, found["cea"][1]["icer"]) == (0, pytest.approx(2_198.486665, rel=1e-9))
    ends = [[x["low"], x["high"]] for x in found["uncertainty"] if x["outcome"] == "cost"]
    assert np.array(ends) == pytest.approx(np.array([[452, 614], [591, 653]]), rel=0.015)
    assert found["subgroups_psa"][-1]["icer"] == pytest.approx(4_030, rel=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("scenarios.s.parameters.y = 1", "Unknown parameter 'y'"),
        ("scenarios.base.parameters.x = 1", "block called 'base'"),
        ('scenarios.s.curves.k = "weibull(shape=1)"', "scale"),
        ("scenarios.s.discount.costs = 0", "Unknown outcome"),
        ('scenarios.s.run.until = "ten"', "time"),
        ("subgroups = { a.share = 0.3, b.share = 0.6 }", "add up to 0.9"),
        ("subgroups = { a.share = 1, b = {} }", "needs one too"),
        ('parameters.y = { value = 1, dist = "drawn(y) + normal(0, 1)" }', "in a loop"),
        ('formulas.f = "drawn(x)"', "belongs in a dist"),
        ('shortfall = { mortality = "duration", utility = 1 }', "do not have the disease"),
    ],
)
def test_a_mistake_gets_its_line(tmp_path, text, cause):
    head = (
        'states = ["a"]\nparameters.x = 1\ncurves.k = "exponential(rate=1)"\noutcomes.cost = {}\n'
    )
    (path := tmp_path / "model.toml").write_text(head + text)
    with pytest.raises(ms.ModelError, match=cause) as caught:
        ms.load(path)
    assert caught.value.line == 5


def test_a_dist_reads_another_parameters_draw_however_that_is_given():
    parameters = {
        "x": {"value": 0.4, "dist": "drawn(u) * uniform(0.499, 0.501)"},
        "u": {"value": 0.8, "dist": "beta(8, 2)"},
    }
    model, options = priced(parameters), {"engine": "cohort", "samples": 50, "seed": 1}
    draws = ms.psa(model, **options).draws
    assert draws["x"].values == pytest.approx(draws["u"] / 2, rel=0.003)
    assert ms.check(model) == []
    assert ms.psa(model, parameters={"u": 0.2}, **options).draws["x"].values == pytest.approx(
        0.1, rel=0.003
    )
    given = ms.psa(model, draws=draws[["u"]] / 4, **options).draws
    assert given["x"].values == pytest.approx(draws["x"] / 4)


ROWS = [
    ["name", "value", "dist", "low", "high", "label", "source"],
    ["Costs", None, None, None, None, None, None],
    ["total", 1200, "gamma(mean=1200, se=100)", 900, 1500, "Total in £", "Hämäläinen 2020"],
    ["source_share", 0.035, None, None, None, None, None],
    ["notes_sent", 3, None, None, None, "The last", None],
]


def with_file(tmp_path, rows, name):
    if name.endswith("xlsx"):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / name)
    else:
        lines = (";".join("" if x is None else str(x) for x in row) for row in rows)
        (tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
    (path := tmp_path / "model.toml").write_text(
        f'states = ["a"]\nparameters_file = "{name}"\nparameters.own = 1'
    )
    return ms.load(path)


@pytest.mark.parametrize("name", ["inputs.xlsx", "inputs.csv"])
def test_parameters_come_from_a_file(tmp_path, name):
    model = with_file(tmp_path, ROWS, name)
    (tmp_path / name).unlink()
    assert pickle.loads(pickle.dumps(model)).parameters == {
        "own": 1,
        "total": 1200,
        "source_share": 0.035,
        "notes_sent": 3,
    }
    about = {"dist": ROWS[2][2], "label": "Total in £", "source": "Hämäläinen 2020"}
    assert model.to_dict()["parameters"]["total"] == {"value": 1200, "range": [900, 1500], **about}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["total", 1], "an earlier row"),
        (["own", 1], "parameters. too"),
        (["x", None, "beta(1, 1)"], "no value"),
        (["x", 1, "betta(1, 1)"], "Did you mean 'beta'"),
        (["x", 1, None, 2], "both a low and a high"),
        (["x y", 1], "cannot be used"),
    ],
)
def test_a_faulty_parameter_gets_its_row(tmp_path, row, cause):
    with pytest.raises(ms.ModelError, match=cause) as caught:
        with_file(tmp_path, [*ROWS, [*row, *[None] * (7 - len(row))]], "inputs.csv")
    assert (caught.value.file, caught.value.line) == (str(tmp_path / "inputs.csv"), 6)
