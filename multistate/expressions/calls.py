"""The calls that an expression may make: functions, tables, counts and draws."""

import ast
import inspect
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from multistate.errors import ModelError, nearest, unknown
from multistate.expressions import foreign, nodes
from multistate.expressions.distributions import (
    CONTINUOUS,
    OTHER_FORMS,
    WAITS,
    Distribution,
    cuts,
    pick,
)
from multistate.expressions.nodes import NAN, Node, Numbers, apply, where
from multistate.expressions.scope import Scope, Value
from multistate.expressions.syntax import Syntax
from multistate.files.bands import band_in, is_all_ages, lower_edges

_OF_ONE: dict[str, Callable[[Node], Node]] = {
    "exp": lambda x: apply("exp", x),
    "log": lambda x: apply("log", x),
    "sqrt": lambda x: apply("sqrt", x),
    "abs": lambda x: apply("abs", x),
    "floor": lambda x: apply("floor", x),
    "expit": lambda x: 1 / (1 + apply("exp", -x)),
    "logit": lambda p: apply("log", p) - apply("log1p", -p),
}
_DRAWS = frozenset({*CONTINUOUS, "bernoulli", "choice"})
_POSITIONAL = frozenset({"uniform", "normal", "beta", "fixed"})
NAMES = frozenset({*_OF_ONE, *_DRAWS, "min", "max", "to_rate", "to_prob", "count"})


class Reader(Protocol):
    """What a call needs of the parser that met it."""

    syntax: Syntax
    scope: Scope
    stream: str | None
    draws: int

    def error(self, message: str, part: ast.expr | ast.keyword) -> ModelError: ...

    def value(self, part: ast.expr) -> Value: ...

    def number(self, part: ast.expr) -> Node: ...

    def alike(self, values: list[Value], part: ast.expr) -> frozenset[str] | None: ...


def call(parser: Reader, name: str, part: ast.Call) -> Value:
    """The value of a call to `name`."""
    if name in _DRAWS:
        return _draw(parser, name, part)
    if name in _OF_ONE:
        return Value(_OF_ONE[name](parser.number(bind(parser, part, ("x",))["x"])))
    if name in ("min", "max"):
        if len(part.args) < 2 or part.keywords:
            raise parser.error(f"{name} takes two or more numbers, as in {name}(a, b).", part)
        return Value(reduce(lambda a, b: apply(name, a, b), map(parser.number, part.args)))
    if name in ("to_rate", "to_prob"):
        return Value(_convert(parser, name, part))
    if name == "count":
        return Value(_count(parser, part))
    if name in parser.scope.tables:
        return Value(_look_up(parser, name, part))
    if function := parser.scope.functions.get(name):
        names = tuple(inspect.signature(function).parameters)
        bound = bind(parser, part, names)
        return Value(apply("call", *(parser.number(bound[key]) for key in names), value=function))
    known = sorted({*NAMES, *parser.scope.tables, *parser.scope.functions})
    raise parser.error(_unknown(parser, "function", name, known), part.func)


def _unknown(parser: Reader, kind: str, name: str, known: Collection[str]) -> str:
    """The message for an unknown call, with its spelling here if it is another tool's."""
    advice = foreign.call_advice(name)
    if advice is None or (name.lower() in known and name != "LOG"):
        return unknown(kind, name, known)
    own = nearest(name, [*parser.scope.tables, *parser.scope.functions])
    return f"Unknown {kind} {name!r}. {advice}" + (f" Or did you mean {own!r}?" if own else "")


def bind(
    parser: Reader,
    part: ast.Call,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    positional: int | None = None,
) -> dict[str, ast.expr]:
    """Match a call's arguments to their names; the first `positional` need not be named."""
    name = ast.unparse(part.func)
    usage = ", ".join(key if positional != 0 else f"{key}=..." for key in required)
    names = [*required, *optional]
    if len(part.args) > (len(required) if positional is None else positional):
        reason = "Name the arguments, since their order is" if positional == 0 else "Too many are"
        ending = "disputed" if positional == 0 else "given"
        advice = f"Write {name}({usage})."
        if found := foreign.number_advice(parser.syntax.text):
            advice += f" {found[0]}"
        elif name == "log":
            advice += " For a base b, write log(x) / log(b)."
        raise parser.error(f"{reason} {ending}. {advice}", part)
    bound = dict(zip(names, part.args, strict=False))
    for keyword in part.keywords:
        if keyword.arg not in names:
            raise parser.error(unknown(f"argument of {name}", keyword.arg, names), keyword)
        if keyword.arg in bound:
            raise parser.error(f"{keyword.arg} is given twice. Remove one.", keyword)
        bound[keyword.arg] = keyword.value
    if missing := [key for key in required if key not in bound]:
        raise parser.error(f"The argument {missing[0]} is missing. Write {name}({usage}).", part)
    return bound


def _convert(parser: Reader, name: str, part: ast.Call) -> Node:
    subject = "p" if name == "to_rate" else "rate"
    bound = bind(parser, part, (subject,), ("period",), positional=2)
    value = parser.number(bound[subject])
    default = nodes.const(float(parser.scope.cycle or 1))
    period = parser.number(bound["period"]) if "period" in bound else default
    if name == "to_rate":
        return -apply("log1p", -value) / period
    return -apply("expm1", -(value * period))


def _count(parser: Reader, part: ast.Call) -> Node:
    states, counted = parser.scope.states, set()
    if not part.args or part.keywords:
        raise parser.error('count takes the names of states, as in count("I").', part)
    for argument in part.args:
        if not (isinstance(argument, ast.Constant) and isinstance(argument.value, str)):
            raise parser.error('Put the name of the state in quotes, as in count("I").', argument)
        if argument.value not in states:
            raise parser.error(unknown("state", argument.value, states), argument)
        counted.add(states.index(argument.value))
    return nodes.total(nodes.leaf("count", state) for state in sorted(counted))


def _look_up(parser: Reader, name: str, part: ast.Call) -> Node:
    table = parser.scope.tables[name]
    needed = len(table.keys) - bool(table.default)
    bound = bind(parser, part, table.keys[:needed], table.keys[needed:], positional=len(table.keys))
    indices, cells = list[Node](), table.cells
    for key, levels in zip(table.keys, table.levels, strict=True):
        if key not in bound:
            indices.append(nodes.const(levels.index(table.default)))
            continue
        value, title = parser.value(bound[key]), f"{key} of table {name!r}"
        may_be_bands = isinstance(levels[0], str) and value.labels is None
        if may_be_bands and (edges := _bands(parser, list(map(str, levels)), title, bound[key])):
            rows = [levels.index(label) for label in edges]
            cells = Numbers(cells.values.take(rows, axis=len(indices)), cells.name)
            levels = tuple(edges.values())
        if isinstance(levels[0], str) != (value.labels is not None):
            kind = "text" if isinstance(levels[0], str) else "a number"
            raise parser.error(
                f"The key {title} is {kind}. Write {name}({', '.join(table.keys)}).", bound[key]
            )
        if value.labels is None:
            indices.append(nodes.band(Numbers(np.array(levels), title), value.node))
            continue
        labels = [str(level) for level in levels]
        if value.labels.isdisjoint(labels):
            raise parser.error(unknown(title, min(value.labels), labels), bound[key])
        codes = [parser.scope.code(label) for label in labels]
        positions = np.full(max(codes) + 2, np.nan)
        positions[codes] = np.arange(len(codes))
        indices.append(
            nodes.cell(Numbers(positions, title), nodes.lesser(value.node, len(positions) - 1))
        )
    return nodes.cell(cells, *indices)


def _bands(parser: Reader, labels: list[str], title: str, part: ast.expr) -> dict[str, float]:
    """Where the bands that some labels name begin, if they are bands."""
    try:
        edges = lower_edges(labels) or {}
    except ModelError as error:
        raise parser.error(f"In the key {title}: {error.message}", part) from None
    odd = [label for label in labels if not band_in(label) and not is_all_ages(label)]
    if 0 < 2 * len(odd) < len(labels):
        raise parser.error(f"In the key {title}, {odd[0]!r} is not a band. Correct it.", part)
    if edges and (band := band_in(last := list(edges)[-1])) and band.high < np.inf:
        parser.scope.remarks.append(
            f"The last band of {title}, {last!r}, holds beyond its end too."
        )
    return edges


def distribution(
    parser: Reader, name: str, part: ast.Call, optional: Sequence[str] = ()
) -> tuple[Distribution, dict[str, Node]]:
    """A continuous distribution, and those of the `optional` arguments that are given."""
    required = CONTINUOUS[name].arguments
    named = {keyword.arg for keyword in part.keywords}
    others = (form for form in OTHER_FORMS.get(name, ()) if named & ({*form[0]} - {*required}))
    written, convert = next(others, (required, lambda *arguments: arguments))
    by_position = name in _POSITIONAL and written == required
    bound = bind(parser, part, written, optional, positional=None if by_position else 0)
    values = {key: parser.number(argument) for key, argument in bound.items()}
    found = Distribution(name, convert(*(values.pop(key) for key in written)))
    for holds, words in found.requirements():
        if holds is nodes.ZERO:
            words = f"a mean and se that give {words}" if "se" in written else words
            raise parser.error(f"{name} needs {words}.", part)
    return found, values


def wait(parser: Reader) -> Distribution:
    """The waiting time that makes up the whole of an `after`."""
    match parser.syntax.tree:
        case ast.Call(func=ast.Name(id=name)) as part:
            if name not in WAITS:
                raise parser.error(_unknown(parser, "waiting time", name, WAITS), part.func)
            return distribution(parser, name, part)[0]
    raise parser.syntax.error(
        "after takes one waiting time, such as fixed(28 * day) or weibull(shape=2, scale=10)."
    )


def _draw(parser: Reader, name: str, part: ast.Call) -> Value:
    if parser.stream is None:
        raise parser.error(
            f"{name}() is a draw, and draws belong to the population. Draw an attribute under "
            "[population.attributes] and read it here; for a waiting time, use after.",
            part,
        )
    uniform = nodes.leaf("uniform", f"{parser.stream}#{parser.draws}")
    parser.draws += 1
    if name == "bernoulli":
        chance = parser.number(bind(parser, part, ("p",))["p"])
        chance = where(chance >= 0, where(chance <= 1, chance, NAN), NAN)
        return Value(apply("discrete", uniform, chance, 1) < chance)
    if name == "choice":
        return _choice(parser, part, uniform)
    optional = () if name in ("uniform", "fixed") else ("low", "high")
    found, limits = distribution(parser, name, part, optional)
    return Value(found.draw(uniform, **limits))


def _choice(parser: Reader, part: ast.Call, uniform: Node) -> Value:
    lists = {}
    for key, argument in bind(parser, part, ("values",), ("weights",), positional=2).items():
        if not isinstance(argument, ast.List | ast.Tuple) or not argument.elts:
            raise parser.error(f"List the {key} in square brackets.", argument)
        lists[key] = argument.elts
    values = [parser.value(item) for item in lists["values"]]
    weights = [parser.number(item) for item in lists.get("weights", ())]
    if weights and len(weights) != len(values):
        raise parser.error("Give one weight for each value.", part)
    points = cuts(weights or [nodes.ONE] * len(values))
    chosen = pick(apply("discrete", uniform, *points), points, [value.node for value in values])
    return Value(chosen, parser.alike(values, part))
