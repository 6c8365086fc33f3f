"""A table that expressions look values up in."""

from dataclasses import dataclass
from itertools import product
from typing import Any

from multistate.expressions.nodes import Numbers


@dataclass(frozen=True)
class Table:
    """A full grid of values. Each key has sorted levels: lower bounds of bands, or labels."""

    keys: tuple[str, ...]
    levels: tuple[tuple[float | str, ...], ...]
    cells: Numbers
    default: str | None = None  # the label that is read when the last key is left out

    def inline(self) -> dict[str, Any]:
        """The table as it would be written without a file."""
        values = self.cells.values.ravel().tolist()
        rows = [[*key, value] for key, value in zip(product(*self.levels), values, strict=True)]
        return {"keys": list(self.keys), "rows": rows} | (
            {"default": self.default} if self.default else {}
        )
