"""A file for HDF5 to write to, which never tells it of a failure."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO


class DeferredErrors(io.RawIOBase):
    """Goes on in memory after a failed write, and raises the error on closing.

    HDF5 cannot close a file that it has failed to write, and crashes the process when it tries.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._error: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def write(self, content: Any) -> int:
        whole, done = memoryview(content).cast("B"), 0
        while done < len(whole):
            done += self._surely(lambda file: file.write(whole[done:]))  # noqa: B023
        return done

    def truncate(self, size: int | None = None) -> int:
        return self._surely(lambda file: file.truncate(size))

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        self._file.close()
        if self._error:
            raise self._error

    def _surely(self, change: Callable[[BinaryIO], int]) -> int:
        place = self._file.tell()
        try:
            return change(self._file)
        except OSError as error:
            with self._file as failed:
                failed.seek(0)
                self._file, self._error = io.BytesIO(failed.read()), error
            self._file.seek(place)
            return change(self._file)
