"""Writes expressions as LLVM instructions on vectors, with one run in each lane.

No lane's value depends on another's. Where they vary in time, exponentials and logarithms are
series, good to a few units in the last place. Any other function, and any argument outside
a series' range, goes lane by lane through the scalar `Emitter`.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

from llvmlite import ir

from multistate.compiler.emit import DOUBLE, INTEGER, Emitter
from multistate.compiler.lanes.axes import MASS, Axes, axes_of, is_by_bin
from multistate.expressions.nodes import NAN, Node, apply, walk

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "abs": "fabs", "multiply_add": "fmuladd"}
_RELATIONS = {"lt": "<", "le": "<=", "eq": "=="}
_SERIES = frozenset({"exp", "expm1", "log", "log1p", "stretch"})
_LANE = ir.IntType(32)

_FRACTION_BITS, _BIAS = 52, 1023
# Adding this leaves a number's nearest integer, plus the bias, in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS + _BIAS
# log(2) in two parts. The first is short, so that its product with an exponent is exact.
_LOG_2 = (0.693145751953125, 1.4286068203094173e-06)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# Taylor's series, cut where the next term is under 2e-17 of the sum.
_EXP_TERMS = [1 / math.factorial(power) for power in range(2, 14)]
_ATANH_TERMS = [2 / power for power in range(3, 23, 2)]
_SMALL, _MOST_EXPONENT, _MOST_SIZE = 0.08, 700.0, 1e300
_NEXT_TO_NOTHING = 1e-280  # Arithmetic near underflow is very slow on some processors.


class VectorEmitter(Emitter):
    """An `Emitter` whose values have `lanes` elements.

    It knows three more operations. `multiply_add` is a * b + c. `if_any` is its second
    argument, or 0 where the first is next to nothing. `shortcut` is its first argument; only
    where that is NaN does it compute its second.
    """

    def __init__(
        self, builder: Any, load: Callable[[Node], Any], keep: dict[Any, Any], lanes: int
    ) -> None:
        super().__init__(builder, load, keep)
        self.lanes = lanes
        self.vector = ir.VectorType(DOUBLE, lanes)
        self._integers = ir.VectorType(INTEGER, lanes)

    def constant(self, value: float) -> Any:
        """A number in every lane."""
        return _constant(repr(float(value)), self.lanes)

    def broadcast(self, value: Any) -> Any:
        """A scalar in every lane."""
        first = self.builder.insert_element(self.vector(ir.Undefined), value, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, self.lanes)(None))

    def lane(self, value: Any, index: int) -> Any:
        """One element of a vector."""
        return self.builder.extract_element(value, _LANE(index))

    def everywhere(self, holds: Any) -> Any:
        """Whether a condition holds in every lane."""
        bits = ir.IntType(self.lanes)
        return self.builder.icmp_unsigned("==", self.builder.bitcast(holds, bits), bits(-1))

    def emit(self, roots: Sequence[Node], is_input: Callable[[Node], bool]) -> list[Any]:
        def is_whole(node: Node) -> bool:
            return node in self.values or is_input(node) or node.op == "shortcut"

        for node in walk(roots, until=is_whole):
            if node not in self.values:
                if is_input(node):
                    self.values[node] = self._load(node)
                elif node.op == "shortcut":
                    self.values[node] = self._shortcut(node, is_input)
                else:
                    self.values[node] = self._operate(node)
        return [self.values[root] for root in roots]

    def _shortcut(self, node: Node, is_input: Callable[[Node], bool]) -> Any:
        (quick,) = self.emit(node.args[:1], is_input)
        exists, outside = self.builder.fcmp_ordered("ord", quick, quick), dict(self.values)
        value = self._or_else(quick, exists, lambda: self.emit(node.args[1:], is_input)[0])
        self.values = outside
        return value

    def _operate(self, node: Node) -> Any:
        builder, op, zero = self.builder, node.op, self.constant(0)
        args = [self.values[arg] for arg in node.args]
        if op in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[op])(*args)
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], *args)
        if op in _RELATIONS:
            holds = builder.fcmp_ordered(_RELATIONS[op], *args)
            return self._passing_nan(builder.select(holds, self.constant(1), zero), *args)
        if op in _SERIES and axes_of(node) & Axes.TIME:
            return self._by_series(node, args[0])
        match op:
            case "const":
                return self.constant(node.value)
            case "moving" | "discrete":
                return args[0]
            case "min" | "max":
                first = builder.fcmp_ordered("<" if op == "min" else ">", *args)
                return self._passing_nan(builder.select(first, *args), args[0], args[0])
            case "where":
                return self._choice(node)
            case "otherwise":
                return builder.select(builder.fcmp_ordered("ord", args[0], args[0]), *args)
            case "if_any":
                is_some = builder.fcmp_unordered(">=", args[0], self.constant(_NEXT_TO_NOTHING))
                return builder.select(is_some, args[1], zero)
        return self._by_lane(node)

    def _intrinsic(self, name: str, *args: Any) -> Any:
        module, name = self.builder.module, f"llvm.{name}.v{self.lanes}f64"
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(self.vector, [self.vector] * len(args)), name)
        return self.builder.call(module.globals[name], args)

    def _passing_nan(self, value: Any, first: Any, second: Any) -> Any:
        exist = self.builder.fcmp_ordered("ord", first, second)
        return self.builder.select(exist, value, self.constant(math.nan))

    def _choice(self, node: Node) -> Any:
        test, then, otherwise = node.args
        relation, pair = "!=", [self.values[test], self.constant(0)]
        if test.op in _RELATIONS and all(arg in self.values for arg in test.args):
            relation, pair = _RELATIONS[test.op], [self.values[arg] for arg in test.args]
        holds = self.builder.fcmp_ordered(relation, *pair)
        chosen = self.builder.select(holds, self.values[then], self.values[otherwise])
        return chosen if otherwise is NAN else self._passing_nan(chosen, *pair)

    def _by_lane(self, node: Node) -> Any:
        def in_lane(index: int) -> Any:
            scalar = Emitter(self.builder, lambda x: self.lane(self.values[x], index), self._keep)
            return scalar.emit([node], lambda part: part is not node)[0]

        if Axes.RUN not in axes_of(node):
            return self.broadcast(in_lane(0))
        result = self.vector(ir.Undefined)
        for index in range(self.lanes):
            result = self.builder.insert_element(result, in_lane(index), _LANE(index))
        return result

    def _by_series(self, node: Node, x: Any) -> Any:
        def in_full() -> Any:
            return self.builder.call(self._function(node.op), [x])

        if node.op not in ("exp", "expm1") or not is_by_bin(node):
            return in_full()
        # The hazard over one step is seldom large, and then a few terms are enough.
        short = self._fused(self.builder.fmul(x, x), self._polynomial(_EXP_TERMS[:8], x), x)
        if node.op == "exp":
            short = self.builder.fadd(short, self.constant(1))
        return self._or_else(short, self._is_within(x, _SMALL), in_full)

    def _function(self, op: str) -> Any:
        """A series is written once and called, which keeps a large model quick to compile."""
        module, name = self.builder.module, f"series.{op}"
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(self.vector, [self.vector]), name)
            function.linkage, function.calling_convention = "internal", "fastcc"
            builder = ir.IRBuilder(function.append_basic_block())
            inner = VectorEmitter(builder, self._load, self._keep, self.lanes)
            inner.values[MASS] = x = function.args[0]  # It stands for a value that varies by lane.
            by_lane = partial(inner._by_lane, apply(op, MASS))
            builder.ret(inner._or_else(*inner._series(op, x), by_lane))
        return module.globals[name]

    def _is_within(self, x: Any, limit: float) -> Any:
        return self.builder.fcmp_ordered("<", self._intrinsic("fabs", x), self.constant(limit))

    def _or_else(self, quick: Any, is_good: Any, slow: Callable[[], Any]) -> Any:
        """`quick` in the lanes where it is good, as it nearly always is in all."""
        builder, before = self.builder, self.builder.block
        with builder.if_then(builder.not_(self.everywhere(is_good)), likely=False):
            mended, mending = builder.select(is_good, quick, slow()), builder.block
        result = builder.phi(self.vector)
        result.add_incoming(quick, before)
        result.add_incoming(mended, mending)
        return result

    def _series(self, op: str, x: Any) -> tuple[Any, Any]:
        """A function's value, and whether `x` is within the range of its series."""
        builder, one = self.builder, self.constant(1)
        if op == "stretch":
            logarithm, is_good = self._series("log1p", minus := builder.fneg(x))
            nothing = builder.fcmp_ordered("==", x, self.constant(0))
            return builder.select(nothing, one, builder.fdiv(logarithm, minus)), is_good
        if op == "log1p":
            logarithm, is_good = self._logarithm(rounded := builder.fadd(one, x))
            lost = builder.fsub(x, builder.fsub(rounded, one))
            return builder.fadd(logarithm, builder.fdiv(lost, rounded)), is_good
        if op == "log":
            return self._logarithm(x)
        # x is k log(2) + r, with |r| at most log(2) / 2, so exp(x) is 2^k + 2^k expm1(r).
        shifted = self._fused(x, self.constant(1 / math.log(2)), self.constant(_ROUNDER))
        whole, rest = builder.fsub(shifted, self.constant(_ROUNDER)), x
        for part in _LOG_2:
            rest = self._fused(whole, self.constant(-part), rest)
        bits = builder.shl(builder.bitcast(shifted, self._integers), self._integer(_FRACTION_BITS))
        scale = builder.bitcast(bits, self.vector)
        growth = self._fused(builder.fmul(rest, rest), self._polynomial(_EXP_TERMS, rest), rest)
        value = self._fused(scale, growth, scale if op == "exp" else builder.fsub(scale, one))
        return value, self._is_within(x, _MOST_EXPONENT)

    def _logarithm(self, x: Any) -> tuple[Any, Any]:
        """x is 2^k m, with m within a factor of root 2 of 1; log(m) is 2 atanh((m-1) / (m+1))."""
        builder, one, shift = self.builder, self.constant(1), self._integer(_FRACTION_BITS)
        bits = builder.bitcast(x, self._integers)
        power = builder.ashr(builder.sub(bits, self._integer(_ROOT_HALF_BITS)), shift)
        near = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), self.vector)
        whole = builder.sitofp(builder.trunc(power, ir.VectorType(_LANE, self.lanes)), self.vector)
        ratio = builder.fdiv(builder.fsub(near, one), builder.fadd(near, one))
        square = builder.fmul(ratio, ratio)
        tail = self._polynomial(_ATANH_TERMS, square)
        value = self._fused(builder.fmul(ratio, square), tail, builder.fadd(ratio, ratio))
        for part in reversed(_LOG_2):
            value = self._fused(whole, self.constant(part), value)
        return value, builder.and_(
            builder.fcmp_ordered(">", x, self.constant(1 / _MOST_SIZE)),
            builder.fcmp_ordered("<", x, self.constant(_MOST_SIZE)),
        )

    def _polynomial(self, coefficients: Sequence[float], x: Any) -> Any:
        """Terms are joined in pairs, and then pairs of pairs, so that few wait on each other."""
        terms = [self.constant(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd = terms[-1:] * (len(terms) % 2)
            terms = [self._fused(high, x, low) for low, high in pairs] + odd
            x = self.builder.fmul(x, x)
        return terms[0]

    def _fused(self, first: Any, second: Any, addend: Any) -> Any:
        return self._intrinsic("fmuladd", first, second, addend)

    def _integer(self, value: int) -> Any:
        return self._integers([INTEGER(value)] * self.lanes)


@lru_cache(256)
def _constant(number: str, lanes: int) -> Any:
    """Kept, since llvmlite is slow to write one out. As text, -0.0 differs from 0.0."""
    return ir.VectorType(DOUBLE, lanes)([DOUBLE(float(number))] * lanes)
