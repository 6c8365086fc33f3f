"""Turns a file into text, whatever its byte-order mark and line ends."""

import codecs
from pathlib import Path

from multistate.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, most_bytes: int, advice: str) -> str:
    """The text of `path` with plain line ends; `advice` says what to do if it is too large."""
    try:
        if path.exists() and not path.is_file():
            raise ModelError("This is not a file. Name the file itself.", file=str(path))
        if (size := path.stat().st_size) > most_bytes:
            raise ModelError(
                f"The file has {size:,} bytes, and the limit is {most_bytes:,}. {advice}",
                file=str(path),
            )
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise ModelError(
            f"Cannot read the file: {reason}. Check the path.", file=str(path)
        ) from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise _not_text(path, content.count(b"\n", 0, error.start) + 1) from None
    if "\0" in text:
        raise _not_text(path, text.count("\n", 0, text.index("\0")) + 1)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _not_text(path: Path, line: int) -> ModelError:
    return ModelError(
        "This is not UTF-8 text. Save the file with the UTF-8 encoding.", file=str(path), line=line
    )
