"""Registers, the synthetic Sweden, and stored populations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from multistate.contact import Population, synthetic_register

TABLE_HEADERS = {
    "IndID": "IndId",
    "FamType": "Fam Type",
    "DwSquare": "Dw Square",
    "WPSquare": "WP Square",
    "SchoolSquare": "School Square",
    "WorkplaceID": "Workpl. ID",
    "WPbranchcode": "WPbranch code",
    "WPMun": "WP mun",
    "SchoolID": "School ID",
    "SchoolType": "School Type",
}


def test_the_synthetic_sweden_is_plausible():
    register = synthetic_register(300_000, seed=1).set_index("IndID")
    age = 2002 - register["BirthY"]
    assert [(age < 18).mean(), (age >= 65).mean()] == pytest.approx([0.215, 0.18], abs=0.03)
    assert 1.9 < register.groupby("FamID").size().mean() < 2.3
    children = register.dropna(subset="MotherID")
    mothers = register.loc[children["MotherID"]]
    assert (mothers["Sex"] == 2).all()
    assert (children["BirthY"].to_numpy() - mothers["BirthY"].to_numpy()).min() >= 14
    assert register["SchoolID"][age.between(6, 15)].notna().all()
    assert register["WPMun"].nunique() == 290
    staff = register["WorkplaceID"].value_counts()
    assert staff.median() < 6 < 500 < staff.max()
    workers = register.dropna(subset="WPSquare")
    gaps = np.subtract(
        *(np.divmod(workers[x].to_numpy(int), 10**7) for x in ("DwSquare", "WPSquare"))
    )
    assert 2_000 < np.median(np.hypot(*gaps)) < 20_000


@settings(max_examples=25)
@given(st.integers(1, 600), st.integers(0, 99), st.integers(1, 30))
def test_any_register_gives_everyone_a_home_whatever_its_order(size, seed, department):
    register = synthetic_register(size, seed=seed)
    options = {"department": department, "emergency_rooms": min(size, 3)}
    population = Population.from_register(register, **options)
    people, places = population.people.set_index("id"), population.places
    assert (
        places["site"][people["home"]].to_numpy()
        == register.set_index("IndID")["FamID"][people.index]
    ).all()
    assert places.query("type != 'home'")["members"].max() <= department + 1
    units = places.query("type == 'emergency'")[["east", "north"]].to_numpy()
    points = places[["east", "north"]].to_numpy()
    nearest = np.hypot(*(points[:, None] - units).T).min(axis=0)
    assert np.hypot(*(points - points[places["emergency"]]).T) == pytest.approx(nearest)
    assert (
        Population.from_register(register.sample(frac=1, random_state=1), **options).digest
        == population.digest
    )


def test_files_in_either_spelling_and_the_stored_form_give_one_population(tmp_path):
    register = synthetic_register(2_000, seed=2)
    wanted = Population.from_register(register)
    register.to_parquet(tmp_path / "a.parquet")
    register.to_csv(tmp_path / "a.csv", index=False)
    register.rename(columns=TABLE_HEADERS).to_csv(tmp_path / "b.tsv", sep="\t", index=False)
    for name in ("a.csv", "b.tsv", "a.parquet"):
        assert Population.from_register(tmp_path / name).people.equals(wanted.people)
    wanted.save(tmp_path / "people.nc")
    stored = Population.load(tmp_path / "people.nc")
    assert stored.people.equals(wanted.people)
    assert stored.places.equals(wanted.places)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("IndID", 1, "IndID 1 is there twice"),
        ("FatherID", 999, "FatherID 999 is nobody"),
        ("MotherID", 31, "person's own"),
        ("Sex", 0, "use 1 for male"),
        ("BirthY", 1002, "too long before"),
        ("BirthY", None, "BirthY is empty"),
        ("DwSquare", 1594300657120, "14 digits"),
        ("FamID", 1, "another DwSquare"),
        ("SchoolID", 777, "no SchoolSquare"),
        ("SchoolType", "X", "Use one of"),
        ("WPMun", 1.5, "whole number"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, column, value, words):
    register = synthetic_register(40, seed=1).astype(object)
    register.loc[30, ["SchoolID", "SchoolSquare"]] = None
    register.loc[30, column] = value
    register.to_csv(tmp_path / "register.csv", index=False)
    with pytest.raises(ms.ModelError, match=words) as caught:
        Population.from_register(tmp_path / "register.csv")
    assert caught.value.line == 32


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("SchoolType", "a school, not daycare"),
        ("SchoolID", "nobody goes to school"),
        ("WorkplaceID", "nobody goes to work"),
        ("WPbranchcode", "no occupations"),
        ("WPMun", "no regions"),
    ],
)
def test_the_notes_say_what_a_missing_column_costs(column, words):
    register = synthetic_register(300, seed=1)
    assert len(Population.from_register(register).notes) == 1
    population = Population.from_register(register.rename(columns={column: "other"}))
    outbreak = ms.contact.run(ms.example("influenza"), population, days=1, seed=1)
    assert any(words in note for note in outbreak.result.notes)


@pytest.mark.parametrize("column", ["SchoolType", "SchoolID", "WorkplaceID"])
def test_rows_that_name_half_a_place_are_counted_in_the_notes(column):
    register = synthetic_register(300, seed=1)
    register.loc[register[column].dropna().index[:3], column] = None
    assert f"no {column} in 3 of its rows" in Population.from_register(register).notes[1]


def test_a_partial_register_may_lack_parents():
    register = pd.DataFrame(synthetic_register(200, seed=1)).query("BirthY > 1985")
    assert len(Population.from_register(register, partial=True)) == len(register) > 20
