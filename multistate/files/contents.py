"""What a model read from its files, as plain data from which it can be made again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from multistate._arrays import Array


@dataclass(frozen=True)
class StoredPeople:
    """A population file's columns, under the model's names. Text is codes into `labels`."""

    digest: str
    columns: Mapping[str, Array]
    texts: frozenset[str]
    labels: tuple[str, ...]
    weights: Array


@dataclass(frozen=True)
class Contents:
    """Pickles hold this, so a later release must go on reading it."""

    tables: Mapping[str, dict[str, Any]]  # by name, as they would be written without a file
    people: StoredPeople | None
    accounts: Mapping[str, list[str]]  # how each file was understood
    doubts: tuple[str, ...]
    warnings: tuple[str, ...]
    version: int = 1
