"""What is pickled carries all that it needs, and is the same when it is loaded."""

import pickle

import pytest

import multistate as ms
from multistate.model.hashes import digest_of
from multistate.model.model import definition_of
from tests.files.test_reading import saved
from tests.helpers import leaving
from tests.simulation.test_simulation import busy, grow


def again(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture
def model(tmp_path):
    """A model whose files have all changed, or gone, since it read them."""
    people = "Born;Sex;State;Note;n\n1950-01-01;M;a;;70\n1960-07-01;female;b;x;30\n"
    files = [
        saved(tmp_path, people + "1955-03-01;male;a;;5\n", "people.csv"),
        saved(tmp_path, "age,male qx,female qx\n0,0.9,0.9\n1,0.02,0.01\n", "life.csv"),
        saved(tmp_path, "age,risk (%)\n0-64,1\n65+,2\n", "risk.csv"),
    ]
    found = leaving(
        rate="r * (life(age, sex) + risk(age))",
        size=None,
        parameters={"r": {"value": 1, "range": [0.5, 2]}},
        strategies={"usual": {}, "new": {"parameters": {"r": "r / 2"}}},
        people={"file": files[0], "count": "n", "start_date": "2020-01-01"},
        tables={
            "life": {"life_table": files[1]},
            "risk": {"file": files[2], "keys": ["age"], "value": "risk"},
        },
        outcomes={"cost": {"initial": "1 / r"}, "qaly": {"states": {"a": 1}}},
    )
    files[0].write_text(people)
    files[1].unlink()
    files[2].write_text("age,risk\n0,0.5\n")
    return found


def test_a_model_carries_what_it_read(model):
    copy = again(again(model))
    first, second = (ms.run(x, seed=1, record="people") for x in (model, copy))
    assert first.people.equals(second.people)
    assert (first.notes, first.provenance) == (second.notes, second.provenance)
    assert (model.to_dict(), ms.check(model)) == (copy.to_dict(), ms.check(copy))
    assert digest_of(definition_of(model)) == digest_of(definition_of(copy))


def test_a_calibrated_model_keeps_what_the_first_had_read(model):
    options = {"engine": "cohort", "step": 1}
    right = ms.run(model, parameters={"r": 1.5}, **options).outcomes.values
    targets = [{"outcome": "qaly", "value": right[0, 0, 1]}]
    fit = again(ms.calibrate(model, parameters=["r"], targets=targets, **options))
    assert ms.run(fit.model, **options).outcomes.values == pytest.approx(right, rel=1e-4)


def test_a_comparison_and_a_sensitivity_analysis_are_the_same_again(model):
    compared = ms.compare(model, engines="micro", step=1, replicates=8, seed=1)
    assert (again(compared).verdict, again(compared).seed) == (compared.verdict, 1)
    varied = ms.sensitivity(model, engine="cohort", step=1)
    assert again(varied).one_way().equals(varied.one_way())


def test_a_simulation_goes_on_the_same():
    simulation = ms.Simulation(busy(size=300), seed=1).apply(grow, every=2).snapshot("k").run(1)
    copy = again(simulation)
    assert copy.run(5).people.equals(simulation.run(5).people)
    assert copy.history.equals(simulation.history)
