"""The quick ways of the people engines give what the plain ways give."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import multistate as ms
from multistate.engines.runtime import steps
from tests.helpers import PEOPLE, build, leaving

EDGES, LEVELS = np.array([0, 45, 52.5, 60, 75]), np.array([1, 4, 2, 8, 3.0])
TABLES = {
    "bands": {"keys": ["age"], "rows": np.column_stack([EDGES, LEVELS]).tolist()},
    "years": {"keys": ["age"], "rows": [[age, 1 + age % 7] for age in range(20, 111)]},
}
AGES = {"attributes": {"age": "uniform(40, 50)"}}


def bands(age):
    return LEVELS[np.searchsorted(EDGES, age, side="right") - 1]


AMOUNTS = {
    "0.95 - 0.003 * (age - 40)": lambda age, t: 0.95 - 0.003 * (age - 40),
    "1 - 3e-4 * age - 3e-5 * age**2": lambda age, t: 1 - 3e-4 * age - 3e-5 * age**2,
    "(age - 55)**3 / 7 + time": lambda age, t: (age - 55) ** 3 / 7 + t,
    "bands(age) * age": lambda age, t: bands(age) * age,
    "bands(110 - age)": lambda age, t: bands(110 - age),
    "years(age)": lambda age, t: 1 + np.floor(age) % 7,
    "max(0, age - 52) * min(time, 9.1)": lambda age, t: (
        np.maximum(0, age - 52) * np.minimum(t, 9.1)
    ),
    "abs(age - 51) if time < 20.1 else 2": lambda age, t: np.where(t < 20.1, abs(age - 51), 2),
    "1.035**time * age": lambda age, t: 1.035**t * age,
    "exp(-3 * time) + exp(age / 20)": lambda age, t: np.exp(-3 * t) + np.exp(age / 20),
    "1e6 * max(0, 1 - 9 * abs(time - 29))**3": (
        lambda age, t: 1e6 * np.maximum(0, 1 - 9 * abs(t - 29)) ** 3
    ),
}


def lives(amount, discount, **options):
    outcomes = {"value": {"discount": discount, "states": {"a": amount}}}
    model = leaving(rate=0.04, size=25, until=30, people=AGES, tables=TABLES, outcomes=outcomes)
    people = ms.run(model, seed=1, record="people", **options).people
    ends = np.where(people.state == "b", people.entered, 30)
    return zip(people.age - ends, ends, people.state == "b", people.value, strict=True)


@pytest.mark.parametrize("discount", [0, 0.035])
@pytest.mark.parametrize("amount", AMOUNTS)
def test_each_stay_is_worth_its_integral(amount, discount):
    for age, end, _, found in lives(amount, discount, engine="des"):
        bends = np.r_[np.arange(40, 81, 0.5) - age, 9.1, 20.1, 29 - 1 / 9, 29, 29 + 1 / 9]
        expected, _ = integrate.quad(
            lambda t, age=age: AMOUNTS[amount](age + t, t) * (1 + discount) ** -t,
            *(0, end),
            points=bends[(bends > 0) & (bends < end)],
            limit=200,
        )
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("amount", AMOUNTS)
def test_each_stay_is_worth_the_sum_of_its_days(amount):
    for age, end, left, found in lives(
        amount, 0.035, engine="micro", step="1 day", counting="start"
    ):
        times = np.arange(round(end * 365)) / 365
        expected = np.sum(AMOUNTS[amount](age + times, times) * 1.035**-times) / 365
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9), left


@pytest.mark.parametrize("options", [{"engine": "des"}, {"engine": "micro"}, {"step": 1}])
@pytest.mark.parametrize("place", ["amount", "rate"])
def test_a_key_that_falls_below_its_table_is_reported(place, options):
    looked_up = "0.001 * years(70 - age + (0 if time < 3 else 100 * (rare < 0.999))) * exp(-time)"
    people = {"attributes": {"age": "uniform(40, 41)", "rare": "uniform(0, 1)"}}
    parts = {"amount": 1, "rate": 0.001, place: looked_up}
    outcomes = {"value": {"states": {"a": parts["amount"]}}}
    model = leaving(rate=parts["rate"], until=20, people=people, tables=TABLES, outcomes=outcomes)
    with pytest.raises(ms.ModelError, match="years"):
        ms.run(model, seed=1, **{"engine": "micro", **options})


HAZARDS = {
    "0.01 * exp(0.08 * (age - 45)) / 2": lambda age: 0.005 * np.exp(0.08 * (age - 45)),
    "0.02 * 0.9**(age - 45) * years(age)": (
        lambda age: 0.02 * 0.9 ** (age - 45) * (1 + np.floor(age) % 7)
    ),
    "-1e-5 * (39 - age)**3": lambda age: 1e-5 * (age - 39) ** 3,
    "1e-3 * (age - 55)**2 * bands(age) / age": lambda age: (
        1e-3 * (age - 55) ** 2 * bands(age) / age
    ),
    "0.2 * (age - 39)**-0.7": lambda age: 0.2 * (age - 39) ** -0.7,
}


@pytest.mark.parametrize("engine", PEOPLE)
@pytest.mark.parametrize("rate", HAZARDS)
def test_products_of_personal_hazards_give_the_right_survival(rate, engine):
    ages = np.linspace(40, 70, 300_001)
    gathered = integrate.cumulative_trapezoid(HAZARDS[rate](ages), ages, initial=0)
    expected = np.exp(gathered[:100_001] - gathered[200_000:]).mean()
    model = leaving(rate=rate, size=400_000, until=20, people=AGES, tables=TABLES)
    found = ms.run(model, engine=engine, seed=1).occupancy.sel(state="a").values.flat[-1] / 400_000
    assert abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / 400_000)


EXITS = {
    "rates and waits": {
        "onset": ("a", "b", {"rate": "0.004 * years(age) * exp(time / 9)"}),
        "review": ("a", "a", {"after": "fixed(age / 4)"}),
        "recovery": ("b", "a", {"after": "lognormal(meanlog=age / 20, sdlog=0.7)"}),
        "death": (["a", "b"], "c", {"rate": "exp(-9 + age / 12)"}),
    },
    "probabilities": {
        "onset": ("a", "b", {"prob": "0.06 * bands(age)"}),
        "recovery": ("b", "a", {"prob": "0.5 if duration < 2 else 1 / age"}),
        "death": (["a", "b"], "c", {"prob": "to_prob(exp(-9 + age / 12))"}),
    },
}


@pytest.mark.parametrize("exits", EXITS)
def test_bounding_the_chances_of_a_step_changes_no_path(exits, monkeypatch):
    def events():
        model = build("a b c", until=40, cycle=1, people=AGES, tables=TABLES, **EXITS[exits])
        return ms.run(model, engine="micro", size=20_000, seed=1, record="events").events

    bounded = events()
    monkeypatch.setattr(steps, "_ceilings", lambda process, state: [])
    pd.testing.assert_frame_equal(bounded, events())
