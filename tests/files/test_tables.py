"""Ordinary tables and populations: units, bands, spellings, and counts across the columns."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multistate as ms
from multistate.files.bands import lower_edges
from tests.files.test_reading import people_of, saved
from tests.helpers import final_share, leaving


def risk(path, prob="x(age)", value="prob", sections=None, **keys):
    """The chance of leaving in one cycle at age 66, and the model."""
    table = {"file": path, "keys": ["age"], "value": value, **keys}
    people = {"attributes": {"age": 66, "sex": "'male'"}}
    model = leaving(prob=prob, cycle=1, tables={"x": table}, people=people, **(sections or {}))
    return final_share(ms.run(model, engine="cohort"), "b"), model


@pytest.mark.parametrize(
    "text",
    [
        "age,prob (%)\n0,0.2\n65,0.5\n",
        "age;prob [percent]\n0;0,2\n65;0,5\n",
        "age,prob\n0,0.2%\n65,0.5 %\n",
        "age,prob (%)\n0,0.2%\n65,0.5%\n",
        'age,"prob (per 1,000)"\n0,2\n65,5\n',
        "age,prob /100000\n0,200\n65,500\n",
        "Risk per 10 000 people\n\nage,prob\n0,20\n65,50\n",
        "age,prob\n0,0.2\n65,0.5\n\nNote: values are in %\n",
        "age,prob,uptake\n0,0.002,60\n65,0.005,70\n\nNote: uptake is in %\n",
        "age,prob,95% limit\n0,0.002,0.1\n65,0.005,0.1\n\nNote: with 95% limits\n",
    ],
)
def test_a_unit_in_a_header_a_cell_or_a_note_is_applied_once(tmp_path, text):
    assert risk(saved(tmp_path, text))[0] == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("prob", "sections", "right"),
    [
        ("x(age) / 100", {}, 0.005),
        ("0.01 * x(age) * 2", {}, 0.01),
        ("x(age) / 1200", {}, 0.005 / 12),
        ("1 - (100 - x(age)) / 100", {}, 0.005),
        ("y / hundred", {"formulas": {"y": "x(age)"}, "parameters": {"hundred": 100}}, 0.005),
        ("y * 2", {"formulas": {"y": "x(age) if age > 1 else 0"}}, 0.01),
        ("1 - (1 - x(age)) ** 2", {}, 1 - 0.995**2),
        ("to_prob(to_rate(x(age), 1), 2)", {}, 1 - 0.995**2),
    ],
)
def test_a_model_that_divides_for_itself_is_not_divided_again(tmp_path, prob, sections, right):
    path = saved(tmp_path, "age,prob (%)\n0,0.2\n65,0.5\n")
    found, model = risk(path, prob, sections=sections)
    assert (found, ms.check(model)) == (pytest.approx(right), [])


def test_a_level_in_percent_stays_as_it_is_written_with_a_warning(tmp_path):
    path = saved(tmp_path, "age,HbA1c (%)\n0,6\n65,8\n")
    found, model = risk(path, "0.1 * (x(age) - 7)", "hba1c")
    assert (found, "per = 1" in ms.check(model)[0]) == (pytest.approx(0.1), True)
    assert ms.check(risk(path, "0.1 * (x(age) - 7)", "hba1c", per=1)[1]) == []
    assert risk(path, "x(age)", "hba1c", per=1000)[0] == pytest.approx(0.008)


def test_a_persons_risk_in_percent_is_divided_and_a_measurement_is_not(tmp_path):
    path = saved(tmp_path, "id,risk (%),fat (%),fee\n1,5,30,£1.50\n2,7,20,£2\n")
    people = people_of(path, "risk * fat * fee")
    assert people[["risk", "fat", "fee"]].values.tolist() == [[0.05, 30, 1.5], [0.07, 20, 2]]
    assert people_of(path, "risk / 100")["risk"].tolist() == [5, 7]
    doses = saved(tmp_path, "id,dose\n1,5%\n2,10%\n")
    assert people_of(doses, "dose == '5%'")["dose"].tolist() == ["5%", "10%"]
    with pytest.raises(ms.ModelError, match="both £ and €"):
        ms.read_table(saved(tmp_path, "id,fee\n1,£1\n2,€2\n"))


@pytest.mark.parametrize(
    "text",
    [
        "age,other,,age,prob\n0,0.9,,60,0.001\n1,0.9,,65,0.005\n2,0.9,,,\n",
        "age,other,age.1,prob\n0,0.9,60,0.001\n1,0.9,65,0.005\n",
        "Adults,,Children,\nage,prob,Age (2),other\n60,0.001,0,0.9\n65,0.005,1,0.9\n,,2,0.9\n",
    ],
)
def test_values_are_read_against_the_keys_of_their_own_block(tmp_path, text):
    assert risk(saved(tmp_path, text))[0] == pytest.approx(0.005)


@pytest.mark.parametrize(
    "bands",
    [
        ["60-64 years", "65-69 years", "70+ years"],
        ["60 to 65", "65 to 70", "70 and over"],
        ["≤65", ">65"],
        ["<28 days", "1-5 months", "6-11 months", "12-23 months", "2-65 years", "66 plus"],
        ["All ages", "Age-standardized", "50-69 years", "50-64 years", "65-69 years", "70+ years"],
        ["64", "65", "66", "67+"],
    ],
)
def test_a_number_is_looked_up_among_bands(tmp_path, bands):
    own = next(x for x in bands if x in ("65-69 years", "65 to 70", ">65", "66 plus", "66"))
    rows = [
        f"{x},{sex},{0.005 if (x, sex) == (own, 'Male') else 0.9}\n"
        for x in bands
        for sex in ("Male", "Female")
    ]
    path = saved(tmp_path, "age_name,sex_name,val\n" + "".join(rows))
    assert risk(path, "x(age, sex)", "val", keys=["age_name", "sex_name"])[0] == pytest.approx(
        0.005
    )


def test_bands_are_still_labels_to_a_model_that_reads_them_so(tmp_path):
    path = saved(tmp_path, "age,prob\n40-64,0.1\n70+,0.2\n")
    assert risk(path, "x('70+')")[0] == pytest.approx(0.2)
    with pytest.raises(ms.ModelError, match="'40-64' and '70\\+' overlap, or leave a gap"):
        risk(path)


@given(st.sets(st.integers(1, 99), min_size=1), st.sampled_from([0, 1]), st.randoms())
def test_bands_in_any_order_give_their_edges(inner, shortfall, chance):
    edges = [0, *sorted(2 * x for x in inner)]
    labels = [f"{a}-{b - shortfall}" for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    labels.append(f"{edges[-1]}+")
    assert lower_edges(chance.sample(labels, len(labels))) == dict(zip(labels, edges, strict=True))


@pytest.mark.parametrize(
    ("labels", "test", "count"),
    [
        ("male M M female F", "sex == 'male'", 3),
        ("male M M female F", "sex == 'M'", 3),
        ("male M unknown F F", "sex == 'female'", 2),
        ("Men m MALE Women w", "sex == 'male'", 3),
        ("male M M female F", "(sex == 'M') - 2 * (sex == 'male')", 0),
        ("yes Y no N true", "sex == 'yes'", 3),
        ("ex-smoker exsmoker ex_smoker A+ A-", "sex in ['ex-smoker', 'A+']", 4),
        ("Hombres M H Mujeres Hombres", "sex == 'Hombres'", 2),
    ],
)
def test_a_label_spelt_two_ways_is_one_label(tmp_path, labels, test, count):
    path = saved(tmp_path, "id,sex\n" + "".join(f"{n},{x}\n" for n, x in enumerate(labels.split())))
    model = leaving(rate=0, size=None, people={"file": path}, outcomes={"n": {"initial": test}})
    assert ms.run(model, engine="cohort", step=1).totals.item() == pytest.approx(count)


def test_where_finds_every_spelling_and_a_doubtful_one_gets_a_warning(tmp_path):
    path = saved(tmp_path, "id,sex,habit\n1,male,smoker\n2,M,S\n3,F,never\n")
    assert ms.read_table(path, where={"sex": "male"})["id"].tolist() == [1, 2]
    (warning,) = ms.check(leaving(rate="habit == 'smoker'", people={"file": path}))
    assert "both 'S' and 'smoker'" in warning


def counts_of(path, **keys):
    people = people_of(path, "0.001 * age * (sex == 'male')", **keys)
    return people.groupby(["sex", "age"], observed=True).size().to_dict()


COUNTS = {("female", 64): 11, ("female", 65): 10, ("male", 64): 12, ("male", 65): 9}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "Year;Men 64;Men 65;Women 64;Women 65\n2016;1;1;1;1\n2017;12;9;11;10\n",
            {"where": {"year": 2017}},
        ),
        ("sex,Total,64,65\nTotal,42,23,19\nMales,21,12,9\nFemales,21,11,10\n", {}),
        ("sex,age_64,age_65+\nM,12,9\nF,11,10\n", {}),
        (",Mannen,,Vrouwen,\nRegio,64 jaar,65 jaar,64 jaar,65 jaar\nX,12,9,11,10\n", {}),
        (
            "Area,{0} Males 64,{0} Males 65,{0} Females 64,{0} Females 65\nX,12,9,11,10\n".format(
                "Population 31 Dec"
            ),
            {},
        ),
        ("Age,Both sexes,Men,Women\nTotal,42,21,21\n64 years,23,12,11\n65+,19,9,10\n", {}),
        (
            "sex,age,n\nTotal,64,23\nmale,64,12\nmale,65,9\nfemale,64,11\nfemale,65,10\n",
            {"count": "n"},
        ),
    ],
)
def test_counts_are_the_same_people_however_they_are_arranged(tmp_path, text, keys):
    assert counts_of(saved(tmp_path, text), **keys) == COUNTS


def test_a_band_of_people_is_spread_over_its_years_and_years_are_not_added_up(tmp_path):
    path = saved(tmp_path, "sex,60-61,62-64,65+\nmale,4,3,5\n")
    ages = {60: 2, 61: 2, 62: 1, 63: 1, 64: 1, 65: 5}
    assert counts_of(path) == {("male", age): count for age, count in ages.items()}
    with pytest.raises(ms.ModelError, match="several values of 'Year'"):
        counts_of(saved(tmp_path, "Year,Men 64,Men 65\n2016,1,1\n2017,2,2\n"))


@pytest.mark.parametrize("names", ["age,male,female", "sex,visit1,visit2", "sex,age 1,age 2,id"])
def test_a_row_for_each_person_is_not_taken_for_counts(tmp_path, names):
    table = pd.DataFrame([[40, 1, 0, 7], [50, 0, 1, 8], [60, 1, 0, 9]]).iloc[
        :, : names.count(",") + 1
    ]
    assert len(people_of(saved(tmp_path, table.to_csv(header=names.split(","), index=False)))) == 3


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    saved(tmp_path, "id,x\n1,0.1\n")
    saved(tmp_path, "states = ['a']\npopulation.file = '~/table.csv'\nrun.until = 1", "m.toml")
    assert len(ms.read_table("~/table.csv")) == 1
    ms.run(ms.load("~/m.toml"), engine="cohort", out="~/job").save("~/again.nc")
    assert ms.load_result("~/again.nc").seed == ms.load_result(tmp_path / "job/result.nc").seed
