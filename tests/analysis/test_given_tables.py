"""Draws, targets, PSAs and histories as other tools save them."""

import math

import numpy as np
import pandas as pd
import pytest

import multistate as ms
from tests.files.test_reading import saved
from tests.helpers import leaving

MODEL = leaving(
    rate="onset",
    size=1,
    parameters={"onset": 0.05, "price": 1000},
    outcomes={"cost": {"initial": "price"}},
)
CMDSTAN = """# model = made_up
#   num_samples = 2, thin = 1
lp__,accept_stat__,onset,price,sigma
# Adaptation terminated
# 0.5, 0.3
-3,0.9,0.051,1250.5,2
-4,0.8,0.043,980.25,3
#
#  Elapsed Time: 0.1 seconds (Warm-up)
"""


@pytest.mark.parametrize(
    "text",
    [
        '"","onset","price"\n"1",0.051,1250.5\n"2",0.043,980.25\n',
        '"onset" "price"\n"1" 0.051 1250.5\n"2" 0.043 980.25\n',
        "onset\tprice\n1\t0.051\t1250.5\n2\t0.043\t980.25\n",
        '"X";"onset";"price"\n1;0,051;1250,5\n2;0,043;980,25\n',
        "Iteration,Onset,Price\n1,0.051,1250.5\n2,0.043,980.25\n",
        ".chain,.iteration,.draw,onset,price,lp__\n1,1,1,0.051,1250.5,-3\n1,2,2,0.043,980.25,-4\n",
        CMDSTAN,
        'onset,price\n5.1%,"£1,250.50"\n4.3%,£980.25\n',
        "onset (%);price\n5,1;1.250,50 €\n4,3;980,25 €\n",
        "onset (%),price\n0.051,1250.5\n0.043,980.25\n",
    ],
)
def test_draws_are_the_same_from_any_tool(tmp_path, text):
    result = ms.psa(MODEL, draws=saved(tmp_path, text), engine="cohort", step=1)
    assert result.draws.to_numpy().ravel() == pytest.approx([0.051, 1250.5, 0.043, 980.25])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("onset,prize\n1,2\n3,4\n", "Did you mean 'price'"),
        ("lp__,onset,prize\n0,1,2\n0,3,4\n", "Did you mean 'price'"),
        ("onset,price\n1,0,5\n2,0,7\n", "3 cells"),
    ],
)
def test_a_slip_among_draws_is_still_refused(tmp_path, text, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.psa(MODEL, draws=saved(tmp_path, text))


def test_a_zero_in_a_dirichlet_stays_zero():
    joint = {"row": {"parameters": ["p", "q", "r"], "dirichlet": [3, 0, 1]}}
    model = leaving(rate="p + q + r", parameters={"p": 0.75, "q": 0, "r": 0.25}, joint=joint)
    draws = ms.psa(model, samples=2_000, seed=1, engine="cohort", step=1).draws
    assert (draws["q"] == 0).all()
    assert draws.sum(axis=1).to_numpy() == pytest.approx(1)
    assert draws["p"].mean() == pytest.approx(0.75, abs=4 * math.sqrt(3 / 80 / 2_000))


def fitted(path, rate="r", **parameters):
    people = {"attributes": {"age": "choice([52, 57, 62, 75])"}}
    model = leaving(rate=rate, parameters=parameters or {"r": 0.1}, people=people)
    bounds = dict.fromkeys(model.parameters, (0, 1))
    return ms.calibrate(model, parameters=bounds, targets=path, engine="cohort", step=1).parameters


@pytest.mark.parametrize(
    "text",
    [
        "state,time,value\nb,1,11%\n",
        "state,time,value (%)\nb,1,11\n",
        "state,time,value per 1000\nb,1,110\n",
        "state,time,value\nb,1,11\n\nNote: in percent\n",
        "state,time,value,se\nb,1,0.10,0.01\nb,1,0.15,0.02\n",
        "state,time,value (%),se\nb,1,10,1\nb,1,15,2\n",
    ],
)
def test_targets_take_units_and_standard_errors(tmp_path, text):
    assert fitted(saved(tmp_path, text))["r"] == pytest.approx(-math.log(0.89), rel=1e-4)


@pytest.mark.parametrize(
    "bands", [("50-54", "60-69", "70+"), ("50 to 55", "60 to 70", "70 and over")]
)
def test_targets_take_bands_of_age(tmp_path, bands):
    rows = "".join(f"b,{x},1,{y}\n" for x, y in zip(bands, (0.1, 0.2, 0.4), strict=True))
    rate = "p if age < 55 else 0.9 if age < 60 else q if age < 70 else r"
    found = fitted(saved(tmp_path, f"state,age,time,value\n{rows}"), rate, p=0.5, q=0.5, r=0.5)
    assert [*found.values()] == pytest.approx(-np.log([0.9, 0.8, 0.6]), rel=1e-4)


def test_a_wide_psa_is_the_same_as_a_long_one(tmp_path):
    chance, names = np.random.default_rng(1), ["usual", "new"]
    inputs = pd.DataFrame({"p": chance.normal(size=200)})
    costs = pd.DataFrame(chance.normal([1000, 4000], 100, (200, 2)), columns=names)
    effects = pd.DataFrame(np.outer(0.1 * inputs["p"] + 0.07, [0, 1]) + 5, columns=names)
    benefit = 50_000 * effects - costs
    for table, name in ((inputs, "p.csv"), (costs, "c.csv"), (effects[names[::-1]], "e.csv")):
        table.to_csv(tmp_path / name)
    together = pd.concat([inputs, costs.add_prefix("Cost."), effects.add_suffix(" QALYs")], axis=1)
    together.to_excel(tmp_path / "all.xlsx")
    analyses = [
        ms.cea(inputs, cost=costs, effect=effects),
        ms.cea(tmp_path / "p.csv", cost=str(tmp_path / "c.csv"), effect=tmp_path / "e.csv"),
        ms.cea(together),
        ms.cea(tmp_path / "all.xlsx"),
    ]
    for found in (*analyses, ms.cea(cost=costs.to_numpy(), effect=effects.to_numpy())):
        assert found.table["nmb"].tolist() == pytest.approx(benefit.mean().tolist())
        assert found.evpi() == pytest.approx(benefit.max(axis=1).mean() - benefit.mean().max())
    assert all(x.evppi("p") == pytest.approx(x.evpi(), rel=0.02) for x in analyses)
    with pytest.raises(ms.ModelError, match="199"):
        ms.cea(cost=costs, effect=effects[1:])


# Three people: 1 to 2 at time 2 and on to 3 at 5; in 1 from 1 until censored at 4; 1 to 3 at 3.
HISTORIES = [
    "id,from,to,trans,Tstart,Tstop,time,status,age\n1,1,2,1,0,2,2,1,60\n1,1,3,2,0,2,2,0,60\n"
    "1,2,3,3,2,5,3,1,60\n2,1,2,1,1,4,3,0,50\n2,1,3,2,1,4,3,0,50\n3,1,2,1,0,3,3,0,61\n"
    "3,1,3,2,0,3,3,1,61\n",
    "person,from,to,start,stop,age\n1,1,2,0,2,60\n1,2,3,2,5,62\n2,1,censor,1,4,51\n3,1,3,0,3,61\n",
    "person,from,to,start,stop,status,age\n1,1,2,0,2,1,62\n1,2,3,2,5,1,65\n2,1,2,1,4,0,54\n"
    "3,1,3,0,3,1,64\n",
    "person,time,from,to,age\n1,2,1,2,62\n1,5,2,3,65\n2,1,,1,51\n2,4,1,,54\n3,3,1,3,64\n",
    "person,time,from,to,status,age\n1,2,1,2,1,62\n1,2,1,3,0,62\n1,5,2,3,1,65\n2,1,,1,1,51\n"
    "2,4,1,2,0,54\n2,4,1,3,0,54\n3,3,1,3,1,64\n",
]


@pytest.mark.parametrize("text", HISTORIES)
def test_a_history_gives_the_same_rates_in_any_layout(tmp_path, text):
    columns = ["transition", "events", "time_at_risk"]
    found = ms.observed_rates(path := saved(tmp_path, text))[columns].values.tolist()
    assert found == [["1 to 2", 1, 8], ["1 to 3", 1, 8], ["2 to 3", 1, 3]]
    banded = ms.observed_rates(path, ages=[0, 62]).set_index(["transition", "age"])
    assert banded.loc["1 to 3", columns[1:]].values.tolist() == [[0, 6], [1, 2]]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,1,2,0,2,2\n", "status should be"),
        ("1,1,2,0,2,1\n1,1,3,0,2,1\n", "two moves"),
        ("1,1,2,0,2,1\n1,2,3,1,4,1\n", "overlaps"),
        ("1,1,2,3,2,1\n", "before it starts"),
    ],
)
def test_a_long_table_that_makes_no_sense_is_refused(tmp_path, rows, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.observed_rates(saved(tmp_path, f"person,from,to,start,stop,status\n{rows}"))
