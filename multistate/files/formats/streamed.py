"""A large Parquet file that stays on disk, with a sample of its rows to stand for it."""

import hashlib
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute

from multistate._arrays import Array
from multistate.errors import ModelError
from multistate.files.formats.parquet import Columns, ParquetTable, is_parquet
from multistate.files.sheet import Sheet

FEWEST_ROWS = 200_000  # A smaller file is read whole.
_SPREAD = 20_000  # rows of the sample that are evenly spaced
_MOST_TEXTS, _MOST_NUMBERS = 100_000, 1_000  # distinct values that the sample has all of
_MOST_COMPARED = 4_000_000  # ids at a time
_HELD = 4  # batches, since threads ask for rows a little out of order


class StreamedTable:
    """The sample has every text, every number of a column with few, and any that is not finite.

    So whatever can be said of its values, or is wrong with them, goes for the whole file.
    """

    def __init__(self, path: Path) -> None:
        self._source = path.open("rb")  # It stays readable even if its name is taken away.
        weakref.finalize(self, self._source.close)
        self._table, self._version = ParquetTable(self._source, str(path)), self._version_now()
        self._rising: dict[str, float] = {}  # the last value of each column that has only risen
        self._lock, self._held = threading.Lock(), deque[tuple[int, Columns]](maxlen=_HELD)
        self._batches: Iterator[tuple[int, Columns]] = iter(())
        self.is_listed: dict[str, bool] = {}  # whether the sample has all of a column's values

    @classmethod
    def opened(cls, path: Path) -> "StreamedTable | None":
        """The table, if the file is Parquet and large."""
        try:
            with path.open("rb") as file:
                found = cls(path) if is_parquet(file.read(1_000)) else None
        except (OSError, ModelError):
            return None
        return found if found is not None and len(found) >= FEWEST_ROWS else None

    def __len__(self) -> int:
        return len(self._table)

    def sample(self) -> Sheet | None:
        """The rows that stand for the rest; or None if a column has too many distinct texts."""
        spread = np.linspace(0, len(self) - 1, _SPREAD).round().astype(int)
        seen: dict[str, pa.Array] = {}
        rows, parts = [], []
        for start, columns in self._table.batches():
            count = len(next(iter(columns.values())))
            kept = [spread[(start <= spread) & (spread < start + count)] - start]
            for name, column in columns.items():
                is_text = pa.types.is_string(column.type)
                kept += [] if is_text else [self._not_finite(name, column, start)]
                if self.is_listed.setdefault(name, True):
                    old, distinct = seen.get(name, column[:0]), column.unique()
                    new = distinct.filter(compute.invert(compute.is_in(distinct, old)))
                    seen[name] = pa.concat_arrays([old, new])
                    if len(seen[name]) <= (_MOST_TEXTS if is_text else _MOST_NUMBERS):
                        kept.append(compute.index_in(new, column).to_numpy())
                    elif is_text:
                        return None
                    else:
                        self.is_listed[name] = False
            chosen = np.unique(np.concatenate(kept))
            rows.append(start + chosen)
            parts.append({name: column.take(chosen) for name, column in columns.items()})
        columns = {name: pa.concat_arrays([part[name] for part in parts]) for name in parts[0]}
        self._source.seek(0)
        digest = hashlib.file_digest(self._source, "sha256").hexdigest()
        return replace(self._table.sheet(columns, np.concatenate(rows)), digest=digest)

    def has_repeats(self, name: str) -> bool:
        """Whether a column has any value twice."""
        if name in self._rising:
            return False
        if self.is_listed[name]:
            return True
        passes = -(-len(self) // _MOST_COMPARED)
        for share in range(passes):
            batches = (np.asarray(x[name]) for _, x in self._table.batches(names=[name]))
            values = np.concatenate([x[_scattered(x) % passes == share] for x in batches])
            values.sort()
            if (values[1:] == values[:-1]).any():
                return True
        return False

    def rows(self, first: int, end: int, names: Sequence[str]) -> Iterator[tuple[int, Columns]]:
        """The rows from `first` up to `end` in parts, each with the number of its first."""
        while first < end:
            with self._lock:
                start, columns = self._batch_with(first, names)
            part = {name: columns[name][first - start : end - start] for name in names}
            yield first, part
            first += len(part[names[0]])

    def _batch_with(self, row: int, names: Sequence[str]) -> tuple[int, Columns]:
        if self._version_now() != self._version:
            raise ModelError(
                "This file has changed since the model read it. Load the model again.",
                file=self._table.file,
            )
        for start, columns in self._held:
            if start <= row < start + len(columns[names[0]]):
                return start, columns
        if not (self._held and self._table.is_just_after(row, self._held[-1][0])):
            self._batches = self._table.batches(row, names)
        self._held.append(next(x for x in self._batches if row < x[0] + len(x[1][names[0]])))
        return self._held[-1]

    def _not_finite(self, name: str, column: pa.Array, start: int) -> Array:
        values = column.to_numpy(zero_copy_only=False)
        last = self._rising.pop(name, np.inf if start else -np.inf)
        if (np.diff(values, prepend=last) > 0).all():
            self._rising[name] = values[-1]
        return np.flatnonzero(~np.isfinite(values))[:2]

    def _version_now(self) -> tuple[int, int]:
        about = os.fstat(self._source.fileno())
        return about.st_size, about.st_mtime_ns


def _scattered(values: Array) -> Array:
    """A whole number for each value, with none of the patterns that ids have."""
    bits = (values + 0.0).view(np.uint64)
    return ((bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15) >> 40).astype(np.int64)
