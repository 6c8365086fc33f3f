"""Scheduled events on every engine, against sums that are written out."""

import numpy as np
import pytest
from scipy import integrate, stats

import multistate as ms
from tests.helpers import ENGINES, PEOPLE, STEPPED, assert_share, build, leaving, mean_outcome

EXPECTED = ("cohort", "ode")


def run(model, engine, step=0.25, **options):
    return ms.run(model, engine=engine, step=step if engine in STEPPED else None, seed=1, **options)


def flow(result, name):
    size = result.provenance["settings"]["size"]
    return result.flows.sel(transition=name).values[0, 0] / size


def assert_mean(result, name, right, spread, exact=2e-6):
    """`spread` bounds the standard deviation of one person's outcome."""
    settings = result.provenance["settings"]
    noise = 0 if settings["engine"] in EXPECTED else 4 * spread / np.sqrt(settings["size"])
    assert mean_outcome(result, name) == pytest.approx(right, abs=noise + exact * abs(right))


def priced(*names, **keys):
    return {"cost": {"events": dict.fromkeys(names, 1), **keys}}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("step", [0.02, 0.25])
def test_seven_doses_are_seven_for_everyone_from_a_random_start(engine, step):
    dose = {"from": "b", "every": "3 weeks", "clock": "duration", "first": 0, "most": 7}
    moves = {"start": ("a", "b", {"rate": 2}), "late": ("a", "b", {"after": "fixed(0.9)"})}
    model = build(until=2, size=3_000, events={"dose": dose}, outcomes=priced("dose"), **moves)
    result = run(model, engine, step, record=["flows", *["people"] * (engine in PEOPLE)])
    assert flow(result, "dose").sum() == pytest.approx(7, rel=1e-9)
    assert mean_outcome(result, "cost") == pytest.approx(7, rel=1e-9)
    assert engine not in PEOPLE or set(result.people["cost"]) == {7}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_screening_round_leaves_a_weibull_clock_alone(engine):
    branch = {"found": "0.6 if state == 'a' else 0", "stay": "rest"}
    screen = {
        "from": ["a"],
        "every": "gap",
        "clock": "age",
        "first": 50.5,
        "last": 53,
        "to": "result",
    }
    model = build(
        "a b found",
        until=5,
        people={"attributes": {"age": 50}},
        parameters={"gap": 1},
        onset=("a", "b", {"after": "weibull(shape=2.5, scale=3)"}),
        events={"screen": screen},
        branches={"result": branch},
        outcomes=priced("screen"),
    )
    left, result = stats.weibull_min(2.5, scale=3).sf, run(model, engine)
    screened = [left(0.5 + turn) * 0.4**turn for turn in range(3)]
    assert_share(result, "a", left(5) * 0.4**3)
    assert_share(result, "found", 0.6 * sum(screened))
    assert_mean(result, "cost", sum(screened), 1)
    assert flow(result, "screen") == pytest.approx([0, *screened, 0, 0], abs=0.006)
    assert flow(result, "result.found") + flow(result, "result.stay") == pytest.approx(
        flow(result, "screen")
    )


@pytest.mark.parametrize("engine", PEOPLE)
@pytest.mark.parametrize("extra", [{}, {"when": "bernoulli(0.5)"}])
def test_an_event_that_moves_no_one_changes_no_path(engine, extra):
    keys = {"after": "weibull(shape=2, scale=2)", "until": 3, "size": 500}
    visit = {"from": "a", "every": "5 weeks", "clock": "duration", **extra}
    models = leaving(**keys), leaving(events={"visit": visit}, outcomes=priced("visit"), **keys)
    plain, seen = (run(x, engine, "1 day", record="people").people["entered"] for x in models)
    assert plain.equals(seen)


@pytest.mark.parametrize("engine", ENGINES)
def test_doses_are_discounted_and_stop_with_the_stay(engine):
    dose = {"from": "a", "every": 0.1, "first": 0, "last": 2}
    outcomes = {"cost": {"discount": 0.05, "events": {"dose": "1 + time"}}}
    model = leaving(rate=0.4, until=3, events={"dose": dose}, outcomes=outcomes, size=20_000)
    times = np.arange(21) / 10
    times = np.ceil(times * 4 - 1e-9) / 4 if engine in STEPPED else times
    result = run(model, engine)
    assert_mean(result, "cost", np.sum((1 + times) * np.exp(-0.4 * times) * 1.05**-times), 16)
    assert flow(result, "dose")[0] == 1


def test_doses_from_a_random_entry_that_outlast_the_run():
    dose = {"from": "b", "every": 0.07, "clock": "duration"}
    moves = {"start": ("a", "b", {"rate": 0.5}), "stop": ("b", "c", {"rate": 0.3})}
    model = build(
        "a b c", until=3, size=20_000, events={"dose": dose}, outcomes=priced("dose"), **moves
    )
    lags = np.arange(0.07, 3, 0.07)
    right = np.sum(np.exp(-0.3 * lags) * -np.expm1(-0.5 * (3 - lags)))
    for engine in ("des", "gillespie", "ode"):
        assert_mean(run(model, engine), "cost", right, 15)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_event_comes_after_a_move_at_the_same_moment(engine):
    events = {
        "early": {"from": "a", "every": 0.1, "clock": "duration"},
        "late": {"from": "b", "at": [0.3, 0.9]},
        "move": {"from": "b", "at": 0.5, "to": "c"},
        "greet": {"from": "c", "every": 5, "first": 0, "clock": "duration"},
    }
    events = dict(reversed(events.items()))
    model = build("a b c", size=40, go=("a", "b", {"after": "fixed(0.3)"}), events=events)
    result = run(model, engine, 0.1)
    assert [flow(result, name).sum() for name in events] == pytest.approx([1, 1, 1, 2])
    assert_share(result, "c", 1)


@pytest.mark.parametrize("engine", ENGINES)
def test_events_set_finitely_many_values_on_every_engine(engine):
    events = {
        "offer": {
            "every": 1,
            "when": "level < 2 and bernoulli(0.5)",
            "set": {"level": "level + 1"},
        },
        "scar": {"on": "leave", "set": {"mark": "choice([1, 4], [3, 1])"}},
    }
    people = {"attributes": {"level": 0, "mark": 0}}
    outcomes = {"marks": {"final": {"b": "mark"}}}
    model = leaving(
        rate="0.2 * (1 + level)",
        until=3,
        people=people,
        events=events,
        outcomes=outcomes,
        size=30_000,
    )
    rise, dying = (
        np.array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]),
        np.exp(-0.2 * np.arange(1, 4)),
    )
    left = ((np.array([1, 0, 0]) * dying @ rise * dying) @ rise * dying).sum()
    assert_share(result := run(model, engine), "a", left)
    assert_mean(result, "marks", 1.75 * (1 - left), 1.5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("more", [{}, {"from": "a"}, {"from": "a", "to": "a"}])
def test_an_event_at_a_rate_keeps_the_clock_of_a_wait(engine, more):
    events = {"quit": {"rate": 0.7, "set": {"smoker": 0}, **more}}
    after = "hazard_ratio(weibull(shape=2, scale=3), 1 + 2 * smoker)"
    model = leaving(
        after=after, until=2, people={"attributes": {"smoker": 1}}, events=events, size=30_000
    )

    def left(time):
        return np.exp(-(4 + 2 * time**2) / 9)

    right = integrate.quad(lambda t: 0.7 * np.exp(-0.7 * t) * left(t), 0, 2)[0]
    if engine in STEPPED:
        right = sum(-np.expm1(-0.175) * np.exp(-0.175 * k) * left((k + 1) / 4) for k in range(8))
    assert_share(run(model, engine), "a", right + np.exp(-1.4) * left(2), exact=2e-5)


@pytest.mark.parametrize("engine", STEPPED)
def test_several_occurrences_at_one_grid_point_all_count(engine):
    events = {
        "add": {"every": 0.3, "set": {"n": "n + 1"}, "last": 2},
        "test": {"from": "a", "every": 0.5, "when": "bernoulli(0.2)", "to": "b"},
    }
    outcomes = {"n": {"final": {"a": "n", "b": "n"}}}
    model = build(until=3, people={"attributes": {"n": 0}}, events=events, outcomes=outcomes)
    assert_share(result := run(model, engine, 1), "a", 0.8**6)
    assert mean_outcome(result, "n") == pytest.approx(6)


@pytest.mark.parametrize("engine", ENGINES)
def test_arrivals_get_the_doses_of_their_own_clock(engine):
    dose = {"from": "a", "every": 0.5, "clock": "duration", "first": 0, "most": 2}
    arrivals = {"new": {"to": "a", "rate": "4000 * (time < 1)"}}
    people = {"attributes": {"weight": "choice([1, 3])"}}
    outcomes = {"cost": {"events": {"dose": "weight"}}}
    model = build(
        until=2,
        size=1_000,
        people=people,
        arrivals=arrivals,
        events={"dose": dose},
        outcomes=outcomes,
    )
    result = run(model, engine)
    assert flow(result, "dose").sum() == pytest.approx(2 * (1 + flow(result, "new").sum()))
    assert mean_outcome(result, "cost") == pytest.approx(
        20, rel=1e-7 if engine in EXPECTED else 0.06
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_screening_by_age_among_people_of_many_ages(engine):
    screen = {"from": "a", "every": 2, "clock": "age", "first": 50, "last": 54}
    people = {"attributes": {"age": "uniform(47, 55)"}}
    model = build(
        until=3, size=20_000, people=people, events={"screen": screen}, outcomes=priced("screen")
    )
    assert_mean(run(model, engine), "cost", 9 / 8, 0.6, exact=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_final_amounts_and_bands_of_discount(engine):
    bands = [[0, 0.1], [1, "rate"], [2.5, 0]]
    outcomes = {
        "end": {"discount": bands, "final": {"a": "10 + time", "b": 2}},
        "years": {"discount": bands, "states": {"a": 1, "b": 1}},
    }
    model = leaving(rate=0.3, until=4, parameters={"rate": 0.05}, outcomes=outcomes, size=20_000)

    def weight(time):
        return 1.1 ** -np.minimum(time, 1) * 1.05 ** -np.clip(time - 1, 0, 1.5)

    result, points = run(model, engine), np.linspace(0, 4, 17 if engine in STEPPED else 40_001)
    assert_mean(result, "end", weight(4) * (2 + 12 * np.exp(-1.2)), 6)
    assert_mean(result, "years", np.trapezoid(weight(points), points), 0)


def test_a_simulation_and_a_census_see_the_same_doses():
    dose = {"from": "a", "every": "3 weeks", "clock": "duration", "first": 0, "most": 9}
    outcomes = priced("dose", final={"a": 100})
    people = {"attributes": {"sex": "choice(['m', 'f'])"}}
    model = leaving(rate=2, size=300, people=people, events={"dose": dose}, outcomes=outcomes)
    plain = ms.run(model, engine="des", seed=1, record=["flows", "events"])
    simulation = ms.Simulation(model, engine="des", seed=1)
    for time in ("6 weeks", 0.4, 1):
        simulation.run(until=time)
    for other in (simulation.result(), ms.run(model, engine="des", seed=1, by="sex")):
        assert other.flows.sum("time").equals(plain.flows.sum("time"))
        assert mean_outcome(other, "cost") == pytest.approx(mean_outcome(plain, "cost"))
    assert (plain.events["transition"] == "dose").sum() == plain.flows.sel(transition="dose").sum()


def test_people_are_not_added_past_an_event_of_their_own():
    dose = {"from": "a", "every": 1, "clock": "duration", "first": 0, "most": 3}
    model = build("a b", size=2, events={"dose": dose}, outcomes=priced("dose"))
    sim = ms.Simulation(model, engine="des", seed=1).run(4.25)
    with pytest.raises(ms.ModelError, match="would miss it"):
        sim.add_people(2)
    later = sim.add_people({"duration": [0.5, 0], "state": ["a", "b"]}).run(10)
    assert later.people["cost"].tolist() == [3, 3, 2, 0]


def test_compare_psa_and_breakdown_take_a_schedule():
    dose = {"from": "a", "every": "gap", "first": 0, "most": "doses"}
    parameters = {"gap": {"value": 0.25, "dist": "uniform(0.2, 0.3)"}, "doses": 3}
    outcomes = priced("dose", final={"b": 10})
    model = leaving(
        rate=1, until=2, size=4_000, parameters=parameters, events={"dose": dose}, outcomes=outcomes
    )
    found = ms.compare(model, seed=1, step=0.25, replicates=16)
    assert found.agree
    assert not found.engines["refusal"].any()
    drawn = ms.psa(model, samples=20, engine="ode", seed=1)
    gaps, end = drawn.draws["gap"].to_numpy(), 10 * -np.expm1(-2)
    assert drawn.outcomes.values.ravel() == pytest.approx(
        1 + np.exp(-gaps) + np.exp(-2 * gaps) + end
    )
    parts, doses = ms.breakdown(model, engine="ode"), np.exp([0, -0.25, -0.5]).sum()
    assert parts.parts.loc["base", "cost"]["discounted"].tolist() == pytest.approx([doses, end])
    assert parts.budget["cost"].tolist() == pytest.approx([4_000 * doses, 4_000 * end])


def test_values_without_end_are_refused_in_compartments():
    events = {"count": {"rate": 1, "set": {"n": "n + 1"}}}
    model = leaving(rate="0.1 * n", people={"attributes": {"n": 0}}, events=events)
    with pytest.raises(ms.ModelError, match="ever more values"):
        ms.run(model, engine="cohort", step=0.5)
