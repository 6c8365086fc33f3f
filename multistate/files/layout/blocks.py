"""Tells apart tables that stand side by side, each with its own column of keys."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from multistate.files.cells import words
from multistate.files.sheet import Sheet

_OF_A_KEY = {"group", "groups", "band", "bands", "class", "range", "years", "in"}


def repeats_of(sheet: Sheet, key: str) -> list[str]:
    """The columns that are named as `key` is, but for a number or a word like "group"."""

    def stem(name: str) -> list[str]:
        last = (sheet.headings.get(name) or (name,))[-1]
        said = words(re.sub(r"[\W_]+\d\d?\)?$", "", last))
        return [word for word in said if word not in _OF_A_KEY] or said

    return [name for name in sheet.columns if stem(name) == stem(key)]


def blocks_of(sheet: Sheet, keys: Sequence[str]) -> dict[str, Sheet]:
    """The table that each of `keys` begins, without the rows where it is empty.

    Columns before the first belong to all. A key starts no block if it follows another with no
    values between, or if it only repeats the first.
    """
    names, starts = list(sheet.columns), list[int]()
    for place in sorted(map(names.index, keys)):
        between = (x for x in names[starts[-1] + 1 : place] if x not in keys) if starts else ()
        if not starts or any(sheet.is_numeric(name, signs=True) for name in between):
            starts.append(place)
    again = [names[x] for x in starts[1:] if sheet.columns[names[x]] == sheet.columns[keys[0]]]
    if len(again) == len(starts) - 1:
        return {keys[0]: sheet.only(name for name in names if name not in again)}
    blocks = {}
    for start, end in pairwise([*starts, len(names)]):
        is_used = np.any([~sheet.gaps(name) for name in names[start:end]], axis=0)
        blocks[names[start]] = sheet.only([*names[: starts[0]], *names[start:end]]).rows(is_used)
    return blocks
