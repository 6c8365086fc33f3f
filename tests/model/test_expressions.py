import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import multistate as ms
from multistate.compiler.bounds import bound
from multistate.compiler.breaks import Shape
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import const
from multistate.model.model import definition_of
from tests.helpers import build, leaving

TABLE = {
    "t": {
        "keys": ["x", "y"],
        "rows": [[x, y, (x * 7 + y * 3) % 5] for x in (-9, 0, 1, 2.5) for y in (-9, 1)],
    }
}


def amount(text, engine="des", **sections):
    """The value of an expression for someone aged 40 with x = 3, as an engine works it out."""
    people = {"attributes": {"age": 40, "x": "uniform(3, 3)", "sex": "choice(['male'])"}}
    model = build("a", size=1, people=people, outcomes={"v": {"initial": text}}, **sections)
    return ms.run(model, engine=engine, seed=1).totals.item()


@pytest.mark.parametrize("engine", ["des", "ode"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x ** 2 + 7 // 2 - 7 % x + 1 / 4", -6.75),
        ("-7 % x", 2),
        ("1 < x <= 3 != 4", 1),
        ("(0 or x) + (x and 5) + (not x)", 8),
        ("min(x, 5, 2) + max(x, 1) + abs(-x) + floor(-0.5)", 7),
        ("exp(log(x)) + sqrt(x * 3) + logit(expit(x))", 9),
        ("to_prob(to_rate(0.19), 0.5)", 0.1),
        ("(sex == 'male') + (state != 'a') + (x in [1, 3]) + (sex not in ['male'])", 2),
        ("year / day + week / hour + year / month", 365 + 168 + 12),
        ("log(-x) if x < 0 else size", 1),
        ("beta * gamma + later", 7),
    ],
)
def test_expressions_mean_what_they_do_in_python(engine, text, expected):
    sections = {"parameters": {"beta": 2, "gamma": 3}, "formulas": {"later": "last", "last": 1}}
    assert amount(text, engine, **sections) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["max(0, {})", "min({}, 0)", "{} > 0", "1 if {} else 2", "0 * {}"])
def test_a_value_that_does_not_exist_is_never_swallowed(text):
    model = leaving(rate=f"1 + 0 * ({text.format('sqrt(0.5 - time)')})", size=100)
    for engine in ("des", "micro", "ode", "cohort"):
        with pytest.raises(ms.ModelError, match="square root"):
            ms.run(model, engine=engine, seed=1)


def test_long_sums_and_long_chains_of_formulas_are_fine():
    formulas = {f"f{n}": f"f{n + 1} + f{n + 1} * 0 + x" for n in range(1_200)} | {"f1200": 0}
    assert amount("f0 + " + " + ".join(["x"] * 300), formulas=formulas) == 4_500


def _combine(parts):
    return st.one_of(
        st.builds(
            "({} {} {})".format,
            parts,
            st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "%"]),
            parts,
        ),
        st.builds("({} ** {})".format, parts, st.sampled_from(["2", "3", "-1", "0.5", "time"])),
        st.builds("({} ** floor({}))".format, parts, parts),
        st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "log", "sqrt", "abs", "floor", "expit", "-"]),
            parts,
        ),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "t"]), parts, parts),
        st.builds("({} if {} else {})".format, parts, parts, parts),
    )


expressions = st.recursive(
    st.sampled_from(["time", "time", "0", "1", "2.5", "-1.5"]), _combine, max_leaves=7
)


def lowered(text):
    model = definition_of(
        build(
            "a",
            tables=TABLE,
            outcomes={"v": {"transitions": {}, "initial": f"0 if size else {text}"}},
        )
    )
    node = model.outcomes[0].initial.node.args[2]
    return Process(model, None).lower(node, 0)


@settings(max_examples=400)
@given(expressions, st.floats(0, 4), st.floats(0, 3))
@example("((-1.5) ** floor(time))", 0.5, 2.0)
@example("(time / exp(1 if logit(time) else log(-1)))", 0.0, 0.5)
@example("(time % time)", 0.0, 0.0)
@example("0 * (time / (time - time))", 0.0, 1.0)
def test_bounds_hold_and_doubt_every_missing_value(text, start, width):
    node = lowered(text)
    span = bound(node, {T: (const(start), const(start + width))})
    low, high, doubt = (evaluate(part, {}) for part in (span.low, span.high, span.doubt))
    values = np.atleast_1d(evaluate(node, {T: np.linspace(start, start + width, 41)}))
    finite = values[np.isfinite(values)]
    if doubt == 0:
        assert not np.isnan(values).any() or not np.isfinite([low, high]).all()
    assert not (finite > high + 1e-9 * abs(finite)).any()
    assert not (finite < low - 1e-9 * abs(finite)).any()


@settings(max_examples=300)
@given(expressions, st.floats(0.01, 4))
def test_a_linear_expression_is_straight_up_to_its_next_break(text, start):
    node, start = lowered(text), start * math.sqrt(2)
    shape = Shape([node])
    end = min(float(evaluate(shape.next_break(), {T: start})), start + 5)
    assert end >= start
    values = evaluate(node, {T: start + (end - start) * np.linspace(0.01, 0.99, 9)}) + np.zeros(9)
    if shape.is_linear and np.isfinite(values).all() and end - start > 1e-9:
        assert np.diff(values, 2) == pytest.approx(0, abs=1e-9 * (1 + abs(values).max()))


@settings(max_examples=300)
@given(st.text("ax01 .,+-*/()[]'\"<=!:_e\n\\#é\0", max_size=14) | expressions)
def test_any_text_gives_a_model_or_a_model_error(text):
    try:
        model = leaving(rate=text, tables=TABLE)
    except ms.ModelError as error:
        assert error.key == "transitions.leave.rate"
    else:
        assert model.states == ("a", "b")
