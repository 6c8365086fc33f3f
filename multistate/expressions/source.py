"""Finds where a key stands in a model file, so that errors can show the line."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from multistate.errors import ModelError
from multistate.files.contents import Contents
from multistate.files.paths import path_of

if TYPE_CHECKING:
    from multistate.files.sheet import Sheet

Keys = tuple[str | int, ...]
Span = tuple[int, int]

_TOKEN = re.compile(
    r'''\#[^\n]*|"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"'''
    r"""|'''.*?'{3,5}|'[^']*'|[][{},=]|[^][{},="'\#\s]+""",
    re.DOTALL,
)
_WIDEST = 100


@dataclass(frozen=True, eq=False)
class Source:
    """Where a model came from. One made from a mapping has no file and no text."""

    folder: Path
    file: str | None = None
    text: str = ""
    sheets: Mapping[str, "Sheet"] = field(default_factory=dict)  # stand-ins for files
    remarks: tuple[str, ...] = ()
    contents: Contents | None = None  # what was read from the files before, which then stands

    def path_of(self, file: str) -> Path:
        """Where a file that the model names is. A path typed on Windows works anywhere."""
        path = self.folder / (file := file.replace("\\", "/"))
        return path if os.path.lexists(path) else self.folder / path_of(file)

    @cached_property
    def spans(self) -> dict[Keys, tuple[Span, Span]]:
        """The offsets of each key and of its value. The text must be valid TOML."""
        return _Scanner(self.text).scan()


@dataclass(frozen=True)
class Place:
    """A key of a model."""

    source: Source
    keys: Keys = ()

    def __truediv__(self, key: str | int) -> "Place":
        return Place(self.source, (*self.keys, key))

    def __str__(self) -> str:
        return ".".join(key for key in self.keys if isinstance(key, str))

    def warning(self, message: str) -> str:
        """A warning that starts with this key, and its line if the model has a file."""
        line = self.error("").line
        return f"{self}{f' (line {line})' if line else ''}: {message}"

    def error(
        self, message: str, *, text: str | None = None, span: Span | None = None, key: bool = False
    ) -> ModelError:
        """An error that marks the value here, or its `key`, or the `span` of its `text`."""
        found, shown = self.keys, self.source.text
        while found and found not in self.source.spans:
            found = found[:-1]
        line, mark = None, None
        if found:
            name, value = self.source.spans[found]
            mark = name if key or found != self.keys else value
            line = shown.count("\n", 0, mark[0]) + 1
        if text is not None:
            start, end = span or (0, len(text))
            offset = shown.find(text, *mark) if mark else -1
            if offset < 0:
                shown, offset = text, 0
            else:
                line = shown.count("\n", 0, offset + start) + 1
            mark = (offset + start, offset + end)
        return ModelError(
            message,
            file=self.source.file,
            line=line,
            key=str(self) or None,
            excerpt=excerpt(shown, mark) if mark else None,
        )


def excerpt(text: str, span: Span) -> str:
    """The line of `text` on which `span` starts, with the span marked beneath it."""
    start, end = span
    first = max(text.rfind("\n", 0, start) + 1, start - _WIDEST // 2)
    line = text[first : first + _WIDEST].partition("\n")[0].replace("\t", " ")
    width = max(1, min(end, first + len(line)) - start)
    return f"    {line}\n    {' ' * (start - first)}{'^' * width}"


class _Scanner:
    """Walks the tokens of valid TOML, noting the place of every key and list item."""

    def __init__(self, text: str) -> None:
        self._tokens = [token for token in _TOKEN.finditer(text) if token[0][0] != "#"]
        self._next = 0
        self._spans: dict[Keys, tuple[Span, Span]] = {}

    def scan(self) -> dict[Keys, tuple[Span, Span]]:
        table: Keys = ()
        try:
            while self._next < len(self._tokens):
                if self._skip("["):
                    self._skip("[")
                    table, _ = self._key((), "]")
                    self._skip("]")
                else:
                    self._pair(table)
        except (IndexError, tomllib.TOMLDecodeError):
            pass  # A date with a space in it: later keys are reported without their line.
        return self._spans

    def _skip(self, mark: str) -> bool:
        found = self._next < len(self._tokens) and self._tokens[self._next][0] == mark
        self._next += found
        return found

    def _key(self, parent: Keys, closing: str) -> tuple[Keys, Span]:
        first = self._next
        while self._tokens[self._next][0] != closing:
            self._next += 1
        span = (self._tokens[first].start(), self._tokens[self._next - 1].end())
        self._next += 1
        nested = tomllib.loads(f"{self._tokens[first].string[span[0] : span[1]]} = 0")
        while isinstance(nested, dict):
            ((name, nested),) = nested.items()
            parent = (*parent, name)
            self._spans.setdefault(parent, (span, span))
        return parent, span

    def _pair(self, parent: Keys) -> None:
        keys, span = self._key(parent, "=")
        self._spans[keys] = (span, self._value(keys))

    def _value(self, keys: Keys) -> Span:
        start = self._tokens[self._next].start()
        if self._skip("{"):
            while not self._skip("}"):
                self._pair(keys)
                self._skip(",")
        elif self._skip("["):
            index = 0
            while not self._skip("]"):
                span = self._value((*keys, index))
                self._spans[(*keys, index)] = (span, span)
                self._skip(",")
                index += 1
        else:
            self._next += 1
        return start, self._tokens[self._next - 1].end()
