"""Splits text, or a worksheet, into numbered rows of cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from multistate.errors import ModelError, listing, unknown
from multistate.files.text import plain

Row = tuple[int, list[str]]  # the line on which it starts, and its cells
SAMPLE = 300  # rows from which a file's layout is worked out
MOST_COLUMNS = 2_000
MOST_UNPACKED = 500_000_000
# In order of preference. Spaces come last, and a file of one column has no separator at all.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
SEPARATORS |= {"  ": "runs of spaces", " ": "spaces", "": "one column"}
_GAPS = {"  ": re.compile(r"[ \t]{2,}|\t"), " ": re.compile(r"[ \t]+")}
_PIECE = 1 << 20


def text_rows(text: str, separator: str, file: str) -> Iterator[Row]:
    """The rows that are not empty. Cells are not yet trimmed."""
    lines = chain.from_iterable(map(io.StringIO, _pieces(text)))
    if separator in _GAPS:
        lines = chain(_GAPS[separator].sub("\t", line.strip()) for line in lines)
    delimiter = "\t" if separator in _GAPS else separator or "\x1f"
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                if reader.line_num > line and "".join(cells).count(delimiter) >= len(cells) > 0:
                    _check_quotes(text, line, reader.line_num, delimiter)
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(
            f"Cannot read this row: {error}. Check its quotes.", file=file, line=line
        ) from None


def _check_quotes(text: str, first: int, last: int, delimiter: str) -> None:
    """Refuse a quote that was left open, and has swallowed the rows below it."""
    lines = islice(chain.from_iterable(map(io.StringIO, _pieces(text))), first - 1, last)
    counts = [line.count(delimiter) for line in lines]
    if counts[0] and counts.count(counts[0]) > 1:
        raise csv.Error("a quote runs on over other rows")


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield text[start:end]
        start = end


def separators(text: str, file: str) -> list[str]:
    """The separators that the text may have, the likeliest first."""
    if declared := re.match(r'"?sep=([\t;|,])"?[\t;|,]*\n', text[:200], re.IGNORECASE):
        return [declared[1]]
    scores = dict.fromkeys(SEPARATORS, 0.0)
    for separator in filter(None, SEPARATORS):
        widths: Counter[int] = Counter()
        try:
            for _, cells in islice(text_rows(text, separator, file), SAMPLE):
                widths[len(cells)] += len(cells) > 1
        except ModelError:
            widths[0] += 2  # Let the fault be reported, if this is the separator.
        scores[separator] = max(widths.values(), default=0) / (2 if separator in _GAPS else 1)
    best = max(scores.values())
    likely = [separator for separator, score in scores.items() if score and score >= 0.8 * best]
    return [*likely, ""]


def workbook_rows(content: bytes, sheet: str | None, file: str) -> tuple[list[Row], str]:
    """The rows of a worksheet, and its name. A workbook with one table needs no name."""
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(item.file_size for item in archive.infolist())) > MOST_UNPACKED:
                raise ModelError(
                    f"The workbook unpacks to {size:,} bytes, and the limit is {MOST_UNPACKED:,}. "
                    "Save the sheet as CSV.",
                    file=file,
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            name = _chosen(pages, sheet, file)
            return list(_page_rows(pages[name], file)), name
    except (ModelError, MemoryError):
        raise
    except Exception:  # A damaged workbook can fail anywhere in zipfile, XML or openpyxl.
        raise ModelError(
            "This is not an xlsx workbook, or it is damaged. Save it as xlsx or CSV.", file=file
        ) from None


def _chosen(pages: dict[str, Any], sheet: str | None, file: str) -> str:
    if sheet is not None:
        for name in sorted(pages, key=lambda name: name != sheet):
            if name.strip().casefold() == sheet.strip().casefold():
                return name
        raise ModelError(unknown("sheet", sheet, pages), file=file)
    tables = [
        name
        for name, page in pages.items()
        if sum(len(row) > 1 for row in _filled(islice(_page_rows(page, file), 30))) > 1
    ]
    if len(tables) > 1:
        raise ModelError(
            f"The workbook has several sheets: {listing(tables)}. Choose one with sheet.", file=file
        )
    return tables[0] if tables else next(iter(pages))


def _filled(rows: Iterator[Row]) -> Iterator[list[str]]:
    return ([cell for cell in cells if cell] for _, cells in rows)


def _page_rows(page: Any, file: str) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs write a size that leaves rows out.
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MOST_COLUMNS:
            raise too_wide(file, line)
        if cells:
            yield line, cells


def _cell(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # An exponent keeps a true number such as 1.234 from looking like thousands.
        return f"{text}e0" if text[-4:-3] == "." else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else plain(str(value)).strip()


def too_wide(file: str, line: int | None) -> ModelError:
    """The error for a table with too many columns."""
    return ModelError(
        f"The table has over {MOST_COLUMNS:,} columns. Drop those that are not used.",
        file=file,
        line=line,
    )
