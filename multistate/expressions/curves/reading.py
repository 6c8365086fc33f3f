"""Reads an expression whose value is a curve."""

import ast
from collections.abc import Callable

from multistate.errors import unknown
from multistate.expressions.arguments import Reader, bind, distribution, items, unknown_call
from multistate.expressions.curves import combined
from multistate.expressions.curves.curve import Curve, moves
from multistate.expressions.curves.piecewise import Piecewise
from multistate.expressions.curves.spline import SCALES, Spline
from multistate.expressions.distributions import WAITS, Distribution
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node, apply, greater, walk, where

MOST_CURVES = 200  # in one, counting each use
_LONGEST_LIST = 200
_OF_CURVE_AND_NUMBER: dict[str, tuple[Callable[[Curve, Node], Curve], str]] = {
    "hazard_ratio": (combined.HazardRatio, "ratio"),
    "add_hazard": (combined.AddedHazard, "hazard"),
    "at_least": (combined.AtLeast, "hazard"),
    "accelerate": (combined.Accelerated, "factor"),
    "cure": (combined.Cure, "share"),
}
COMBINATIONS = frozenset({*_OF_CURVE_AND_NUMBER, "join", "mix", "spline", "piecewise"})
_UNCLOSED = "has at_least, or a ratio, a hazard or a condition that changes as time passes"


def read_curve(parser: Reader, part: ast.expr) -> Curve:
    """The curve that `part` stands for."""
    match part:
        case ast.Name(id=name) if name in parser.scope.curves:
            return parser.scope.curves[name]()
        case ast.Name(id=name) if parser.scope.curves and name not in parser.scope.kinds:
            raise parser.error(unknown("curve", name, parser.scope.curves), part)
        case ast.IfExp():
            return _sized(parser, _choice(parser, part), part)
        case ast.Call(func=ast.Name(id=name)) if name in WAITS:
            return distribution(parser, name, part)[0]
        case ast.Call(func=ast.Name(id=name)) if name in COMBINATIONS:
            return _checked(parser, _combination(parser, name, part), part)
        case ast.Call(func=ast.Name(id=name)):
            known = [*WAITS, *sorted(COMBINATIONS)]
            raise parser.error(unknown_call(parser, "waiting time", name, known), part.func)
    raise parser.error(
        "This takes one waiting time, such as fixed(28 * day) or weibull(shape=2, scale=10), or "
        "the name of one under [curves]. To scale a curve, use hazard_ratio() or accelerate().",
        part,
    )


def curve_value(parser: Reader, name: str, part: ast.Call) -> Node:
    """The value of `hazard(curve, t)` or `survival(curve, t)`."""
    bound = bind(parser, part, ("curve", "t"))
    curve, time = read_curve(parser, bound["curve"]), parser.number(bound["t"])
    if any(map(moves, curve.held)):
        parser.scope.remarks.append(
            f"{parser.syntax.place}: {name}() reads the curve's arguments as they are at each "
            "moment, and not as they were on entering the state."
        )
    if curve.is_fixed:
        if name == "hazard":
            raise parser.error("A fixed wait has no hazard. Give it as after.", bound["curve"])
        return time < curve.parts[0]
    if name == "hazard":
        return where(time < 0, 0, curve.hazard(greater(time, 0)))
    if not curve.is_closed:
        raise parser.error(
            f"survival() cannot read this curve, which {_UNCLOSED}. Give it as after or under "
            "[partition], or read its hazard().",
            bound["curve"],
        )
    return apply("exp", -curve.cumulative(time))


def _member(parser: Reader, part: ast.expr, mixer: str = "") -> Curve:
    """A curve that goes into another. One that mixes survival needs its cumulative hazard."""
    curve = read_curve(parser, part)
    if curve.is_fixed:
        raise parser.error(
            "A fixed wait has no hazard to combine. Give it a transition of its own, which "
            "competes with this one.",
            part,
        )
    if mixer and not curve.is_closed:
        raise parser.error(
            f"{mixer} cannot take this curve, which {_UNCLOSED}. Put that outside, as in "
            f"at_least({mixer}(...), h); or draw each person's group as an attribute, and choose "
            "their curve with if.",
            part,
        )
    return curve


def _choice(parser: Reader, part: ast.IfExp) -> Curve:
    test, sides = parser.number(part.test), (part.body, part.orelse)
    first, second = (read_curve(parser, side) for side in sides)
    if first.is_fixed and second.is_fixed:
        return Distribution("fixed", (where(test, first.parts[0], second.parts[0]),))
    for side, curve in zip(sides, (first, second), strict=True):
        if curve.is_fixed:
            _member(parser, side)
    return combined.Choice(test, first, second)


def _combination(parser: Reader, name: str, part: ast.Call) -> Curve:
    if name in _OF_CURVE_AND_NUMBER:
        make, key = _OF_CURVE_AND_NUMBER[name]
        bound = bind(parser, part, ("curve", key))
        curve = _member(parser, bound["curve"], name * (name == "cure"))
        return make(curve, parser.number(bound[key]))
    if name == "join":
        bound = bind(parser, part, ("before", "time", "after"))
        first, second = (_member(parser, bound[key]) for key in ("before", "after"))
        return combined.Joined(first, parser.number(bound["time"]), second)
    if name == "mix":
        curves, weights = _paired(parser, bind(parser, part, ("curves", "weights")), part)
        members = tuple(_member(parser, item, name) for item in curves)
        return combined.Mixture(members, tuple(map(parser.number, weights)))
    if name == "piecewise":
        times, rates = _paired(parser, bind(parser, part, ("times", "rates")), part)
        return Piecewise(tuple(map(parser.number, times)), tuple(map(parser.number, rates)))
    bound = bind(parser, part, ("gamma", "knots"), ("scale",), positional=0)
    scale = bound.pop("scale", ast.Constant("hazard"))
    if not (isinstance(scale, ast.Constant) and scale.value in SCALES):
        raise parser.error("scale is 'hazard', 'odds' or 'normal', in quotes.", scale)
    hint = " Include gamma0 and gamma1, and the two boundary knots."
    gamma, knots = _paired(parser, {key: bound[key] for key in ("gamma", "knots")}, part, hint)
    if len(knots) < 2:
        raise parser.error(f"A spline has two or more knots.{hint}", part)
    terms = tuple(map(parser.number, gamma))
    return Spline(terms, tuple(map(parser.number, knots)), str(scale.value))


def _paired(
    parser: Reader, bound: dict[str, ast.expr], part: ast.Call, hint: str = ""
) -> tuple[list[ast.expr], list[ast.expr]]:
    """Two lists of one length, with a time, a curve or gamma first."""
    names = sorted(bound, key=lambda name: name not in ("times", "curves", "gamma"))
    first, second = (items(parser, bound[name], name) for name in names)
    if len(first) != len(second):
        raise parser.error(
            f"There are {len(first)} {names[0]} and {len(second)} {names[1]}. Give as many of "
            f"each.{hint}",
            part,
        )
    if len(first) > _LONGEST_LIST:
        raise parser.error(f"A list has at most {_LONGEST_LIST} items. Use a table.", part)
    return first, second


def _checked(parser: Reader, curve: Curve, part: ast.expr) -> Curve:
    """Refuse a curve that is invalid whatever the parameters."""
    for holds, words in curve.own_requirements():
        is_known = all(x.args or x.op == "const" for x in walk([holds])) and "call" not in holds.ops
        if is_known and evaluate(holds, {}) != 1:
            raise parser.error(f"{words}.", part)
    return _sized(parser, curve, part)


def _sized(parser: Reader, curve: Curve, part: ast.expr) -> Curve:
    found = [curve]
    for member in found:
        found += member.curves
        if len(found) > MOST_CURVES:
            raise parser.error(f"This is made of over {MOST_CURVES} curves. Use fewer.", part)
    return curve
