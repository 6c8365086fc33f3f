"""Waiting times and draws, each written as expressions of its arguments.

A continuous distribution is its cumulative hazard and the inverse of it. That one pair gives
hazards over a step, waits conditional on the time already passed, draws and truncation, and
keeps its precision far into the upper tail. Argument names and meanings are flexsurv's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import NormalDist
from typing import Any

import numpy as np

from multistate.expressions.curves.curve import Curve, Requirement
from multistate.expressions.nodes import (
    INFINITY,
    NAN,
    ONE,
    ZERO,
    Node,
    Numbers,
    apply,
    band,
    element,
    greater,
    lesser,
    walk,
    where,
)

Formula = Callable[..., Node]


@dataclass(frozen=True)
class Family:
    """A kind of distribution. Formulas take a value, then the arguments in order."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    cumulative: Formula
    inverse: Formula
    quantile: Formula | None = None  # where there is a quicker way than through `inverse`
    log_cumulative: Formula | None = None  # where the cumulative hazard itself can overflow
    hazard: Formula | None = None  # for a waiting time


def _exp(x: Node) -> Node:
    return apply("exp", x)


def _log(x: Node) -> Node:
    return apply("log", x)


def failed(hazard: Node) -> Node:
    """The share who have failed by a cumulative hazard."""
    return -apply("expm1", -hazard)


def hazard_of(share: Node) -> Node:
    """The cumulative hazard by which a share have failed."""
    return -apply("log1p", -share)


def _normal_cumulative(x: Node, mean: Node, sd: Node) -> Node:
    return -apply("log_ndtr", (mean - x) / sd)


def _normal_inverse(hazard: Node, mean: Node, sd: Node) -> Node:
    return mean - sd * apply("ndtri_exp", -hazard)


def _gompertz_cumulative(x: Node, shape: Node, rate: Node) -> Node:
    return rate * where(shape, apply("expm1", shape * x) / shape, x)


def _gompertz_inverse(hazard: Node, shape: Node, rate: Node) -> Node:
    # With a negative shape the cumulative hazard levels off, and some people wait for ever.
    growth = apply("log1p", greater(shape * hazard / rate, -1))
    return where(shape, growth / shape, hazard / rate)


def _gompertz_log_cumulative(x: Node, shape: Node, rate: Node) -> Node:
    """Right where it is needed, which is where the cumulative hazard is huge."""
    return where(shape > 0, _log(rate / shape) + shape * x, -INFINITY)


def _loglogistic_cumulative(x: Node, shape: Node, scale: Node) -> Node:
    log_odds = shape * _log(x / scale)
    return greater(log_odds, 0) + apply("log1p", _exp(-apply("abs", log_odds)))


def _loglogistic_inverse(hazard: Node, shape: Node, scale: Node) -> Node:
    return scale * _exp((hazard + _log(failed(hazard))) / shape)


# Beyond this cumulative hazard, a gamma's tail is too near underflow to take the log of.
_FAR = 650.0


def _gamma_tail(shape: Node, x: Node, log_x: Node, is_upper: Node) -> tuple[Node, Node]:
    """Minus the log of a far tail of the unit gamma, and its slope against `log_x`.

    The continued fractions of the incomplete gamma functions need only a few terms out there.
    """
    upper, lower = x - shape + 7, shape - x + 3
    for term in (3, 2, 1):
        upper = x - shape + (2 * term - 1) + term * (shape - term) / upper
        lower = shape - x + (term - 1) + term * x / lower
    fraction = where(is_upper, upper, lower)
    hazard = x - shape * log_x + apply("gammaln", shape) + _log(fraction)
    return where(x < INFINITY, hazard, INFINITY), where(is_upper, upper, -lower)


def _tail_hazard(shape: Node, x: Node, log_x: Node, is_upper: Node) -> Node:
    tail = where(is_upper, apply("gammaincc", shape, x), apply("gammainc", shape, x))
    hazard = -_log(tail)
    return where(hazard < _FAR, hazard, _gamma_tail(shape, x, log_x, is_upper)[0])


def _far_log_point(shape: Node, hazard: Node, is_upper: Node) -> Node:
    """The inverse of `_gamma_tail`, by Newton's method."""
    reach = hazard / shape + apply("sqrt", 2 * hazard / shape)
    log_x = _log(shape) + where(is_upper, apply("log1p", reach), -reach)
    for _ in range(4):
        reached, slope = _gamma_tail(shape, _exp(log_x), log_x, is_upper)
        log_x = log_x + (hazard - reached) / slope
    return where(hazard < INFINITY, log_x, where(is_upper, INFINITY, -INFINITY))


def _gamma_near_inverse(hazard: Node, shape: Node, rate: Node) -> Node:
    return apply("gammainccinv", shape, _exp(-hazard)) / rate


def _gamma_inverse(hazard: Node, shape: Node, rate: Node) -> Node:
    far = _exp(_far_log_point(shape, hazard, ONE)) / rate
    return where(hazard < _FAR, _gamma_near_inverse(hazard, shape, rate), far)


# Below this, the generalised gamma is the lognormal to within its own rounding error.
_SMALL_Q = 1e-7


def _gengamma_cumulative(x: Node, mu: Node, sigma: Node, q: Node) -> Node:
    shape, exponent = 1 / (q * q), q * (_log(x) - mu) / sigma
    hazard = _tail_hazard(shape, shape * _exp(exponent), _log(shape) + exponent, q > 0)
    return where(apply("abs", q) < _SMALL_Q, _normal_cumulative(_log(x), mu, sigma), hazard)


def _gengamma_inverse(hazard: Node, mu: Node, sigma: Node, q: Node) -> Node:
    shape, survival = 1 / (q * q), _exp(-hazard)
    point = where(
        q > 0, apply("gammainccinv", shape, survival), apply("gammaincinv", shape, survival)
    )
    far = _far_log_point(shape, hazard, q > 0) - _log(shape)
    exponent = where(hazard < _FAR, _log(point / shape), far)
    lognormal = _normal_inverse(hazard, mu, sigma)
    return _exp(where(apply("abs", q) < _SMALL_Q, lognormal, mu + sigma * exponent / q))


def _weibull_hazard(x: Node, shape: Node, scale: Node) -> Node:
    return shape / scale * (x / scale) ** (shape - 1)


def _lognormal_hazard(x: Node, mean: Node, sd: Node) -> Node:
    """The division by x is taken into the square, so that there is no pole to bound at 0."""
    score = (_log(x) - mean) / sd
    exponent = sd * sd / 2 - mean - (score + sd) * (score + sd) / 2
    return _exp(exponent + _normal_cumulative(_log(x), mean, sd)) / (sd * math.sqrt(math.tau))


def _gamma_hazard(x: Node, shape: Node, rate: Node) -> Node:
    log_density = (shape - 1) * _log(greater(rate * x, 1e-300)) - apply("gammaln", shape)
    return rate * _exp(log_density - rate * x + _tail_hazard(shape, rate * x, _log(rate * x), ONE))


def _gengamma_hazard(x: Node, mu: Node, sigma: Node, q: Node) -> Node:
    """For a small Q, Stirling's series takes the place of terms that would cancel."""
    shape, log_x = 1 / (q * q), _log(greater(x, 1e-300))
    exact = shape * (_log(shape) - 1) - apply("gammaln", shape)
    level = where(shape < 1e4, exact, _log(shape / math.tau) / 2 - 1 / (12 * shape))
    exponent = q * (log_x - mu) / sigma
    log_density = level + shape * (exponent - apply("expm1", exponent)) - log_x
    hazard = apply("abs", q) / sigma * _exp(log_density + _gengamma_cumulative(x, mu, sigma, q))
    return where(apply("abs", q) < _SMALL_Q, _lognormal_hazard(x, mu, sigma), hazard)


WAITS = {
    "exponential": Family(
        ("rate",),
        (),
        lambda x, rate: rate * x,
        lambda hazard, rate: hazard / rate,
        hazard=lambda x, rate: rate,
    ),
    "weibull_ph": Family(
        ("shape", "scale"),
        ("shape", "scale"),
        lambda x, shape, scale: scale * x**shape,
        lambda hazard, shape, scale: (hazard / scale) ** (1 / shape),
        log_cumulative=lambda x, shape, scale: _log(scale) + shape * _log(x),
        hazard=lambda x, shape, scale: scale * shape * x ** (shape - 1),
    ),
    "weibull": Family(
        ("shape", "scale"),
        ("shape", "scale"),
        lambda x, shape, scale: (x / scale) ** shape,
        lambda hazard, shape, scale: scale * hazard ** (1 / shape),
        log_cumulative=lambda x, shape, scale: shape * _log(x / scale),
        hazard=_weibull_hazard,
    ),
    "gompertz": Family(
        ("shape", "rate"),
        ("rate",),
        _gompertz_cumulative,
        _gompertz_inverse,
        log_cumulative=_gompertz_log_cumulative,
        hazard=lambda x, shape, rate: rate * _exp(shape * x),
    ),
    "gamma": Family(
        ("shape", "rate"),
        ("shape", "rate"),
        lambda x, shape, rate: _tail_hazard(shape, rate * x, _log(rate * x), ONE),
        _gamma_inverse,
        lambda u, shape, rate: _gamma_near_inverse(hazard_of(u), shape, rate),
        hazard=_gamma_hazard,
    ),
    "lognormal": Family(
        ("meanlog", "sdlog"),
        ("sdlog",),
        lambda x, mean, sd: _normal_cumulative(_log(x), mean, sd),
        lambda hazard, mean, sd: _exp(_normal_inverse(hazard, mean, sd)),
        hazard=_lognormal_hazard,
    ),
    "loglogistic": Family(
        ("shape", "scale"),
        ("shape", "scale"),
        _loglogistic_cumulative,
        _loglogistic_inverse,
        hazard=lambda x, shape, scale: (
            _weibull_hazard(x, shape, scale) / (1 + (x / scale) ** shape)
        ),
    ),
    "gengamma": Family(
        ("mu", "sigma", "Q"),
        ("sigma",),
        _gengamma_cumulative,
        _gengamma_inverse,
        hazard=_gengamma_hazard,
    ),
    # A fixed wait has no hazard curve: the engines treat it apart.
    "fixed": Family(("value",), (), lambda x, value: ZERO, lambda hazard, value: value),
}

CONTINUOUS = WAITS | {
    "uniform": Family(
        ("low", "high"),
        (),
        lambda x, low, high: hazard_of((x - low) / (high - low)),
        lambda hazard, low, high: low + (high - low) * failed(hazard),
        lambda u, low, high: low + (high - low) * u,
    ),
    "normal": Family(
        ("mean", "sd"),
        (),
        _normal_cumulative,
        _normal_inverse,
        lambda u, mean, sd: mean + sd * apply("ndtri", u),
    ),
    "beta": Family(
        ("a", "b"),
        ("a", "b"),
        lambda x, a, b: -_log(apply("betainc", b, a, 1 - lesser(x, 1))),
        lambda hazard, a, b: apply("betaincinv", a, b, failed(hazard)),
    ),
}


def _beta_by_moments(mean: Node, se: Node) -> tuple[Node, ...]:
    total = mean * (1 - mean) / (se * se) - 1
    return mean * total, (1 - mean) * total


def _lognormal_by_moments(mean: Node, se: Node) -> tuple[Node, ...]:
    variance = apply("log1p", se * se / (mean * mean))
    return _log(mean) - variance / 2, apply("sqrt", variance)


def _normal_by_interval(low: Node, high: Node) -> tuple[Node, ...]:
    return (low + high) / 2, (high - low) / (2 * NormalDist().inv_cdf(0.975))


# Other arguments that a family may be written with, and how they give its own.
OTHER_FORMS: dict[str, list[tuple[tuple[str, ...], Any]]] = {
    "beta": [(("mean", "se"), _beta_by_moments)],
    "gamma": [
        (("shape", "scale"), lambda shape, scale: (shape, 1 / scale)),
        (("mean", "se"), lambda mean, se: (mean * mean / (se * se), mean / (se * se))),
    ],
    "lognormal": [
        (("mean", "se"), _lognormal_by_moments),
        (("low95", "high95"), lambda low, high: _normal_by_interval(_log(low), _log(high))),
    ],
    "normal": [
        (("mean", "se"), lambda mean, se: (mean, se)),
        (("low95", "high95"), _normal_by_interval),
    ],
}

_NOT_NEGATIVE = {"exponential": "rate", "fixed": "value", "normal": "sd"}


@dataclass(frozen=True)
class Distribution(Curve):
    """A family with its arguments."""

    name: str
    arguments: tuple[Node, ...]

    @property
    def family(self) -> Family:
        return CONTINUOUS[self.name]

    @property
    def is_fixed(self) -> bool:
        return self.name == "fixed"

    def own_requirements(self) -> list[Requirement]:
        named = dict(zip(self.family.arguments, self.arguments, strict=True))
        rules = [(named[name] > 0, f"{name} above 0") for name in self.family.positive]
        if name := _NOT_NEGATIVE.get(self.name):
            rules.append((named[name] >= 0, f"{name} of 0 or more"))
        if self.name == "uniform":
            rules.append((named["low"] <= named["high"], "low no greater than high"))
        return [(holds, f"{self.name} needs {words}") for holds, words in rules]

    def hazard(self, x: Node) -> Node:
        assert self.family.hazard is not None
        return self.guarded(self.family.hazard(x, *self.arguments))

    def cumulative(self, x: Node) -> Node:
        """The cumulative hazard up to `x`."""
        x = x if self.name == "normal" else greater(x, 0)
        return self.guarded(self.family.cumulative(x, *self.arguments))

    def inverse(self, hazard: Node) -> Node:
        """The value at which the cumulative hazard reaches `hazard`."""
        return self.guarded(self.family.inverse(hazard, *self.arguments))

    def draw(self, uniform: Node, low: Node | None = None, high: Node | None = None) -> Node:
        """The quantile at `uniform`, of the distribution cut to `low` and `high`."""
        if low is None and high is None:
            if self.family.quantile:
                return self.guarded(self.family.quantile(uniform, *self.arguments))
            return self.inverse(hazard_of(uniform))
        start = ZERO if low is None else self.cumulative(low)
        inside = ONE if high is None else failed(self.cumulative(high) - start)
        value = self.inverse(start + hazard_of(uniform * inside))
        low, high = low or -INFINITY, high or INFINITY
        return where(low <= high, lesser(greater(value, low), high), NAN)


def kept_quantiles(roots: Sequence[Node]) -> dict[Node, tuple[Node, Node]]:
    """For the uniform number of each `draw`, the levels of the quantiles that it lies between."""
    starts = {x.args[1]: x.args[0] for x in walk(roots) if x.op == "add"}
    found = {}
    for node in walk(roots):
        if node.op == "log1p" and node.args[0].op == "neg":
            share = node.args[0].args[0]
            uniform, inside = share.args if share.op == "mul" else (share, ONE)
            low = failed(starts.get(-node, ZERO))
            if uniform.op == "uniform":
                found[uniform] = low, low + (1 - low) * inside
    return found


def cuts(weights: Sequence[Node]) -> tuple[Node, ...]:
    """The points that divide (0, 1) in proportion to `weights`; NaN if any is negative."""
    sums = list(accumulate(where(weight >= 0, weight, NAN) for weight in weights))
    return tuple(part / sums[-1] for part in sums)


def pick(uniform: Node, points: Sequence[Node], values: Sequence[Node]) -> Node:
    """The value whose part of (0, 1), ending at its point, holds `uniform`."""
    if all(node.op == "const" and node is not NAN for node in (*points, *values)):
        edges = Numbers(np.array([0.0, *(point.value for point in points[:-1])]))
        return element((value.value for value in values), band(edges, uniform))
    chosen = NAN
    for point, value in zip(reversed(points), reversed(values), strict=True):
        chosen = where(uniform < point, value, chosen)
    return chosen
