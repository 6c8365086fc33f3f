"""Each kind of curve on every engine, against hazards that are written out with scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import multistate as ms
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import leaf
from tests.helpers import ENGINES, STEPPED, assert_share, build, leaving, mean_outcome

WEIBULL, LOGNORMAL = stats.weibull_min(0.7, scale=4), stats.lognorm(1.2, scale=np.exp(0.9))
W, L = "weibull(shape=0.7, scale=4)", "lognormal(meanlog=0.9, sdlog=1.2)"
GAMMA, KNOTS = [-1.2, 0.9, -0.11, 0.08], [-2, -0.3, 0.5, 1.3]
ROWS = [[0, 1], [0.5, 0.9], [1.25, 0.9], [2, 0.6], [3, 0.5], [5, 0.42]]


def hazard_of(law):
    return lambda t: np.exp(law.logpdf(t) - law.logsf(t))


def spline_survival(t, scale):
    """As flexsurv's manual defines it."""
    x, (low, *inner, high) = np.log(t), KNOTS
    level = GAMMA[0] + GAMMA[1] * x
    for gamma, knot in zip(GAMMA[2:], inner, strict=True):
        share = (high - knot) / (high - low)
        a, b, c = (np.maximum(x - k, 0) ** 3 for k in (knot, low, high))
        level += gamma * (a - share * b - (1 - share) * c)
    links = {"hazard": np.exp(-np.exp(level)), "odds": 1 / (1 + np.exp(level))}
    return links.get(scale, stats.norm.sf(level))


def tabled(t):
    times, survival = np.array(ROWS).T
    return np.exp(np.interp(t, times, np.log(survival)))


def from_hazard(hazard, *corners):
    def survival(t):
        points = [x for x in corners if x < t]
        return np.exp(-integrate.quad(hazard, 0, t, points=points or None, limit=200)[0])

    return survival


def spline(scale):
    text = f"spline(gamma={GAMMA}, knots={KNOTS}, scale='{scale}')"
    return text, lambda t: spline_survival(t, scale)


CLOSED = {
    "weibull_ph": ("weibull_ph(shape=1.3, scale=0.2)", lambda t: np.exp(-0.2 * t**1.3)),
    **{f"spline {scale}": spline(scale) for scale in ("hazard", "odds", "normal")},
    "piecewise": (
        "piecewise(times=[0, 0.7, 2], rates=[0.5, 0, k])",
        lambda t: np.exp(-0.5 * min(t, 0.7) - 0.3 * max(t - 2, 0)),
    ),
    "table": ("trial", tabled),
    "ratio": (f"hazard_ratio({L}, k)", lambda t: LOGNORMAL.sf(t) ** 0.3),
    "added": (f"add_hazard({W}, k)", lambda t: WEIBULL.sf(t) * np.exp(-0.3 * t)),
    "accelerated": ("accelerate(trial, 2)", lambda t: tabled(t / 2)),
    "joined": (
        f"join(trial, 2.5, {L})",
        lambda t: tabled(min(t, 2.5)) * LOGNORMAL.sf(max(t, 2.5)) / LOGNORMAL.sf(2.5),
    ),
    "mixed": (
        f"mix([{W}, {L}, exponential(rate=0)], [k, 0.5, 0.2])",
        lambda t: 0.3 * WEIBULL.sf(t) + 0.5 * LOGNORMAL.sf(t) + 0.2,
    ),
    "cured": (f"cure({W}, k)", lambda t: 0.3 + 0.7 * WEIBULL.sf(t)),
    "chosen": (f"{W} if k > 1 else {L}", LOGNORMAL.sf),
    "vanishing": ("gone", lambda t: 0.5**t if t < 1 else 0.5 * (6 - t) / 5),
}
WANING = "0.4 + 0.6 * min(1, max(0, time - 1) / 2)"
FAMILIES = {
    W: WEIBULL,
    L: LOGNORMAL,
    "gamma(shape=1.7, rate=0.6)": stats.gamma(1.7, scale=1 / 0.6),
    "loglogistic(shape=1.4, scale=3)": stats.fisk(1.4, scale=3),
    "gompertz(shape=0.3, rate=0.1)": stats.gompertz(0.1 / 0.3, scale=1 / 0.3),
    "gengamma(mu=1, sigma=0.8, Q=0.5)": stats.gengamma(4, 0.625, scale=np.exp(1) * 0.25**1.6),
}
RUNNING = {
    **{
        f"waning {text.partition('(')[0]}": (
            f"hazard_ratio({text}, {WANING})",
            from_hazard(
                lambda t, law=law: hazard_of(law)(t) * np.interp(t, [1, 3], [0.4, 1]), 1, 3
            ),
        )
        for text, law in FAMILIES.items()
    },
    "floor": (
        f"at_least({L}, 0.1 * time)",
        from_hazard(lambda t: max(hazard_of(LOGNORMAL)(t), 0.1 * t)),
    ),
    "background": (
        f"add_hazard(cure({W}, k), 0.02 * time)",
        lambda t: (0.3 + 0.7 * WEIBULL.sf(t)) * np.exp(-0.01 * t * t),
    ),
    "switch": (
        f"{W} if time < 2 else {spline('odds')[0]}",
        lambda t: (
            WEIBULL.sf(min(t, 2)) * spline_survival(max(t, 2), "odds") / spline_survival(2, "odds")
        ),
    ),
}
SECTIONS = {
    "parameters": {"k": 0.3},
    "curves": {"trial": {"rows": ROWS}, "gone": {"rows": [[1, 0.5], [6, 0]]}},
}


@pytest.mark.parametrize("kind", [*CLOSED, *RUNNING])
def test_every_engine_gives_a_curves_survival_and_its_area(kind):
    text, survival = (CLOSED | RUNNING)[kind]
    outcomes = {"years": {"states": {"a": 1}}}
    model = leaving(after=text, until=4.5, size=20_000, outcomes=outcomes, **SECTIONS)
    for engine in ENGINES:
        # A closed curve is exact on any step. What runs is read at mid-step.
        step = (0.5 if kind in CLOSED else 0.01) if engine in STEPPED else None
        result = ms.run(model, engine=engine, step=step, seed=1, times=[4.5])
        assert_share(result, "b", 1 - survival(4.5), exact=2e-5 if step == 0.01 else 1e-7)
    area = integrate.quad(survival, 0, 4.5, points=[0.5, 0.7, 1, 1.25, 2, 2.5, 3, 4])[0]
    assert mean_outcome(ms.run(model, engine="ode"), "years") == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("kind", ["spline hazard", "joined", "mixed", "table", "piecewise"])
def test_a_curve_runs_on_the_time_since_a_random_entry(kind):
    text, survival = CLOSED[kind]
    moves = {"enter": ("a", "b", {"rate": 1}), "leave": ("b", "c", {"after": text})}
    model = build("a b c", until=4.5, size=20_000, **moves, **SECTIONS)
    corners = [0.5, 0.7, 1.25, 2, 2.5, 3]
    right = integrate.quad(lambda t: np.exp(t - 4.5) * (1 - survival(t)), 0, 4.5, points=corners)
    for engine in ("des", "gillespie", "ode"):
        assert_share(ms.run(model, engine=engine, seed=2), "c", right[0], exact=2e-6)


@pytest.mark.parametrize("kind", CLOSED)
def test_a_curves_hazard_and_inverse_agree_with_its_survival(kind):
    text, survival = CLOSED[kind]
    model = leaving(after=text, **SECTIONS)._definition
    curve, x = model.transitions[0].wait or model.transitions[0].curve, leaf("x")
    times = np.array([0.01, 0.3, 0.45, 2.6, 2.8, 4.9])  # Where no curve is flat.

    def at(node, values):
        return evaluate(node, {x: values, leaf("param", "k"): 0.3})

    reached = at(curve.cumulative(x), times)
    assert np.exp(-reached) == pytest.approx([survival(t) for t in times], rel=1e-10)
    slopes = [np.log(survival(t - 1e-6) / survival(t + 1e-6)) / 2e-6 for t in times]
    assert at(curve.hazard(x), times) == pytest.approx(slopes, rel=1e-5)
    assert at(curve.inverse(x), reached) == pytest.approx(times, rel=1e-8)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(-0.4, 0.4), min_size=2, max_size=2))
def test_a_spline_is_refused_just_if_its_survival_rises(bends):
    gamma, low, high = [-1, 0.9, *bends], KNOTS[0], KNOTS[-1]
    x = np.linspace(low, high, 4_001)
    slope = 0.9 + sum(
        3 * g * (np.maximum(x - k, 0) ** 2 - (high - k) / (high - low) * (x - low) ** 2)
        for g, k in zip(bends, KNOTS[1:-1], strict=True)
    )
    if slope.min() < -1e-6:
        with pytest.raises(ms.ModelError, match="never turns negative"):
            leaving(after=f"spline(gamma={gamma}, knots={KNOTS})")
    elif slope.min() > 1e-6:
        assert leaving(after=f"spline(gamma={gamma}, knots={KNOTS})").states == ("a", "b")


def test_a_familys_arguments_are_read_on_entry_and_a_ratio_as_it_runs():
    text = "hazard_ratio(exponential(rate=0.1 + time), 1 + time)"
    for engine in ("des", "cohort", "ode"):
        result = ms.run(leaving(after=text, until=2), engine=engine, seed=1)
        assert_share(result, "b", -np.expm1(-0.1 * 4))


def test_hazard_and_survival_stand_in_any_expression():
    outcomes = {"left": {"initial": f"survival({L}, 2)"}}
    model = leaving(rate=f"hazard({L}, time)", until=3, outcomes=outcomes)
    for engine in ("des", "gillespie", "ode"):
        assert_share(result := ms.run(model, engine=engine, seed=1), "b", LOGNORMAL.cdf(3))
        assert mean_outcome(result, "left") == pytest.approx(LOGNORMAL.sf(2))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_table_cannot_be_read_past_its_end(engine):
    model, step = leaving(after="trial", size=500, **SECTIONS), 0.25 if engine in STEPPED else None
    assert_share(ms.run(model, engine=engine, until=5, step=step, seed=1), "a", 0.42)
    with pytest.raises(ms.ModelError, match=r"last time, 5.*join"):
        ms.run(model, engine=engine, until=6, step=step, seed=1)


def test_a_file_of_survival_is_read_in_its_own_unit_and_kept(tmp_path):
    path = tmp_path / "km.csv"
    path.write_text("arm,Months,surv (%)\nA,6,90\nA,6,80\nA,24,40\nB,24,10\n")
    table = {"file": str(path), "time": "months", "where": {"arm": "A"}}
    result = ms.run(
        leaving(after="km", until=2, curves={"km": table}), engine="ode", times=[0.5, 2]
    )
    assert result.occupancy.values[0, 0, :, 0] == pytest.approx([80_000, 40_000])
    assert any("read as months" in note for note in result.notes)
    path.unlink()
    assert_share(ms.run(ms.Model.from_dict(result.provenance["model"]), engine="ode"), "a", 0.4)


@pytest.mark.parametrize(
    ("rate", "gathered"),
    [
        ("1 + sin(2 * pi * time)", 1.25 + 1 / (2 * np.pi)),
        ("1 + cos(40 * time)", 1.25 + np.sin(50) / 40),
        ("ceil(4 * time) / 4", (1 + 2 + 3 + 4 + 5) / 16),
        ("round(2 * time)", 0.5 + 2 * 0.5),
        ("normal_cdf((time - 1) / 0.001)", 0.25),
        ("line(time)", 0.5 * (0.2 + 0.6) / 2 + 0.5 * (0.6 + 1) / 2 + 0.25),
        ("bands(time, 'x')", 0.3 * 0.5 + 0.1 * 0.5 + 0.09 * 0.25),
    ],
)
def test_new_functions_and_tables_in_a_rate(rate, gathered):
    line = {"keys": "t", "rows": [[0, 0.2], [0.5, "2 * k"], [1, 1]], "interpolate": "t"}
    bands = {"keys": ["t", "kind"], "rows": [[0, "x", "k"], [0.5, "x", 0.1], [1, "x", "k ** 2"]]}
    model = leaving(
        rate=rate, until=1.25, parameters={"k": 0.3}, tables={"line": line, "bands": bands}
    )
    for engine in ("des", "gillespie", "ode"):
        assert_share(ms.run(model, engine=engine, seed=3), "a", np.exp(-gathered))
    assert_share(ms.run(model, engine="cohort", step=0.00125), "a", np.exp(-gathered), exact=1e-5)


def test_halves_round_to_the_even_side():
    values = {"round(0.5)": 0, "round(1.5)": 2, "round(-2.5)": -2, "round(3.14159, 2)": 3.14}
    outcomes = {f"x{i}": {"initial": text} for i, text in enumerate(values)}
    found = ms.run(leaving(rate=0, outcomes=outcomes), engine="ode").outcomes.values.ravel()
    assert found == pytest.approx(list(values.values()))


def test_a_models_own_names_hide_the_new_ones():
    tables = {name: {"keys": "t", "rows": [[0, 0.1]]} for name in ("hazard", "sin", "weibull_ph")}
    rate = "pi * hazard_ratio * (hazard(1) + sin(1) + weibull_ph(1))"
    model = leaving(rate=rate, tables=tables, parameters={"pi": 2, "hazard_ratio": 0.5})
    assert_share(ms.run(model, engine="ode"), "a", np.exp(-0.3))


def test_the_plot_of_curves_shows_each_ones_survival():
    curves = {"tail": L, "floored": "at_least(tail, 0.1 * time)"}
    lines = leaving(after="floored", until=4, curves=curves).plot("curves").axes[0].lines
    right = [LOGNORMAL.sf(4), RUNNING["floor"][1](4)]
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx(right, rel=1e-5)


def test_a_title_may_give_the_unit_of_a_tables_times(tmp_path):
    (path := tmp_path / "km.csv").write_text("Ten years; time in months\n\ntime,surv\n120,0.5\n")
    result = ms.run(leaving(after="k", until=10, curves={"k": {"file": str(path)}}), engine="ode")
    assert_share(result, "a", 0.5)
    assert any("read as months" in note for note in result.notes)
