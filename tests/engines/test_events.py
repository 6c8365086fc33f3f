"""Events against closed forms, in every way of following people."""

import math

import numpy as np
import pytest

import multistate as ms
from tests.helpers import ENGINES, assert_share, build, leaving, mean_outcome

# Thinning in continuous time, skipping on a fine grid, and visiting each of a few steps.
WAYS = [{"engine": "des"}, {"engine": "micro", "step": 0.001}, {"engine": "micro", "step": 0.5}]
ways = pytest.mark.parametrize("way", WAYS, ids=["des", "skipping", "stepping"])
X = {"attributes": {"x": 1}}


def final(model, way, column="x", **options):
    return ms.run(model, seed=1, record="people", **way, **options).people[column]


@ways
def test_a_hazard_follows_an_event_at_a_set_time(way):
    events = {"e": {"at": [1, 2], "set": {"x": "x * 2"}}}
    model = leaving(rate="0.1 * x", people=X, events=events, until=3)
    assert_share(ms.run(model, seed=1, **way), "a", math.exp(-0.1 - 0.2 - 0.4))


@ways
def test_a_periodic_event_first_comes_after_one_period(way):
    events = {"e": {"every": 1, "set": {"x": "x + 1"}}}
    outcomes = {"y": {"states": {"a": "x"}}}
    model = build("a", size=10, people=X, events=events, outcomes=outcomes, until=3)
    assert (final(model, way) == 4).all()
    assert mean_outcome(ms.run(model, counting="start", **way), "y") == pytest.approx(1 + 2 + 3)


@ways
def test_events_at_a_rate_are_a_poisson_process_or_one_a_step(way):
    model = build("a", people=X, events={"e": {"rate": 1.5, "set": {"x": "x + 1"}}}, until=2)
    count, step = final(model, way) - 1, way.get("step", 1e-9)
    chance = -math.expm1(-1.5 * step)
    assert count.mean() == pytest.approx(2 / step * chance, abs=0.02)
    assert count.var() == pytest.approx(2 / step * chance * (1 - chance), rel=0.03)


@ways
def test_an_event_at_a_rate_acts_as_a_change_of_state_would(way):
    events = {"quit": {"rate": "0.3 * time * x", "set": {"x": 0}}}
    model = leaving(rate="0.2 + 0.5 * x", people=X, events=events, until=3)
    step = way.get("step", 1e-4)
    smoking, stopped = 1.0, 0.0
    for middle in np.arange(step / 2, 3, step):
        smoking, stopped = smoking * math.exp(-0.7 * step), stopped * math.exp(-0.2 * step)
        quitting = smoking * -math.expm1(-0.3 * middle * step)
        smoking, stopped = smoking - quitting, stopped + quitting
    assert_share(ms.run(model, seed=1, **way), "a", smoking + stopped)


@ways
def test_an_event_on_a_transition_counts_its_moves(way):
    model = build(
        size=2_000,
        until=4,
        people=X,
        there=("a", "b", {"rate": 1}),
        back=("b", "a", {"rate": "2 / x"}),
        events={"e": {"on": "there", "set": {"x": "x + (state == 'b')"}}},
    )
    result = ms.run(model, seed=1, record=["people", "events"], **way)
    moves = result.events.query("transition == 'there'")["person"]
    assert (np.bincount(moves, minlength=2_000) == result.people["x"] - 1).all()
    assert result.people["x"].max() > 3


@ways
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wait_keeps_its_past_when_its_law_changes(way, factor):
    events = {"e": {"at": 1, "set": {"x": factor}}}
    model = leaving(after="weibull(shape=2, scale=2 * x)", people=X, events=events, until=2)
    assert_share(ms.run(model, seed=1, **way), "a", math.exp(-1 / 4 - 3 / (2 * factor) ** 2))


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_takes_events_at_time_0(engine):
    model = leaving(
        rate="x",
        people=X,
        parameters={"p": 0.25},
        events={
            "some": {"at": 0, "when": "bernoulli(p)", "set": {"x": "x + 1"}},
            "all": {"at": 0, "set": {"x": "x / 2"}},
        },
        outcomes={"y": {"initial": "x"}},
    )
    result = ms.run(model, engine=engine, seed=1, parameters={"p": 0.5})
    assert_share(result, "a", (math.exp(-0.5) + math.exp(-1)) / 2)
    assert mean_outcome(result, "y") == pytest.approx(0.75, abs=0.004)


def test_compartments_refuse_later_events_with_continuous_values():
    model = leaving(rate="x", people=X, events={"e": {"every": 1, "set": {"x": "uniform(1, 2)"}}})
    with pytest.raises(ms.ModelError, match=r"(?s)events\.e.*Use micro or des"):
        ms.run(model, engine="ode")


@ways
def test_the_order_of_events_that_come_together(way):
    events = {"add": {"at": 1, "set": {"x": "x + 1"}}, "double": {"at": 1, "set": {"x": "x * 2"}}}

    def ends(order):
        model = build("a", size=400, people=X, events=events, run={"until": 1, "order": order})
        return final(model, way, replicates=40).to_numpy().reshape(40, 400)

    assert (ends("fixed") == 4).all()
    shared, individual = ends("shared"), ends("individual")
    assert (shared == shared[:, :1]).all()
    assert set(shared[:, 0]) == {3, 4}
    assert individual.mean(axis=1) == pytest.approx(3.5, abs=0.11)


def test_one_event_sets_its_attributes_at_once_and_may_bring_new_labels():
    people = {"attributes": {"x": 1, "y": 2, "age": 40, "habit": "'smoker'"}}
    events = {
        "later": {"at": 2, "when": "habit == 'former'", "set": {"age": "age - 10"}},
        "swap": {"at": 1, "set": {"x": "y", "y": "x", "habit": "'former'"}},
    }
    model = build("a", size=1, until=3, people=people, events=events)
    result = ms.run(model, record="people")
    assert result.people.loc[0, ["x", "y", "age", "habit"]].tolist() == [2, 1, 33, "former"]
    assert not result.notes


@ways
def test_an_event_that_changes_nothing_changes_no_bit(way):
    plain = ms.example("stroke_diabetes").to_dict()
    events = {"e": {"every": 1, "set": {"sbp": "sbp + 0"}}, "r": {"rate": 1, "set": {"bmi": "bmi"}}}
    first, second = (
        ms.run(ms.Model.from_dict(plain | {"events": some}), size=5_000, seed=1, **way)
        for some in ({}, events)
    )
    assert first.flows.equals(second.flows)
    assert first.summary().equals(second.summary())


@ways
def test_events_reach_arrivals_only_once_they_are_there(way):
    arrivals = {"new": {"to": "a", "rate": 500, "attributes": {"x": "uniform(10, 11)"}}}
    events = {"e": {"every": 1, "set": {"x": "x + 1"}}}
    model = build("a", size=0, until=3, people=X, arrivals=arrivals, events=events)
    people = ms.run(model, seed=1, record="people", **way).people
    assert len(people) == pytest.approx(1_500, abs=160)
    assert (people["x"] // 1 == 10 + 4 - np.ceil(people["joined"])).all()


def test_events_work_beside_count():
    plain = ms.example("sir").to_dict()
    plain["population"]["attributes"] = {"x": 1}
    first, second = (
        ms.run(ms.Model.from_dict(plain | {"events": some}), engine="micro", replicates=3, seed=1)
        for some in ({}, {"e": {"every": 7, "set": {"x": "x + 1"}}})
    )
    assert first.occupancy.equals(second.occupancy)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"set": {"x": 1}}, "exactly one of"),
        ({"at": 1, "every": 1, "set": {"x": 1}}, "exactly one of"),
        ({"at": 1, "set": {"xx": 1}}, "Did you mean 'x'"),
        ({"at": 1, "set": {"state": "'b'"}}, "give the event a to"),
        ({"at": 1, "set": {"x": "'high'"}}, "mixes text"),
        ({"at": 1, "set": {"x": "count('a')"}}, "cannot depend on count"),
        ({"at": -1, "set": {"x": 1}}, "0 or more"),
        ({"on": "leaf", "set": {"x": 1}}, "Did you mean 'leave'"),
        ({"rate": -1, "set": {"x": 1}}, "The rate is -1"),
        ({"rate": "0.5 - time", "set": {"x": 1}}, "The rate is -"),
        ({"every": 1e-9, "set": {"x": 1}}, "less frequent"),
        ({"at": 0.5, "set": {"x": "log(-x)"}}, "at time 0.5.*x = 1.*log of -1"),
    ],
)
def test_a_faulty_event_is_explained(event, words):
    with pytest.raises(ms.ModelError, match=f"(?s)events.e.*{words}"):
        ms.run(leaving(rate=1, size=100, people=X, events={"e": event}), seed=1)
