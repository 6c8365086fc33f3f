"""Rough draws from a `dist`, which spare `check` the time that scipy takes to load."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.evaluate import Inputs, evaluate
from multistate.expressions.nodes import Node

_SAMPLE = 8192
_TAIL = 1e-15


def even_uniforms(roots: list[Node], count: int) -> dict[Node, Array]:
    """Evenly spread values for each uniform number that `roots` read, each in its own order."""
    shuffler = np.random.default_rng(0)
    uniforms = nodes.leaves(roots, "uniform")
    return {uniform: (shuffler.permutation(count) + 0.5) / count for uniform in uniforms}


def rough_values(root: Node, inputs: Inputs) -> Array:
    """Like `evaluate`, but with gamma and beta quantiles read from a seeded sample."""
    known = dict(inputs)
    for part in nodes.walk([root]):
        if part.op in _QUANTILES:
            *shapes, level = (evaluate(argument, known) for argument in part.args)
            if all(shape.ndim == 0 and 0 < shape < np.inf for shape in shapes):
                known[part] = _QUANTILES[part.op](*shapes, level)
    return evaluate(root, known)


def _normal(level: Array) -> Array:
    quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])
    return quantile(np.clip(level, _TAIL, 1 - _TAIL))


def _sampled(family: str, level: Array, *shapes: Array) -> Any:
    sample = np.sort(getattr(np.random.default_rng(0), family)(*shapes, size=_SAMPLE))
    return np.interp(level * _SAMPLE - 0.5, np.arange(_SAMPLE), sample)


_QUANTILES: dict[str, Callable[..., Array]] = {
    "ndtri": _normal,
    "ndtri_exp": lambda log_level: _normal(np.exp(log_level)),
    "betaincinv": lambda a, b, level: _sampled("beta", level, a, b),
    "gammaincinv": lambda shape, level: _sampled("gamma", level, shape),
    "gammainccinv": lambda shape, level: _sampled("gamma", 1 - level, shape),
}
