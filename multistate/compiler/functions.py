"""Compiles a user's Python function, once for all the models that name it."""

import inspect
import math
from collections.abc import Callable, Hashable
from numbers import Number
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from multistate.errors import ModelError

_MOST_KEPT = 256
_compiled: dict[Hashable, Any] = {}


def compile_function(function: Callable[..., float]) -> Any:
    """A C function that gives NaN where the function would raise.

    numba freezes the values that a function reads, so it is compiled again if any has changed.
    """
    plain = getattr(function, "py_func", function)
    try:
        names = _names(plain.__code__)
        seen = [plain.__globals__.get(name) for name in names]
        seen += [cell.cell_contents for cell in plain.__closure__ or ()]
        found = _compiled.get(key := (plain.__code__, _frozen(tuple(seen), names, ())))
    except (AttributeError, TypeError, ValueError):  # numba says what is wrong, if anything is.
        return _compile(function)
    if found is None:
        found = _compile(function)
        if len(_compiled) >= _MOST_KEPT:
            _compiled.clear()
        _compiled[key] = found
    return found


def _names(code: CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for part in inner for name in _names(part))]


def _frozen(value: Any, names: list[str], within: tuple[ModuleType, ...]) -> Hashable:
    """What a value is now. Of a module, that is its attributes with any of `names`."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Number):
        return type(value), repr(value)
    if isinstance(value, tuple):
        return type(value), *(_frozen(part, names, within) for part in value)
    if isinstance(value, ModuleType) and value not in within:
        return value, _frozen(tuple(map(vars(value).get, names)), names, (*within, value))
    return value


def _compile(function: Callable[..., float]) -> Any:
    import numba

    arity = len(inspect.signature(function).parameters)
    arguments = ", ".join(f"x{index}" for index in range(arity))
    inner = numba.njit(
        getattr(function, "py_func", function), error_model="numpy", boundscheck=True
    )
    scope: dict[str, Any] = {"inner": inner, "nan": math.nan}
    exec(
        f"def outer({arguments}):\n"
        f"    try:\n        return inner({arguments})\n"
        f"    except Exception:\n        return nan",
        scope,
    )
    try:
        return numba.cfunc(numba.float64(*[numba.float64] * arity))(scope["outer"])
    except Exception as error:
        raise ModelError(
            "numba cannot compile this function. It should take numbers, return one, and use only "
            f"math, numpy and functions marked @numba.njit.\n{error}",
            key=f"functions.{function.__name__}",
        ) from None
