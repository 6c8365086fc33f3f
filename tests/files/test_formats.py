"""Workbooks with their formats and formulas, Parquet's index, and statistical packages' files."""

import datetime

import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import multistate as ms
from tests.files.test_life_tables import rate
from tests.files.test_reading import people_of, saved
from tests.files.test_tables import risk
from tests.helpers import leaving


def workbook(tmp_path, rows, change=lambda page: None):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def old_workbook(tmp_path, rows, form="General", hidden=()):
    book = xlwt.Workbook()
    for name, cells in (("old", hidden), ("table", rows)):
        page = book.add_sheet(name)
        page.visibility = int(name == "old")
        for line, row in enumerate(cells):
            for column, cell in enumerate(row):
                page.write(line, column, cell, xlwt.easyxf(num_format_str=form if column else "0"))
    book.save(tmp_path / "book.xls")
    return tmp_path / "book.xls"


@pytest.mark.parametrize(("stored", "form"), [(0.005, "0.0%"), (0.5, "0.0"), (0.5, '0.0"%"')])
def test_percent_in_a_header_and_in_a_format_counts_once(tmp_path, stored, form):
    def shown(page):
        page["B2"].number_format = page["B3"].number_format = form

    rows = [[65, stored], [66, stored]]
    assert risk(workbook(tmp_path, [["age", "prob (%)"], *rows], shown))[0] == pytest.approx(0.005)
    path = workbook(tmp_path, [["age", "mx (%)"], *rows], shown)
    assert rate(path, call="x(age)") == pytest.approx(0.005)


def test_an_old_workbook_is_read_and_asks_about_percent(tmp_path):
    rows = [["age", "prob (%)"], [0, 0.002], [65, 0.005]]
    path = old_workbook(tmp_path, rows, "0.0%", hidden=[["a", "b"], [1, 2]])
    assert ms.read_table(path).values.tolist() == rows[1:]
    with pytest.raises(ms.ModelError, match="per = 1 if"):
        risk(path)
    assert risk(path, per=1)[0] == pytest.approx(0.005)


def test_a_merged_label_holds_for_all_its_rows(tmp_path):
    def merge(page):
        for area in ("A1:C1", "A3:A4", "A5:A6", "C5:C6", "A8:C8"):
            page.merge_cells(area)

    rows = [["A title"], ["sex", "age", "x"], ["male", 1, 5], [None, 2, 6], ["female", 1, 7]]
    path = workbook(tmp_path, [*rows, [None, 2], [], ["Source: made up"]], merge)
    right = [["male", 1, 5], ["male", 2, 6], ["female", 1, 7], ["female", 2, 7]]
    assert ms.read_table(path).values.tolist() == right


def test_a_formula_with_no_value_is_refused_only_where_it_is_used(tmp_path):
    rows = [["age", "mx", "twice"], [64, 0.01, "=2*B2"], [65, 0.02, "=2*B3"], [66, "=B3*1.1", 1]]
    with pytest.raises(ms.ModelError, match="holds no value for it") as caught:
        rate(workbook(tmp_path, rows), call="x(age)")
    assert caught.value.line == 4
    path = workbook(tmp_path, rows[:3])
    assert people_of(path, "mx")["mx"].tolist() == [0.01, 0.02]
    assert risk(path, value="mx")[0] == pytest.approx(0.02)
    assert rate(path, call="x(age)") == pytest.approx(0.02)


def test_a_hidden_sheet_is_read_only_if_it_is_asked_for(tmp_path):
    def hide(page):
        page.sheet_state, shown = "hidden", page.parent.create_sheet("now")
        page.parent.active = 1
        for row in (["x"], [5], [6]):
            shown.append(row)

    path = workbook(tmp_path, [["x", "y"], [1, 2], [3, 4]], hide)
    table = ms.read_table(path)
    assert (table["x"].tolist(), "hides" in table.attrs["understood"][-1]) == ([5, 6], True)
    assert ms.read_table(path, sheet="Sheet")["x"].tolist() == [1, 3]


@pytest.mark.parametrize("index", [pd.RangeIndex(60, 75, 5), pd.Index([60, 65, 70])])
def test_an_index_with_a_name_is_a_column_of_a_parquet_file(tmp_path, index):
    table = pd.DataFrame({"x": [1, 2, 3]}, index)
    table.to_parquet(tmp_path / "a")
    table.rename_axis("age").to_parquet(tmp_path / "b")
    assert list(ms.read_table(tmp_path / "a")) == ["x"]
    assert people_of(tmp_path / "b")["age"].tolist() == [60, 65, 70]


PEOPLE = pd.DataFrame(
    {
        "sex": [1, 2, 1],
        "smoker": [1, 0, 0],
        "bmi": [20.5, 99, 30],
        "born": [datetime.date(1960, 1, 1)] * 3,
    }
)
LABELS = {"sex": {1: "Men", 2: "Women"}, "smoker": {0: "no", 1: "yes"}, "bmi": {99: "not known"}}


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_are_text_or_numbers_as_the_model_reads_them(tmp_path, write):
    write(PEOPLE, str(path := tmp_path / "people"), variable_value_labels=LABELS)
    people = people_of(path, "(sex == 'male') * smoker", start_date="2020-01-01")
    assert people[["sex", "smoker", "age"]].values.tolist()[:2] == [
        ["male", 1, 60],
        ["female", 0, 60],
    ]
    people = people_of(path, "smoker == 'yes'", start_date="2020-01-01")
    assert people["smoker"].tolist() == ["yes", "no", "no"]
    for value in (2, "women"):
        table = ms.read_table(path, where={"sex": value})
        assert table["bmi"].tolist() == [99]
    assert "'99" in table.attrs["understood"][-1]


def test_sas_transport_and_old_stata_files_are_read(tmp_path):
    table = pd.DataFrame({"age": [60.0, 65.0], "name": ["a", "b"]})
    pyreadstat.write_xport(table, str(tmp_path / "a"))
    table.to_stata(tmp_path / "b", write_index=False, version=114)
    for name in "ab":
        assert ms.read_table(tmp_path / name).values.tolist() == table.values.tolist()


@settings(max_examples=60)
@given(st.sampled_from(["dta", "sav", "xls"]), st.floats(0.05, 0.95))
def test_a_file_that_is_cut_short_is_refused_or_whole(tmp_path, kind, share):
    rows = [["x", "y"], *([n, n / 2] for n in range(300))]
    path, table = tmp_path / "whole", pd.DataFrame(rows[1:], columns=rows[0])
    if kind == "xls":
        path = old_workbook(tmp_path, rows)
    else:
        getattr(pyreadstat, f"write_{kind}")(table, str(path))
    content = path.read_bytes()
    try:
        found = leaving(
            rate="x",
            size=None,
            people={"file": saved(tmp_path, content[: int(len(content) * share)])},
        )
    except ms.ModelError:
        return
    assert ms.model.model.definition_of(found).population.size == 300
