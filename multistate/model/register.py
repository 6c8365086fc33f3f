"""The rows of a population file, as numbers."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from multistate._arrays import Array


class Register:
    """Coded columns, and the people that each row stands for."""

    def __init__(
        self,
        digest: str,
        names: tuple[str, ...],
        cells: Array,
        texts: frozenset[str],
        weights: Array,
    ) -> None:
        self.digest, self.names = digest, names
        self.cells = cells  # by (row, column), as the kernels read them
        self.texts = texts  # the columns whose numbers are codes
        self.weights = weights

    @property
    def columns(self) -> Mapping[str, Array]:
        """A view of each column."""
        return dict(zip(self.names, self.cells.T, strict=True))

    @property
    def people(self) -> float:
        return float(self.weights.sum())

    @property
    def sample(self) -> "Register":
        """Rows that are at hand, among which is every label."""
        return self

    def standing_for(self, size: int, first: int, last: int) -> tuple[Array, Array]:
        """Rows that cover the people from `first` up to `last` of `size`, and their reach.

        A row's reach is the number of people up to its end.
        """
        reach = self.weights.cumsum() * (size / self.weights.sum())
        reach[np.flatnonzero(self.weights)[-1] :] = np.inf
        return self.cells, reach


class StreamedRegister(Register):
    """One person in each row, read from the file as they are needed."""

    def __init__(self, sample: Register, rows: int, read: Callable[[int, int], Array]) -> None:
        self.digest, self.names, self.texts = sample.digest, sample.names, sample.texts
        self.weights = np.broadcast_to(1.0, rows)
        self._sample, self._read = sample, read

    @cached_property
    def cells(self) -> Array:  # type: ignore[override]
        return self._read(0, len(self.weights))

    @property
    def sample(self) -> Register:
        return self._sample

    def standing_for(self, size: int, first: int, last: int) -> tuple[Array, Array]:
        rows = len(self.weights)
        if last - first == size:
            return super().standing_for(size, first, last)
        low, high = max(first * rows // size - 1, 0), min(last * rows // size + 2, rows)
        reach = np.arange(low + 1, high + 1) * (size / rows)
        reach[-1] = np.inf
        return self._read(low, high), reach
