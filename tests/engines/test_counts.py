"""What is particular to the count engines. Other tests run on every engine."""

from math import exp

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multistate as ms
from tests.helpers import assert_share, build, leaving


@pytest.mark.parametrize("engine", ["gillespie", "leap"])
def test_a_model_with_nothing_left_to_happen_ends(engine):
    for model in (build(size=10, until=1_000), leaving(rate=50, size=10, until=1_000)):
        result = ms.run(model, engine=engine, step=1 if engine == "leap" else None, seed=1)
        assert (result.occupancy.sum("state") == 10).all()
    assert result.occupancy[0, 0, -1, 1] == 10
    quiet = ms.run(ms.example("sir"), engine=engine, parameters={"beta": 0}, seed=1)
    assert list(quiet.occupancy[0, 0, -1]) == [99_900, 0, 100]


def test_a_rate_of_zero_is_not_frozen_until_the_next_event():
    model = leaving(rate="3 if time > 0.9 else 0", size=1)
    assert_share(ms.run(model, engine="gillespie", replicates=20_000, seed=1), "a", exp(-0.3))


@given(st.integers(1, 10**15), st.floats(0, 300), st.floats(0, 300), st.booleans())
def test_leap_conserves_people_and_is_never_negative(size, first, second, jumps):
    result = ms.run(
        FORK,
        engine="leap",
        size=size,
        step=0.25,
        parameters={"first": first, "second": second},
        record=() if jumps else "flows",
        seed=1,
    )
    assert (result.occupancy >= 0).all()
    assert (result.occupancy.sum("state") == size).all()


FORK = build(
    "a b c",
    parameters={"first": 1, "second": 1},
    left=("a", "b", {"rate": "first"}),
    right=(["a", "b"], "c", {"rate": "second"}),
)


def test_jumping_has_the_joint_law_of_stepping():
    runs = [
        ms.run(
            FORK,
            engine="leap",
            size=50,
            step=0.1,
            times=[0.5, 1],
            replicates=40_000,
            seed=1,
            record=record,
        )
        .occupancy.values[0, :, :, :2]
        .reshape(-1, 4)
        for record in ((), "flows")
    ]
    assert not np.array_equal(*runs)
    assert runs[0].mean(axis=0) == pytest.approx(runs[1].mean(axis=0), abs=0.1)
    assert np.cov(runs[0].T) == pytest.approx(np.cov(runs[1].T), abs=0.45)


def test_output_times_change_no_path_on_gillespie():
    few, many = (
        ms.run(ms.example("sir"), engine="gillespie", times=times, seed=1)
        for times in ([40, 250], range(251))
    )
    assert few.occupancy.equals(many.occupancy.sel(time=[40, 250]))


def test_auto_is_gillespie_for_a_model_with_count():
    assert ms.run(ms.example("sir"), size=200).provenance["settings"]["engine"] == "gillespie"
