"""Columns from files that know which are numbers."""

from typing import Any

import pyarrow as pa
from pyarrow import compute

from multistate.errors import ModelError, listing
from multistate.files.limits import check_size
from multistate.files.text import plain


def check_shape(names: list[str], rows: int, file: str) -> None:
    """Refuse a table that is empty, too large, or has two columns of one name."""
    check_size(file, len(names), rows)
    if len(set(map(str.strip, names))) < len(names) or not (names and rows):
        raise ModelError(
            f"The table needs rows, and columns named apart: {listing(names)}.", file=file
        )


def typed(column: Any) -> pa.Array:
    """Numbers as floats, and the rest as text."""
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    if any(kind(column.type) for kind in kinds):
        numbers = column.cast(pa.float64(), safe=False)
        if not (
            pa.types.is_integer(column.type)
            and (compute.max(compute.abs(numbers)).as_py() or 0) >= 2**53
        ):
            return numbers
    coded = column.cast(pa.string()).fill_null("").dictionary_encode()
    return pa.array([plain(x).strip() for x in coded.dictionary.to_pylist()], pa.string()).take(
        coded.indices
    )
