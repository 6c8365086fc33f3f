"""Turns a file into text, whatever its encoding and line ends."""

import codecs
import re
import unicodedata
from pathlib import Path

from multistate.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GUESSED = "Windows-1252"
# What text in another code page looks like when read as Western: signs in words, or no ASCII.
_FOREIGN = re.compile(
    r"[\ufffd\xa1\xa4-\xa6\xa8\xac\xaf\xb6\xb8\u0192\u02c6\u02dc\u2020\u2021\u0178]"
    r"|[\xb1\xb3\xb9\xbc-\xbf\xa3][a-z]|[\xc0-\xff]{4}|(?<![A-Za-z])[^\0-\x7f\xa0]{3}"
    r"|(?<![A-Za-z\xc0-\xff])[\xc0-\xff][^\0-\x7f](?![A-Za-z\xc0-\xff])"
)
_SPACES = re.compile("[\xa0\u2007\u2009\u202f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\xad]")


def read_bytes(path: Path, most: int, advice: str) -> bytes:
    """What is in a file; `advice` says what to do if it is too large."""
    try:
        if path.exists() and not path.is_file():
            raise ModelError("This is not a file. Name the file itself.", file=str(path))
        if (size := path.stat().st_size) > most:
            raise ModelError(
                f"The file has {size:,} bytes, and the limit is {most:,}. {advice}", file=str(path)
            )
        return path.read_bytes()
    except ModelError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(
            f"Cannot read the file: {reason}. Check the path.", file=str(path)
        ) from None


def decode(content: bytes, file: str, encoding: str | None, advice: str) -> tuple[str, str]:
    """Text with plain line ends and spaces, and the name of its encoding.

    A file that is not Unicode is taken as Western only if it looks so. `advice` says how else to
    settle its encoding.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(content) or "utf-8"
    try:
        text = content.decode(name)
    except LookupError:
        raise ModelError(f"Unknown encoding {name!r}. Try one like 'cp1250'.", file=file) from None
    except ValueError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        text = content.decode("cp1252", "replace")
        is_mixed = not content.decode("utf-8", "ignore").isascii()
        if marked or name != "utf-8" or encoding or is_mixed or _FOREIGN.search(text):
            raise ModelError(
                f"This is not {name.removesuffix('-sig').upper()} text, and its encoding cannot "
                f"be told. {advice}",
                file=file,
                line=line,
            ) from None
        name = GUESSED
    if (
        any(ord(letter) < 9 for letter in text[:2_000].replace("\0", ""))
        or text[:200].count("\0") > 20
    ):
        raise ModelError("This is not a text file, or it is damaged.", file=file)
    text = plain(text).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    return text, name if name == GUESSED else name.removesuffix("-sig").upper()


def plain(text: str) -> str:
    """Text with ordinary spaces, nothing invisible, and each accent joined to its letter."""
    return (
        text
        if text.isascii()
        else unicodedata.normalize("NFC", _INVISIBLE.sub("", _SPACES.sub(" ", text)))
    )


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = (content[first:400:2].count(0) for first in (0, 1))
    if max(even, odd) <= len(content[:400]) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
