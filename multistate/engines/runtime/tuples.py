"""Has numba pass our named tuples from one function to another whole.

Left alone, it takes each apart into its hundreds of numbers at every call, and puts it together
again. Writing those instructions, and having LLVM undo them, is a tenth of the time to compile.
"""

from typing import Any

from numba.core import types
from numba.core.datamodel import default_manager, models


class _Whole:
    def get_argument_type(self: Any) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def pass_whole() -> None:
    """Other packages' tuples are left as they were."""
    for kind, usual in (
        (types.NamedTuple, models.TupleModel),
        (types.NamedUniTuple, models.UniTupleModel),
    ):
        default_manager.register(kind, _Chooser(usual))


class _Chooser:
    def __init__(self, usual: type) -> None:
        self._usual, self._whole = usual, type(f"Whole{usual.__name__}", (_Whole, usual), {})

    def __call__(self, manager: Any, kind: Any) -> Any:
        is_ours = kind.instance_class.__module__.startswith("multistate.")
        return (self._whole if is_ours else self._usual)(manager, kind)
