"""Runs in stages, forks, interventions and checkpoints."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from tests.engines.test_events import WAYS, X, ways
from tests.helpers import PEOPLE, ROOT, STORED, assert_share, build, leaving, mean_outcome


def wobble(x):
    return 0.2 + 0.1 * math.sin(x)


def busy(order="individual", functions=None, size=700):
    """A model with a little of everything."""
    return build(
        "a b c",
        size=size,
        functions=functions,
        people={"attributes": {"x": "uniform(1, 2)", "age": "uniform(30, 60)", "k": "'low'"}},
        parameters={"r": 0.1, "price": 5},
        clocks={"ill": ["b"]},
        fall=("a", "b", {"rate": "wobble(age) * x" if functions else "r * x * age / 40"}),
        mend=("b", "a", {"after": "weibull(shape=1.5, scale=x)"}),
        fail=("b", "c", {"after": "fixed(1.5)"}),
        die=(["a", "b"], "c", {"rate": "0.02 / sqrt(duration + (state == 'a'))"}),
        arrivals={"new": {"to": "a", "rate": "40 + 10 * time"}},
        events={
            "drift": {"every": 0.7, "set": {"x": "x * uniform(0.9, 1.2)"}},
            "shock": {"rate": "0.5 * (k == 'low')", "set": {"k": "'high'", "x": "x + 0.1"}},
            "scar": {"on": "mend", "when": "bernoulli(0.5)", "set": {"x": "x + ill + 0.2"}},
        },
        outcomes={
            "cost": {"states": {"a": "x", "b": "price * ill"}, "initial": "x", "discount": 0.03}
        },
        run={"until": 5, "order": order},
    )


BUSY, CUSTOM = busy(), busy("shared", {"wobble": wobble})


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.people, second.people, check_exact=True)
    pd.testing.assert_frame_equal(first.events, second.events, check_exact=True)
    for name in ("occupancy", "flows", "totals"):
        assert getattr(first.result(), name).equals(getattr(second.result(), name))


@settings(max_examples=25)
@given(
    st.sampled_from([BUSY, CUSTOM]),
    st.sampled_from(WAYS),
    st.lists(st.sampled_from([0, 0.3, 0.7, 1.4, 1.5, 2, math.pi, 4.9]), max_size=4),
)
def test_stages_give_the_bits_of_one_run(model, way, stops):
    staged = ms.Simulation(model, seed=1, workers=1, **way)
    for stop in sorted(stops):
        assert len(staged.run(stop).fork().people) >= 700
    assert_same(staged.run(), ms.Simulation(model, seed=1, **way).run())


@pytest.mark.parametrize(
    ("name", "engine"),
    [("stroke_diabetes", "micro"), ("stroke_diabetes", "des"), ("sick_sicker", "micro")],
)
def test_a_simulation_gives_the_bits_of_run(name, engine):
    model, options = ms.example(name), {"engine": engine, "size": 5_000, "seed": 1}
    staged = ms.Simulation(model, **options).run(3).run().result()
    straight = ms.run(model, strategies=model.strategies[0], **options)
    assert staged.flows.equals(straight.flows)
    assert staged.occupancy.equals(straight.occupancy)
    assert staged.summary().equals(straight.summary())


def test_people_who_interact_can_be_run_in_stages():
    model = ms.example("sir")
    staged = ms.Simulation(model, seed=3).run(20).run().result()
    assert staged.occupancy.equals(ms.run(model, engine="micro", seed=3).occupancy)
    assert staged.flows.sum() > 100


@ways
def test_a_fork_differs_only_where_and_after_it_is_touched(way):
    parent = ms.Simulation(BUSY, seed=1, **way).run(2)
    twin, treated, priced = parent.fork(), parent.fork(), parent.fork()
    treated.do(x=0.1, where="person < 300").run()
    priced.set_parameters(price=9).run()
    assert_same(twin.run(), parent.run())
    assert treated.events.query("time <= 2").to_numpy().tolist() == (
        parent.events.query("time <= 2").to_numpy().tolist()
    )
    assert treated.people[300:].equals(parent.people[300:])
    assert not treated.people["state"][:300].equals(parent.people["state"][:300])
    assert (treated.people["x"][:300] == 0.1).all()
    assert priced.events.equals(parent.events)
    never_ill = ~parent.people["person"].isin(parent.events.query("to == 'b'")["person"])
    assert priced.people[never_ill].equals(parent.people[never_ill])
    assert priced.result().totals > parent.result().totals


@ways
def test_changes_apply_only_from_their_time_on(way):
    model = leaving(
        after="weibull(shape=2, scale=s * x)",
        people=X,
        parameters={"s": 2, "price": 1},
        outcomes={"cost": {"states": {"a": "price * x", "b": "price * x"}}},
    )
    simulation = ms.Simulation(model, seed=1, counting="start", **way).run(1)
    simulation.set_parameters(s=4, price=10).run(2).apply(lambda people: {"x": 0.5}).run(3)
    assert_share(simulation.result(), "a", math.exp(-1 / 4 - 3 / 16 - 5 / 4))
    assert mean_outcome(simulation.result(), "cost") == pytest.approx(1 + 10 + 5)
    assert "At time 1, s = 4, price = 10 was set." in simulation.result().notes


@ways
def test_transitions_and_events_come_and_go(way):
    simulation = ms.Simulation(leaving(rate="0.1 * x", people=X), seed=1, **way).run(1)
    simulation.add_transition(
        "more", {"from": "a", "to": "b", "after": "weibull(shape=2, scale=3)"}
    )
    simulation.add_event("e", {"at": [1, 2.5], "set": {"x": "x * 3"}}).run(2)
    simulation.remove_event("e").remove_transition("more").run(3)
    assert_share(result := simulation.result(), "a", math.exp(-0.1 - 3 / 9 - 0.6))
    assert (result.flows.sel(transition="more").squeeze() > 0).values.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("engine", PEOPLE)
def test_people_come_and_go(engine):
    people = {"attributes": {"age": 30, "x": "age * 2"}}
    model = build(size=10, people=people, outcomes={"years": {"states": {"a": 1, "b": 1}}})
    simulation = ms.Simulation(model, engine=engine, counting="start").run(1)
    simulation.add_people(pd.DataFrame({"age": [50, 60]}), state="b").add_people(3).run(2)
    result = simulation.remove_people([0, 1]).remove_people("age > 60").run(4).result()
    assert result.occupancy.squeeze().values.tolist() == [[10, 0], [13, 2], *[[11, 1]] * 3]
    assert result.totals.item() == pytest.approx(10 + 15 + 2 * 12)
    assert simulation.people.set_index("person").loc[10, ["age", "x"]].tolist() == [53, 100]


def grow(people):
    people["x"] += 1


def test_a_held_attribute_silences_its_writers_until_it_is_let_go():
    arrivals = {"new": {"to": "a", "rate": 5}}
    model = build(size=5, people=X, arrivals=arrivals, events={"e": {"every": 1, "set": {"x": 9}}})
    simulation = ms.Simulation(model, seed=1).apply(grow, every=1).snapshot("x", every=1)
    simulation.run(1).do(x=3).run(3).do(x=None).run(4).remove_event("grow").run(5)
    seen = simulation.history.groupby("time")["x"].agg(set).tolist()
    assert seen == [{1}, {10}, {3}, {3}, {10}, {9}]


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda s: s.run(0.5), "has passed"),
        (lambda s: s.apply(lambda p: p.assign(state="c")), "Only a transition"),
        (lambda s: s.apply(lambda p: p.assign(y=1)), "declare it"),
        (lambda s: s.apply(lambda p: p[:5]), "keep the table's rows"),
        (lambda s: s.apply(lambda p: {"x": np.nan}), "finite"),
        (lambda s: s.apply(lambda p: {"k": "hihg"}), "Did you mean 'high'"),
        (lambda s: s.do(age=3), "advances by itself"),
        (lambda s: s.do(x=1, where=[True]), "each row"),
        (lambda s: s.remove_people("agee > 3"), "Did you mean"),
        (lambda s: s.add_people(2, state="d"), "Unknown label"),
        (lambda s: s.add_people(pd.DataFrame({"xx": [1]})), "Did you mean 'x'"),
        (lambda s: s.add_event("old", {"at": 0.5, "set": {"x": 1}}), "has passed"),
        (lambda s: s.remove_transition("mend"), "Remove that first"),
        (lambda s: s.add_transition("t", {"from": "a", "to": "z", "rate": 1}), "Unknown state"),
        (lambda s: s.set_parameters(r=-1), "The rate is -"),
        (lambda s: s.snapshot("xx"), "Did you mean 'x'"),
    ],
)
def test_a_refused_change_changes_nothing(action, words):
    simulation = ms.Simulation(BUSY, seed=1).run(1)
    twin = simulation.fork()
    with pytest.raises(ms.ModelError, match=words):
        action(simulation)
    assert_same(simulation.run(2), twin.run(2))


def python(script, folder):
    header = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
    header += "import multistate as ms; from tests.simulation.test_simulation import *\n"
    return subprocess.run([sys.executable, "-c", header + script], cwd=folder, check=False)


def test_a_checkpoint_goes_on_in_a_new_process(tmp_path):
    simulations = [ms.Simulation(CUSTOM, seed=1, **way) for way in WAYS[::2]]
    for index, simulation in enumerate(simulations):
        simulation.apply(grow, every=2).snapshot(["k", "cost"], every=1).run(1.5)
        simulation.do(k="low", where="age > 50").add_people(4).remove_people([3])
        simulation.set_parameters(price=7).save(tmp_path / f"{index}.nc")
    functions = {"wobble": wobble, "grow": grow}
    script = "functions = {'wobble': wobble, 'grow': grow}\nfor name in ('0.nc', '1.nc'):\n"
    script += "    ms.Simulation.load(name, functions=functions).run().save(name)"
    assert python(script, tmp_path).returncode == 0
    for index, simulation in enumerate(simulations):
        loaded = ms.Simulation.load(tmp_path / f"{index}.nc", functions=functions)
        assert_same(loaded, simulation.run())
        assert loaded.history.equals(simulation.history)
        assert loaded.result().notes == simulation.result().notes
    with pytest.raises(ms.ModelError, match="Pass 'wobble', 'grow' again"):
        ms.Simulation.load(tmp_path / "0.nc")


def test_a_checkpoint_needs_none_of_the_models_files(tmp_path):
    file = tmp_path / "people.csv"
    file.write_text("region,x,state\n" + "north,1,a\nsouth,2,b\n7,3,a\nnorth,4,a\n" * 50)
    model = leaving(rate="x * (region != 'south')", size=200, people={"file": str(file)})
    simulation = ms.Simulation(model, seed=1).run(0.2)
    file.unlink()
    simulation.save(tmp_path / "saved.nc")
    loaded = ms.Simulation.load(tmp_path / "saved.nc")
    assert_same(loaded.run(), simulation.run())
    assert loaded.result().provenance["hashes"] == simulation.result().provenance["hashes"]


def test_a_save_killed_half_way_leaves_the_earlier_checkpoint(tmp_path):
    simulation = ms.Simulation(BUSY, seed=1).run(1)
    simulation.save(tmp_path / "saved.nc")
    script = "import os; from multistate.results import storage\nappend = storage.append\n"
    script += "storage.append = lambda *given: (append(*given), os.kill(os.getpid(), 9))\n"
    script += "ms.Simulation.load('saved.nc').save('saved.nc')"
    assert python(script, tmp_path).returncode == -9
    assert_same(ms.Simulation.load(tmp_path / "saved.nc"), simulation)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    ms.Simulation(BUSY, seed=1).save(path := tmp_path / "saved.nc")
    path.write_bytes(path.read_bytes()[:-2_000])
    with pytest.raises(ms.ModelError, match="damaged"):
        ms.Simulation.load(path)


def test_a_checkpoint_stored_in_format_1_still_opens():
    stored = ms.Simulation.load(STORED / "checkpoint_format_1.nc")
    people = stored.people
    assert (stored.time, len(stored.history), (people["state"] == "dead").sum()) == (3, 80, 2)
    assert people[["age", "life_years"]].sum().tolist() == pytest.approx([2394.954948, 116.182688])
    assert (stored.run(5).people["sbp"][people["age"] > 60] == 120).all()
