"""The kernel that steps runs side by side, against the general kernel and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import multistate as ms
from multistate.compiler.groups.representatives import Rule
from multistate.compiler.lanes.axes import is_by_bin, usual_parts
from multistate.engines.compartments.builder import CompartmentBuilder, by_base
from multistate.engines.compartments.expected_start import expected_starts
from multistate.engines.compartments.stepped import expected, lanes
from multistate.engines.compartments.stepped.terms import terms_of
from multistate.engines.contract import STOP, Stopped
from multistate.model.model import definition_of
from multistate.runner.settings import Options, resolve_setup
from tests.helpers import build, final_share

LIFE = {"keys": ["age"], "rows": [[age, 1e-4 * 1.09**age] for age in range(0, 111, 3)]}
RATES = [
    "0.2 * k",
    "life(age) * k",
    "0.05 * k * exp(0.03 * time)",
    "0.3 * k * exp(-0.2 * {clock})",
    "life(age) * (1 + k * {clock} ** 0.7)",
    "0.4 if {clock} < 2 * k else 0.1 * risk",
    "0.01 * (1 + time + {clock}) ** k * risk",
    "0.02 * (time - 4) ** 2 / (1 + log(1 + k + {clock}))",
    "k * exp(0.03 * (age - 90) - 0.2 * {clock})",
    "0.1 * log((2 + time) * (1 + {clock}) / k)",
    "0",
    "300 * k * (time > 6)",
]
WAITS = [
    "weibull(shape=1.3, scale=5 * k)",
    "weibull(shape=0.8 * k, scale=400 / age)",
    "loglogistic(shape=1.4, scale=4 * k * risk)",
    "lognormal(meanlog=1, sdlog=k)",
    "gamma(shape=2, rate=0.4 * k)",
    "gompertz(shape=0.1, rate=0.05 * k)",
    "fixed(2.3 * k)",
    "fixed(1 + risk)",
    "fixed(3)",
]
PROBS = [
    "0.1 * k",
    "0.3 * (1 - exp(-life(age) * k))",
    "0.3 * (1 - (1 - min(life(age), 0.9)) ** k)",
    "0.3 if {clock} < 2 else 0.05 * k",
    "0.2 * k / (1 + 0.1 * time * {clock})",
]
AMOUNTS = ["3", "k * risk", "1 - 0.003 * age", "5 * exp(-{clock})", "k * time * ({clock} < 3)"]


def random_model(seed):
    """Any exits among five states, on one clock at a time: duration, a named one, or age."""
    rng = np.random.default_rng(seed)
    style = ("duration", "named", "arrivals")[seed % 3]

    def some(texts, state):
        clock = {"duration": "duration", "named": "ill" if state in "bc" else "time"}
        return rng.choice(texts).item().format(clock=clock.get(style, "(age / 20)"))

    moves = {}
    for source in "abcd":
        by_cycle = rng.random() < 0.3
        for number in range(rng.integers(1, 4)):
            target = rng.choice([state for state in "abcde" if state != source]).item()
            may_wait = style == "duration" or (style == "named" and source == "d")
            key = "prob" if by_cycle else "after" if may_wait and rng.random() < 0.5 else "rate"
            value = some({"prob": PROBS, "after": WAITS, "rate": RATES}[key], source)
            moves[f"{source}{number}"] = (source, target, {key: value})
    outcomes = {
        name: {
            "discount": discount,
            "states": {state: some(AMOUNTS, state) for state in "abcde" if rng.random() < 0.7},
            "transitions": {move: some(AMOUNTS, move[0]) for move in moves if rng.random() < 0.3},
        }
        for name, discount in (("cost", 0.03), ("effect", "0.02 * k"))
    }
    attributes = {"age": "choice([50, 61.5])", "risk": "choice([1, 1.7])"}
    sections = {
        "duration": {},
        "named": {"clocks": {"ill": ["b", "c"]}},
        "arrivals": {"arrivals": {"new": {"to": "b", "rate": "900 * k + time"}}},
    }[style]
    if style == "arrivals":
        sections["arrivals"]["new"]["attributes"] = attributes
    return build(
        "a b c d e",
        until=12,
        cycle=1,
        people={"attributes": attributes, "state": {"a": 0.8, "b": 0.2}},
        parameters={"k": 1},
        tables={"life": LIFE},
        outcomes=outcomes,
        **sections,
        **moves,
    )


def arguments(model, values=(1.0,), **options):
    """What `expected_steps` takes, with a run for each value of k."""
    options = Options(engine="cohort", **options)
    plan = resolve_setup(definition_of(model), options, {"k": np.array(values)}).plan
    builder = CompartmentBuilder(plan)
    rule = Rule(tuple((draw, 1) for draw in builder.continuous))
    compartments, _, people = next(expected_starts(builder, rule, np.zeros((1, 2), int)))
    start = by_base(compartments, people)
    runs = np.column_stack([np.arange(len(values)), np.zeros(len(values), int)])
    return plan, compartments, 1, start, runs, np.zeros(2)


def in_lanes(plan, compartments, per_bin, start, runs, signal):
    assert lanes.fits_lanes(plan, compartments, per_bin)
    done, is_valid = lanes.lane_steps(plan, compartments, start, runs, signal)
    assert is_valid.all()
    return done


@pytest.mark.parametrize("seed", range(18))
def test_the_two_kernels_agree(seed):
    options = {"step": (1, 0.25)[seed % 2], "counting": ("start", "end", "simpson")[seed // 6 % 3]}
    given = arguments(
        random_model(seed), [0.6, 1, 1.1, 0.9, 0.75], times=[0, 3, 3.1, 7.5, 11], **options
    )
    given = (*given[:3], given[3] * np.arange(1, 6)[:, None], *given[4:])
    quick, general = in_lanes(*given), expected.general_steps(*given)
    for name in ("occupancy", "flows", "totals"):
        np.testing.assert_allclose(getattr(quick, name), getattr(general, name), 1e-11, 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_has_the_same_bits_in_any_company(seed, monkeypatch):
    plan, compartments, _, start, runs, signal = arguments(random_model(seed), [0.7, 1, 0.8])
    together = in_lanes(plan, compartments, 1, start, runs, signal)
    monkeypatch.setattr(lanes, "LANES", (1, 2, 8)[seed])
    alone = in_lanes(replace(plan, record=frozenset()), compartments, 1, start, runs[2:], signal)
    assert (alone.totals == together.totals[2:]).all()
    assert (alone.occupancy == together.occupancy[2:]).all()


def test_a_draw_has_the_same_bits_in_a_psa_of_any_size_on_any_workers():
    spec = ward("0.07 * k * exp(0.01 * time - 0.1 * duration)").to_dict()
    spec["parameters"]["k"] = {"value": 1, "dist": "uniform(0.5, 2)"}
    model = ms.Model.from_dict(spec)
    few, many = (
        ms.psa(model, samples=samples, workers=workers, engine="cohort", seed=1).occupancy
        for samples, workers in ((3, 1), (101, 2))
    )
    assert (few == many.isel(replicate=range(3))).all()


def test_a_run_that_dwindles_to_nothing_has_the_same_bits_beside_one_that_does_not():
    model = build(
        "a b c",
        until=60,
        cycle=1,
        parameters={"k": 1},
        people={"state": "b"},
        death=("b", "c", {"rate": "k * (12 + 0.01 * duration)"}),
    )
    plan, compartments, _, start, runs, signal = arguments(model, [1, 0.01], times=range(61))
    together, alone = (in_lanes(plan, compartments, 1, start, x, signal) for x in (runs, runs[:1]))
    assert (alone.occupancy == together.occupancy[:1]).all()
    assert 0 == alone.occupancy[0, -1, 1] < alone.occupancy[0, 50, 1] < 1e-250


def test_a_tunnel_is_the_convolution_of_its_waits():
    model = build(
        "a b c",
        until=300,
        cycle=1,
        parameters={"k": {"value": 50, "dist": "uniform(20, 80)"}},
        onset=("a", "b", {"after": "gamma(shape=2, rate=0.02)"}),
        death=("b", "c", {"after": "loglogistic(shape=1.4, scale=k)"}),
        other=("b", "c", {"rate": "1e-5 * time"}),
    )
    scales, entry = np.array([20.0, 35, 50, 65, 80]), np.arange(1, 301)
    result = ms.psa(model, draws=pd.DataFrame({"k": scales}), engine="cohort")
    entering = np.diff(stats.gamma(2, scale=50).cdf(np.arange(301)))
    surviving = stats.fisk(1.4, scale=scales[:, None]).sf(300 - entry)
    exact = (entering * surviving * np.exp(-0.5e-5 * (300**2 - entry**2))).sum(axis=1)
    np.testing.assert_allclose(result.occupancy.sel(state="b").values.ravel(), 1e5 * exact, 1e-12)


def ward(rate, until=40):
    """People stay in b for three steps at most."""
    return build(
        "a b c",
        until=until,
        cycle=1,
        parameters={"k": 1},
        admit=("a", "b", {"rate": 0.001}),
        home=("b", "a", {"after": "fixed(3 * k)"}),
        death=("b", "c", {"rate": rate}),
    )


def test_an_invalid_value_is_harmless_where_no_one_is():
    given = arguments(ward("0.1 * sqrt(4 * k - duration)"), [1, 2, 5])
    assert in_lanes(*given).occupancy == pytest.approx(expected.general_steps(*given).occupancy)


@pytest.mark.parametrize(
    "rate", ["0.1 * sqrt(7 - duration)", "0.1 * (200 - time * duration) / k", "k * (3 - k)"]
)
def test_an_invalid_value_that_someone_meets_gives_the_general_error(rate):
    plan, *rest = arguments(ward(rate), [1, 1, 1, 1, 1, 1])
    values = plan.values.copy()
    values[4:, :, 0] = 4
    errors = []
    for steps in (expected.expected_steps, expected.general_steps):
        with pytest.raises(ms.ModelError, match="death") as caught:
            steps(replace(plan, values=values), *rest)
        errors.append((str(caught.value), caught.value.sample))
    assert errors[0] == errors[1]
    assert errors[0][1] == 4


@pytest.mark.parametrize(
    ("sections", "is_valid"),
    [
        ({"outcomes": {"x": {"states": {"b": "1 / (time - 6)"}}}}, False),
        ({"outcomes": {"x": {"states": {"b": "1 / (duration - 6)"}}}}, True),
        ({"outcomes": {"x": {"transitions": {"move": "1 / (time - 6)"}}}}, False),
        ({"outcomes": {"x": {"transitions": {"move": "1 / (time - 7)"}}}}, True),
        ({"outcomes": {"x": {"transitions": {"end": "1 / (duration - 2)"}}}}, True),
        ({"outcomes": {"x": {"transitions": {"end": "1 / (duration - 4)"}}}}, False),
        ({"move": ("a", "b", {"prob": "0.1 if time < 5 else 1.1"})}, False),
        ({"move": ("a", "b", {"prob": "0.1 if time < 6 else 1.1"})}, True),
        ({"move": ("a", "b", {"prob": "time / 2"})}, True),
        ({"arrivals": {"new": {"to": "a", "rate": "5 - time"}}}, False),
        ({"arrivals": {"new": {"to": "a", "rate": "6 - time"}}}, True),
    ],
)
def test_validity_is_judged_only_where_people_are_and_up_to_the_end(sections, is_valid):
    moves = {"move": ("a", "b", {"prob": 0.1}), "end": ("b", "c", {"after": "fixed(4)"})}
    model = build("a b c", until=6, cycle=1, parameters={"k": 1}, **moves | sections)
    plan, compartments, _, *rest = arguments(model)
    assert lanes.lane_steps(plan, compartments, *rest)[1].tolist() == [is_valid]


@pytest.mark.parametrize("engine", ["cohort", "leap"])
def test_a_short_wait_in_a_long_run_visits_few_bins(engine):
    """To visit every bin that has ever opened would take 4.5e10 visits."""
    steps = 300_000
    result = ms.run(ward(0, steps), engine=engine, bins=steps, size=10**12, times=[steps], seed=1)
    exact = 3 / (3 + 1 / -np.expm1(-0.001))
    assert final_share(result, "b") == pytest.approx(exact, 1e-9 if engine == "cohort" else 1e-4)


def test_the_estimate_of_work_knows_that_a_fixed_wait_empties_bins():
    short, long = (expected.work_of(*arguments(ward(0.1, n))[:3]) for n in (1_000, 10_000))
    assert long == pytest.approx(10 * short)


def operations_for_each_bin(**exits):
    moves = {name: ("b", "c", way) for name, way in exits.items()}
    people = {"attributes": {"age": 60}}
    onset = ("a", "b", {"rate": 0.1})
    model = build("a b c", cycle=1, parameters={"k": 1}, people=people, onset=onset, **moves)
    compartments = arguments(model)[1]
    (tunnel,) = (kind for kind in lanes.Kinds(compartments).kinds if kind.clocks)
    parts = usual_parts(terms_of(compartments.process, tunnel, flows=False).by_bin)
    return sorted(part.op for part in parts if part.args and is_by_bin(part))


def test_a_sum_of_hazards_by_date_and_by_duration_leaves_only_arithmetic_for_each_bin():
    assert operations_for_each_bin(
        death={"after": "weibull(shape=k, scale=3)"},
        relapse={"rate": "0.1 * exp(-duration)"},
        other={"rate": "k * exp(0.1 * time)"},
    ) == ["if_any", "if_any", "mul", "multiply_add", "sub"]


@pytest.mark.parametrize(
    "way",
    [
        {"rate": "exp(k * (0.02 * age - duration) - 3)"},
        {"rate": "(1 + duration) ** k / age * exp(0.1 * time) / (2 + duration)"},
        {"rate": "(duration / age) ** k"},
        {"after": "weibull(shape=k, scale=300 / age)"},
    ],
)
def test_a_hazard_that_is_a_product_leaves_one_exponential_for_each_bin(way):
    found = operations_for_each_bin(death=way)
    assert [op for op in found if op in ("exp", "expm1", "log", "pow", "div")] == ["expm1"]


@pytest.mark.parametrize(
    "rate",
    [
        "min(exp(100 * (time - duration) - 305), 0.5)",
        "0.2 / (1 + exp(90 * k * duration - 80 * time))",
        "0.01 * ((-1 - duration) * (-1 - time)) ** 0.5",
        "0.1 * log((-1 - duration) * (-1 - time))",
        "0.2 + 0.1 * (duration - time / 2) ** 3 / 1000",
    ],
)
def test_a_shortcut_is_not_taken_where_its_parts_overflow_or_are_negative(rate):
    moves = {"onset": ("a", "b", {"rate": 0.2}), "death": ("b", "c", {"rate": rate})}
    given = arguments(build("a b c", until=14, cycle=1, parameters={"k": 1}, **moves), [1, 0.01])
    general = expected.general_steps(*given)
    np.testing.assert_allclose(in_lanes(*given).occupancy, general.occupancy, 1e-11)


def test_the_kernel_stops_when_asked():
    given = arguments(ward(0.1))
    given[-1][STOP] = 1
    with pytest.raises(Stopped):
        expected.expected_steps(*given)
