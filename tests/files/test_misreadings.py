"""Files whose wording or layout invites a wrong number."""

import pickle
from math import log1p

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import multistate as ms
from multistate.files.vocabulary import scale_in
from tests.files.test_reading import saved
from tests.files.test_tables import risk
from tests.helpers import leaving


def death_rates(tmp_path, text):
    model = leaving(rate=1, tables={"t": {"life_table": saved(tmp_path, text)}})
    return {tuple(row[:-1]): row[-1] for row in model._definition.tables["t"].inline()["rows"]}


@pytest.mark.parametrize(
    ("text", "years"),
    [
        ("Age,Annual probability of death\n55-59,0.007\n60-64,0.01\n65-69,0.015\n", 1),
        ("Probability of dying within one year\nAge,qx\n55,0.007\n60,0.01\n65,0.015\n", 1),
        ("Age,1qx\n55,0.007\n60,0.01\n65,0.015\n", 1),
        ("Age,5qx\n59,0.007\n60,0.01\n61,0.015\n", 5),
        ("Age,nqx\n55,0.007\n60,0.01\n65,0.015\n", 5),
        ("Age,Monthly probability of death\n59,0.007\n60,0.01\n61,0.015\n", 1 / 12),
    ],
)
def test_a_chance_of_dying_is_for_the_period_that_the_table_states(tmp_path, text, years):
    assert death_rates(tmp_path, text)[60,] == pytest.approx(-log1p(-0.01) / years)


@pytest.mark.parametrize(
    ("header", "note"), [("sex (1=female 2=male)", ""), ("sex", "\nNote: 1 = women, 2 = men\n")]
)
def test_a_legend_says_which_sex_a_code_is(tmp_path, header, note):
    text = f"age,{header},mx\n60,1,0.01\n61,1,0.011\n60,2,0.02\n61,2,0.021\n{note}"
    assert death_rates(tmp_path, text)[60, "male"] == 0.02


@pytest.mark.parametrize(
    ("text", "per"),
    [
        *[("rate per 100PY", 100), ("ratePer1000", 1_000), ("rate per 1,000¹", 1_000)],
        *[("per 1 million", 10**6), ("per 10⁵", 10**5), ("rate_100k", 10**5), ("per lakh", 10**5)],
        *[("per 100 thousand", 10**5), ("per ten thousand", 10**4), ("per 1000py", 1_000)],
        *[("the national rate is 350 per 100,000", None), ("per year, not per 1,000", None)],
        *[("per 10 years", None), ("per km", None), ("cost per patient", None)],
    ],
)
def test_the_wordings_of_a_scale(text, per):
    assert scale_in(text) == per


@pytest.mark.parametrize(
    "text",
    [
        'age,unit,prob\n0,"per 1,000",2\n65,"per 1,000",5\n',
        "age,UOM,prob\n0,Percent,0.2\n65,Percent,0.5\n",
        '"Incidence (per 100,000) and prob (%)"\nage,incidence,prob\n0,200,0.2\n65,800,0.5\n',
        "age,prob\n0,0.002\n65,0.005\n\nPercentages may not sum to 100 because of rounding.\n",
        "age,men,,age group,prob\n0,0.01,,0,0.005\n50,0.02,,70,0.04\n",
        'age,prob\n"[0,65)",0.002\n"[65,Inf)",0.005\n',
    ],
)
def test_a_table_is_read_by_its_own_unit_and_keys(tmp_path, text):
    assert risk(saved(tmp_path, text))[0] == pytest.approx(0.005)


def test_a_hundredth_that_is_no_change_of_scale_is_not_taken_for_one(tmp_path):
    path = saved(tmp_path, "age,prob (%)\n0,10\n65,20\n")
    assert risk(path, "0.01 * (1 + x(age))")[0] == pytest.approx(0.012)
    model = risk(path, "base * x(age)", sections={"parameters": {"base": 0.01}})[1]
    assert "per = 100" in ms.check(model)[0]


def test_thousands_and_months_are_remarked_on(tmp_path):
    assert "per = 0.001" in ms.check(risk(saved(tmp_path, "In thousands\nage,prob\n0,0.1\n"))[1])[0]
    model = risk(saved(tmp_path, "age,prob per 1000 person-months\n0,5\n"))[1]
    assert any("is per month" in note for note in ms.run(model, engine="cohort").notes)


def test_a_percent_sign_that_a_format_only_prints_counts_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["age", "prob"], [0, 1], [65, 2]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = '0.0"%"'
    book.save(tmp_path / "t.xlsx")
    assert risk(tmp_path / "t.xlsx")[0] == pytest.approx(0.02)


def counted(tmp_path, text):
    population = {"file": saved(tmp_path, text), "count": "n"}
    return ms.Model.from_dict({"states": ["a"], "population": population, "run": {"until": 1}})


def test_people_are_not_counted_twice(tmp_path):
    model = counted(tmp_path, "region,age,n\nTotal,0,400\nNorth,0,100\nSouth,0,300\n")
    assert ms.run(model, engine="cohort", step=1).occupancy.values[0, 0, 0, 0] == 400
    model = counted(tmp_path, "year,age,n\n2019,0,400\n2020,0,400\n")
    assert "where = { year = 2020 }" in ms.check(model)[0]


def test_codes_are_not_taken_for_ages_or_for_truth(tmp_path):
    def model(column, labels):
        table, path = pd.DataFrame({column: [1, 2, 2]}), str(tmp_path / "p.dta")
        pyreadstat.write_dta(table, path, variable_value_labels={column: labels})
        outcomes = {"x": {"initial": f"1 if {column} else 0"}}
        written = {"population": {"file": path}, "outcomes": outcomes, "run": {"until": 1}}
        return ms.Model.from_dict({"states": ["a"], **written})

    with pytest.raises(ms.ModelError, match="codes, and not ages"):
        model("age", {1: "40-49", 2: "50-59"})
    assert "2 for 'No'" in ms.check(model("smoker", {1: "Yes", 2: "No"}))[0]


def test_summaries_increments_and_warm_up_are_not_draws(tmp_path):
    text = (
        "run,cost_a,qaly_a,cost_b,qaly_b,inc_cost,inc_qaly\n1,100,1,1100,2,1000,1\n"
        "2,200,1,1200,2,1000,1\nMean,150,1,1150,2,1000,1\nSD,70,0,70,0,0,0\n"
    )
    with pytest.warns(UserWarning, match="'Mean', 'SD' are not draws"):
        assert ms.cea(saved(tmp_path, text)).table["cost"].to_dict() == {"a": 150, "b": 1150}
    model = leaving(rate="p", parameters={"p": 0.1})
    for text in (
        "run,p\nBase case,0.15\n1,0.1\n2,0.12\n2.5%,0.07\n",
        "# save_warmup = 1\nlp__,p\n-70,0.6\n-30,0.4\n# Adaptation terminated\n-7,0.1\n-7,0.12\n",
    ):
        with pytest.warns(UserWarning, match="left out"):
            result = ms.psa(model, draws=saved(tmp_path, text), engine="cohort")
        assert result.draws["p"].tolist() == [0.1, 0.12]


def test_costs_and_effects_are_paired_by_their_sample():
    cost = pd.DataFrame({"sample": [1, 2], "a": 0, "b": [100, 900]})
    effect = pd.DataFrame({"sample": [2, 1], "a": 0, "b": [10, 2]})
    assert ms.cea(cost=cost, effect=effect, wtp=100).evpi() == 0


def test_a_scale_of_targets_is_not_lost_or_misapplied(tmp_path):
    model = leaving(rate="p", parameters={"p": 0.05}, outcomes={"qaly": {"states": {"a": 1}}})
    options = {"parameters": {"p": (0, 5)}, "engine": "cohort"}
    path = saved(tmp_path, "Prevalence (%)\nstate,outcome,value\nb,,9.5\n,qaly,0.95\n")
    with pytest.raises(ms.ModelError, match="count or an outcome"):
        ms.calibrate(model, targets=path, **options)
    table = ms.read_table(saved(tmp_path, "Values per 1000\nstate,value\nb,0.5\n"))
    with pytest.warns(UserWarning, match="per 1,000"):
        ms.calibrate(model, targets=table, **options)


def test_a_column_of_events_is_a_status(tmp_path):
    text = "id,from,to,Tstart,Tstop,event\n1,a,b,0,4,1\n2,a,b,0,6,0\n3,a,b,0,10,0\n"
    assert ms.observed_rates(saved(tmp_path, text))["rate"].item() == pytest.approx(0.05)


def test_a_result_never_takes_the_records_of_a_later_job(tmp_path):
    model, options = leaving(rate=0.1, size=200), {"record": "events", "out": tmp_path, "seed": 1}
    first = ms.run(model, until=1, **options)
    events, kept = first.events, pickle.dumps(first)
    ms.run(model, until=20, overwrite=True, **options)
    assert pickle.loads(kept).events.equals(events)
    with pytest.raises(ms.ModelError, match="not this result's records"):
        _ = first.events
