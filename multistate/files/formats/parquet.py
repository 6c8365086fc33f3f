"""Parquet files, read whole or a batch at a time."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa

from multistate.errors import ModelError
from multistate.files.formats.typed import check_shape, typed
from multistate.files.sheet import Sheet
from multistate.files.text import plain

_BATCH = 65_536
Columns = dict[str, pa.Array]


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1") and b"\0" in head[:1_000]


def read_parquet(content: bytes, file: str) -> Sheet:
    """The whole table."""
    table = ParquetTable(io.BytesIO(content), file)
    return table.sheet(table.whole(), np.arange(len(table)))


class ParquetTable:
    """A file's columns. An index is one of them if pandas gave it a name."""

    def __init__(self, source: IO[bytes], file: str) -> None:
        from pyarrow import parquet

        self.file = file
        with self._reading():
            self._stored = parquet.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
            schema = self._stored.schema_arrow
            names = [name for name in schema.names if not name.startswith("__index_level_")]
            # pandas keeps evenly spaced whole numbers, such as ages, as three figures.
            indices = (schema.pandas_metadata or {}).get("index_columns", ())
            self._ranges = {
                str(x["name"]): (x["start"], x["step"])
                for x in indices
                if isinstance(x, dict)
                and x["name"] not in (None, *names)
                and len(range(x["start"], x["stop"], x["step"])) == len(self)
            }
            about = self._stored.metadata
            sizes = (about.row_group(group).num_rows for group in range(about.num_row_groups))
            self._edges = np.cumsum([0, *sizes])
        check_shape([*self._ranges, *names], len(self), file)
        self._names = {plain(name).strip(): name for name in names}

    def __len__(self) -> int:
        return int(self._stored.metadata.num_rows)

    def whole(self) -> Columns:
        """Every column, one at a time."""
        with self._reading():
            return self._indices(0, len(self)) | {
                name: typed(self._stored.read([x])[x].combine_chunks())
                for name, x in self._names.items()
            }

    def batches(
        self, first: int = 0, names: Sequence[str] | None = None
    ) -> Iterator[tuple[int, Columns]]:
        """Some rows at a time with the number of the first, from the row group that has `first`."""
        wanted = {name: x for name, x in self._names.items() if names is None or name in names}
        with self._reading():
            for group in np.flatnonzero(self._edges[1:] > first).tolist():
                start, stored = int(self._edges[group]), list(wanted.values())
                for batch in self._stored.iter_batches(_BATCH, [group], stored, use_threads=False):
                    if (end := start + batch.num_rows) > first:
                        columns = {name: typed(batch[x]) for name, x in wanted.items()}
                        yield start, self._indices(start, end) | columns
                    start = end

    def is_just_after(self, row: int, reached: int) -> bool:
        """Whether reading on from the row `reached` is the quickest way to another."""
        groups = np.searchsorted(self._edges, [row, reached], side="right")
        return bool(row > reached and groups[0] == groups[1])

    def sheet(self, columns: Columns, rows: np.ndarray) -> Sheet:
        """A sheet of the rows with these numbers, from 0."""
        account = ("Parquet", f"{len(self):,} rows")
        return Sheet(self.file, "", columns, (rows + 1).astype(np.int32), account=account)

    def _indices(self, first: int, end: int) -> Columns:
        return {
            name: pa.array(start + step * np.arange(first, end, dtype=float))
            for name, (start, step) in self._ranges.items()
        }

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ModelError, MemoryError):
            raise
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
            raise ModelError(
                "This Parquet file is damaged, or has nested columns.", file=self.file
            ) from None
