import math

import numpy as np
import pytest
from scipy import integrate, stats

import multistate as ms
from tests.helpers import (
    CONTINUOUS,
    ENGINES,
    STEPPED,
    assert_share,
    build,
    final_share,
    leaving,
    mean_outcome,
)
from validation.oracle.waits import cumulative_hazard

on_every_engine = pytest.mark.parametrize("engine", ENGINES)
on_stepped = pytest.mark.parametrize("engine", STEPPED)


def run(model, engine, **options):
    return ms.run(model, engine=engine, seed=1, **options)


@on_every_engine
def test_a_hazard_of_2t(engine):
    assert_share(run(leaving(rate="2 * time"), engine), "a", math.exp(-1))


def test_the_share_check_catches_a_rate_three_percent_off():
    with pytest.raises(AssertionError):
        assert_share(run(leaving(rate="2.06 * time"), "des"), "a", math.exp(-1))


@on_every_engine
@pytest.mark.parametrize("rate", ["0.1 if age < 18 else 0.3", "by_age(age)"])
def test_a_rate_that_jumps_at_18(engine, rate):
    tables = {"by_age": {"keys": ["age"], "rows": [[0, 0.1], [18, 0.3]]}}
    model = leaving(rate=rate, people={"attributes": {"age": 17.5}}, tables=tables)
    # The birthday falls in the middle of a day, which counts wholly to the older band.
    assert_share(run(model, engine), "a", math.exp(-0.2), exact=3e-4 if engine in STEPPED else 1e-9)


@on_every_engine
def test_gompertz_with_a_negative_shape_spares_some_for_ever(engine):
    model = leaving(after="gompertz(shape=-0.2, rate=0.1)", until=100)
    assert_share(run(model, engine), "a", math.exp(-0.5))


WAITS = {
    "exponential": {"rate": 0.7},
    "weibull": {"shape": 0.3, "scale": 2},
    "gompertz": {"shape": 0.5, "rate": 0.2},
    "gamma": {"shape": 0.6, "rate": 0.5},
    "lognormal": {"meanlog": 0.3, "sdlog": 0.8},
    "loglogistic": {"shape": 2.5, "scale": 1.5},
    "gengamma": {"mu": 0.2, "sigma": 0.9, "Q": -0.7},
}


@on_every_engine
@pytest.mark.parametrize("name", WAITS)
@pytest.mark.parametrize("already", [0, 1.5])
def test_waiting_times_are_conditional_on_the_clock(engine, name, already):
    arguments = ", ".join(f"{key}={value}" for key, value in WAITS[name].items())
    model = leaving(after=f"{name}({arguments})", people={"duration": already})
    before = cumulative_hazard(name, WAITS[name], already) if already else 0
    after = cumulative_hazard(name, WAITS[name], already + 1)
    assert_share(run(model, engine), "a", math.exp(before - after))


@pytest.mark.parametrize(("q", "law"), [(1, stats.weibull_min(2)), (0, stats.lognorm(0.5))])
def test_gengamma_has_its_special_cases(q, law):
    model = leaving(after=f"gengamma(mu=0, sigma=0.5, Q={q})", until=1.3)
    assert_share(run(model, "ode"), "a", law.sf(1.3))
    assert_share(run(model, "des"), "a", law.sf(1.3))


@on_every_engine
def test_a_wait_on_age_is_in_time_units(engine):
    model = leaving(
        after="weibull(shape=3, scale=50 * year)",
        clock="age",
        time_unit="month",
        until=120,
        people={"attributes": {"age": 40}},
    )
    assert_share(run(model, engine), "a", math.exp(0.8**3 - 1))


@pytest.mark.parametrize("engine", CONTINUOUS)
def test_a_rate_with_a_pole_is_integrated(engine):
    model = leaving(rate="0.5 / sqrt(duration)", size=20_000)
    assert_share(run(model, engine), "a", math.exp(-1))


@pytest.mark.parametrize("engine", CONTINUOUS)
def test_a_brief_spike_is_not_missed(engine):
    model = leaving(rate="1e6 if 3.3 <= time < 3.300001 else 0", until=10)
    assert_share(run(model, engine), "a", math.exp(-1))


@on_every_engine
def test_a_users_function_of_time(engine):
    def ramp(x, slope):
        return slope * x if x < 0.6 else 0.0

    model = leaving(rate="ramp(time, 4)", functions={"ramp": ramp}, size=10_000)
    assert_share(run(model, engine), "a", math.exp(-0.72))


@on_every_engine
@pytest.mark.parametrize(
    ("way_out", "survival"),
    [
        ({"rate": "0.4 * duration"}, lambda d: math.exp(-0.2 * d * d)),
        ({"after": "weibull(shape=0.5, scale=2)"}, lambda d: math.exp(-math.sqrt(d / 2))),
        (
            {"rate": "3 if duration < 0.2 else 0.1"},
            lambda d: math.exp(-0.1 * d - 2.9 * min(d, 0.2)),
        ),
        ({"after": "fixed(1.4)"}, lambda d: d < 1.4),
    ],
)
def test_time_in_a_later_state(engine, way_out, survival):
    model = build("a b c", until=5, onset=("a", "b", {"rate": 0.3}), end=("b", "c", way_out))
    expected = integrate.quad(
        lambda s: 0.3 * math.exp(-0.3 * s) * survival(5 - s), 0, 5, points=[3.6, 4.8]
    )[0]
    assert_share(run(model, engine), "b", expected, exact=1e-3 if engine in STEPPED else 2e-5)


@on_every_engine
def test_fixed_waits_in_a_chain_end_on_time(engine):
    model = build(
        "a b c d",
        time_unit="day",
        until=20,
        first=("a", "b", {"after": "fixed(7)"}),
        second=("b", "c", {"after": "fixed(3)"}),
        loss=("c", "d", {"rate": 0.1}),
        outcomes={"days": {"per": "day", "states": {"b": 1}}},
    )
    result = run(model, engine)
    in_b = result.occupancy.sel(state="b").values.ravel() / 100_000
    assert in_b == pytest.approx([0] * 7 + [1] * 3 + [0] * 11, abs=1e-7)
    assert mean_outcome(result, "days") == pytest.approx(3)
    assert_share(result, "c", math.exp(-1))


@on_stepped
def test_a_fixed_wait_takes_those_still_there_at_the_next_grid_point(engine):
    model = build(
        "a b c", until=3, timed=("a", "b", {"after": "fixed(1.5)"}), loss=("a", "c", {"rate": 0.2})
    )
    assert_share(run(model, engine, step=1), "b", math.exp(-0.4))


@on_stepped
@pytest.mark.parametrize("cycle", [1, "1 day"])
def test_twenty_exits_of_five_percent_empty_a_state(engine, cycle):
    exits = {f"to_{index}": ("a", "b" if index else "c", {"prob": 0.05}) for index in range(20)}
    result = run(build("a b c", cycle=cycle, until=cycle, **exits), engine)
    assert final_share(result, "a") == pytest.approx(0, abs=1e-15)
    assert_share(result, "c", 0.05)


@on_every_engine
def test_a_prob_off_its_cycle_becomes_a_rate_split_in_proportion(engine):
    model = build("a b c", cycle=1, one=("a", "b", {"prob": 0.3}), two=("a", "c", {"prob": 0.2}))
    assert_share(run(model, engine, step=0.25 if engine in STEPPED else None), "b", 0.3)


@on_stepped
def test_rounding_never_shifts_a_band(engine):
    model = build(
        "a b c",
        cycle="1 day",
        size=10,
        start=("a", "b", {"prob": "time >= 11 * day"}),
        end=("b", "c", {"prob": "duration >= 28 * day"}),
        outcomes={"days": {"per": "day", "states": {"b": "duration <= 7 * day"}}},
    )
    result = run(model, engine)
    assert np.flatnonzero(result.occupancy.sel(state="b").values.ravel()).tolist() == [
        *range(12, 41)
    ]
    assert mean_outcome(result, "days") == pytest.approx(8)


@on_every_engine
def test_arrivals_age_from_when_they_join(engine):
    model = leaving(
        rate="0 if age < 2 else 1e4",
        size=0,
        until=5,
        people={"attributes": {"age": 50}},
        arrivals={"births": {"to": "a", "rate": "2e4 * time", "attributes": {"age": 0}}},
    )
    result = run(model, engine)
    young, born = 1e4 * (25 - 9), 25e4
    assert float(result.flows.sel(transition="births").sum()) == pytest.approx(
        born, abs=4 * born**0.5
    )
    assert result.occupancy.values[0, 0, -1, 0] == pytest.approx(young, abs=4 * young**0.5 + 200)
    assert result.occupancy.values[0, 0, -1].sum() == pytest.approx(result.flows[..., 1].sum())


@pytest.mark.parametrize("engine", [name for name in ENGINES if name != "des"])
def test_an_epidemic_follows_its_equations(engine):
    model = build(
        "S I R",
        time_unit="day",
        until=20,
        size=50_000,
        people={"counts": {"I": 5_000}},
        infection=("S", "I", {"rate": "0.3 * count('I') / size"}),
        recovery=("I", "R", {"rate": 0.1}),
    )
    s, i = 0.9, 0.1
    if engine in STEPPED:
        for _ in range(20):
            caught = -s * math.expm1(-0.3 * i)
            s, i = s - caught, i * math.exp(-0.1) + caught
    else:
        slopes = lambda t, y: [-0.3 * y[0] * y[1], (0.3 * y[0] - 0.1) * y[1]]  # noqa: E731
        s, i = integrate.solve_ivp(slopes, (0, 20), [s, i], rtol=1e-11, atol=1e-13).y[:, -1]
    result = run(model, engine, replicates=10)
    tolerance = 1e-7 if engine in ("ode", "cohort") else 0.004
    assert [final_share(result, "S"), final_share(result, "I")] == pytest.approx(
        [s, i], abs=tolerance
    )
