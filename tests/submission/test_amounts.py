"""Outcomes that are sums, outcomes by group, and heemod's counting."""

import numpy as np
import pytest
from scipy import integrate

import multistate as ms
from tests.helpers import ENGINES, EXPECTATION, STEPPED, build, leaving, mean_outcome

GROUPED = [name for name in ENGINES if name != "gillespie"]
PARTS = {
    "drug": {"discount": 0.06, "initial": 50, "states": {"a": 100}},
    "care": {"discount": [[0, 0.03], [2, 0.01]], "transitions": {"leave": 70}, "final": {"a": 9}},
    "both": {"sum": ["drug", "care"]},
    "other": {"states": {"b": "time"}},
    "cost": {"sum": ["both", "other"]},
}


def run(model, engine, step=0.25, **options):
    return ms.run(model, engine=engine, step=step if engine in STEPPED else None, seed=1, **options)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_sum_adds_parts_that_are_discounted_differently(engine):
    found = run(leaving(rate=0.3, size=500, until=5, outcomes=PARTS), engine).outcomes.values[0, 0]
    drug, care, both, other, cost = found
    assert [both, cost] == pytest.approx([drug + care, drug + care + other], rel=1e-6)


def test_an_undiscounted_sum_has_none_of_its_parts_discounts():
    totals = ms.breakdown(leaving(rate=0.3, until=5, outcomes=PARTS), engine="ode").totals
    left = np.exp(-1.5)
    right = 50 + (100 / 0.3 + 70) * (1 - left) + 9 * left
    assert totals.loc[("base", "both"), "undiscounted"] == pytest.approx(right)


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        ({"sum": ["drug", "cure"]}, "Unknown outcome"),
        ({"sum": ["drug", "both"]}, "counts 'drug' twice"),
        ({"sum": ["cost"]}, "reads itself"),
        ({"sum": ["drug"], "discount": 0.03}, "no discount of its own"),
    ],
)
def test_a_faulty_sum_is_explained(outcome, cause):
    with pytest.raises(ms.ModelError, match=cause):
        leaving(rate=1, outcomes=PARTS | {"cost": outcome})


def by_age(result):
    size = result.provenance["settings"]["size"]
    totals = result.grouped["totals"]
    assert totals.sum(["age", "x"]).values == pytest.approx(result.totals.values, rel=1e-9)
    return totals.sum("x").values[0, 0] / size


@pytest.mark.parametrize(
    ("engine", "step"), [*((x, 0.5) for x in GROUPED), ("micro", 0.02), ("cohort", 0.02)]
)
def test_each_amount_goes_to_the_group_that_it_falls_in(engine, step):
    amounts = {"stay": {"states": {"a": "x"}, "discount": 0.1}, "start": {"initial": -3}}
    amounts |= {"move": {"transitions": {"leave": 1}}, "end": {"final": {"a": 1}}}
    people = {"attributes": {"age": 48, "x": "choice([1, 3])"}}
    model = leaving(rate=0.2, until=5, people=people, outcomes=amounts, size=40_000)
    result = run(model, engine, step, by=[{"age": [0, 50]}, "x"], times=[1], counting="start")

    def stay(first, last):
        if engine in STEPPED:
            times = np.arange(round(first / step), round(last / step)) * step
            return step * (2 * np.exp(-0.2 * times) / 1.1**times).sum()
        return integrate.quad(lambda t: 2 * np.exp(-0.2 * t) / 1.1**t, first, last)[0]

    early, late = np.exp([-0.4, -1])
    right = [[stay(0, 2), -3, 1 - early, 0], [stay(2, 5), 0, early - late, late]]
    within = 1e-6 if EXPECTATION[engine] == engine else 0.03
    assert by_age(result) == pytest.approx(np.array(right), rel=within, abs=1e-9)


@pytest.mark.parametrize("engine", GROUPED)
def test_groups_share_the_amounts_of_arrivals_and_events(engine):
    sections = {
        "arrivals": {"join": {"to": "a", "rate": 4_000, "attributes": {"age": 70}}},
        "events": {
            "dose": {"from": "a", "clock": "duration", "every": 1, "first": 0, "most": 2},
            "rise": {"at": 2, "when": "age < 60", "set": {"x": 3}},
        },
        "outcomes": {"doses": {"events": {"dose": 1}}, "x": {"states": {"a": "x * (age < 60)"}}},
    }
    if engine in ("leap", "cohort"):  # These set nothing at a point at which people arrive.
        del sections["events"]["rise"]
    people = {"attributes": {"age": 40, "x": 1}}
    model = build("a", size=10_000, until=4, people=people, **sections)
    result = run(model, engine, by=[{"age": [0, 60]}, "x"], counting="start")
    assert by_age(result)[:, 0] == pytest.approx([2, 0.4 * (4 + 3)], rel=0.03)
    young = result.grouped["totals"].sel(age=0, outcome="x").values[0, 0] / 10_000
    assert young == pytest.approx([2, 6] if "rise" in sections["events"] else [4])


@pytest.mark.parametrize("engine", ["cohort", "ode"])
def test_a_partition_divides_its_outcomes(engine):
    amounts = {"initial": 5, "transitions": {"leave_a": 1}, "final": {"a": 2}}
    model = build(
        until=5,
        people={"attributes": {"age": 48, "x": "choice([1, 3])"}},
        partition={"a": "exponential(rate=0.2)"},
        outcomes={"once": amounts, "years": {"states": {"a": 1}}},
    )
    found, (early, late) = (
        by_age(run(model, engine, 0.01, by=[{"age": [0, 50]}, "x"])),
        np.exp([-0.4, -1]),
    )
    right = [[6 - early, 5 * (1 - early)], [early + late, 5 * (early - late)]]
    assert found == pytest.approx(np.array(right), rel=3e-3)


def heemod_model(amount, **keys):
    outcomes = {"cost": {"states": {"a": amount}, "discount": 0.06}}
    return leaving(prob=0.1, cycle=1, until=20, size=50_000, outcomes=outcomes, **keys)


def test_heemods_three_methods_give_its_digits():
    def cost(counting):
        return mean_outcome(ms.run(heemod_model(1000), engine="cohort", counting=counting), "cost")

    found = [cost("start"), 1.06 * cost("end"), cost("heemod")]
    assert found == pytest.approx([6_373.86, 5_736.47, 6_055.17], abs=0.005)


@pytest.mark.parametrize("engine", STEPPED)
def test_heemods_counting_values_a_whole_cycle_as_at_its_start(engine):
    model = heemod_model("100 * (time < 2) + age", people={"attributes": {"age": 50}})
    cycles = np.arange(20)
    right = (0.95 * 0.9**cycles * (100 * (cycles < 2) + 50 + cycles) / 1.06**cycles).sum()
    found = mean_outcome(ms.run(model, engine=engine, counting="heemod", seed=1), "cost")
    assert found == pytest.approx(right, rel=1e-12 if engine == "cohort" else 0.012)
    parts = ms.breakdown(model, engine="cohort", counting="heemod", years=3)
    assert parts.budget["cost"].values / 50_000 == pytest.approx([142.5, 0.855 * 151, 0.7695 * 52])
