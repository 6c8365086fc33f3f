import numpy as np
import pytest

import multistate as ms
from validation import published

MILLION = 1_000_000


def test_cohort_gives_the_exact_sick_sicker_figures():
    result = ms.run(ms.example("sick_sicker"), engine="cohort", size=1)
    assert result.summary()["mean"].tolist() == pytest.approx(published.SICK_SICKER, rel=1e-8)
    for state, share in published.SICK_SICKER_SHARES.items():
        assert result.occupancy.sel(time=30, state=state).values == pytest.approx(share, abs=1e-8)


def test_ode_gives_the_exact_illness_death_figures():
    result = ms.run(ms.example("illness_death"), engine="ode", size=1, times=published.TIMES)
    assert result.measures.values.ravel() == pytest.approx(published.PREVALENCE, rel=1e-6)
    alive = 1 - result.occupancy.sel(state="dead").values.ravel()
    assert alive == pytest.approx(published.ALIVE, rel=1e-6)


@pytest.mark.parametrize("name", ["sick_sicker", "illness_death"])
@pytest.mark.parametrize(("people", "expectation"), [("micro", "cohort"), ("des", "ode")])
def test_a_million_people_agree_with_their_expectation(name, people, expectation):
    found, expected = (
        ms.run(ms.example(name), engine=engine, size=MILLION, seed=1, times=[5, 15, 30])
        for engine in (people, expectation)
    )
    share = expected.occupancy.values / MILLION
    error = np.sqrt(MILLION * share * (1 - share))
    assert (abs(found.occupancy.values - expected.occupancy.values) <= 4 * error).all()
    summary = found.summary()
    assert (abs(summary["mean"] - expected.summary()["mean"]) <= 4 * summary["se"]).all()


def test_stroke_diabetes_agrees_within_one_percent_on_four_engines():
    model = ms.example("stroke_diabetes")
    found = np.array(
        [
            ms.run(
                model, engine=engine, size=2 * MILLION, seed=1, groups=512
            ).outcomes.values.ravel()
            for engine in ("micro", "des", "cohort", "ode")
        ]
    )
    assert (found.max(axis=0) / found.min(axis=0) < 1.01).all()


def test_standard_errors_from_one_replicate_are_the_papers():
    result = ms.run(ms.example("sick_sicker"), seed=1, record="people")
    errors, paper = result.summary()["se"], published.SICK_SICKER_ERRORS
    assert errors["no_treatment", "cost"] == pytest.approx(paper["cost"], rel=0.02)
    assert errors["no_treatment", "qaly"] == pytest.approx(paper["qaly"], rel=0.04)
    assert errors["treatment", "cost"] == pytest.approx(paper["treated cost"], rel=0.02)
    costs = result.people.pivot(index="person", columns="strategy", values="cost")
    from_people = (costs["treatment"] - costs["no_treatment"]).sem()
    assert from_people == pytest.approx(paper["cost difference"], rel=0.02)
    contrast = np.array([-1, 0, 1, 0])
    assert contrast @ result._data["covariance"].values @ contrast == pytest.approx(from_people**2)


def test_leaving_the_cycle_is_called_a_different_model():
    model = ms.example("sick_sicker")
    assert not any("different model" in note for note in ms.run(model, engine="cohort").notes)
    result = ms.run(model, engine="ode")
    cost, qalys = np.diff(result.outcomes.values[:, 0], axis=0)[0]
    assert cost / qalys == pytest.approx(140_000, rel=0.01)
    assert any("different model" in note for note in result.notes)
