"""Partitioned survival, against areas under scipy's curves."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import multistate as ms
from tests.helpers import assert_covered, mean_outcome

PFS, OS = stats.weibull_min(0.7, scale=3), stats.weibull_min(2, scale=6)
CROSSING = optimize.brentq(lambda t: PFS.sf(t) - OS.sf(t), 1, 20)
OUTCOMES = {
    "cost": {
        "discount": 0.03,
        "states": {"stable": "10 + time", "progressed": 4},
        "transitions": {"leave_stable": 50, "leave_progressed": "7 * time"},
        "final": {"stable": 1000},
    }
}


def partitioned(stable="weibull(shape=0.7, scale=s)", overall="weibull(shape=2, scale=6)", **more):
    return ms.Model.from_dict(
        {
            "states": ["stable", "progressed", "dead"],
            "parameters": {"s": {"value": 3, "dist": "uniform(2, 4)", "range": [1, 5]}},
            "partition": {"stable": stable, "progressed": overall},
            "outcomes": OUTCOMES,
            "run": {"until": 12},
            **more,
        }
    )


def stable(t):
    return np.minimum(PFS.sf(t), OS.sf(t))


def test_ode_gives_the_areas_between_curves_that_cross():
    def running(t):
        leaving = 50 * (PFS.pdf(t) if t < CROSSING else OS.pdf(t)) + 7 * t * OS.pdf(t)
        return (stable(t) * (10 + t) + 4 * (OS.sf(t) - stable(t)) + leaving) * 1.03**-t

    right = integrate.quad(running, 0, 12, points=[CROSSING], epsabs=1e-11)[0]
    result, times = ms.run(partitioned()), np.arange(13)
    assert_covered(result, right + 1000 * stable(12) * 1.03**-12, within=1e-6, slack=1e-10)
    assert result.occupancy.values[0, 0, :, 1] == pytest.approx(OS.sf(times) - stable(times))
    assert result.flows.values[0, 0, 1:, 0] == pytest.approx(-np.diff(stable(times)))
    assert any(f"capped by it, from time {CROSSING:.2f}" in note for note in result.notes)


def test_cohort_reads_the_curves_at_its_points():
    t = np.arange(49) / 4
    weight, dying = 1.03**-t, -np.diff(OS.sf(t))
    right = np.trapezoid((stable(t) * (10 + t) + 4 * (OS.sf(t) - stable(t))) * weight, t)
    right += (-50 * np.diff(stable(t)) + 7 * t[1:] * dying) @ weight[1:]
    result = ms.run(partitioned(cycle=0.25))
    assert result.provenance["settings"]["engine"] == "cohort"
    assert mean_outcome(result, "cost") == pytest.approx(right + 1000 * stable(12) * weight[-1])


@pytest.mark.parametrize(("engine", "within"), [("ode", 1e-6), ("cohort", 1e-4)])
def test_a_waning_ratio_a_floor_and_people_who_differ(engine, within):
    overall = (
        "at_least(hazard_ratio(weibull(shape=0.5, scale=20), min(1, 0.5 + time / 8)), life(age))"
    )
    model = partitioned(
        "exponential(rate=5)",
        overall,
        tables={"life": {"keys": "age", "rows": [[0, 0.01], [65, 0.2]]}},
        population={"size": 10, "attributes": {"age": "choice([58.3, 70])"}},
    )

    def survival(age):
        def hazard(t):
            own = 0.5 / np.sqrt(20 * t) * min(1, 0.5 + t / 8)
            return max(own, 0.2 if age + t >= 65 else 0.01)

        return np.exp(-integrate.quad(hazard, 0, 12, points=[4, 6.7], limit=200, epsabs=1e-11)[0])

    result = ms.run(
        model, engine=engine, step=0.01 if engine == "cohort" else None, by={"age": [75]}
    )
    alive = 1 - result.occupancy.values[0, 0, -1, 2] / 10
    assert alive == pytest.approx((survival(58.3) + survival(70)) / 2, rel=within)
    oldest = result.grouped["occupancy"].isel(time=-1, age=-1).sel(state="dead").item()
    assert oldest == pytest.approx(5 * (1 - survival(70)), rel=within)


@pytest.mark.parametrize("engine", ["cohort", "ode"])
def test_doses_are_given_to_those_under_a_curve(engine):
    dose = {"from": "stable", "every": 0.25, "clock": "duration", "first": 0, "most": 10}
    events = {"dose": dose, "visit": {"from": ["stable", "progressed"], "every": 2}}
    outcomes = {"cost": {"events": {"dose": 3, "visit": 1}}}
    result = ms.run(partitioned(events=events, outcomes=outcomes, cycle=0.25), engine=engine)
    doses, visits = stable(np.arange(10) / 4).sum(), OS.sf(np.arange(2, 13, 2)).sum()
    assert mean_outcome(result, "cost") == pytest.approx(3 * doses + visits)
    assert result.flows.sum("time").values.ravel()[2:] == pytest.approx([doses, visits])


@pytest.mark.parametrize("engine", ["cohort", "ode"])
def test_analyses_take_a_partitioned_model(engine):
    outcomes = {"cost": {"initial": 1}, "qaly": {"final": {"stable": 1}}}
    model = partitioned(outcomes=outcomes, cycle=0.5, run={"until": 2, "engine": engine})
    result = ms.psa(model, samples=300, seed=1)
    right = np.exp(-((2 / result.draws["s"].to_numpy()) ** 0.7))
    assert result.outcomes.values[0, :, 1] == pytest.approx(right)
    targets = [{"state": "stable", "time": 1, "value": np.exp(-(0.25**0.7))}]
    assert ms.calibrate(model, parameters=["s"], targets=targets).parameters["s"] == pytest.approx(
        4
    )
    years = ms.breakdown(model).totals.loc[("base", "life_years"), "discounted"]
    assert years == pytest.approx(integrate.quad(OS.sf, 0, 2)[0], rel=2e-3)
    assert ms.check(model) == []


def test_engines_that_follow_people_refuse():
    with pytest.raises(ms.ModelError, match="Use cohort or ode"):
        ms.run(partitioned(), engine="des", size=10)
    with pytest.raises(ms.ModelError, match="follows people"):
        ms.Simulation(partitioned())
