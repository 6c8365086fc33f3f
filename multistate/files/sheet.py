"""A table's columns as they were found. A column is interpreted only when it is used."""

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from multistate._arrays import Array
from multistate.errors import ModelError, listing, unknown
from multistate.files.cells import (
    CURRENCY,
    MISSING,
    NUMBER,
    PLAIN_DIGITS,
    TRUTH,
    UNCALCULATED,
    folded,
    squeezed,
    without_unit,
)
from multistate.files.dates import looks_like_date, read_dates
from multistate.files.labels import meanings
from multistate.files.vocabulary import before_scale

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_NUMBER = "^[0-9]{17,}$"  # A float would change an id of more digits.
_SAMPLE = 2_000


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns hold trimmed text, or numbers where the file itself says that they are numbers."""

    file: str
    digest: str
    columns: Mapping[str, pa.Array]
    lines: Array
    headings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    titles: tuple[str, ...] = ()
    account: tuple[str, ...] = ()  # how the file was understood
    doubts: list[str] = field(default_factory=list)  # what a reader of results should know of that
    is_typed: bool = False  # whether text is known to be text
    decimal: str | None = None
    marks_seen: frozenset[str] = frozenset()  # decimal marks in rows that were left out
    has_semicolons: bool = False  # which hint at decimal commas
    date_order: str | None = None
    notes: tuple[str, ...] = ()
    # The lines on which each column's cells are shown as percent; None if the file cannot tell.
    percent_lines: Mapping[str, Array] | None = field(default_factory=dict)
    codes: Mapping[str, pa.Array] = field(default_factory=dict)  # the numbers behind value labels

    def error(self, message: str, row: int | None = None) -> ModelError:
        """An error at `row` of the file, or about the whole file."""
        return ModelError(
            message, file=self.file, line=None if row is None else int(self.lines[row])
        )

    def find(self, name: str) -> str | None:
        """The column that goes by `name`, or by it in another case or spacing, or under it."""
        if name in self.columns:
            return name
        wanted = squeezed(name)
        for found in (
            [key for key in self.columns if squeezed(key) == wanted],
            [key for key in self.columns if squeezed(without_unit(key)[0]) == wanted],
            [key for key, parts in self.headings.items() if wanted in map(squeezed, parts)],
            [key for key in self.columns if squeezed(before_scale(key)) == wanted],
        ):
            if len(found) > 1:
                raise self.error(
                    f"{name!r} could be any of {listing(found)}. Write its whole name."
                )
            if found:
                return found[0]
        return None

    def named(self, name: str) -> str:
        """As `find`, for a column that must be there."""
        if (found := self.find(name)) is None:
            raise self.error(unknown("column", name, self.columns))
        return found

    def wording(self, name: str) -> str:
        """All that is written above a column."""
        return " ".join(self.headings.get(name) or (name,))

    def cell(self, name: str, row: int) -> str:
        """One cell, as it was written."""
        value = self.columns[self.named(name)][row].as_py()
        return "" if value is None else f"{value:.15g}" if isinstance(value, float) else value

    def gaps(self, name: str) -> Array:
        """Whether each row has no value."""
        column = self.columns[self.named(name)]
        if not _is_text(column):
            return np.isnan(_array(column))
        marks = pa.array([""] if self.is_typed else MISSING)
        return _array(compute.is_in(compute.ascii_lower(column), marks))

    def require(self, name: str) -> None:
        """Refuse a column in which values are missing."""
        if len(rows := np.flatnonzero(self.gaps(name))):
            others = f" Nor has it on {_lines(self.lines[rows[1:]])}." * (len(rows) > 1)
            raise self.error(
                f"Column {name!r} has no value here ({self.cell(name, rows[0])!r}).{others} "
                "Fill it in, or remove the row.",
                rows[0],
            )

    def is_numeric(self, name: str, *, signs: bool = False) -> bool:
        """Whether most values are numbers. A few words among them do not make a column text.

        With `signs`, a percentage or a sum of money is a number too.
        """
        if not _is_text(column := self.columns[self.named(name)]) or self.is_typed:
            return not _is_text(column)
        column = _unsigned(_digits(column)) if signs else _digits(column)
        fits = _matches(column, "|".join(NUMBER.values()))
        gaps = compute.is_in(compute.ascii_lower(column), pa.array([*MISSING, UNCALCULATED]))
        return (
            2 * fits.sum() >= (~_array(gaps)).sum() and not _matches(column, _LONGEST_NUMBER).any()
        )

    def are_fractions(self, name: str) -> Array:
        """Whether each cell is written or shown as a percentage, and so is read as a fraction."""
        column, shown = self.columns[name := self.named(name)], self.percent_lines or {}
        written = _is_text(column) and _matches(column, "%$")
        return written | np.isin(self.lines, shown.get(name, ()))

    def numbers(self, name: str, *, allow_gaps: bool = False) -> Array:
        """A column as finite numbers, with NaN where a gap is allowed."""
        if not allow_gaps:
            self.require(name)
        column, gaps = self.codes.get(name := self.named(name), self.columns[name]), self.gaps(name)
        if _is_text(column):
            self._require_calculated(name, column)
            self._require_one_currency(name, column)
            is_percent, column = _matches(column, "%$"), _unsigned(_digits(column))
            mark = self._mark(name, column)
            column = compute.if_else(_matches(column, NUMBER[mark]), column, None)
            bare = compute.replace_substring_regex(column, f"[ '{'.,'.replace(mark, '')}]|^[+]", "")
            column = _hundredths(compute.replace_substring(bare, ",", "."), is_percent)
        values = _array(column)
        for row in np.flatnonzero(~(np.isfinite(values) | gaps))[:1]:
            raise self.error(
                f"Column {name!r} should hold numbers, but has {self.cell(name, row)!r}. Write a "
                "plain number, with the same decimal mark as the rest.",
                row,
            )
        return values

    def labels(self, name: str, named: Container[str] = ()) -> tuple[Array, list[str]]:
        """A column as positions in a list of labels, with -1 for a gap.

        A label with several spellings takes the one that a model has `named`, or the commonest.
        """
        codes, written = self._distinct(name)
        counts = np.bincount(codes[codes >= 0], minlength=len(written))
        keys, spelt = written if self.is_typed else meanings(written, named), dict[str, str]()
        order = np.argsort(-counts, kind="stable").tolist()
        places = {key: place for place, key in enumerate(dict.fromkeys(keys[x] for x in order))}
        if len(places) < len(keys):
            order.sort(key=lambda x: (folded(written[x]) not in named, len(written[x]) == 1))
        for index in order:
            kept = spelt.setdefault(keys[index], label := " ".join(written[index].split()))
            if kept != label and len(self.doubts) < 10:
                self.doubts.append(f"In {name!r} of {self.file}, {label!r} is read as {kept!r}.")
        return np.array([*(places[key] for key in keys), -1])[codes], [spelt[x] for x in places]

    def dates(self, name: str, *, allow_gaps: bool = False) -> Array:
        """A column as dates."""
        if not allow_gaps:
            self.require(name)
        codes, written = self.labels(name)

        def blame(message: str, index: int) -> ModelError:
            return self.error(
                f"In column {name!r}, {message[0].lower()}{message[1:]}",
                int((codes == index).argmax()),
            )

        return np.array([*read_dates(written, self.date_order, blame), None], "datetime64[D]")[
            codes
        ]

    def frame(self, names: Iterable[str] | None = None) -> "pd.DataFrame":
        """Columns as numbers or dates if all their values are, else as text."""
        import pandas as pd

        return pd.DataFrame(
            {x: self._series(x) for x in (self.columns if names is None else names)}, copy=False
        )

    def picking(self, where: Mapping[str, float | str]) -> "Sheet":
        """The rows whose cells equal the given values."""
        sheet = self
        for key, wanted in where.items():
            codes, labels = sheet._distinct(name := sheet.named(key))
            text = wanted if isinstance(wanted, str) else f"{wanted:.15g}"
            *keys, meant = meanings([*labels, text])
            if meant not in keys and re.fullmatch(r"\d{4}", text):  # as in 2017* and 2017JJ00
                keys = [re.sub(r"(?<=^\d{4})( ?\*+|jj00)$", "", x) for x in keys]
            keep = np.isin(codes, [index for index, x in enumerate(keys) if x == meant])
            has_numbers = name in sheet.codes or sheet.is_numeric(name)
            if not isinstance(wanted, str) and not keep.any() and has_numbers:
                keep = sheet.numbers(name, allow_gaps=True) == wanted
            if not keep.any():
                raise self.error(
                    f"No row has {key} = {wanted!r}. The values are {choices(labels)}."
                )
            sheet = sheet.rows(keep)
        return sheet

    def rows(self, keep: Array) -> "Sheet":
        """Some of the rows, by a mask or by number. They keep what all show of the decimal mark."""
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep
        columns, codes = (
            {name: column.take(rows) for name, column in group.items()}
            for group in (self.columns, self.codes)
        )
        return replace(
            self, columns=columns, codes=codes, lines=self.lines[rows], marks_seen=self._marks
        )

    def only(self, names: Iterable[str]) -> "Sheet":
        """Some of the columns."""
        columns = {name: self.columns[name] for name in names}
        headings = {name: parts for name, parts in self.headings.items() if name in columns}
        return replace(self, columns=columns, headings=headings, marks_seen=self._marks)

    def _distinct(self, name: str) -> tuple[Array, list[str]]:
        column = self.columns[self.named(name)]
        column = column if _is_text(column) else column.cast(pa.string()).fill_null("")
        self._require_calculated(name, column)
        coded = compute.if_else(self.gaps(name), None, column).dictionary_encode()
        return _array(coded.indices.fill_null(-1)), coded.dictionary.to_pylist()

    def _require_calculated(self, name: str, column: pa.Array) -> None:
        for row in np.flatnonzero(_array(compute.equal(column, UNCALCULATED)))[:1]:
            raise self.error(
                f"Column {name!r} has a formula here, but the workbook holds no value for it. Open "
                "it in a spreadsheet program, and save it again.",
                row,
            )

    def _require_one_currency(self, name: str, column: pa.Array) -> None:
        if _matches(column, CURRENCY).any():
            found = compute.extract_regex(column, f"(?P<sign>{CURRENCY})").drop_null()
            if len(signs := found.field(0).unique().to_pylist()) > 1:
                raise self.error(
                    f"Column {name!r} has both {signs[0]} and {signs[1]}. Use one currency.",
                    int(_array(compute.match_substring(column, signs[1])).argmax()),
                )

    @cached_property
    def _marks(self) -> frozenset[str]:
        """The decimal marks that the file's values show."""
        texts = (_digits(column[:_SAMPLE]) for column in self.columns.values() if _is_text(column))
        texts = (_unsigned(column) for column in texts)
        return self.marks_seen.union(*map(_telling, texts))

    def _mark(self, name: str, column: pa.Array) -> str:
        """A column's decimal mark: by its own values, else by those of the other columns."""
        if told := [self.decimal] if self.decimal else _telling(column):
            return told[0]
        if not (marked := _matches(column, "^[-+0-9]*[.,][0-9]+$")).any():
            return "."
        if len(self._marks) == 1:
            return min(self._marks)
        cell = column[row := int(marked.argmax())].as_py()
        if not (self._marks or self.has_semicolons or _matches(column, ",").any()):
            return "."
        raise self.error(
            f"In column {name!r}, {cell!r} could have decimals or thousands. Say which the decimal "
            'mark is, with decimal = "." or ",".',
            row,
        )

    def _series(self, name: str) -> Any:
        import pandas as pd

        column, gaps = self.columns[name], self.gaps(name)
        is_number = (
            not _is_text(column)
            or (_matches(_unsigned(_digits(column)), "|".join(NUMBER.values())) | gaps).all()
        )
        if is_number and self.is_numeric(name, signs=True):
            values = self.numbers(name, allow_gaps=True)
            is_whole = not gaps.any() and (values % 1 == 0).all() and (abs(values) < 2**53).all()
            return values.astype(np.int64) if is_whole else values
        codes, labels = self.labels(name)
        if all(map(looks_like_date, labels)):
            return self.dates(name, allow_gaps=True)
        return pd.Series(np.array([*labels, None], object)[codes])


def typed_sheet(file: str, digest: str, columns: Mapping[str, list[Any]]) -> Sheet:
    """A sheet whose columns are known to be numbers or text."""
    arrays = {name: pa.array(values) for name, values in columns.items()}
    return Sheet(file, digest, arrays, np.arange(len(next(iter(arrays.values())))), is_typed=True)


def choices(labels: Iterable[str]) -> str:
    """Some values for a message. A long list keeps both its ends."""
    ordered = sorted(labels, key=lambda label: (len(label) if label.isdigit() else 0, label))
    return (
        listing(ordered)
        if len(ordered) <= 12
        else f"{listing(ordered[:4])}, ..., {listing(ordered[-4:])}"
    )


def _lines(lines: Array) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(lines.tolist())}"


def _is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type)


def _array(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False, writable=True)


def _matches(column: pa.Array, pattern: str) -> Array:
    return _array(compute.match_substring_regex(column, pattern))


def _digits(column: pa.Array) -> pa.Array:
    """Text with plain digits, and with 1 and 0 for true and false."""
    if not _matches(column, "[^ -~]|(?i)^(true|false)$").any():
        return column
    coded = column.dictionary_encode()
    plain = [
        TRUTH.get(x.lower()) or x.translate(PLAIN_DIGITS) for x in coded.dictionary.to_pylist()
    ]
    return pa.array(plain).take(coded.indices)


def _unsigned(column: pa.Array) -> pa.Array:
    """Text without a sign of percent or of a currency."""
    if not _matches(column, f"%|{CURRENCY}").any():
        return column
    return compute.replace_substring_regex(
        column, f"^(-?)(?:{CURRENCY}) ?| ?(?:%|{CURRENCY})$", r"\1"
    )


def _hundredths(digits: pa.Array, is_percent: Array) -> pa.Array:
    """Text as numbers. Moving the point, rather than dividing, makes 1.1% exactly 0.011."""
    if not is_percent.any():
        return digits.cast(pa.float64())
    has_power = _matches(digits.fill_null(""), "[eE]")
    powers = pa.array(np.where(is_percent & ~has_power, "e-2", ""))
    values = compute.binary_join_element_wise(digits, powers, "").cast(pa.float64())
    return compute.divide(values, np.where(is_percent & has_power, 100.0, 1.0))


def _telling(column: pa.Array) -> list[str]:
    """The decimal marks that some values must have, the commonest first."""
    if not _matches(column, "[.,]").any():
        return []
    point, comma = (_matches(column, NUMBER[mark]) for mark in ".,")
    counts = {".": (point & ~comma).sum(), ",": (comma & ~point).sum()}
    return sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])
