"""The names of a model file, with what is learnt from the files that it reads."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from multistate.expressions.scope import Scope
from multistate.model.spelling import Spelling


@dataclass
class ModelScope(Scope):
    """A scope that also knows how the model spells things, and how its files were read."""

    spelling: Spelling = field(kw_only=True)
    sources: dict[str, list[str]] = field(default_factory=dict)  # how each file was understood
    doubts: list[list[str]] = field(default_factory=list)  # each file's, which grow as it is read
    numbers_read: dict[str, dict[str, Any]] = field(default_factory=dict)  # by each function


def numbers_read(function: Callable[..., float]) -> dict[str, Any]:
    """The numbers and arrays from outside itself that a function reads, as they are now."""
    seen = inspect.getclosurevars(getattr(function, "py_func", function))
    return {
        key: np.asarray(value).tolist()
        for key, value in sorted({**seen.globals, **seen.nonlocals}.items())
        if isinstance(value, Real | np.ndarray)
    }
