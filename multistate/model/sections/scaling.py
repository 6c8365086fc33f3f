"""Decides whether values that a file calls percentages, or per 1,000, are still to be divided.

A model may divide them itself, or want them as they are, as with a level of HbA1c. So that follows
from what its expressions do with them.
"""

import ast
import math
from collections.abc import Iterator
from typing import Any, Literal

from multistate.errors import ModelError
from multistate.expressions.source import Keys, Place
from multistate.expressions.syntax import Syntax
from multistate.model.spec import ModelSpec
from multistate.model.spelling import WORDED

Use = Literal["divided", "chance", "amount", "other"]
_OF_CHANCES = {"to_prob", "to_rate", "bernoulli", "logit"}
_MOST_FOLLOWED = 10_000


class Uses:
    """The places where a model's expressions read each name."""

    def __init__(self, spec: ModelSpec, root: Place) -> None:
        self._parameters = {name: item.value for name, item in spec.parameters.items()}
        self._trees: dict[Keys, ast.expr] = {}
        for keys, text in _texts(spec.model_dump(include=WORDED), ()):
            try:
                self._trees[keys] = Syntax(text, root).tree
            except ModelError:
                continue  # It is no expression, or its fault is reported in its turn.
        self._parents = {
            child: part
            for tree in self._trees.values()
            for part in ast.walk(tree)
            for child in ast.iter_child_nodes(part)
        }
        self._keys = {tree: keys for keys, tree in self._trees.items()}
        self._numbers = {k: x for k, x in spec.formulas.items() if not isinstance(x, str)}

    def of(self, name: str, per: float) -> set[Use]:
        """What is done with a table's or a column's values, through any formulas."""
        found, seen, waiting = set[Use](), {name}, [name]
        while waiting and len(seen) < _MOST_FOLLOWED:
            wanted = waiting.pop()
            for part in (*self._parents, *self._keys):
                if isinstance(part, ast.Name) and part.id == wanted:
                    use, passed_to = self._use(part, per)
                    found.update([use] * (not passed_to))
                    waiting += {passed_to} - seen - {""}
                    seen.add(passed_to)
        return found

    def _use(self, part: ast.AST, per: float) -> tuple[Use, str]:
        """Follow a value outwards for as long as it is a plain factor. It may end in a formula."""
        is_complement = False  # as in 1 - p, or the -r of exp(-r)
        is_shifted = False  # Once 1 is added, it is too late to divide.
        while (whole := self._parents.get(part)) is not None:
            match whole:
                case ast.Call(func=function) if function is part:
                    pass
                case ast.BinOp(op=ast.Mult() | ast.Div()):
                    if use := self._in_product(whole, part, 0 if is_shifted else per):
                        return use, ""
                case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
                    other = self._constant(right if left is part else left)
                    if other not in (None, 1):
                        return "divided" if other == per else "other", ""
                    is_complement = other == 1
                    is_shifted |= is_complement
                case ast.UnaryOp(op=ast.USub()):
                    is_complement = True
                case ast.IfExp(test=test) if test is not part:
                    pass
                case ast.keyword(arg="rate"):
                    return "chance", ""
                case ast.Call(func=ast.Name(id=called), args=args):
                    if called in _OF_CHANCES and args[:1] == [part]:
                        return self._beyond(whole, per), ""
                    if not (
                        called in ("min", "max") or (is_complement and called in ("log", "exp"))
                    ):
                        return "other", ""
                case ast.BinOp(op=ast.Pow(), left=left) if is_complement and left is part:
                    pass
                case _:
                    return "other", ""
            part = whole
        return _ending(self._keys[part])  # type: ignore[index]

    def _beyond(self, call: ast.Call, per: float) -> Use:
        """A conversion such as to_prob(r, 1 / 1000) may do the dividing."""
        periods = (self._constant(argument) for argument in call.args[1:])
        return "other" if any(x and min(x, 1 / x) <= 1 / per for x in periods) else "chance"

    def _in_product(self, whole: ast.BinOp, part: ast.AST, per: float) -> Use | None:
        if isinstance(whole.op, ast.Div) and whole.right is part:
            return "other"
        other = whole.right if whole.left is part else whole.left
        for factor, is_meant in self._factors(other, -1 if isinstance(whole.op, ast.Div) else 1):
            multiple = 1 / factor / per if factor and per else 0.5
            if multiple >= 1 - 1e-9 and math.isclose(multiple, round(multiple)):
                return "divided" if is_meant else "other"
        return None

    def _factors(self, part: ast.expr, power: int) -> Iterator[tuple[float, bool]]:
        """Each constant factor, and whether it is meant as a scale. A parameter may be a rate."""
        if (value := self._constant(part)) is not None:
            yield value**power if value else 0, power < 0 or not isinstance(part, ast.Name)
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.Mult | ast.Div):
            yield from self._factors(part.left, power)
            yield from self._factors(part.right, -power if isinstance(part.op, ast.Div) else power)

    def _constant(self, part: ast.expr, depth: int = 0) -> float | None:
        """The value of a number, a parameter, or a formula or product of those."""
        match part:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return float(value)
            case ast.Name(id=name) if ("formulas", name) in self._trees and depth < 5:
                return self._constant(self._trees["formulas", name], depth + 1)
            case ast.Name(id=name):
                return self._parameters.get(name, self._numbers.get(name))
            case ast.BinOp(op=ast.Pow(), left=ast.Constant(value=10), right=right):
                sign, size = (-1, right.operand) if isinstance(right, ast.UnaryOp) else (1, right)
                return 10 ** (sign * min(self._constant(size, depth) or 0, 99))
        return None


def _ending(keys: Keys) -> tuple[Use, str]:
    if keys[0] == "formulas" or "attributes" in keys[1:3]:
        return "other", str(keys[-1])
    if keys[0] in ("branches", "matrix"):
        return "chance", ""
    if keys[-1] in ("rate", "prob") or keys[:2] == ("population", "state"):
        return "chance", ""
    return "amount" if keys[0] == "outcomes" else "other", ""


def _texts(value: Any, keys: Keys) -> Iterator[tuple[Keys, str]]:
    if isinstance(value, str) and keys[-1] not in ("to", "file", "count"):
        yield keys, value
    for key, part in value.items() if isinstance(value, dict) else ():
        yield from _texts(part, (*keys, key))
