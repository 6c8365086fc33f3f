import math

import numpy as np
import pytest

from multistate.compiler.breaks import Shape
from multistate.compiler.lowering import T, U
from multistate.compiler.resolution import resolved
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import ONE
from tests.model.test_expressions import lowered


def pieces(node, end=100.0):
    """Halves until every piece passes, and gives their starts and ends."""
    edges, next_break = [0.0], Shape([node]).next_break()
    while edges[-1] < end:
        edges.append(min(end, float(evaluate(next_break, {T: edges[-1] + 1e-9}))))
    left, right, check, kept = np.array(edges[:-1]), np.array(edges[1:]), resolved([node]), []
    while len(left):
        assert len(left) < 1_000
        passes = (evaluate(check, {T: left, U: right}) != 0) | (right - left < 1e-11)
        kept.append((left[passes], right[passes]))
        left, right = left[~passes], right[~passes]
        middle = (left + right) / 2
        left, right = np.append(left, middle), np.append(middle, right)
    return np.concatenate(kept, axis=1)


@pytest.mark.parametrize(
    "text",
    [
        "2",
        "t(time, 1) * (3 + time) ** 2",
        "1 + 2 * exp(-10 + 0.09 * max(0, time - 30))",
        "(time > 3) * time ** 1.5 / 7 + time",
        "log(1 + time % 2)",
    ],
)
def test_an_ordinary_expression_needs_no_check(text):
    assert resolved([lowered(text)]) is ONE


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("exp(-((time - 37) / 0.01) ** 2)", 0.01 * math.sqrt(math.pi)),
        ("max(0, 1 - ((time - 37) / 0.01) ** 2)", 0.04 / 3),
        ("(time - 37) * (time - 37.01) < 0", 0.01),
        ("floor(1.5 - min(1, 5000 * (time - 37) ** 2))", 0.02),
        ("1 / (1 + ((time - 37) * 1e4) ** 2)", math.pi * 1e-4),
        ("(1 + ((time - 37) * 1e4) ** 2) ** -1.5", 2e-4),
        ("expit(1e4 * (time - 37)) * expit(1e4 * (37.01 - time))", 0.01),
        ("time * exp(-1000 * time)", 1e-6),
        ("exp(-1000 * time) - exp(-2000 * time)", 5e-4),
        ("2 ** -((100 * (time % 10 - 3)) ** 2)", 0.1 * math.sqrt(math.pi / math.log(2))),
        ("0 if time < 20 else exp(-(100 * log(time - 20)) ** 2) / (time - 20)", 0.017724539),
        ("max(exp(time / 50), exp(time / 100) ** 2)", 50 * math.expm1(2)),
        ("max(exp(time / 50), 0.9999 * exp(time / 50))", 50 * math.expm1(2)),
    ],
)
def test_five_samples_of_each_piece_find_every_bump(text, area):
    node = lowered(text)
    left, right = pieces(node)
    points, weights = np.polynomial.legendre.leggauss(5)
    values = evaluate(node, {T: left[:, None] + np.outer(right - left, (points + 1) / 2)})
    assert (values @ weights) @ (right - left) / 2 == pytest.approx(area, rel=1e-3)
    assert len(left) < 1_000
