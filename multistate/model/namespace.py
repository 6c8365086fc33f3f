"""The names of a model file, with what is learnt from the files that it reads."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.expressions.scope import Scope
from multistate.model.sections.scaling import Uses
from multistate.model.spelling import Spelling


@dataclass
class ModelScope(Scope):
    """A scope that also knows how the model spells things, and how its files were read."""

    spelling: Spelling = field(kw_only=True)
    sources: dict[str, list[str]] = field(default_factory=dict)  # how each file was understood
    doubts: list[list[str]] = field(default_factory=list)  # each file's, which grow as it is read
    file_warnings: list[str] = field(default_factory=list)  # doubts that `check` repeats
    numbers_read: dict[str, dict[str, Any]] = field(default_factory=dict)  # by each function
    inlined: dict[str, Any] = field(default_factory=dict)  # by key: what stands for its file
    uses: Callable[[], Uses] = field(kw_only=True)

    def coded(self, positions: Array, labels: list[str]) -> tuple[Array, frozenset[str]]:
        """A column of text as codes, from its positions in a list of labels."""
        codes = {label: self.code(label) for label in sorted(labels)}
        return np.array([codes[label] for label in labels], float)[positions], frozenset(labels)


def numbers_read(function: Callable[..., float]) -> dict[str, Any]:
    """The numbers and arrays from outside itself that a function reads, as they are now."""
    seen = inspect.getclosurevars(getattr(function, "py_func", function))
    return {
        key: np.asarray(value).tolist()
        for key, value in sorted({**seen.globals, **seen.nonlocals}.items())
        if isinstance(value, Real | np.ndarray)
    }
