from fractions import Fraction
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import multistate as ms
from validation import published


def analyse(*points, **options):
    rows = [(f"s{index}", *point) for index, point in enumerate(points)]
    return ms.cea(pd.DataFrame(rows, columns=["strategy", "cost", "effect"]), **options)


def draws(costs, effects, **inputs):
    """Strategy b, beside an a that costs and gives nothing."""
    count = len(costs)
    return pd.concat(
        pd.DataFrame({"sample": range(count), "strategy": name, "cost": c, "effect": e, **inputs})
        for name, c, e in (("a", 0, 0), ("b", costs, effects))
    )


def loss(mean, sd):
    """The value of knowing a normal net benefit."""
    return sd * stats.norm.pdf(mean / sd) - abs(mean) * stats.norm.sf(abs(mean) / sd)


def test_sick_sicker_gives_the_published_icer_and_errors():
    model, errors = ms.example("sick_sicker"), published.SICK_SICKER_ERRORS
    exact = ms.cea(ms.run(model, engine="cohort")).table.loc["treatment"]
    assert exact["icer"] == pytest.approx(published.SICK_SICKER_ICER, rel=1e-7)
    found = ms.cea(ms.run(model, engine="micro", seed=1)).table.loc["treatment"]
    assert found["incremental_cost_se"] == pytest.approx(errors["cost difference"], rel=0.02)
    assert found["cost_se"] == pytest.approx(errors["treated cost"], rel=0.02)
    assert found["incremental_effect_se"] == pytest.approx(0.001, rel=0.05)
    assert found["icer_low"] < exact["icer"] < found["icer_high"]


@given(
    st.lists(st.tuples(st.integers(-5, 9), st.integers(-3, 6)), min_size=1, max_size=7), st.data()
)
def test_the_frontier_is_what_brute_force_finds_in_any_order(points, data):
    slopes = {Fraction(a - c, b - d) for (a, b), (c, d) in combinations(points, 2) if b != d}
    turns = sorted({0, 1_000, *(slope for slope in slopes if slope > 0)})
    best = set()
    for wtp in [*turns[1:], *(Fraction(a + b, 2) for a, b in pairwise(turns))]:
        top = max(wtp * effect - cost for cost, effect in points)
        best |= {point for point in points if wtp * point[1] - point[0] == top}
    points = data.draw(st.permutations(points))
    table = analyse(*((0.1 * cost, effect / 3) for cost, effect in points)).table
    for index, (cost, effect) in enumerate(points):
        beaten = any(c <= cost and e >= effect and (c, e) != (cost, effect) for c, e in points)
        status = "dominated" if beaten else "extendedly_dominated"
        assert table["status"][f"s{index}"] == ("frontier" if (cost, effect) in best else status)
    icers = table["icer"].dropna().to_numpy()
    assert ((icers > 0) & np.isfinite(icers)).all()
    assert (np.diff(icers) > -1e-9).all()


def test_increments_pass_over_strategies_off_the_frontier():
    analysis = analyse((0, 1), (900, 2), (1_000, 3), (1_000, 3), (2_000, 3 + 1e-15), wtp=600)
    table = analysis.table
    assert list(table["status"]) == [
        "frontier",
        "extendedly_dominated",
        "frontier",
        "frontier",
        "dominated",
    ]
    assert list(table["icer"].fillna(0)) == [0, 0, 500, 500, 0]
    assert (analysis.best, table["nmb"]["s2"]) == ("s2", 800)


def test_fiellers_interval_covers_and_opens_near_a_zero_effect():
    chance, held = np.random.default_rng(1), 0
    for _ in range(300):
        effects = chance.normal(1, 1.2, 30)
        row = ms.cea(draws(chance.normal(90 + 10 * effects, 30), effects)).table.loc["b"]
        held += row["icer_low"] <= 100 <= row["icer_high"]
    assert 274 <= held <= 295
    row = ms.cea(draws([5, 6, 7], [1, -1, 0.1])).table.loc["b"]
    assert (row["icer_low"], row["icer_high"]) == (-np.inf, np.inf)


def test_the_value_of_information_matches_closed_forms():
    # Independent draws would leave an error of about 3% in any estimator, by chance alone.
    x, y, idle = stats.norm.ppf(stats.qmc.LatinHypercube(3, rng=1).random(10_000)).T
    analysis = ms.cea(draws(900 + 300 * y, 1 + 0.4 * x, x=x, y=y, idle=idle), wtp=1_000)
    assert analysis.evpi() == pytest.approx(loss(100, 500), rel=0.05)
    assert analysis.evppi("x") == pytest.approx(loss(100, 400), rel=0.05)
    assert analysis.evppi(["y"], 1_000) == pytest.approx(loss(100, 300), rel=0.05)
    assert analysis.evppi(["x", "y"]) == pytest.approx(analysis.evpi())
    assert analysis.evppi("idle") < 0.5
    assert analysis.ceac()["b"] == pytest.approx(stats.norm.cdf(0.2), abs=0.02)
    assert list(analysis.ceaf([0, 2_000])["strategy"]) == ["a", "b"]
    assert analysis.expected_loss([1_000])["a"].item() == pytest.approx(
        loss(100, 500) + 100, rel=0.05
    )


def test_evppi_follows_curves_and_interactions():
    x, y, noise = np.random.default_rng(2).normal(size=(3, 10_000))
    curved = ms.cea(draws(noise, x**2 - 1, x=x), wtp=1)
    assert curved.evppi("x") == pytest.approx(2 * stats.norm.pdf(1), rel=0.05)
    crossed = ms.cea(draws(noise, x * y, x=x, y=y), wtp=1)
    assert crossed.evppi(["x", "y"]) == pytest.approx(1 / np.pi, rel=0.05)


def normal_inputs(seed, count, width):
    values = np.random.default_rng(seed).normal(size=(width + 1, count))
    return values[0], {f"x{index}": x for index, x in enumerate(values[1:])}


def value_of_all(gain, inputs):
    return ms.cea(draws(0 * gain, gain, **inputs), wtp=1).evppi(list(inputs))


@pytest.mark.parametrize("active", [1, 15])
def test_evppi_finds_a_weak_signal_in_one_parameter_or_spread_over_many(active):
    found = []
    for seed in range(12):
        noise, inputs = normal_inputs(seed, 1_000, 15)
        signal = 0.2 * sum(list(inputs.values())[:active]) / np.sqrt(active)
        found.append(value_of_all(signal + noise, inputs) / (0.2 * stats.norm.pdf(0)))
    assert min(found) > 0.3
    assert np.mean(found) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("width", [3, 12])
def test_evppi_finds_a_product_of_three(width):
    noise, inputs = normal_inputs(1, 5_000, width)
    gain = inputs["x0"] * inputs["x1"] * inputs["x2"] + noise
    assert value_of_all(gain, inputs) == pytest.approx((2 / np.pi) ** 1.5 / 2, rel=0.1)
    assert value_of_all(noise, inputs) < 0.02


@pytest.mark.parametrize("count", [2, 5, 40, 400])
def test_evppi_is_never_above_evpi(count):
    for seed in range(10):
        _, inputs = normal_inputs(seed, count, 3)
        gain = np.maximum(inputs["x0"], -0.01) + 0.5 * (inputs["x1"] > 0)
        analysis = ms.cea(draws(0 * gain, gain, **inputs), wtp=1)
        assert 0 <= analysis.evppi(list(inputs)) <= analysis.evpi()


def test_one_simulated_person_is_warned_of():
    model = ms.example("sick_sicker")
    with pytest.warns(UserWarning, match="one person"):
        assert "one person" in ms.cea(ms.run(model, size=1, seed=1)).notes[-1]
    with pytest.warns(UserWarning, match="one person"):
        ms.sensitivity(model, size=1, seed=1)
    for options in ({"engine": "cohort"}, {"replicates": 50}):
        notes = ms.cea(ms.run(model, size=1, seed=1, **options)).notes
        assert not any("one person" in note for note in notes)


def test_identical_strategies_share_their_chance():
    assert list(ms.cea(draws([0, 0], [0, 0])).ceac(5)) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (draws([1, np.nan], [1, 2]), "Row 3 has no valid cost"),
        (draws([1, 2], [1, 2]).iloc[:3], "Sample 1 has no row for 'b'"),
        (draws([1, 2], [1, 2]).drop(columns="sample"), "repeats a strategy"),
        (draws([1, 2], [1, 2]).rename(columns={"cost": "costs"}), "Did you mean 'costs'"),
    ],
)
def test_a_faulty_table_is_refused(table, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.cea(table)


def test_uncertainty_needs_draws():
    with pytest.raises(ms.ModelError, match="needs draws"):
        analyse((0, 0), (1, 1)).evpi()
