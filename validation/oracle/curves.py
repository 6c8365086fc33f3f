"""The manual's curves, as the hazard that each gathers between two readings of its clock."""

import ast
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from validation.oracle import waits
from validation.oracle.expressions import Scope, parse


@dataclass(frozen=True)
class Curves:
    """`entry` reads what is held from entering a state, and `middle` what runs."""

    named: dict[str, Any]
    entry: Scope
    middle: Scope

    def gathered(self, curve: ast.expr, start: Any, end: Any) -> Any:
        """The hazard from one reading to another."""
        match curve:
            case ast.Name(id=name) if isinstance(self.named[name], str):
                return self.gathered(parse(self.named[name]), start, end)
            case ast.Name(id=name):
                times, survival = np.transpose(self.named[name]["rows"])
                before, after = (np.interp(x, times, np.log(survival)) for x in (start, end))
                return before - after
            case ast.IfExp(test=test, body=body, orelse=other):
                sides = (self.gathered(side, start, end) for side in (body, other))
                return np.where(self.middle(test) != 0, *sides)
            case ast.Call(func=ast.Name(id=name), args=[], keywords=keywords):
                given = {str(key.arg): key.value for key in keywords}
                return self._cumulative(name, given, end) - self._cumulative(name, given, start)
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self._combined(name, arguments, start, end)
        raise ValueError(f"The oracle cannot read the curve {ast.unparse(curve)}")

    def survival(self, curve: ast.expr, time: Any) -> Any:
        """The share left at a reading, for a curve in which nothing runs."""
        return np.exp(-self.gathered(curve, 0 * time, time))

    def value(self, name: str, curve: ast.expr, time: Any) -> Any:
        """`survival` or `hazard` at a time above 0."""
        if name == "survival":
            return self.survival(curve, time)
        return self.gathered(curve, time * (1 - 1e-5), time * (1 + 1e-5)) / (2e-5 * time)

    def _combined(self, name: str, arguments: list[ast.expr], start: Any, end: Any) -> Any:
        first, second = arguments[:2]
        if name == "accelerate":
            return self.gathered(first, start / self.entry(second), end / self.entry(second))
        if name == "join":
            time = self.entry(second)
            early = self.gathered(first, np.minimum(start, time), np.minimum(end, time))
            return early + self.gathered(
                arguments[2], np.maximum(start, time), np.maximum(end, time)
            )
        if name in ("cure", "mix"):
            return np.log(self._mixed(first, second, start) / self._mixed(first, second, end))
        own, number = self.gathered(first, start, end), self.middle(second)
        return {
            "hazard_ratio": own * number,
            "add_hazard": own + number * (end - start),
            "at_least": np.maximum(own, number * (end - start)),
        }[name]

    def _mixed(self, curves: ast.expr, weights: ast.expr, time: Any) -> Any:
        if not isinstance(curves, ast.List):
            return self.entry(weights) + (1 - self.entry(weights)) * self.survival(curves, time)
        pairs = zip(curves.elts, self.entry(weights), strict=True)
        return sum(weight * self.survival(curve, time) for curve, weight in pairs)

    def _cumulative(self, name: str, given: dict[str, ast.expr], time: Any) -> Any:
        scale = ast.literal_eval(given["scale"]) if name == "spline" else None
        values = {key: self.entry(value) for key, value in given.items()}
        if name == "piecewise":
            edges = [*values["times"], np.inf]
            spans = (np.clip(time, a, b) - a for a, b in pairwise(edges))
            return sum(rate * span for rate, span in zip(values["rates"], spans, strict=True))
        if name == "weibull_ph":
            return values["scale"] * time ** values["shape"]
        if name != "spline":
            return waits.cumulative_hazard(name, values, time)
        x, (low, *inner, high) = np.log(np.maximum(time, 1e-300)), values["knots"]
        level = values["gamma"][0] + values["gamma"][1] * x
        for gamma, knot in zip(values["gamma"][2:], inner, strict=True):
            own, first, last = (np.maximum(x - k, 0) ** 3 for k in (knot, low, high))
            level = level + gamma * (
                own - ((high - knot) * first + (knot - low) * last) / (high - low)
            )
        if scale == "normal":
            return -special.log_ndtr(-level)
        return np.logaddexp(0, level) if scale == "odds" else np.exp(level)
