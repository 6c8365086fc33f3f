"""Rewrites the compiler's expressions as a person would write them in a spreadsheet.

Guards against invalid values are taken out, to be checked apart. Care with rounding and with
infinity is kept only where the model's own values need it.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from multistate._arrays import Array
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import NAN, ONE, ZERO, Node, Numbers, apply, leaf, where
from multistate.model.branches import SHARE_ROUNDING
from multistate.model.definition import Outcome

# The cycle in which a tunnel's people entered it, and the cycles that they have been there.
ENTRY, LAG = leaf("entry"), leaf("lag")
_TIE = 1e-9  # Values that follow from time are equal if they are this near.
_HUGE, _TINY, _SMALL = 1e300, 1e-300, 1e-5
_TESTS = ("lt", "le", "eq")


class PlainProcess(Process):
    """A process that leaves rounding and bands of discount to the workbook."""

    def banded(self, outcome: Outcome, amount: Node) -> Node:
        return amount

    def _forgiving(self, node: Node, at_instant: bool) -> Node:
        return node


class Simplifier:
    """`tables` names the model's own, which stay tables even where one cell is read."""

    def __init__(self, inputs: Mapping[Node, Array | float], tables: frozenset[str]) -> None:
        self._inputs, self._tables = inputs, tables
        self._numbers: dict[tuple[object, ...], Numbers] = {}
        self._done: dict[Node, Node] = {}
        self.guards: dict[Node, None] = {}

    def __call__(self, root: Node) -> Node:
        """The plain form of a lowered expression, in which a tunnel's clocks start at `ENTRY`."""
        for node in nodes.walk([root], until=self._done.__contains__):
            if node not in self._done:
                self._done[node] = self._plain(node, [self._done[arg] for arg in node.args])
        return nodes.substitute(self._done[root], {ENTRY: T - LAG})

    def values(self, node: Node) -> Array:
        """The values that it takes, in every cycle and at every lag that can be reached."""
        values = evaluate(nodes.substitute(node, {ENTRY: T - LAG}), self._inputs)
        return (
            values[np.tril_indices(len(values))]
            if values.ndim and min(values.shape) > 1
            else values
        )

    def _plain(self, node: Node, args: list[Node]) -> Node:
        if not args:
            is_endless = node.op == "const" and math.isinf(node.value)
            return nodes.const(math.copysign(_HUGE, node.value)) if is_endless else node
        if node.op == "where" and node.args[2] is NAN and args[0].op != "const":
            return self._unguarded(*node.args[:2])
        value = self._shared(node.value) if isinstance(node.value, Numbers) else node.value
        new = apply(node.op, *args, value=value)
        if new in args or new.op == "const":
            return new
        is_table = node.op == "cell" and value.name in self._tables
        if all(arg.op == "const" for arg in args) and node.op != "call" and not is_table:
            return nodes.const(float(np.clip(evaluate(new, {}), -_HUGE, _HUGE)))
        if node.op in (*_TESTS, "floor", "band") and "moving" in node.ops:
            return self._untied(new, node)
        rule: Callable[..., Node] | None = getattr(self, f"_{node.op}", None)
        return rule(new, *args) if rule else new

    def _shared(self, numbers: Numbers) -> Numbers:
        key = (numbers.name, numbers.values.shape, numbers.values.tobytes())
        return self._numbers.setdefault(key, numbers)

    def _untied(self, new: Node, old: Node) -> Node:
        """A threshold on time, with room for rounding unless its numbers are exact."""
        if new.op in _TESTS and (rule := getattr(self, f"_{new.op}")(new, *new.args)) is not new:
            return rule
        moving = [x for x, was in zip(new.args, old.args, strict=True) if "moving" in was.ops]
        is_exact = not any((self.values(x) * 1024 % 1).any() for x in new.args)
        if is_exact and not any("param" in x.ops for x in moving):
            return new
        first, last = new.args[0], new.args[-1]
        if new.op == "eq":
            return apply("abs", first - last) < _TIE
        return (
            first <= last + _TIE
            if new.op == "le"
            else apply(new.op, first + _TIE, *new.args[1:], value=new.value)
        )

    def _where(self, new: Node, test: Node, then: Node, otherwise: Node) -> Node:
        if then is otherwise:
            return then
        if (then, otherwise) == (ONE, ZERO) and test.op in _TESTS:
            return test
        # A product with a factor of 0 is 0 anyway, unless the rest of it is an error.
        is_product = otherwise is ZERO and then.op == "mul" and test in then.args
        return then if is_product and np.isfinite(self.values(then)).all() else new

    def _unguarded(self, test: Node, then: Node) -> Node:
        """What a guard lets through. Both are as the compiler wrote them."""
        is_sum = test.op == "le" and test.args[1].value == SHARE_ROUNDING
        is_constant = test.ops.isdisjoint({"t", "entry", "count"})
        # Such as the occurrences that a cycle has room for, or the end of a table of survival.
        is_limit = test.op == "le" and "param" in test.ops and test.args[1].op == "const"
        if (is_sum or is_constant or is_limit) and (self.values(self._done[test]) == 1).all():
            self.guards[self(test)] = None
        if is_sum and test.args[0] is apply("abs", then - 1):
            is_whole = (abs(self.values(self._done[then]) - 1) < 1e-14).all()
            return ONE if is_whole else self._done[then]
        is_clamped = then.op == "max" and then.args[1] is ZERO and test.args[-1:] == then.args[:1]
        return self._done[then.args[0] if is_clamped else then]

    def _lt(self, new: Node, first: Node, second: Node) -> Node:
        return ONE if second.op == "const" and second.value >= _HUGE else new

    _le = _lt

    def _eq(self, new: Node, first: Node, second: Node) -> Node:
        return ZERO if second.op == "const" and second.value >= _HUGE else new

    def _min(self, new: Node, first: Node, second: Node) -> Node:
        return first if second.op == "const" and second.value >= _HUGE else new

    def _max(self, new: Node, first: Node, second: Node) -> Node:
        is_idle = second is ZERO and first.ops.isdisjoint({"param", "count", "cell"})
        return first if is_idle and (self.values(first) >= 0).all() else new

    def _moving(self, new: Node, value: Node) -> Node:
        return value

    def _neg(self, new: Node, value: Node) -> Node:
        if value.op == "sub":
            return value.args[1] - value.args[0]
        return value.args[0] if value.op == "neg" else new

    def _add(self, new: Node, first: Node, second: Node) -> Node:
        if second.op == "const" and first.op == "add" and first.args[1].op == "const":
            return first.args[0] + (first.args[1] + second)
        return first - second.args[0] if second.op == "neg" else new

    def _sub(self, new: Node, first: Node, second: Node) -> Node:
        if second is ENTRY and first is T:
            return LAG
        if second is ENTRY and first.op == "add" and first.args[0] is T:
            return LAG + first.args[1]
        return ZERO if first is second else new

    def _mul(self, new: Node, first: Node, second: Node) -> Node:
        return ZERO if ZERO in (first, second) else new

    def _expm1(self, new: Node, value: Node) -> Node:
        return new if self._is_small(value) else apply("exp", value) - 1

    def _log1p(self, new: Node, value: Node) -> Node:
        whole = self._add(1 + value, ONE, value)
        return new if self._is_small(value) else self._log(apply("log", whole), whole)

    def _log(self, new: Node, value: Node) -> Node:
        if value.op == "max" and value.args[1] is ZERO:
            return apply("log", nodes.greater(value.args[0], _TINY))
        return apply("log", nodes.greater(value, _TINY)) if (self.values(value) == 0).any() else new

    def _log_ndtr(self, new: Node, value: Node) -> Node:
        is_far = (self.values(value) < -37).any()
        return apply("log_ndtr", nodes.greater(value, -37)) if is_far else new

    def _exp(self, new: Node, value: Node) -> Node:
        return apply("exp", nodes.lesser(value, 700)) if (self.values(value) > 700).any() else new

    def _pow(self, new: Node, base: Node, power: Node) -> Node:
        if (self.values(base) == 0).any() and (self.values(power) <= 0).any():
            return where(power, new, 1)
        return new

    def _gammaincc(self, new: Node, shape: Node, point: Node) -> Node:
        return 1 - self._gammainc(apply("gammainc", shape, point), shape, point)

    def _gammainc(self, new: Node, shape: Node, point: Node) -> Node:
        """LibreOffice gives an error far beyond where this reaches 1."""
        is_far = (self.values(point) > 1e3).any()
        return apply("gammainc", shape, nodes.lesser(point, 2 * shape + 1e3)) if is_far else new

    def _stretch(self, new: Node, chance: Node) -> Node:
        return where(chance, -self._log1p(apply("log1p", -chance), -chance) / chance, 1)

    def _cell(self, new: Node, *indices: Node) -> Node:
        """A range has two axes at most, so all but the last go down it together."""
        if len(indices) < 3:
            return new
        values, row = new.value.values, ZERO
        for index, length in zip(indices[:-1], values.shape, strict=False):
            row = index if row is ZERO else row * length + index
        flat = self._shared(Numbers(values.reshape(-1, values.shape[-1]), new.value.name))
        return nodes.cell(flat, row, indices[-1])

    def _is_small(self, node: Node) -> bool:
        sizes = np.abs(self.values(node))
        return bool(((sizes > 0) & (sizes < _SMALL)).any())
