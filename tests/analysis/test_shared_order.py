"""People who share a random order of events are not taken as independent."""

import numpy as np
import pytest

import multistate as ms
from tests.helpers import PEOPLE, leaving

# From x = 1, four moments of adding 1 and doubling end at 16 + sum(2**k * (1 or 2)), for k < 4.
MEAN, SD = 16 + 15 * 1.5, np.sqrt(sum(4**k for k in range(4)) / 4)


def model(order="shared", doubled="x"):
    return leaving(
        rate=0,
        size=200,
        people={"attributes": {"x": "normal(1, 0.05)", "y": 0}},
        parameters={"price": {"value": 1, "dist": "uniform(0.99, 1.01)"}, "times": 1},
        events={
            "add": {"every": 1, "set": {"x": "x + 1"}},
            "double": {"every": 1, "set": {doubled: f"2 * {doubled}"}},
        },
        outcomes={
            "cost": {"states": {"a": "price * times * x if time >= 4 else 0"}},
            "qaly": {"initial": "times"},
        },
        strategies={"once": {}, "twice": {"parameters": {"times": 2}}},
        run={"until": 5, "order": order, "step": 1, "counting": "start"},
    )


@pytest.mark.parametrize("engine", PEOPLE)
@pytest.mark.parametrize("replicates", [1, 3, 12])
def test_intervals_allow_for_the_order(engine, replicates):
    shared = model()
    runs = [ms.run(shared, engine=engine, seed=x, replicates=replicates) for x in range(30)]
    mean, se, low, high = np.array([run.summary().iloc[0] for run in runs]).T
    assert se.mean() == pytest.approx(SD / np.sqrt(replicates), rel=0.1)
    assert ((low < MEAN) & (high > MEAN)).sum() >= 26
    assert mean.mean() == pytest.approx(MEAN, abs=4 * SD / np.sqrt(30 * replicates))
    assert ms.cea(runs[0]).table["incremental_cost_se"]["twice"] == pytest.approx(se[0])


def test_a_large_run_has_the_error_of_a_small_one():
    result = ms.run(model(), size=30_000, seed=1, strategies="once")
    assert result.summary()["se"].iloc[0] == pytest.approx(SD, rel=0.4)
    assert "replicates of 10,000, and err on the high side" in result.notes[-1]


@pytest.mark.parametrize("independent", [model("individual"), model(doubled="y")])
def test_people_stay_independent_if_the_order_is_their_own_or_does_not_matter(independent):
    result = ms.run(independent, seed=1)
    assert 0 < result.summary()["se"].iloc[0] < SD / 10
    assert not any("shared" in note for note in result.notes)


def test_analyses_and_simulations_know_of_it():
    with pytest.warns(UserWarning, match="noise at any size"):
        ms.psa(model(), samples=20, seed=1)
    notes = ms.compare(model(), replicates=1, size=3_200, seed=1).notes
    assert not any("are independent" in note for note in notes)
    simulation = ms.Simulation(model(), seed=1)
    simulation.run(5)
    assert simulation.result().summary()["se"].isna().all()
