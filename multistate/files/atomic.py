"""Writes a file whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from multistate.errors import ModelError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY)


def cannot_write(path: Path, error: OSError) -> ModelError:
    """The error for a file or folder that the system would not let us write."""
    advice = "Choose another place."
    if error.errno in _NO_ROOM:
        advice = "Make room, or choose another place."
    elif error.errno in _IN_USE or isinstance(error, PermissionError):
        advice = "If it is open in another program, close it. Otherwise choose another place."
    reason = os.strerror(error.errno) if error.errno else error
    return ModelError(f"Cannot write this: {reason}. {advice}", file=str(path))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is written without error."""
    scratch = path.parent / f".{path.stem}.{secrets.token_hex(4)}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write `text` as UTF-8, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
