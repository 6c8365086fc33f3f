"""Draws as sums: every value of a discrete draw, and Gauss's rule for a continuous one."""

import ast
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, stats

from validation.oracle.cohorts import Cohorts, join, put, share
from validation.oracle.expressions import Scope, parse

_LAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "beta": lambda a, b: stats.beta(a, b),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
}


def gauss_rule(values: Any, weights: Any, nodes: int) -> tuple[Any, Any]:
    """A few values and weights with the first 2 * nodes moments of many, by Lanczos's method."""
    if len(np.unique(values)) <= nodes:
        return values, weights
    basis = [np.sqrt(weights / weights.sum())]
    for _ in range(nodes - 1):
        known, vector = np.array(basis), values * basis[-1]
        for _ in range(2):
            vector = vector - known.T @ (known @ vector)
        basis.append(vector / np.linalg.norm(vector))
    points, vectors = linalg.eigh(np.array(basis) * values @ np.array(basis).T)
    return points, weights.sum() * vectors[0] ** 2


def draw(
    name: str,
    source: str | float,
    cohorts: Cohorts,
    scope: Callable[[Cohorts], Scope],
    nodes: int,
    cuts: tuple[float, ...] = (),
) -> Cohorts:
    """The cohorts, divided by the expression's draws, with its value in the column `name`.

    A continuous draw has `nodes` values between each two `cuts`, and its arguments must be the
    same for everyone.
    """
    rest, calls = _without_draws(source)
    for column, call in calls.items():
        values = _values(call, scope(cohorts), nodes, cuts)
        cohorts = join([share(put(cohorts, **{column: x}), chance) for x, chance in values])
    cohorts = put(cohorts, **{name: scope(cohorts)(rest)})
    return {column: values for column, values in cohorts.items() if column not in calls}


@cache
def _without_draws(source: str | float) -> tuple[ast.expr, dict[str, ast.Call]]:
    calls: dict[str, ast.Call] = {}

    class Naming(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if ast.unparse(node.func) not in (*_LAWS, "bernoulli", "choice"):
                return node
            calls[name := f"draw {len(calls)}"] = node
            return ast.Name(name)

    return Naming().visit(parse.__wrapped__(source)), calls


def _values(call: ast.Call, scope: Scope, nodes: int, cuts: tuple[float, ...]) -> list[Any]:
    family, given = ast.unparse(call.func), [scope(argument) for argument in call.args]
    if family == "bernoulli":
        return [(1.0, given[0]), (0.0, 1 - given[0])]
    if family == "choice":
        weights = given[1] if len(given) > 1 else [1.0] * len(given[0])
        return [(x, weight / sum(weights)) for x, weight in zip(given[0], weights, strict=True)]
    named = tuple((key.arg, float(scope(key.value))) for key in call.keywords)
    return _continuous(family, tuple(map(float, given)), named, nodes, cuts)


@cache
def _continuous(
    family: str, given: tuple[float, ...], named: Any, nodes: int, cuts: tuple[float, ...]
) -> list[Any]:
    named = dict(named)
    low, high = named.pop("low", -np.inf), named.pop("high", np.inf)
    law = _LAWS[family](*given, **named)
    ends = law.cdf([low, *(cut for cut in cuts if low < cut < high), high])
    # The tanh-sinh rule over the quantiles is not troubled by tails or poles.
    x = np.linspace(-3, 3, 121)
    shares = (1 + np.tanh(np.pi / 2 * np.sinh(x))) / 2
    weights = np.cosh(x) / np.cosh(np.pi / 2 * np.sinh(x)) ** 2
    values: list[Any] = []
    for a, b in pairwise(np.unique(ends)):
        quantiles = law.ppf(np.clip(a + (b - a) * shares, 1e-16, 1 - 1e-16))
        part = weights / weights.sum() * (b - a) / (ends[-1] - ends[0])
        values += zip(*gauss_rule(quantiles, part, nodes), strict=True)
    return values
