"""Keeps each finished piece of work on disk, so that an interrupted job can be resumed.

Every process appends to a file of its own. An entry has a checksum, so one that was cut short is
passed over. It is filed under a digest of its plan, so it can never serve for another.
"""

import io
import os
import secrets
import struct
import threading
import time
import zlib
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from multistate.engines.contract import Moments, NumericalError, Tally
from multistate.errors import ModelError

_HEADER = struct.Struct("<32sQQI")  # the plan's digest, the job's number, length and checksum
_SYNC_EVERY = 10.0  # seconds


class Journal:
    """The entries in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._lock, self._synced = folder, threading.Lock(), time.monotonic()
        self._file: BinaryIO | None = None
        self._entries: dict[tuple[bytes, int], tuple[Path, int, int, int]] = {}
        for path in sorted(folder.glob("*.journal")):
            with path.open("rb") as file:
                size = path.stat().st_size
                while len(header := file.read(_HEADER.size)) == _HEADER.size:
                    digest, index, length, checksum = _HEADER.unpack(header)
                    if file.tell() + length > size:
                        break
                    self._entries[digest, index] = (path, file.tell(), length, checksum)
                    file.seek(length, os.SEEK_CUR)

    def recall(self, digest: bytes, index: int) -> Tally | None:
        """A job's tally, if it was kept whole."""
        if (entry := self._entries.get((digest, index))) is None:
            return None
        path, start, length, checksum = entry
        with path.open("rb") as file:
            file.seek(start)
            content = file.read(length)
        if zlib.crc32(content) != checksum:
            return None
        return _tally(dict(np.load(io.BytesIO(content), allow_pickle=False)))

    def keep(self, digest: bytes, index: int, tally: Tally) -> None:
        """Add a job's tally."""
        np.savez(buffer := io.BytesIO(), **_arrays(tally, ""))
        content = buffer.getvalue()
        header = _HEADER.pack(digest, index, len(content), zlib.crc32(content))
        try:
            with self._lock:
                self._file = self._file or (self.folder / f"{secrets.token_hex(8)}.journal").open(
                    "ab"
                )
                self._file.write(header + content)
                self._file.flush()
                if time.monotonic() > self._synced + _SYNC_EVERY:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            self.close()  # Nothing may follow an entry that was cut short.
            raise ModelError(
                f"Cannot save the work so far: {error.strerror or error}. Make room, then resume.",
                file=str(self.folder),
            ) from None

    def close(self) -> None:
        with self._lock:
            if self._file:
                with suppress(OSError):  # Only what `keep` has failed to write is left to flush.
                    self._file.close()
            self._file = None


# The journal that runs on this thread keep their work in.
current: ContextVar[Journal | None] = ContextVar("journal", default=None)


def _arrays(value: Any, name: str) -> dict[str, Any]:
    """Every array and number inside `value`, under its path."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if not isinstance(value, dict):
        return {} if value is None else {name: value}
    return {k: x for key, part in value.items() for k, x in _arrays(part, f"{name}{key}.").items()}


def _tally(arrays: dict[str, Any]) -> Tally:
    def part(name: str) -> dict[str, Any]:
        start = f"{name}."
        return {key[len(start) : -1]: x for key, x in arrays.items() if key.startswith(start)}

    return Tally(
        first_case=int(part("first_case")[""]),
        occupancy=part("occupancy")[""],
        flows=part("flows")[""],
        totals=part("totals")[""],
        census=part("census").get(""),
        moments=Moments(**part("moments")) if part("moments") else None,
        people=part("people") or None,
        events=part("events") or None,
        extras=part("extras") or None,
        error=NumericalError(**part("error")) if part("error") else None,
        notes=tuple(part("notes")[""].tolist()),
    )
