"""How kernels are compiled, and how they call a model's machine code.

Kernels know nothing of any model, so they are compiled once and cached on disk. They run
without the GIL and without reference counting, so they allocate nothing: callers supply
every array.
"""

import hashlib
import inspect
import math
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.types import unliteral
from numba.extending import intrinsic

from multistate._arrays import Array
from multistate.compiler.emit import DOUBLE, POINTER
from multistate.compiler.program import Machine, Routine
from multistate.engines.runtime.cache import enable_caching
from multistate.engines.runtime.pipeline import HelperCompiler, KernelCompiler, is_as_known
from multistate.engines.runtime.tuples import pass_whole
from multistate.errors import ModelError

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a structured array
Fields = dict[str, float | Routine | None]
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (multistate[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
pass_whole()


@cache
def _read(path: Path) -> tuple[bytes, tuple[Path, ...]]:
    """A file's content, and the package's modules that it imports at its top level."""
    content, found = path.read_bytes(), []
    for module, names in _IMPORT.findall(content):
        home = _PACKAGE.parent.joinpath(*module.decode().split("."))
        inside = (home / name.decode() for name in re.findall(rb"\b[a-z]\w*", names))
        found += [x.with_suffix(".py") for x in (inside if home.is_dir() else [home])]
    return content, tuple(filter(Path.is_file, found))


def sources_of(*paths: Path) -> list[Path]:
    """Some files, and all of the package that they import, directly or not."""
    found = list(paths)
    for path in found:
        found += [other for other in dict.fromkeys(_read(path)[1]) if other not in found]
    return sorted(found)


@cache
def stamp(*paths: Path) -> str:
    """A hash of all the source that the code in some files can draw on."""
    return hashlib.sha256(b"".join(_read(path)[0] for path in sources_of(*paths))).hexdigest()[:12]


@cache
def engines_stamp() -> str:
    """The same for every engine, which tells whether finished work came from this code."""
    return stamp(*_PACKAGE.glob("engines/**/*.py"), *_PACKAGE.glob("contact/engine/*.py"))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    # numba notices a change only in a kernel's own file. Naming cached kernels after all the
    # sources that they draw on keeps an upgraded checkout from running stale code.
    source = Path(inspect.getfile(function))
    function.__qualname__ += f"_{stamp(source)}"
    dispatcher = _dispatcher(function, pipeline_class=KernelCompiler)
    enable_caching(dispatcher, source, stamp)
    return cast(Function, dispatcher)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        raise ModelError(
            "Models run as machine code, which NUMBA_DISABLE_JIT turns off. Unset that variable."
        )
    if not is_as_known():
        del options["pipeline_class"]
    return numba.njit(**options, **_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that is kept out of their inner loops."""
    return _internal(function, forceinline=False)


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return _internal(function, forceinline=True)


def _internal(function: Function, **options: bool) -> Function:
    dispatcher = _dispatcher(
        function, no_cpython_wrapper=True, pipeline_class=HelperCompiler, **options
    )
    # Left alone, numba compiles a function afresh for each constant that it is called with.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def private(*shape: int) -> Array:
    """Zeros that share no cache line with anything, so that threads do not slow each other."""
    size = math.prod(shape)
    padded = np.zeros(size + 32)
    start = -padded.ctypes.data % 128 // 8
    return padded[start : start + size].reshape(shape)


def private_records(count: int, dtype: np.dtype) -> Array:
    """As `private`, for a structured array."""
    return private(count * dtype.itemsize // 8).view(dtype)


class Frame(NamedTuple):
    """What compiled expressions read and write, and where a kernel describes a fault."""

    row: Array
    shared: Array
    out: Array
    report: Array


@intrinsic
def _invoke(context: Any, address: Any, row: Any, shared: Any, out: Any, t: Any, u: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[1:4], args[1:4], strict=True)
        ]
        kind = ir.FunctionType(DOUBLE, [POINTER, POINTER, POINTER, DOUBLE, DOUBLE])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*pointers, *args[4:]])

    return numba.float64(numba.int64, row, shared, out, numba.float64, numba.float64), generate


invoke: Callable[[int, Array, Array, Array, float, float], float] = _invoke


@intrinsic
def _prefetch(context: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, args[0]).data
        word, address = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(fetch, [builder.bitcast(start, address), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.none(values), generate


# Asks the processor to bring the start of an array into its cache, and does not wait for it.
prefetch: Callable[[Array], None] = _prefetch


@inline
def call(address: int, frame: Frame, t: float, u: float) -> float:
    """Run a compiled function for the person in `frame`."""
    return invoke(address, frame.row, frame.shared, frame.out, t, u)


@inline
def load_constants(frame: Frame, values: Array, first: int, prepare: int) -> None:
    """Give `frame` new parameter values, and forget everything that followed from the old."""
    for index in range(len(frame.shared)):
        frame.shared[index] = np.nan
    for index in range(len(values)):
        frame.shared[first + index] = values[index]
    call(prepare, frame, 0.0, 0.0)


@inline
def copy(source: Array, target: Array) -> None:
    """Copy all of `source` to the start of `target`."""
    for index in range(len(source)):
        target[index] = source[index]


@inline
def clear(target: Array) -> None:
    """Fill a vector with zeros."""
    for index in range(len(target)):
        target[index] = 0


def table(rows: Sequence[Fields], dtype: np.dtype, machine: Machine) -> Array:
    """A structured array, with the address of each of the program's functions in its place."""
    records = np.zeros(len(rows), dtype)
    for record, row in zip(records, rows, strict=True):
        for name, value in row.items():
            if value is not None:
                record[name] = machine.address(value) if isinstance(value, Routine) else value
    return records
