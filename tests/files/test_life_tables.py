"""Life tables in the layouts that statistics offices use. The figures are made up."""

import math

import pandas as pd
import pytest

import multistate as ms
from tests.files.test_reading import saved
from tests.helpers import final_share, leaving

Q = -math.log(0.98)  # the rate for a qx of 0.02


def rate(path, age=65, call="x(age, 'male')", **keys):
    """The table's rate, as a model meets it."""
    table = {"life_table": path, **keys}
    outcomes = {"rate": {"initial": call}}
    model = leaving(
        rate=0, size=1, tables={"x": table}, people={"attributes": {"age": age}}, outcomes=outcomes
    )
    return ms.run(model, engine="cohort", step=1).totals.item()


LAYOUTS = {
    "long, per mille": (
        '"Life table"\n\nYear,Sex,Age,"Probability of death, per mille","Survivors of 100,000"\n'
        "2016,Males,65,99,1\n2017,Total,65,15,1\n2017,Males,65,20,1\n2017,Females,65,10,1\n",
        {"where": {"year": 2017}},
        Q,
    ),
    "German": (
        "Jahr;Geschlecht;Alter;Sterbewahrscheinlichkeit (q(x));Überlebende (l(x))\n"
        "2017;Männlich;065;0,020;87 041\n2017;Weiblich;065;0,010;92 000\n",
        {"where": {"year": "2017"}},
        Q,
    ),
    "Swedish, with labels written once": (
        "kön;ålder;dödsrisker (promille)\nmän;64 år;19\n;65 år;20\n;66+ år;22\n"
        "kvinnor;64 år;9\n;65 år;10\n;66+ år;11\n",
        {},
        Q,
    ),
    "indicators in rows, years above": (
        ",,2019,2019,2015,2015\nIndicator,Age Group,Male,Female,Male,Female\n"
        "nqx - probability of dying,60-64 years,0.1,0.1,0.1,0.1\n"
        "nqx - probability of dying,65+ years,1,1,1,1\n"
        "nMx - death rate,60-64 years,0.01,0.008,0.03,0.02\n"
        "nMx - death rate,65+  years,0.05,0.04,0.07,0.06\n",
        {"where": {"year": 2019}},
        0.05,
    ),
    "side by side": (
        "Tables\n\nAge,Males,,,Females,\nx,mx,qx,,mx,qx\n64,.01,.5,,.1,.5\n65,.03,.5,,.2,.5\n",
        {},
        0.03,
    ),
    "aligned, sex in the title": (
        "Nowhere, Life tables (period 1x1), Males\tLast modified: 16 Feb 2017\n\n"
        "  Year   Age      mx     qx    lx    Lx\n  2015    64  0.0100  0.500  100  99\n"
        "  2015    65+ 0.0300  1.000   50  40\n",
        {},
        0.03,
    ),
    "described and then named": (
        "Table 2. Life table for males,,\nAge (years),Probability of dying between ages x and x+1,"
        'Number surviving to age x\n,qx,lx\n64\u201365,0.01,"81,000"\n65\u201366,0.02,"80,000"\n'
        "66 and over,1.0,971\nSOURCE: an office.,,\n",
        {},
        Q,
    ),
    "abridged": (
        "age,nqx_male,nqx_female\n<1,.1,.1\n1-4,.1,.1\n"
        + "".join(f"{age}-{age + 4},{0.02 if age == 65 else 0.1},.1\n" for age in range(5, 85, 5))
        + "85+,1,1\nAll ages,1,1\n",
        {},
        Q / 5,
    ),
    "rates by sex": ("Year,Age,Female,Male,Total\n2015,65,0.01,0.03,0.02\n", {}, 0.03),
    "years as columns": (
        '"Death rates per 100,000, men"\nage,2018,2019\n64,1000,1100\n65,2000,3000\n',
        {"where": {"year": 2019}},
        0.03,
    ),
    "coded": ("sex,age,qx\n1,65,0.02\n2,65,0.01\n", {}, Q),
    "named by options": (
        "g,a,v\nM,65,2\nF,65,1\n",
        {"keys": ["a", "g"], "value": "v", "kind": "qx", "per": 100},
        Q,
    ),
}


@pytest.mark.parametrize(("text", "keys", "wanted"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_gives_the_rate_of_men_aged_65(tmp_path, text, keys, wanted):
    assert rate(saved(tmp_path, text), **keys) == pytest.approx(wanted)


def test_a_workbook_has_a_sheet_for_each_period(tmp_path):
    with pd.ExcelWriter(tmp_path / "life.xlsx") as book:
        for year, value in ((2018, 0.5), (2019, 0.02)):
            pd.DataFrame({"Age": [65], "Males qx": [value]}).to_excel(
                book, sheet_name=str(year), index=False
            )
    assert rate(tmp_path / "life.xlsx", sheet=2019) == pytest.approx(Q)
    with pytest.raises(ms.ModelError, match="'2018', '2019'. Choose one with sheet"):
        rate(tmp_path / "life.xlsx")


def test_age_alone_reads_the_total_or_the_only_sex(tmp_path):
    assert rate(saved(tmp_path, LAYOUTS["rates by sex"][0]), call="x(age)") == 0.02
    assert rate(saved(tmp_path, LAYOUTS["aligned, sex in the title"][0]), call="x(age)") == 0.03
    with pytest.raises(ms.ModelError, match="Unknown sex of table"):
        rate(tmp_path / "table.csv", call="x(age, 'female')")
    with pytest.raises(ms.ModelError, match="sex is missing"):
        rate(saved(tmp_path, LAYOUTS["coded"][0]), call="x(age)")


@pytest.mark.parametrize(
    ("last", "wanted"), [("1,", Q), (".,", Q), ("1,4", 0.25), ("0.5,4", math.log(2))]
)
def test_the_last_age_always_has_a_finite_rate(tmp_path, last, wanted):
    path = saved(tmp_path, f"age,qx,ex\n98,0.01,6\n99,0.02,5\n100,{last}\n")
    assert rate(path, 120, "x(age)") == pytest.approx(wanted)


def test_rates_are_per_time_unit_and_a_stored_model_keeps_them(tmp_path):
    table = {"life_table": saved(tmp_path, "age,mx male,mx total\n0,0.3,0.2\n")}
    model = leaving(rate="x(0)", tables={"x": table}, time_unit="month", until=12)
    stored = ms.Model.from_dict(ms.run(model, engine="ode").provenance["model"])
    assert final_share(ms.run(stored, engine="ode"), "a") == pytest.approx(math.exp(-0.2))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year,age,qx\n2016,0,.1\n2016,1,.2\n2017,0,.3\n2017,1,.4\n", "'2016', '2017'.*where"),
        (LAYOUTS["indicators in rows, years above"][0], "2015 Male.*2019 Male.*where"),
        ("age,male,female\n0,0.1,0.1\n", 'kind = "mx" or "qx"'),
        ("age,qx\n0,3.75\n1,0.3\n", "per = 1000"),
        ("age,qx\n0,.1\n1,.1\n2,.1\n4,.1\n5,.1\n", "from 2 to 4"),
        ("age,qx\n0-4,.1\n10-14,.1\n", "from 0 to 10"),
        ("age,qx\n0,.1\n1,\n2,.1\n", "Age 1 has no usable value"),
        ("age,qx\n0,.1\n04-Jan,.1\n", "not an age"),
        ("age,px,probability of surviving\n0,.9,.9\n", "No column is called"),
        ("sex,age,qx\nA,0,.1\nB,0,.1\n", "Cannot tell the sexes"),
    ],
)
def test_a_table_that_is_unclear_says_what_would_settle_it(tmp_path, text, words):
    with pytest.raises(ms.ModelError, match=words):
        rate(saved(tmp_path, text))
