"""Expressions on vectors, against numpy."""

import numpy as np
import pytest

from multistate.compiler.lanes.axes import LAG, Axes, with_shortcuts
from multistate.compiler.lanes.loops import Nest
from multistate.compiler.lowering import T
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import apply, leaf

X = leaf("param", "x") * (T + 1)


@pytest.mark.parametrize(
    ("node", "ulps"),
    [
        *((apply(op, X), 3) for op in ("exp", "expm1", "log", "log1p", "stretch")),
        *((apply(op, X + LAG), 3) for op in ("exp", "expm1")),
        *((with_shortcuts(X**power), 2_000) for power in (0, 0.3, 2, 3, -1.5)),
    ],
)
def test_series_match_numpy_over_all_doubles(node, ulps):
    rng = np.random.default_rng(1)
    sizes = np.concatenate([10 ** rng.uniform(-320, 308, 4_000), rng.exponential(3, 4_000)])
    edges = [0, 1, 0.5, 2**0.5, 699.9, 709.7, 710, 745, 1e-17, np.inf, np.nan, 1 + 1e-15]
    values = np.concatenate([sizes, edges, -sizes, np.negative(edges)])
    found = np.empty_like(values)
    nest = Nest(["x", "y"], [[node]], lambda _: nest.get("x", nest.at[Axes.RUN]), lanes=4)
    with nest.loop(0, len(values) // 4) as nest.at[Axes.RUN]:
        nest.points = nest.index(1)
        for by_run in (False, True):
            nest.fill_tables(nest.index, by_run=by_run)
        nest.at[Axes.DATE] = nest.at[Axes.LAG] = nest.index(0)
        nest.set("y", nest.at[Axes.RUN], nest.value(node))
    nest.compile()([values, found], np.zeros(1, int), 1)
    plain = node.args[1] if node.op == "shortcut" else node
    exact = evaluate(plain, {X.args[0]: values, T: 0, LAG: 0})
    np.testing.assert_allclose(found, exact, ulps * 2.0**-52, 1e-320)
