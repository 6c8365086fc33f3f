"""Outbreaks against closed forms and gillespie, and the effect of each policy."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import multistate as ms
from multistate.contact import Population
from tests.helpers import STORED, build

SQUARE = 15943006571200


def homes(count, size, **more):
    people = np.arange(count * size)
    table = {"IndID": people, "BirthY": 1970, "Sex": 1, "FamID": people // size, "DwSquare": SQUARE}
    return Population.from_register(pd.DataFrame(table | more), department=10**6)


def sir(recovery, *, seeds=1, size=1, until=300, states=None, **contact):
    contact = {"infection": "infection", "transmission": {"home": "beta"}, **contact}
    return build(
        "S I R",
        size=size,
        until=until,
        time_unit="day",
        people={"counts": {"I": seeds}},
        parameters={"beta": 0.1},
        infection=("S", "I", {"rate": "beta * count('I')"}),
        recovery=("I", "R", recovery),
        contact=contact | {"states": states or {"I": {"infectiousness": 1}}},
    )


def final_sizes(result):
    return result.occupancy.sel(state="R").isel(strategy=0, time=-1).values


def test_everyone_in_one_place_is_the_well_mixed_epidemic():
    model = build(
        "S E I R",
        size=400,
        until=400,
        time_unit="day",
        people={"counts": {"E": 8}},
        parameters={"beta": 0.45 / 400},
        infection=("S", "E", {"rate": "beta * count('I')"}),
        onset=("E", "I", {"rate": 0.5}),
        recovery=("I", "R", {"rate": 0.25}),
        contact={
            "infection": "infection",
            "transmission": {"home": "beta"},
            "states": {"I": {"infectiousness": 1}},
        },
    )
    options = {"replicates": 600, "seed": 1, "times": [400], "workers": 1}
    here = final_sizes(ms.contact.run(model, homes(1, 400), **options).result)
    there = final_sizes(ms.run(model, engine="gillespie", **options))
    assert abs(here.mean() - there.mean()) < 3 * math.hypot(stats.sem(here), stats.sem(there)) < 9


def test_isolated_households_are_chain_binomial():
    # Every case is there for six passes, so a pair escapes with exp(-6 * beta / 2).
    outbreak = ms.contact.run(sir({"after": "fixed(3.1)"}, seeds=3_000), homes(50_000, 4), seed=1)
    log = outbreak.infections.assign(seeded=lambda log: log["time"] == 0)
    families = log.groupby("infected_home")["seeded"].agg(["sum", "size"]).query("sum == 1")
    q = math.exp(-0.3)
    p = 1 - q
    chances = [q**3, 3 * p * q**4, 3 * p**2 * q**3 * (1 + 2 * q)]
    expected = len(families) * np.array([*chances, 1 - sum(chances)])
    assert stats.chisquare(np.bincount(families["size"])[1:], expected).pvalue > 0.01
    one, two = (1 - math.exp(-0.05 * count) for count in (1, 2))
    assert log["risk"].value_counts().index[:2].tolist() == pytest.approx([one, two])


def test_travellers_infect_and_are_infected_at_the_rate_of_their_meetings():
    # People live alone, so a case meets only a guest at home, or a host who has stayed at home.
    model = sir({"after": "fixed(0.5)"}, seeds=4_000, until=0.5, travel=0.3)
    log = ms.contact.run(model, homes(200_000, 1), seed=1, parameters={"beta": 40}).infections
    log = log[log["time"] > 0]
    for whose in ("infected_home", "infector_home"):
        assert (log["place"] == log[whose]).sum() == pytest.approx(4_000 * 0.3 * 0.7, rel=0.12)


@pytest.fixture(scope="module")
def sweden():
    return Population.synthetic(40_000, seed=1)


@pytest.fixture(scope="module", params=["influenza", "smallpox"])
def epidemic(request, sweden):
    model = ms.example(request.param)
    return model, ms.contact.run(
        model, sweden, seed=1, strategies="none", record=["flows", "events"]
    )


def test_the_log_is_a_forest_of_people_who_were_infectious_and_there(epidemic, sweden):
    model, outbreak = epidemic
    log = outbreak.infections.set_index("infected_id", drop=False)
    assert log.index.is_unique
    assert len(log) > 10_000
    assert (log["infector_id"].isna() == (log["place_type"] == "seed")).all()
    passed = log.dropna(subset="infector_id")
    assert (log["time"][passed["infector_id"]].to_numpy() < passed["time"]).all()
    assert set(passed["time"] % 24) == {9, 17}

    moves = outbreak.result.events.sort_values("time", kind="stable").astype({"person": int})
    asked = passed.assign(time=passed["time"] / 24 + 1e-9, person=passed["infector_id"].astype(int))
    then = pd.merge_asof(asked, moves, on="time", by="person")
    assert set(then["to"]) == set(model.to_dict()["contact"]["states"])

    for who in ("infected", "infector"):
        is_own = passed["place"] == passed[f"{who}_department"].fillna(-1)
        is_own |= passed["place"] == passed[f"{who}_home"]
        is_own |= passed["place_type"].isin(["emergency", "hospital"])
        assert is_own[passed["time"] % 24 == 17].all()
        assert 0.9 < is_own.mean() < 1  # The others are on a day trip.
    in_care = passed[passed["place_type"] == "emergency"]
    nearest = sweden.places["emergency"].to_numpy()[in_care["infector_home"].to_numpy(int)]
    assert (nearest == in_care["place"]).mean() > 0.99


def test_people_are_conserved_and_beds_are_never_exceeded(epidemic, sweden):
    _, outbreak = epidemic
    result, infections = outbreak.result, len(outbreak.infections)
    assert (result.occupancy.sum("state") == len(sweden)).all()
    assert result.flows.sel(transition="infection").sum() == infections
    for table in (outbreak.curve(), *map(outbreak.attack_rates, (None, "age", "region"))):
        assert table["infections"].sum() == infections
    for by in ("day", "generation"):
        assert outbreak.reproduction(by).eval("cases * r").sum() == pytest.approx(infections - 20)
    load = outbreak.hospital_load().query("place_type == 'hospital'")
    assert (load["patients"] <= load["beds"]).all()
    assert load["patients"].max() == 16 == load["beds"].max()
    assert (load.query("waiting > 0")["patients"] == 16).all()


def test_r0_is_what_the_first_cases_give(sweden):
    size = 20
    model = sir({"after": "fixed(3.1)"})
    scaled = ms.contact.scale_to_r0(model, homes(5_000, size), 2)
    assert (size - 1) * -math.expm1(-3 * scaled.parameters["beta"]) == pytest.approx(2, rel=0.03)
    with pytest.raises(ms.ModelError, match="enough contacts"):
        ms.contact.scale_to_r0(model, homes(50_000, 2), 2)


@pytest.mark.parametrize("latency", ["fixed(500)", "exponential(rate=1 / 365)"])
def test_r0_follows_cases_however_late_they_infect(latency):
    model = build(
        "S E I R",
        until=10,
        time_unit="day",
        parameters={"beta": 0.036},
        infection=("S", "E", {"rate": "beta * count('I')"}),
        onset=("E", "I", {"after": latency}),
        recovery=("I", "R", {"after": "fixed(3)"}),
        contact={
            "infection": "infection",
            "transmission": {"home": "beta"},
            "states": {"I": {"infectiousness": 1}},
        },
    )
    beta = ms.contact.scale_to_r0(model, homes(10_000, 20), 2, workers=1).parameters["beta"]
    assert 19 * -math.expm1(-3 * beta) == pytest.approx(2, rel=0.03)


def test_r0_follows_a_long_illness_and_warns_of_one_with_no_end():
    def slow(recovery):
        return ms.Model.from_dict(sir(recovery).to_dict() | {"parameters": {"beta": 2e-4}})

    people = homes(50_000, 20)
    beta = ms.contact.scale_to_r0(slow({"after": "fixed(600)"}), people, 2).parameters["beta"]
    assert 19 * -math.expm1(-600 * beta) == pytest.approx(2, rel=0.03)
    with pytest.warns(UserWarning, match="counts only those whom a case infects in 365 days"):
        ms.contact.scale_to_r0(slow({"rate": 0}), people, 2)


def with_policy(name, population, **policy):
    """The logs without a policy and with it, and the outbreak."""
    mapping = ms.example(name).to_dict()
    mapping["contact"]["policies"] = {"it": policy}
    mapping["strategies"] = {"none": {}, "some": {"policies": "it"}}
    outbreak = ms.contact.run(ms.Model.from_dict(mapping), population, seed=1, record="events")
    logs = dict(list(outbreak.infections.groupby("strategy")))
    first, second = (
        logs[x].drop(columns="strategy").reset_index(drop=True) for x in ("none", "some")
    )
    start = 24 * outbreak.policies()["day"].min() + 8
    assert first[first["time"] < start].equals(second[second["time"] < start])
    assert (first["time"] < start).sum() > 25
    return first, second, outbreak


def test_mass_vaccination_keeps_to_its_date_capacity_coverage_and_success(sweden):
    policy = {"start": 12, "delay": "2 days", "capacity": 5_000, "coverage": 0.8, "success": 0.75}
    before, after, outbreak = with_policy("influenza", sweden, kind="vaccination", **policy)
    doses = outbreak.policies()
    assert doses["day"].tolist() == list(range(14, 21))
    assert (doses["people"][:-1] == 5_000).all()
    assert doses["people"].sum() == pytest.approx(32_000, rel=0.02)
    assert len(after) < len(before) / 5


def test_a_vaccine_spares_exactly_those_in_whom_it_succeeds():
    mapping = sir({"after": "fixed(9)"}, until=5).to_dict()
    policy = {"kind": "vaccination", "coverage": 0.5, "success": 0.8, "cost": {"cost": 3}}
    mapping["contact"]["policies"] = {"now": policy, "late": policy | {"lag": 2}}
    mapping["strategies"] = {name: {"policies": name} for name in ("now", "late")}
    mapping["outcomes"] = {
        "cost": {"initial": 1},
        "days": {"states": {"S": 1, "I": 1}, "per": "day"},
    }
    outbreak = ms.contact.run(
        ms.Model.from_dict(mapping), homes(1, 5_000), seed=1, parameters={"beta": 5}
    )
    assert outbreak.attack_rates()["attack_rate"].tolist() == pytest.approx([0.6, 1], abs=0.025)
    doses = outbreak.policies()["people"][0]
    assert outbreak.result.totals.values[0, 0] == pytest.approx([5_000 + 3 * doses, 25_000])


@pytest.mark.parametrize("target", [{"ages": [5, 18]}, {"branches": [1300, 28520]}])
def test_targeted_vaccination_reaches_its_group_alone(sweden, target):
    _, after, outbreak = with_policy("influenza", sweden, kind="vaccination", start=12, **target)
    people = sweden.people.set_index("id")
    is_in = (
        people["age"].between(5, 18) if "ages" in target else people["branch"].isin([1300, 28520])
    )
    known = outbreak.result.events.query("strategy == 'some' and to == 'ill' and time < 12 + 1 / 3")
    assert outbreak.policies()["people"].sum() == is_in.drop(known["person"]).sum()
    assert not is_in[after.query("time > 24 * 12 + 8")["infected_id"]].any()


def test_rings_reach_contacts_and_avert_recent_infections(sweden):
    policy = {"cases": 25, "delay": 1, "success": 0.9, "averts": "averted", "window": 4}
    before, after, outbreak = with_policy("smallpox", sweden, kind="ring", **policy)
    assert len(after) < len(before) / 4
    assert len(after) < outbreak.policies()["people"].sum() < 25 * len(after)
    moves = outbreak.result.events.query("strategy == 'some'")
    times = moves.pivot(index="person", columns="transition", values="time").dropna(
        subset="averted"
    )
    assert len(times) > 50
    assert (times["averted"] - times["infection"]).between(0, 4).all()
    assert times["onset"].isna().all()


def test_isolation_ends_a_cases_infecting_after_its_delay(sweden):
    before, after, outbreak = with_policy("influenza", sweden, kind="isolation", start=10, delay=1)
    onsets = outbreak.result.events.query("strategy == 'some' and to == 'ill' and time > 10.4")
    since = after["time"] / 24 - after["infector_id"].map(onsets.set_index("person")["time"])
    assert 1 < since.max() <= 2
    assert len(after) < 0.8 * len(before)


def test_distancing_closes_places_and_thins_contacts_while_it_lasts(sweden):
    policy = {
        "cases": 100,
        "duration": 15,
        "close": "school",
        "contacts": {"work": 0, "daycare": 0.5},
    }
    _, after, outbreak = with_policy("influenza", sweden, kind="distancing", **policy)
    days = outbreak.policies()["day"]
    assert len(days) == 15
    is_during = (after["time"] // 24).isin(days)
    assert {"home", "daycare"} <= set(after["place_type"][is_during])
    assert not after["place_type"][is_during].isin(["school", "work"]).any()
    assert "school" in set(after.query(f"time > {24 * days.max() + 24}")["place_type"])
    cases = outbreak.result.events.query("strategy == 'some' and to == 'ill'")["time"]
    assert math.ceil(cases.sort_values().iloc[99] - 1 / 3) == days.min()


def test_workers_change_no_bit_and_outcomes_feed_cea(sweden):
    model = ms.example("influenza")
    first, second = (
        ms.contact.run(model, sweden, days=90, replicates=3, seed=1, workers=n) for n in (1, 2)
    )
    assert first.infections.equals(second.infections)
    table = ms.cea(first.result).table
    assert table.loc["mass_vaccination", "effect"] > table.loc["none", "effect"]
    assert (table["cost_se"] > 0).all()
    assert "NO effect" in str(ms.run(model, engine="gillespie", size=50, seed=1).notes)


def test_the_command_needs_no_other_input(command, tmp_path):
    code, out, _ = command("contact influenza --size 5000 --days 40 --seed 1 --out here")
    assert (code, "synthetic" in out) == (0, True)
    log = pd.read_csv(tmp_path / "here/infections.tsv", sep="\t")
    assert (log["infector_id"].isna() == (log["time"] == 0)).all()
    assert len(log) == pd.read_csv(tmp_path / "here/curve.csv")["infections"].sum() > 100
    assert {"map.png", "curves.png", "hospital_load.csv"} <= {
        x.name for x in (tmp_path / "here").iterdir()
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"transmission": {"office": 1}}, "Unknown kind of place"),
        ({"transmission": {"home": "-beta"}}, "must be from 0"),
        ({"travel": 2}, "must be from 0 to 1"),
        ({"infection": "recovery"}, "susceptible keep to their routine"),
        ({"states": {"I": {"home": 0.7, "emergency": 0.7}}}, "add up to at most 1"),
        ({"states": {"I": {"infectious": 1}}}, "Did you mean 'infectiousness'"),
        ({"policies": {"p": {"kind": "ring", "close": "school"}}}, "has no close"),
        ({"policies": {"p": {"kind": "ring", "start": 1, "cases": 1}}}, "Keep one"),
    ],
)
def test_a_faulty_section_is_explained(change, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.contact.run(sir({"rate": 1}, **change), homes(2, 2), seed=1)


def test_what_an_outbreak_cannot_follow_is_refused():
    mapping = sir({"rate": 1}).to_dict()
    mapping["transitions"]["waning"] = {"from": "R", "to": "S", "rate": 1}
    with pytest.raises(ms.ModelError, match="none back"):
        ms.contact.run(ms.Model.from_dict(mapping), size=10)
    with pytest.raises(ms.ModelError, match=r"no \[contact\]"):
        ms.contact.run(ms.example("sir"), size=10)


def test_a_population_stored_in_format_1_still_opens():
    stored = Population.load(STORED / "population_format_1.nc")
    assert (
        len(stored)
        == len(stored.people)
        == stored.places.query("type == 'home'")["members"].sum()
        == 300
    )
    assert len(ms.contact.run(ms.example("influenza"), stored, seed=1, days=5).infections) >= 20
