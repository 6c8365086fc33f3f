"""The one reader behind every table: delimited or aligned text, xlsx and Parquet."""

import hashlib
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from multistate.errors import ModelError, listing, unknown
from multistate.files.cells import folded
from multistate.files.dates import ORDERS
from multistate.files.layout import Layout, find_layout
from multistate.files.rows import (
    MOST_COLUMNS,
    SAMPLE,
    SEPARATORS,
    Row,
    separators,
    text_rows,
    too_wide,
    workbook_rows,
)
from multistate.files.sheet import Sheet
from multistate.files.text import GUESSED, decode, plain, read_bytes

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES = 1_500_000_000
MOST_CELLS = 400_000_000
_BATCH = 1_000  # few enough rows that the garbage collector stays idle
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "summa", "totalt", "insgesamt")
_ENCODING = 'Give it, as in encoding = "cp1250", or save the file as UTF-8.'
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Get the table as CSV or xlsx",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    where: Mapping[str, float | str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> "pd.DataFrame":
    """A table from CSV, TSV, aligned text, xlsx or Parquet. `attrs["understood"]` says how.

    Args:
        sheet: The worksheet, if a workbook has several.
        where: Keeps the rows in which these columns have these values.
        encoding: The code page, where it cannot be told.
        decimal: "." or ",", where it cannot be told.
        dates: "day first" or "month first", where it cannot be told.
    """
    found = read_sheet(Path(path), sheet=sheet, encoding=encoding, decimal=decimal, dates=dates)
    table = found.picking(where or {}).frame()
    table.attrs["understood"] = list(dict.fromkeys([*found.account, *found.doubts]))
    return table


def read_sheet(
    path: Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
) -> Sheet:
    """The table in a file, whose kind is told from what is in it."""
    for key, value, known in (("decimal", decimal, ".,"), ("dates", dates, ORDERS)):
        if value not in (None, *known):
            raise ModelError(unknown("value", value, known), key=key)
    file = str(path)
    try:
        content = read_bytes(path, MOST_BYTES, "Drop unused columns, or save it as Parquet.")
        digest = hashlib.sha256(content).hexdigest()
        for mark, kind in _OTHER_KINDS.items():
            if content.startswith(mark):
                raise ModelError(f"This file is {kind}.", file=file)
        if content.startswith(b"PK\x03\x04"):
            found = _from_workbook(content, sheet, file)
        elif sheet is not None:
            raise ModelError(
                "This is not a workbook, so it has no sheets. Leave sheet out.", file=file
            )
        elif content.startswith(b"PAR1") and b"\0" in content[:1_000]:
            found = _from_parquet(content, file)
        else:
            text, name = decode(content, file, encoding, _ENCODING)
            del content
            found = _from_text(text, name, file)
    except MemoryError:
        raise ModelError(
            "There is not enough memory to read this. Drop unused columns.", file=file
        ) from None
    found = replace(found, digest=digest, decimal=decimal, date_order=dates)
    return _without_total(found)


def _from_text(text: str, encoding: str, file: str) -> Sheet:
    faults: list[ModelError] = []
    for separator in separators(text, file):
        rows = text_rows(text, separator, file)
        rows = islice(rows, text[:5].lstrip('"').lower().startswith("sep="), None)
        try:
            sample = list(islice(rows, SAMPLE))
            layout = _layout(sample, file)
            if faults and not separator and any(x in layout.names[0] for x in "\t;|,"):
                break
            body = chain(sample[layout.first :], rows)
            found = _gathered(
                body, layout, file, f"{encoding} text with {SEPARATORS[separator]}", is_padded=False
            )
        except ModelError as error:
            faults.append(error)
            continue
        if (
            faults
            and not separator
            and not found.is_numeric(layout.names[0])
            and len(layout.titles)
        ):
            break
        if encoding == GUESSED:
            found.doubts.append(
                f"{file} is not Unicode, and is read as {GUESSED}. encoding changes that."
            )
        return replace(found, has_semicolons=separator == ";")
    raise faults[0]


def _from_workbook(content: bytes, sheet: str | None, file: str) -> Sheet:
    rows, name = workbook_rows(content, sheet, file)
    width = max((len(cells) for _, cells in rows), default=0)
    layout = _layout(
        [(line, cells + [""] * (width - len(cells))) for line, cells in rows[:SAMPLE]], file
    )
    found = _gathered(rows[layout.first :], layout, file, f"sheet {name!r}", is_padded=True)
    return replace(found, titles=(*found.titles, name))


def _layout(sample: list[Row], file: str) -> Layout:
    for line, cells in sample:
        if len(cells) > MOST_COLUMNS:
            raise too_wide(file, line)
    return find_layout(sample, file)


def _gathered(
    rows: Iterable[Row], layout: Layout, file: str, kind: str, *, is_padded: bool
) -> Sheet:
    """The rows as columns, but for the notes at the end."""
    width, notes = len(layout.names), list[Row]()
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = []
    for batch in _batches(iter(rows), layout, notes):
        for line, cells in batch:
            if len(cells) != width:
                if any(cell.strip() for cell in cells[width:]) or (
                    not is_padded and any(layout.headings[len(cells) :])
                ):
                    raise ModelError(
                        f"This row has {len(cells)} cells, but the column names on line "
                        f"{layout.name_lines[-1]} have {width}. Give it one cell for each column, "
                        "with quotes around any cell that holds the separator.",
                        file=file,
                        line=line,
                    )
                cells[:] = [*cells, *[""] * width][:width]
        lines.append(np.array([line for line, _ in batch], np.int32))
        for chunk, column in zip(
            chunks, zip(*(cells for _, cells in batch), strict=True), strict=True
        ):
            chunk.append(compute.utf8_trim_whitespace(pa.array(column, pa.string())))
        if len(lines) * _BATCH * width > MOST_CELLS:
            raise _too_large(file)
    if not lines:
        raise ModelError("The file has no data below its column names.", file=file)
    columns, headings = {}, {}
    for index, (name, parts) in enumerate(zip(layout.names, layout.headings, strict=True)):
        column, chunks[index] = pa.concat_arrays(chunks[index]), []
        if parts or compute.any(compute.not_equal(column, "")).as_py():
            key = name if parts else f"column {index + 1}"
            columns[key], headings[key] = column, parts
    count = sum(map(len, lines))
    account = [
        kind,
        f"names on line {' and '.join(map(str, layout.name_lines))}",
        f"{count:,} rows",
    ]
    account += [f"notes from line {notes[0][0]} on"] if notes else []
    return Sheet(file, "", columns, np.concatenate(lines), headings, layout.titles, tuple(account))


def _batches(rows: Iterator[Row], layout: Layout, notes: list[Row]) -> Iterator[list[Row]]:
    """The data, some rows at a time. The last rows are held back until they are known as notes."""
    held = list(islice(rows, _BATCH))
    while more := list(islice(rows, _BATCH)):
        yield held[:-SAMPLE]
        held = held[-SAMPLE:] + more
    end = len(held)
    while end and not layout.is_data(held[end - 1]):
        end -= 1
    before = [layout.name_lines[-1], *(line + "".join(cells).count("\n") for line, cells in held)]
    has_values = bool(layout.numeric) or len(layout.names) > 1
    end = next(
        (i for i in range(end, len(held)) if has_values and layout.is_note(held[i], before[i])),
        len(held),
    )
    notes += held[end:]
    if end:
        yield held[:end]


def _without_total(sheet: Sheet) -> Sheet:
    """Leave out a last row that is called a total, unless it may be a group like the others."""
    last = {name: sheet.cell(name, -1) for name in sheet.columns}
    name = next((name for name, cell in last.items() if folded(cell).rstrip(":") in _TOTALS), None)
    if name is None or len(sheet.lines) < 2:
        return sheet
    rest = sheet.rows(np.arange(len(sheet.lines)) < len(sheet.lines) - 1)
    if folded(last[name]) in map(folded, rest.labels(name)[1]):
        return sheet
    if all(last.values()) and not rest.is_numeric(name):
        numbers = [sheet.numbers(x, allow_gaps=True) for x in sheet.columns if sheet.is_numeric(x)]
        if not any(np.isclose(np.nansum(x[:-1]), x[-1], rtol=1e-3) for x in numbers):
            return sheet
    rest.doubts.append(f"Line {sheet.lines[-1]} of {sheet.file} is a total, and is left out.")
    return rest


def _from_parquet(content: bytes, file: str) -> Sheet:
    from pyarrow import parquet

    try:
        stored = parquet.ParquetFile(io.BytesIO(content))
        if stored.metadata.num_columns > MOST_COLUMNS:
            raise too_wide(file, None)
        if stored.metadata.num_rows * stored.metadata.num_columns > MOST_CELLS:
            raise _too_large(file)
        names = [
            name for name in stored.schema_arrow.names if not name.startswith("__index_level_")
        ]
        if len(set(map(str.strip, names))) < len(names) or not (names and stored.metadata.num_rows):
            raise ModelError(
                f"The table needs rows, and columns named apart: {listing(names)}.", file=file
            )
        columns = {plain(x).strip(): _typed(stored.read([x])[x].combine_chunks()) for x in names}
    except ModelError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise ModelError(
            "This Parquet file is damaged, or has nested columns.", file=file
        ) from None
    lines = np.arange(1, stored.metadata.num_rows + 1, dtype=np.int32)
    return Sheet(file, "", columns, lines, account=("Parquet", f"{len(lines):,} rows"))


def _typed(column: Any) -> pa.Array:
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
    return pa.array([plain(x).strip() for x in coded.dictionary.to_pylist()]).take(coded.indices)


def _too_large(file: str) -> ModelError:
    return ModelError(f"The table has over {MOST_CELLS:,} cells. Drop unused columns.", file=file)
