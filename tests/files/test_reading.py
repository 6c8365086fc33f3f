"""One table, saved in many ways, gives one answer or a message that names the cause."""

import datetime
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from tests.helpers import leaving

CLEAN = "region,age,income\nSkåne,61,1250.5\nVästra Götaland,7,48000\nSkåne,30,0.25\n"
WANTED = {
    "region": ["Skåne", "Västra Götaland", "Skåne"],
    "age": [61, 7, 30],
    "income": [1250.5, 48000, 0.25],
}


def saved(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", " \n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", "   ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";")
        .replace("1250.5", "1.250,5")
        .replace("48000", "48\xa0000")
        .replace("0.25", "0,25"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("48000", '"48,000"'),
        CLEAN.replace("\nSkåne,30", "\n SKA\u030aNE,\uff130"),
        f"Pay, by region\nExported: 2020-01-01,3\n\n{CLEAN}\nSource: SCB, 2019\n1) Provisional\n",
        f"sep=,\n{CLEAN},,\n,,\n",
        f"```\n{CLEAN}```\n",
        CLEAN + "Total,98,49250.75\n",
        CLEAN.replace("income\n", "income\n,years,euros\n"),
        CLEAN.replace("income\n", "income\n---,---,---\n"),
        "Where,Figures,\n" + CLEAN,
    ],
)
def test_every_way_of_saving_a_table_gives_the_same_one(tmp_path, content):
    assert ms.read_table(saved(tmp_path, content)).to_dict("list") == WANTED


def test_workbooks_and_parquet_keep_their_numbers_and_dates(tmp_path):
    table = pd.DataFrame(
        WANTED | {"x": [1.234, 5.678, 9.012], "on": pd.to_datetime(["2020-01-02"] * 3)}
    )
    table.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About this file": ["words"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="2019", index=False, startrow=2, startcol=1)
    for name in ("a.parquet", "a.xlsx"):
        assert ms.read_table(tmp_path / name).to_dict("list") == table.to_dict("list")
    with pytest.raises(ms.ModelError, match="Did you mean '2019'"):
        ms.read_table(tmp_path / "a.xlsx", sheet="2018")


@pytest.mark.parametrize(
    ("content", "words", "option", "value"),
    [
        ("a;b\nx;1.234\n", "decimal =", {"decimal": ","}, 1234),
        ('a,b\nx,"1,234"\n', "decimal =", {"decimal": ","}, 1.234),
        ("a,b\n1,01/02/2024\n", "dates =", {"dates": "month first"}, pd.Timestamp(2024, 1, 2)),
        ("a,b\n1,Мужчины\n".encode("cp1251"), "encoding =", {"encoding": "cp1251"}, "Мужчины"),
        ("a,b\n1,Mężczyźni\n".encode("cp1250"), "encoding =", {"encoding": "cp1250"}, "Mężczyźni"),
    ],
)
def test_what_is_ambiguous_names_its_line_and_the_option(tmp_path, content, words, option, value):
    with pytest.raises(ms.ModelError, match=words) as caught:
        ms.read_table(path := saved(tmp_path, content))
    assert caught.value.line == 2
    assert ms.read_table(path, **option)["b"][0] == value


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("id,sex,risk\n1,m,about 3\n2,m,4\n3,f,5\n", 2),
        ("risk\nhigh\n1\n2\n", 2),
        ("sex,risk\nm,1\nf,2\nm\n", 4),
        ("sex,risk\nm,1\nf,2\nx,\n", 4),
        ("sex,risk\nm,1\nf,2\n\nm,n/a\n", 5),
        ('sex,risk\nm,1\n"f,2\nm,3\nf,4\n', 3),
        ("sex;risk\nm;1.5\nf;2.5\nm;3,5\n", 4),
        ("sex,risk\nm,1\nf,2,5\nm,3\n", 3),
        ("m,1\nf,2\nm,3\n", 1),
        ("id,risk\n7,1\n8,1\n7.0,2\n", 4),
    ],
)
def test_a_faulty_row_is_never_passed_over_as_a_title_or_a_note(tmp_path, text, line):
    with pytest.raises(ms.ModelError) as caught:
        leaving(rate="risk", people={"file": saved(tmp_path, text)})
    assert caught.value.line == line


def people_of(path, rate="0", **keys):
    return ms.Simulation(leaving(rate=rate, size=None, people={"file": path, **keys})).people


def test_headers_and_labels_take_the_models_spelling(tmp_path):
    text = (
        "ID,Age (years),Sex,Blood Pressure,State,Gene\n1,50,Male ,120,A,Aa\n2,60,FEMALE,130,b,aa\n"
    )
    people = people_of(saved(tmp_path, text), "blood_pressure * (sex in ['male', 'female'])")
    assert people[["id", "age", "sex", "blood_pressure", "state", "gene"]].values.tolist() == [
        [1, 50, "male", 120, "a", "Aa"],
        [2, 60, "female", 130, "b", "aa"],
    ]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d.%m.%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%Y-%m-%d 00:00:00",
    ],
)
def test_birth_dates_give_exact_ages(tmp_path, spelling):
    births = [datetime.date(1955, 3, 1), datetime.date(1959, 8, 31), datetime.date(2020, 3, 1)]
    text = "Date of birth;n\n" + "".join(f"{day:{spelling}};1\n" for day in births)
    people = people_of(saved(tmp_path, text), start_date=datetime.date(2020, 3, 1))
    assert people["age"].tolist() == [65, 60.5, 0]


@pytest.mark.parametrize(
    ("born", "words"),
    [
        ("01/02/1950", "day or the month first"),
        ("25/03/50", "century"),
        ("18347", "serial number"),
        ("1950-02-30", "no such date"),
        ("2030-01-01", "after start_date"),
    ],
)
def test_a_doubtful_birth_date_is_refused(tmp_path, born, words):
    with pytest.raises(ms.ModelError, match=words) as caught:
        people_of(
            saved(tmp_path, f"id,born\n1,1950-01-01\n2,{born}\n"), "age", start_date="2020-01-01"
        )
    assert caught.value.line == 3


def test_a_model_typed_on_windows_finds_its_files_and_says_how_it_read_them(command, tmp_path):
    (tmp_path / "in/data").mkdir(parents=True)
    saved(tmp_path, "Ålder;qx\n0;0,1\n1;0,2\n".encode("cp1252"), "in/data/life.csv")
    text = "name = 'Skåne'\r\nstates\xa0= ['a']\r\ntables.x.life_table = 'data\\life.csv'\r\n"
    saved(tmp_path, text.encode("cp1252"), "in/model.toml")
    code, out, _ = command("check in/model.toml")
    assert code == 0
    for words in ("Skåne", "Windows-1252 text with semicolons", "probabilities (qx)", "2 ages"):
        assert words in out


PIECES = [
    "age",
    "sex",
    "qx",
    "mx",
    "male",
    "F",
    "Total",
    "1",
    "0.5",
    "1,5",
    "85+",
    "<1",
    "1-4",
    "-",
    "1e999",
]
PIECES += [
    ",",
    ",",
    ";",
    "\t",
    "  ",
    "\n",
    "\n",
    "\r",
    '"',
    "é",
    "\0",
    "01/02/2020",
    "Source:",
    "(x)",
    "year",
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
CELLS = st.sampled_from([piece for piece in PIECES if piece not in ',;\t\n\r"'] + [""])
GRIDS = st.lists(st.lists(CELLS, min_size=3, max_size=3).map(";".join), max_size=6).map("\n".join)
HEADS = st.sampled_from(
    ["", "age;sex;qx\n", "Male;Female;\nage;mx;mx\n", "id;born;age\n", "PK\x03\x04", "PAR1\0"]
)


@settings(max_examples=400)
@given(st.binary(max_size=40) | st.tuples(HEADS, TEXTS | GRIDS).map(lambda x: "".join(x).encode()))
def test_any_file_gives_a_table_or_a_model_error(tmp_path, content):
    path = saved(tmp_path, content)
    for read in (
        lambda: ms.read_table(path).size,
        lambda: len(leaving(rate="x(0)", tables={"x": {"life_table": path}}).states),
        lambda: len(leaving(rate="age", people={"file": path}).states),
    ):
        try:
            assert read() > 0
        except ms.ModelError as error:
            assert error.message


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_limits_refuse_quickly_under_a_cap_on_memory_and_time(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2_000_000_000)
    with zipfile.ZipFile(
        tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as book:
        for part in range(6):
            book.writestr(f"{part}.xml", bytes(100_000_000))
    saved(tmp_path, ("a," * 50_000 + "\n") * 3, "wide.csv")
    saved(tmp_path, "a,b\n1," + "9" * 5_000_000, "cell.csv")
    saved(tmp_path, "states = " + "[" * 100_000, "deep.toml")
    saved(tmp_path, f"states = ['a']\nformulas.x = '{'(' * 9_000}1{')' * 9_000}'", "nested.toml")
    saved(tmp_path, f"states = ['a']\nformulas.x = '{'-' * 19_000}1'", "signs.toml")
    saved(tmp_path, f"states = ['a']\n{'a.' * 400_000}a = 1", "keys.toml")
    script = """
import pathlib, resource, multistate as ms
read = ms.read_table
resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for path in pathlib.Path().iterdir():
    try:
        (ms.load if path.suffix == ".toml" else read)(path)
    except ms.ModelError as error:
        print(path, "memory" in error.message)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.stdout.count("False") == 8, done.stdout + done.stderr[-500:]
