"""Nothing falls between sample points, and rounding changes no count."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given, settings
from scipy.integrate import quad

import multistate as ms
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.engines.runtime.quadrature import RELATIVE_ERROR
from multistate.expressions.evaluate import evaluate
from multistate.model.model import definition_of
from tests.helpers import STEPPED, assert_share, build, leaving, mean_outcome
from tests.model.test_expressions import TABLE, expressions

EXACT = ["des", "gillespie"]


def staying(amount, discount=0, **keys):
    return build(size=1, outcomes={"v": {"discount": discount, "states": {"a": amount}}}, **keys)


@pytest.mark.parametrize("engine", EXACT)
@pytest.mark.parametrize(
    ("text", "function", "points"),
    [
        ("max(1, 9 - 8 * (time - 15) ** 2)", lambda t: max(1, 9 - 8 * (t - 15) ** 2), (14, 16)),
        (
            "exp(-14 - 400 * (time - 61) ** 2)",
            lambda t: math.exp(-14 - 400 * (t - 61) ** 2),
            (60, 62),
        ),
        ("(time - 33) ** 2 < 1e-4", lambda t: (t - 33) ** 2 < 1e-4, (32.99, 33.01)),
        ("time * exp(-300 * time)", lambda t: t * math.exp(-300 * t), (0.01, 0.2)),
        ("1 / (1 + 1e6 * (time - 7) ** 2)", lambda t: 1 / (1 + 1e6 * (t - 7) ** 2), (6.9, 7, 7.1)),
        ("sqrt(time)", math.sqrt, (1,)),
    ],
)
def test_an_amount_is_integrated_to_the_stated_error(engine, text, function, points):
    right = quad(lambda t: function(t) * 1.03**-t, 0, 100, points=points, epsabs=0, limit=200)[0]
    result = ms.run(staying(text, 0.03, until=100), engine=engine, seed=1)
    assert mean_outcome(result, "v") == pytest.approx(right, rel=RELATIVE_ERROR, abs=0)
    assert not any("missed" in note for note in result.notes)


@pytest.mark.parametrize("engine", EXACT)
def test_a_pulse_is_found_in_a_hazard_that_is_integrated(engine):
    rate = "0 * level(time) + 1000 * max(0, 1 - (2000 * (time - 0.7123)) ** 2)"
    model = leaving(rate=rate, size=1_000, functions={"level": lambda t: 1.0})
    assert_share(ms.run(model, engine=engine, seed=1), "a", math.exp(-2 / 3))


@settings(max_examples=60)
@given(expressions)
def test_amounts_taken_in_runs_of_steps_add_up_as_step_by_step(text):
    try:
        model = staying(f"0 if size < 0 else {text}", until=5, tables=TABLE)
    except ms.ModelError:
        assume(False)
    amount = Process(definition_of(model), Fraction(1, 20)).amounts[0][0].args[2]
    values = evaluate(amount, {T: np.arange(101)}) + np.zeros(101)
    assume(np.isfinite(values).all())
    result = ms.run(model, engine="micro", step=0.05, counting="points", seed=1)
    assert mean_outcome(result, "v") == pytest.approx(
        values.sum() / 20, abs=1e-9 * abs(values).max()
    )


@pytest.mark.parametrize("engine", STEPPED)
@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("time % (4 * week) == 0", lambda k: k % 4 == 0),
        ("not duration % (3 * week)", lambda k: k % 3 == 0),
        ("(time - week) % (4 * week) < week", lambda k: k % 4 == 1),
        ("(age - 40) % (5 * week) >= 3 * week", lambda k: k % 5 >= 3),
        ("(2020 + time) - 2020 <= 7 * week", lambda k: k <= 7),
        ("(age - 40) // week % 2", lambda k: k % 2),
        ("dose(time % (4 * week) / week)", lambda k: k % 4 == 2),
        ("sqrt(time % week)", lambda k: 0),
    ],
)
def test_rounding_drops_no_dose_on_a_grid(engine, text, holds):
    model = build(
        size=1,
        until="2000 weeks",
        people={"attributes": {"age": 40}},
        tables={"dose": {"keys": ["week"], "rows": [[0, 0], [2, 1], [3, 0]]}},
        outcomes={"doses": {"per": "week", "states": {"a": text}}},
    )
    result = ms.run(model, engine=engine, step="1 week", counting="start", seed=1)
    assert mean_outcome(result, "doses") == pytest.approx(sum(map(holds, range(2000))), abs=1e-6)


@pytest.mark.parametrize("engine", EXACT)
@pytest.mark.parametrize(
    ("wait", "until", "text", "count"),
    [
        ("month", 3, "time <= 1", 12),
        ("month", 3, "time < 1", 11),
        ("week", "520 weeks", "time % (4 * week) == 0", 130),
        ("day", 100, "duration >= day and duration <= day", 36_500),
        ("hour", 10, "1", 87_600),
        ("1 / 1001", 100, "floor(time) < 99", 99_098),
        ("1 / 1001", 100, "1", 100_100),
    ],
)
def test_rounding_drops_no_recurring_move(engine, wait, until, text, count):
    again = ("a", "a", {"after": f"fixed({wait})"})
    model = build(
        size=1, until=until, again=again, outcomes={"v": {"transitions": {"again": text}}}
    )
    assert mean_outcome(ms.run(model, engine=engine, seed=1), "v") == count


@pytest.mark.parametrize("engine", EXACT)
def test_waits_that_end_together_but_for_rounding_go_to_the_first(engine):
    first, second = ({"after": f"fixed({wait})"} for wait in ("0.1 + 0.2", "0.3"))
    model = build("a b c", size=1, first=("a", "b", first), second=("a", "c", second))
    assert ms.run(model, engine=engine, seed=1).occupancy.sel(state="b")[0, 0, -1] == 1


def test_rounding_drops_no_event_in_continuous_time():
    dose = {"every": "1 week", "when": "time % (4 * week) == 0", "set": {"doses": "doses + 1"}}
    model = build(
        size=1, until="520 weeks", people={"attributes": {"doses": 0}}, events={"dose": dose}
    )
    assert ms.run(model, engine="des", seed=1, record=["people"]).people["doses"].item() == 130


@pytest.mark.parametrize("engine", [*EXACT, "micro"])
def test_a_negative_base_with_a_changing_power_is_bounded(engine):
    model = leaving(rate="0.1 * (1 + (-1) ** floor(time))", until=10, size=20_000)
    assert_share(ms.run(model, engine=engine, seed=1), "a", math.exp(-1))
