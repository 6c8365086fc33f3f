"""Downloads in the layouts of statistics offices, saved in many ways. The figures are made up."""

import csv
import io
import math

import pytest

import multistate as ms
from tests.files.test_life_tables import rate
from tests.files.test_reading import saved
from tests.helpers import leaving

AGES = range(60, 71)


def q(age, sex="male", year=2017):
    return round(0.012 * 1.1 ** (age - 65) * (0.7 if sex == "female" else 1) * (2018 - year), 6)


MX, QX = q(65), -math.log(1 - q(65))
FOOTNOTES = [[n, f"A note, the number {n} of its kind."] for n in range(1, 15)]

# By office: the rows, the options, and the rate for a man of 65 or the words of the refusal.
OFFICES = {
    "Destatis": (
        [
            ["Tabelle: 00000-0001"],
            ["Erfundene Tafel: Land, Jahre,", "", ""],
            ["", "Geschlecht", *[""] * 3],
            ["", "männlich", "", "weiblich", ""],
            ["", *["Sterbewahrscheinlichkeit [q(x)]", ""] * 2],
            ["", *["Ziffer"] * 4],
            *(
                row
                for year in (2016, 2017)
                for row in [
                    [f"{year - 1}/{year - 1999}", *[""] * 4],
                    *([f"{a} Jahre", q(a, year=year), "e", q(a, "female"), "p"] for a in AGES),
                ]
            ),
            ["__________"],
            ["Eine Anmerkung\nüber mehrere\nZeilen, mit Komma"],
            ["© Erfundenes Amt, 2025"],
        ],
        {"where": {"year": "2016/18"}},
        QX,
    ),
    "SSA, with commutation columns": (
        [
            ["Life table functions (made up)"],
            ["Males"],
            ["Year", "x", "q(x)", "d(x)", "D(x)", "M(x)", "N(x)"],
            *([2017, a, q(a), 900 + a, 30000 - 99 * a, 12000 - 99 * a, 9**6] for a in AGES),
        ],
        {},
        QX,
    ),
    "SSA, sexes side by side": (
        [
            ["Male", "", "", "Female", "", ""],
            ["x", "q(x)", "l(x)", "x", "q(x)", "l(x)"],
            *([a, q(a), 90000 - a, a, q(a, "female"), 95000 - a] for a in AGES),
        ],
        {},
        QX,
    ),
    "Statistics Canada": (
        [
            ["Made-up elements of a life table 1 2"],
            ["Frequency: Annual"],
            [],
            ["Geography", "Somewhere", ""],
            ["Sex", "Males", "Females"],
            ["Element", "Death probability between age x and x+1 (qx)", ""],
            ["Age group", "2016 to 2018", "2016 to 2018"],
            ["", "Number", ""],
            *([f"{a} years", q(a), q(a, "female")] for a in AGES),
            [],
            ["Symbol legend:"],
            ["..", "not available for a specific reference period"],
            ["E", "use with caution"],
            [],
            ["Footnotes:"],
            *FOOTNOTES,
            ["How to cite: nobody"],
        ],
        {},
        QX,
    ),
    "CBS": (
        [
            ["Leeftijd", "Perioden", "Mannen", "Vrouwen"],
            *(
                [f"{a} jaar", name, q(a, year=year), q(a, "female")]
                for a in AGES
                for year, name in ((2016, "2016"), (2017, "2017*"))
            ),
            ["Bron: verzonnen"],
        ],
        {"where": {"perioden": 2017}, "kind": "qx"},
        QX,
    ),
    "Society of Actuaries": (
        [
            ["Made-up mortality rates"],
            [],
            ["", "Members", "", "", "", "Child Rates", ""],
            ["Age", "Male Member", "Female Member", "", "Age", "Males", "Females"],
            *(
                [a, q(a), q(a, "female"), "", *([a - 60, 0.0003, 0.0002] if a < 68 else [""] * 3)]
                for a in AGES
            ),
        ],
        {"keys": ["Age"], "kind": "qx"},
        QX,
    ),
    # Ten more, which were written down before the reader was tried on them.
    "Eurostat": (
        [
            ["freq", "indic_de", "sex", "age", "geo", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"],
            *(
                ["A", name, sex[0].upper(), f"Y{a}", "XX", year, value, "p" * (a == 61)]
                for a in AGES
                for sex in ("female", "male")
                for year in (2016, 2017)
                for name, value in (("PROBDEATH", q(a, sex, year)), ("LIFEXP", 84.5 - a))
            ),
        ],
        {"where": {"year": 2017}},
        QX,
    ),
    "United Nations": (
        [
            ["LocID", "Time", "SexID", "Sex", "AgeGrp", "AgeGrpStart", "AgeGrpSpan", "mx", "qx"],
            *(
                [999, 2017, n, sex.title(), f"{a}-{a + 4}", a, 5, q(a, sex), 4 * q(a, sex)]
                for n, sex in enumerate(("male", "female"), 1)
                for a in (55, 60, 65, 70)
            ),
        ],
        {},
        MX,
    ),
    "INSEE": (
        [
            ["Table de mortalité inventée"],
            [],
            ["", "Sexe masculin", "", "Sexe féminin", ""],
            ["Âge x", *["Survivants S(x)", "Quotient de mortalité pour 100 000"] * 2],
            *(
                [a, 90000 - a, round(q(a) * 1e5), 95000 - a, round(q(a, "female") * 1e5)]
                for a in AGES
            ),
            ["Champ : un pays."],
            ["Lecture : sur 100 000 hommes, 89 935 atteignent 65 ans."],
        ],
        {},
        QX,
    ),
    "INE": (
        [
            ["Sexo", "Edad", "Funciones", "Periodo", "Total"],
            *(
                [name, f"{a} años", function, 2017, round(value, 5)]
                for name, sex in (("Hombres", "male"), ("Mujeres", "female"))
                for a in AGES
                for function, value in (
                    ("Riesgo de muerte", 999 * q(a)),
                    ("Tasa de mortalidad", 1000 * q(a, sex)),
                )
            ),
        ],
        {"per": 1000},
        MX,
    ),
    "Australian Bureau of Statistics": (
        [
            ["Table 1.9 Life tables, made up"],
            [],
            ["", "Males", "", "", "Females", "", ""],
            ["", *["lx", "qx", "ex"] * 2],
            ["Age", *["no.", "rate", "years"] * 2],
            *([a, 90000 - a, q(a), 85.5 - a, 95000 - a, q(a, "female"), 88.5 - a] for a in AGES),
            [],
            ["lx - the number of persons surviving to exact age x"],
            ["qx - the proportion of persons dying between exact age x and exact age x+1"],
        ],
        {},
        QX,
    ),
    "Statistics Sweden": (
        [
            ["Ettårig livslängdstabell, påhittad"],
            [],
            ["kön", "ålder", "Dödsrisker (promille) 2016", "Dödsrisker (promille) 2017"],
            *(
                [name, f"{a} år", *(round(1000 * q(a, sex, year), 3) for year in (2016, 2017))]
                for name, sex in (("män", "male"), ("kvinnor", "female"))
                for a in AGES
            ),
        ],
        {"value": "Dödsrisker (promille) 2017"},
        QX,
    ),
    "Istat": (
        [
            ["Tavole di mortalità inventate - Maschi - Anno: 2017"],
            ["Età", "Sopravviventi", "Decessi", "Probabilità di morte (per mille)"],
            *([a, 90000 - a, 1000 + a, round(1000 * q(a), 4)] for a in AGES),
        ],
        {},
        QX,
    ),
    "CDC WONDER": (
        [
            ["Notes", "Single-Year Ages", "Gender", "Deaths", "Population", "Crude Rate"],
            *(
                ["", f"{a} years", sex.title(), 1000 + a, 90000 - a, round(1e5 * q(a, sex), 1)]
                for a in AGES
                for sex in ("female", "male")
            ),
            ["---"],
            ["Dataset: made up"],
            ["Query Parameters:"],
            ["Calculate Rates Per: 100,000"],
            ["---"],
        ],
        {},
        MX,
    ),
    "Statistics Norway, one sex below the other": (
        [
            ["Alder", "Dødssannsynlighet (promille)"],
            *(
                row
                for name, sex in (("Kvinner", "female"), ("Menn", "male"))
                for row in [[name, ""], *([f"{a} år", round(1000 * q(a, sex), 3)] for a in AGES)]
            ),
        ],
        {},
        QX,
    ),
    "ONS, years across the columns": (
        [
            ["Made-up mortality rates (qx) per 100,000, males"],
            ["age", 2016, 2017],
            *([a, *(round(1e5 * q(a, year=year), 2) for year in (2016, 2017))] for a in AGES),
        ],
        {"where": {"year": 2017}},
        QX,
    ),
}
WAYS = [(",", ".", "utf-8"), (";", ",", "cp1252"), ("\t", ".", "utf-16"), ("|", ",", "utf-8-sig")]


def as_text(rows, separator=",", mark="."):
    def cell(value):
        return f"{value:.6f}".replace(".", mark) if isinstance(value, float) else value

    csv.writer(text := io.StringIO(), delimiter=separator).writerows(map(cell, x) for x in rows)
    return text.getvalue()


def as_workbook(rows, path):
    from openpyxl import Workbook

    book = Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    book.save(path)
    return path


def male_rate(path, **options):
    """As the model would read it, with no engine."""
    model = leaving(rate=0, tables={"x": {"life_table": path, **options}})
    table = ms.model.model.definition_of(model).tables["x"].inline()
    assert ms.check(model) == []
    return max(row for row in table["rows"] if row[0] <= 65 and row[1] == "male")[2]


@pytest.mark.parametrize("office", OFFICES)
def test_a_download_gives_one_rate_however_it_is_saved(tmp_path, office):
    rows, options, right = OFFICES[office]
    for separator, mark, encoding in WAYS:
        path = saved(tmp_path, as_text(rows, separator, mark).encode(encoding))
        assert male_rate(path, **options) == pytest.approx(right, rel=1e-9), separator
    assert rate(as_workbook(rows, tmp_path / "a.xlsx"), **options) == pytest.approx(right)


@pytest.mark.parametrize("office", [name for name, (_, options, _) in OFFICES.items() if options])
def test_without_its_options_a_download_is_refused_with_one_of_them(tmp_path, office):
    rows, options, _ = OFFICES[office]
    with pytest.raises(ms.ModelError, match="|".join(rf"\b{key} =" for key in options)):
        male_rate(saved(tmp_path, as_text(rows)))


def test_a_separator_can_be_given(tmp_path):
    path = saved(tmp_path, "age:qx\n60:0.01\n65:0.02\n")
    assert rate(path, call="x(age)", separator=":") == pytest.approx(-math.log(0.98) / 5)
    assert ms.read_table(saved(tmp_path, "a b\tc\nx,y\t1\n"), separator="tab").shape == (1, 2)
    with pytest.raises(ms.ModelError, match="one character"):
        ms.read_table(path, separator=";;")


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("age,death rate\n30,0.8\n45,2.2\n60,4.9\n\nNote: rates are per 1000 people\n", 0.0022),
        ("age,death rate\n5,0.1\n25,0.5\n45,0.9\n65,1\n* per 1,000\n", 0.0009),
        ("age,mx,lx\n30,0.001,9\n45,0.002,8\n60,0.01,7\n\nNote: lx is per 100,000 born\n", 0.002),
        ("age,mx\n30,0.001\n45,0.002\n60,0.01\n\nSource: a 10% sample\n", 0.002),
        ("age,mx (%)\n30,0.1%\n45,0.2%\n60,1%\n", 0.002),
        ("age,mx per million\n30,1000\n45,2000\n60,9000\n", 0.002),
    ],
)
def test_a_unit_counts_wherever_it_is_said(tmp_path, text, right):
    assert rate(saved(tmp_path, text), age=45, call="x(age)") == pytest.approx(right)


@pytest.mark.parametrize("values", [(0.6, 0.9, 0.95), (0.01, 0.9, 0.02)])
def test_a_likely_slip_of_unit_gets_a_warning(tmp_path, values):
    text = "age,qx\n" + "".join(f"{64 + n},{x}\n" for n, x in enumerate(values))
    model = leaving(rate=0, tables={"x": {"life_table": saved(tmp_path, text)}})
    (warning,) = ms.check(model)
    assert "90% dead within the year at age 65" in warning
    assert warning in ms.run(model, engine="cohort", step=1).notes
