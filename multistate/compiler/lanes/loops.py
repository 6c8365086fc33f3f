"""Writes one function as a nest of loops over axes, with each value as far out as it can be.

The function takes the addresses of its arrays: first those that its author names, then a table
for each part of an expression that `axes.is_tabulated`.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import binding, ir

from multistate._arrays import Array
from multistate.compiler.emit import DOUBLE, INTEGER
from multistate.compiler.lanes.axes import Axes, axes_of, is_tabulated, tabulated_parts
from multistate.compiler.lanes.vectors import VectorEmitter
from multistate.compiler.program import host_machine
from multistate.expressions.nodes import Node, walk

EVERY_KIND = -1
_ALIGNMENT = 8  # doubles


@dataclass(frozen=True)
class Index:
    """An integer in the function, with Python's arithmetic."""

    builder: Any
    value: Any

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, _raw(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.sub(self.value, _raw(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _raw(other)))

    def __and__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.and_(self.value, _raw(other)))

    def __lt__(self, other: "Index | int") -> Any:
        return self.builder.icmp_signed("<", self.value, _raw(other))


def _raw(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else INTEGER(index)


@dataclass(frozen=True)
class Compiled:
    """A compiled nest, and the shapes of its tables."""

    address: int
    kinds: Array  # by table: the kind of base that it has a row for each of, or EVERY_KIND
    is_timed: Array  # whether a row has an element for each point of the grid
    widths: Array  # the doubles in an element
    keep: object  # the code, and the arrays that it points into

    def __call__(self, arrays: Sequence[Array], bases: Array, points: int) -> None:
        """Run it, without the GIL. `bases` is how many there are of each kind."""
        sizes = np.append(bases, 1)[self.kinds] * np.where(self.is_timed, points, 1) * self.widths
        sizes += -sizes % _ALIGNMENT
        tables = np.empty(sizes.sum() + _ALIGNMENT)
        first = tables.ctypes.data + -tables.ctypes.data % (8 * _ALIGNMENT)
        named = np.array([array.ctypes.data for array in arrays], np.int64)
        addresses = np.append(named, first + 8 * (sizes.cumsum() - sizes))
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)(addresses.ctypes.data)


class Nest:
    """The function being written. `at` is the place that its loops have reached on each axis.

    `roots` has, for each kind of base, all the expressions that will be asked for. The author sets
    `points`, the length of an axis of time, and `kind`, and `load` gives the inputs but time.
    """

    def __init__(
        self,
        arrays: Sequence[str],
        roots: Sequence[Sequence[Node]],
        load: Callable[[Node], Any],
        lanes: int,
    ) -> None:
        self._module, self._input = ir.Module(), load
        self._keep: dict[Any, Any] = {}
        kind = ir.FunctionType(ir.VoidType(), [INTEGER.as_pointer()])
        self._function = ir.Function(self._module, kind, "nest")
        self._function.attributes.add("nounwind")
        self._opening = ir.IRBuilder(self._function.append_basic_block())
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self.emitter = VectorEmitter(self.builder, self._load, self._keep, lanes)
        tables = dict.fromkeys(
            _table(node, kind) for kind, own in enumerate(roots) for node in tabulated_parts(own)
        )
        self._tables = list(tables)
        self._places = {name: place for place, name in enumerate([*arrays, *tables])}
        self._pointers: dict[Any, Any] = {}
        self.at: dict[Axes, Index] = {}
        self.kind, self.points = EVERY_KIND, self.index(0)

    def index(self, value: int) -> Index:
        """A known integer."""
        return Index(self.builder, INTEGER(value))

    def address(self, array: Any, index: Index | int, element: Any) -> Any:
        """Where an element of one of the arrays is."""
        if (array, element) not in self._pointers:
            place = self._opening.gep(self._function.args[0], [INTEGER(self._places[array])])
            pointer = self._opening.inttoptr(self._opening.load(place), element.as_pointer())
            self._pointers[array, element] = pointer
        return self.builder.gep(self._pointers[array, element], [_raw(index)])

    def integer(self, array: str, index: Index | int) -> Index:
        """An element of an array of integers."""
        return Index(self.builder, self.builder.load(self.address(array, index, INTEGER)))

    def set_integer(self, array: str, index: Index | int, value: Index) -> None:
        """Write to an array of integers."""
        self.builder.store(value.value, self.address(array, index, INTEGER))

    def number(self, array: Any, index: Index | int) -> Any:
        """An element of an array of doubles, in every lane."""
        return self.emitter.broadcast(self.builder.load(self.address(array, index, DOUBLE)))

    def get(self, array: Any, index: Index | int) -> Any:
        """An element of an array of vectors."""
        return self.builder.load(self.address(array, index, self.emitter.vector), align=8)

    def set(self, array: Any, index: Index | int, value: Any) -> None:
        """Write to an array of vectors."""
        self.builder.store(value, self.address(array, index, self.emitter.vector), align=8)

    def add(self, array: str, index: Index | int, value: Any) -> None:
        """Add to an element of an array of vectors."""
        self.set(array, index, self.builder.fadd(self.get(array, index), value))

    def value(self, node: Node) -> Any:
        """An expression's value here."""
        return self.emitter.emit([node], _is_input)[0]

    def hoist(self, roots: Sequence[Node], axes: Axes, *, inputs: bool) -> None:
        """Compute here the parts of `roots` that vary only along `axes`, for the loops within."""
        for node in walk(roots, until=_is_input):
            if axes_of(node) in axes and (inputs or not _is_input(node)):
                self.value(node)

    @contextmanager
    def loop(
        self, start: Index | int, stop: Index | int, carried: list[Any] | None = None
    ) -> Iterator[Index]:
        """Repeat the body. It may replace the values in `carried`, which go on to the next turn."""
        builder, outside = self.builder, dict(self.emitter.values)
        carried = [] if carried is None else carried
        before = builder.block
        head, body, after = (self._function.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        opening = [_raw(start), *carried]
        counter, *running = phis = [builder.phi(value.type) for value in opening]
        index, carried[:] = Index(builder, counter), running
        builder.cbranch(index < stop, body, after)
        builder.position_at_end(body)
        yield index
        for phi, first, later in zip(phis, opening, [(index + 1).value, *carried], strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        self.emitter.values, carried[:] = outside, running

    def fill_tables(self, bases: Callable[[int], Index], *, by_run: bool) -> None:
        """Fill the tables that vary by run, or else the others. `bases` counts those of a kind."""
        groups: dict[tuple[Axes, int], list[Node]] = {}
        for node, kind in self._tables:
            if (Axes.RUN in axes_of(node)) == by_run:
                groups.setdefault((axes_of(node), kind), []).append(node)
        # A table reads only those whose axes are among its own.
        for axes, self.kind in sorted(groups, key=lambda group: len(group[0])):
            outside = dict(self.emitter.values)
            with ExitStack() as loops:
                for axis in axes & ~Axes.RUN:
                    count = bases(self.kind) if axis is Axes.BASE else self.points
                    self.at[axis] = loops.enter_context(self.loop(0, count))
                self._fill(groups[axes, self.kind], axes)
            self.emitter.values = outside

    def compile(self) -> Compiled:
        """End the function, and turn it into machine code."""
        self.builder.ret_void()
        self._opening.branch(self._function.blocks[1])
        target = host_machine()
        module = binding.parse_assembly(str(self._module))
        module.verify()
        engine = binding.create_mcjit_compiler(module, target)
        engine.finalize_object()
        axes = [axes_of(node) for node, _ in self._tables]
        return Compiled(
            address=engine.get_function_address("nest"),
            kinds=np.array([kind for _, kind in self._tables], int),
            is_timed=np.array([bool(own & Axes.TIME) for own in axes], bool),
            widths=np.array([self.emitter.lanes if Axes.RUN in own else 1 for own in axes], int),
            keep=(engine, self._keep),
        )

    def _fill(self, parts: list[Node], axes: Axes) -> None:
        def is_input(node: Node) -> bool:
            return node.op != "const" and (not node.args or axes_of(node) != axes)

        for node, value in zip(parts, self.emitter.emit(parts, is_input), strict=True):
            table, place = _table(node, self.kind), self._place(axes)
            if Axes.RUN in axes:
                self.set(table, place, value)
            else:
                self.builder.store(self.emitter.lane(value, 0), self.address(table, place, DOUBLE))

    def _place(self, axes: Axes) -> Index:
        row = self.at[Axes.BASE] if Axes.BASE in axes else self.index(0)
        return row * self.points + self.at[axes & Axes.TIME] if axes & Axes.TIME else row

    def _load(self, node: Node) -> Any:
        axes = axes_of(node)
        if node.args:
            read = self.get if Axes.RUN in axes else self.number
            return read(_table(node, self.kind), self._place(axes))
        if node.op in ("t", "lag", "entry"):
            return self.emitter.broadcast(self.builder.sitofp(self.at[axes].value, DOUBLE))
        return self._input(node)


def _table(node: Node, kind: int) -> tuple[Node, int]:
    return node, kind if Axes.BASE in axes_of(node) else EVERY_KIND


def _is_input(node: Node) -> bool:
    return is_tabulated(node) or (not node.args and node.op != "const")
