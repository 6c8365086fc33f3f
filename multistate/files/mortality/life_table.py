"""Reads a published life table as yearly death rates by sex and age."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute

from multistate._arrays import Array
from multistate.errors import listing
from multistate.files import vocabulary as known
from multistate.files.ages import band_of, is_all_ages, widths_of
from multistate.files.cells import folded, words
from multistate.files.sheet import Sheet, choices
from multistate.files.vocabulary import CHANCE, EXPECTANCY, FEMALE, MALE, RATE

_HIGHEST_RATE = 6.0  # a year
_HMD_RATES = ["year", "age", "female", "male", "total"]
_CALLED = {RATE: "yearly rates", CHANCE: "probabilities"}
_KIND = 'Say whether they are rates or probabilities, with kind = "mx" or "qx".'


@dataclass(frozen=True)
class LifeTable:
    """Yearly rates by sex, from each age on. The sex is "" if the table does not say."""

    ages: Array
    rates: dict[str, Array]
    account: list[str]
    doubts: list[str]


@dataclass(frozen=True)
class _Series:
    """The values of one quantity for one sex, in some rows of a column."""

    quantity: str | None
    sex: str
    column: str
    rows: Array
    wording: str


def read_life_table(
    sheet: Sheet,
    where: Mapping[str, float | str],
    *,
    keys: list[str] | None = None,
    value: str | None = None,
    kind: str | None = None,
    per: float | None = None,
) -> LifeTable:
    """`keys` (the columns of age and of sex), `value`, `kind` and `per` settle what is unclear."""
    sheet = _picked(_filled_down(sheet), where)
    age = sheet.named(keys[0]) if keys else _age_column(sheet)
    codes, labels = sheet.labels(age)
    sheet = sheet.rows(~np.isin(codes, [index for index, x in enumerate(labels) if is_all_ages(x)]))
    sheet.require(age)
    found = _series(sheet, age, sheet.named(keys[1]) if keys and keys[1:] else None, value)
    kind, how = _kind(sheet, found, kind)
    chosen = [one for one in found if one.quantity == kind] or [x for x in found if not x.quantity]
    chosen = found if value and not chosen else chosen
    if not chosen:
        raise sheet.error(f"No column holds {kind}. Name one with value: {listing(sheet.columns)}.")
    for one in chosen:
        if len(same := [other.wording for other in chosen if other.sex == one.sex]) > 1:
            raise sheet.error(
                f"Several columns could hold the {one.sex or 'death'} rates: {choices(same)}. "
                'Choose a year with where = { year = 2017 }, or a column with value = "name".'
            )
    scale = per or known.scale_in(chosen[0].wording) or _titled_scale(sheet, chosen[0])
    tables, doubts = {}, [how] * bool(how)
    for one in chosen:
        lives = next((x for x in found if (x.quantity, x.sex) == (EXPECTANCY, one.sex)), None)
        tables[one.sex] = _rates(sheet, age, one, lives, kind, scale, doubts)
    ages = next(iter(tables.values()))[0]
    if any(not np.array_equal(own, ages) for own, _ in tables.values()):
        raise sheet.error("The sexes have different ages, so a row is missing. Give them the same.")
    account = [
        f"{_CALLED[kind]} ({kind}){f' per {scale:,g}' * (scale != 1)} "
        f"from {listing(dict.fromkeys(one.wording for one in chosen))}",
        f"{len(ages)} ages from {ages[0]:g} to {ages[-1]:g} and over, in {age!r}",
        f"sexes: {', '.join(sex or 'not said' for sex in tables)}",
    ]
    return LifeTable(ages, {sex: rates for sex, (_, rates) in tables.items()}, account, doubts)


def _wording(sheet: Sheet, name: str) -> str:
    return " ".join(sheet.headings.get(name) or (name,))


def _filled_down(sheet: Sheet) -> Sheet:
    """Repeat a sex or a year that is written only on the first of its rows."""
    columns = dict(sheet.columns)
    for name, column in sheet.columns.items():
        is_key = not sheet.is_numeric(name) or known.YEAR.issuperset(words(name))
        if is_key and pa.types.is_string(column.type) and 2 * sheet.gaps(name).sum() > len(column):
            marked = compute.if_else(compute.equal(column, ""), None, column)
            columns[name] = compute.fill_null_forward(marked).fill_null("")
    return replace(sheet, columns=columns)


def _picked(sheet: Sheet, where: Mapping[str, float | str]) -> Sheet:
    """Pick rows; or columns, where the years stand above them."""
    for key, wanted in where.items():
        is_year = known.YEAR.issuperset(words(key))
        years = [
            name
            for name in sheet.columns
            if is_year and known.YEAR.issuperset(words(name) or ["?"])
        ]
        dated = {
            name: [x for x in parts if x[:4].isdigit()] for name, parts in sheet.headings.items()
        }
        if (name := sheet.find(key) or next(iter(years), None)) or not any(dated.values()):
            sheet = sheet.picking({name or key: wanted})
            continue
        text = folded(wanted if isinstance(wanted, str) else f"{wanted:g}")
        if not any(text in parts for parts in dated.values()):
            found = {part for parts in dated.values() for part in parts}
            raise sheet.error(
                f"No column is for {key} = {wanted!r}. They are for {choices(found)}."
            )
        kept = {name: x for name, x in sheet.columns.items() if text in (dated[name] or [text])}
        sheet = replace(sheet, columns=kept, headings={name: sheet.headings[name] for name in kept})
    return sheet


def _age_column(sheet: Sheet) -> str:
    def rank(name: str) -> int:
        found = [
            index
            for index, word in enumerate(words(_wording(sheet, name)))
            if known.AGE.match(word)
        ]
        return found[0] if found and not known.quantity_in(_wording(sheet, name)) else 99

    name = min(sheet.columns, key=rank)
    if rank(name) == 99:
        raise sheet.error(
            f'No column is called age. Name it, as in keys = ["x"]: {listing(sheet.columns)}.'
        )
    return name


def _series(sheet: Sheet, age: str, sex: str | None, value: str | None) -> list[_Series]:
    """Every run of values in the table, with what its column, its rows or its title say of it."""
    everything = np.ones(len(sheet.lines), bool)
    by_sex, by_quantity, keys = {"": everything}, {"": everything}, [age]
    for name in (name for name in sheet.columns if name != age):
        is_sex = name == sex or (sex is None and not known.SEX.isdisjoint(words(name)))
        if not is_sex and (sheet.is_numeric(name) or len(sheet.labels(name)[1]) > 50):
            continue
        codes, labels = sheet.labels(name)
        coded = {"1": MALE, "2": FEMALE}
        sexes = (
            [coded[x] for x in labels]
            if is_sex and {*labels} == {*coded}
            else known.sexes_of(labels)
        )
        if is_sex and not sexes:
            raise sheet.error(
                f"Cannot tell the sexes in {name!r}: {choices(labels)}. Write male and female."
            )
        if sexes and (is_sex or (sex is None and "" in by_sex and {*sexes} - {known.TOTAL})):
            sheet.require(name)
            by_sex = {sex: codes == index for index, sex in enumerate(sexes)}
        elif {RATE, CHANCE} & set(map(known.quantity_in, labels)):
            by_quantity = {label: codes == index for index, label in enumerate(labels)}
        keys.append(name)
    names = [sheet.named(value)] if value else [x for x in sheet.columns if x not in keys]
    titled = next(
        filter(
            None, (known.sex_in(x, letters=False) for x in (*sheet.titles, Path(sheet.file).stem))
        ),
        "",
    )
    found = [
        _Series(
            known.quantity_in(wording := f"{label} {_wording(sheet, name)}".strip()),
            sex or _sex_over(sheet, name) or titled,
            name,
            np.flatnonzero(of_sex & of_quantity),
            wording,
        )
        for name in names
        if value or not known.YEAR.issuperset(words(name))
        for label, of_quantity in by_quantity.items()
        for sex, of_sex in by_sex.items()
    ]
    return [one for one in found if len(one.rows) and not sheet.gaps(one.column)[one.rows].all()]


def _sex_over(sheet: Sheet, name: str) -> str | None:
    parts = sheet.headings.get(name) or (name,)
    sexes = [known.sex_in(part) for part in parts]
    return next((sex for sex in sexes if sex in (MALE, FEMALE)), next(filter(None, sexes), None))


def _kind(sheet: Sheet, found: list[_Series], given: str | None) -> tuple[str, str]:
    """Whether to read rates or probabilities, and any doubt about it. A table's own rate wins."""
    quantities = {one.quantity for one in found}
    if kind := given or next((x for x in (RATE, CHANCE) if x in quantities), None):
        return kind, ""
    for title in (*sheet.titles, Path(sheet.file).stem):
        if (kind := known.quantity_in(title)) in (RATE, CHANCE):
            return kind, f"{sheet.file} is read as {kind}, since it is called {title!r}."
    if sorted(folded(name) for name in sheet.columns) == sorted(_HMD_RATES):
        return (
            RATE,
            f"{sheet.file} is read as mx: its columns are the Human Mortality Database's.",
        )
    raise sheet.error(
        f"No column is called a death rate or a probability of dying: {listing(sheet.columns)}. "
        f"Name one with value. {_KIND}"
    )


def _titled_scale(sheet: Sheet, one: _Series) -> float:
    """What a title says that values are per, if they are too large to be plain."""
    scale = next(filter(None, map(known.scale_in, sheet.titles)), 1)
    return scale if scale > 1 and np.nanmax(_values(sheet, one)) > 1 else 1


def _values(sheet: Sheet, one: _Series) -> Array:
    return sheet.rows(np.isin(np.arange(len(sheet.lines)), one.rows)).numbers(
        one.column, allow_gaps=True
    )


def _rates(
    sheet: Sheet,
    age: str,
    one: _Series,
    lives: _Series | None,
    kind: str,
    scale: float,
    doubts: list[str],
) -> tuple[Array, Array]:
    """One sex's ages, and its yearly rates."""
    codes, labels = sheet.labels(age)
    bands, read = [], [band_of(label) for label in labels]
    for row in one.rows:
        if (band := read[codes[row]]) is None:
            raise sheet.error(
                f"{labels[codes[row]]!r} is not an age in years, or a band such as 1-4 or 85+.", row
            )
        bands.append(band)
    order = np.argsort([low for low, _ in bands], kind="stable")
    bands = [bands[index] for index in order]
    rows = one.rows[order]
    values = _values(sheet, one)[order] / scale
    ages = np.array([low for low, _ in bands], float)
    for index in np.flatnonzero(np.diff(ages) == 0)[:1]:
        _refuse_repeats(sheet, rows[ages == ages[index]], one.rows, ages[index])
    for index in np.flatnonzero((values < 0) | (values > (1 if kind == CHANCE else _HIGHEST_RATE)))[
        :1
    ]:
        raise sheet.error(
            f"{sheet.cell(one.column, rows[index])!r} is out of range for {_CALLED[kind]} of "
            "dying. If values are per 1,000, say so with per = 1000.",
            rows[index],
        )
    widths = widths_of(sheet, bands, rows)
    with np.errstate(divide="ignore"):
        rates = values if kind == RATE else -np.log1p(-values) / widths
    usable = np.flatnonzero(np.isfinite(rates) & ((rates > 0) | (ages < 90)))
    end = usable[-1] + 1 if len(usable) else len(rates)
    for index in np.flatnonzero(~np.isfinite(rates[:end]))[:1]:
        raise sheet.error(
            f"Age {ages[index]:g} has no usable value in {one.column!r}. Fill it in.", rows[index]
        )
    if end < len(rates):
        left = (
            _values(sheet, lives)[order][end] if lives and len(lives.rows) == len(rows) else np.nan
        )
        rates[end:] = 1 / left if left > 0 else rates[end - 1]
        how = "one over the life expectancy there" if left > 0 else "that of the age before"
        doubts.append(f"{sheet.file} gives no rate from age {ages[end]:g} on, so it is {how}.")
    return ages, rates


def _refuse_repeats(sheet: Sheet, repeated: Array, rows: Array, age: float) -> None:
    """Say which column tells the rows of one age apart."""
    varying = {name: sheet.labels(name) for name in sheet.columns}
    varying = {name: x for name, x in varying.items() if len(set(x[0][repeated])) > 1}
    # A key tells many of these rows apart, and has few values in all.
    ranks = {
        x: len(set(codes[rows])) / len(set(codes[repeated])) for x, (codes, _) in varying.items()
    }
    name = min(ranks, key=ranks.__getitem__, default=None)
    if name is None or 2 * len(found := set(varying[name][0][rows])) > len(rows):
        raise sheet.error(
            f"Age {age:g} has a row on line {sheet.lines[repeated[0]]} too. Remove one.",
            repeated[1],
        )
    labels = [varying[name][1][code] for code in found]
    key, last = name if name.isidentifier() else f'"{name}"', max(labels)
    raise sheet.error(
        f"The table has several values of {name!r}: {choices(labels)}. Choose one, as in "
        f"where = {{ {key} = {last if last.isdigit() else repr(last)} }}."
    )
