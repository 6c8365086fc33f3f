"""Under a launcher, a large Parquet population stays on disk and gives the same people."""

import pickle

import numpy as np
import pandas as pd
import pytest

import multistate as ms
from multistate.files.formats import parquet, streamed
from multistate.model.model import definition_of
from multistate.model.register import StreamedRegister
from tests.helpers import leaving

ROWS = 30_000


@pytest.fixture
def table(monkeypatch):
    for module, name, value in (
        (streamed, "FEWEST_ROWS", 100),
        (streamed, "_SPREAD", 50),
        (streamed, "_MOST_COMPARED", 8_000),
        (parquet, "_BATCH", 700),
    ):
        monkeypatch.setattr(module, name, value)
    chance = np.random.default_rng(1)
    columns = {
        "id": 10 * chance.permutation(ROWS),
        "born": np.datetime64("1950-01-01") + chance.integers(0, 9_000, ROWS),
        "Sex": chance.choice(["M", "male", "Female"], ROWS),
        "risk (%)": chance.uniform(1, 30, ROWS),
        "state": chance.choice(["a", "b"], ROWS, p=[0.9, 0.1]),
        "area": np.where(np.arange(ROWS) == 12_345, "rare", "usual"),
    }
    return pd.DataFrame(columns)


def load(table, path, monkeypatch, ranks):
    table.to_parquet(path, row_group_size=7_000)
    with monkeypatch.context() as patched:
        patched.setenv("PMI_SIZE", str(ranks))
        people = {"file": path, "start_date": "2020-01-01"}
        return leaving(rate="risk * (1 + (sex == 'male')) * age / 60", size=None, people=people)


@pytest.mark.parametrize("options", [{}, {"size": 7_001}, {"size": 70_001, "by": "area"}])
def test_people_are_the_same_as_from_the_whole_file(table, tmp_path, monkeypatch, options):
    whole, shared = (load(table, tmp_path / f"{n}", monkeypatch, n) for n in (1, 2))
    (tmp_path / "2").unlink()
    first, second = (
        ms.run(x, seed=1, record="people", replicates=2, workers=2, **options)
        for x in (whole, shared)
    )
    assert first.people.equals(second.people)
    register = definition_of(shared).population.register
    assert isinstance(register, StreamedRegister)
    assert "cells" not in vars(register)


def test_what_needs_every_row_reads_them_all(table, tmp_path, monkeypatch):
    table = table.drop(columns="born").assign(born="1950-01-01")
    whole, shared = (load(table, tmp_path / f"{n}", monkeypatch, n) for n in (1, 2))
    runs = [
        ms.run(x, engine="cohort", step=1)
        for x in (whole, shared, pickle.loads(pickle.dumps(shared)))
    ]
    assert runs[0].occupancy.equals(runs[1].occupancy)
    assert runs[0].occupancy.equals(runs[2].occupancy)


@pytest.mark.parametrize(("name", "value"), [("id", 0), ("risk (%)", np.nan), ("state", "c")])
def test_one_faulty_row_is_found_with_its_line(table, tmp_path, monkeypatch, name, value):
    table.loc[29_876, name] = value
    with pytest.raises(ms.ModelError) as caught:
        load(table, tmp_path / "people", monkeypatch, 2)
    assert caught.value.line == 29_877


def test_a_file_that_changes_under_a_model_is_refused(table, tmp_path, monkeypatch):
    model = load(table, tmp_path / "people", monkeypatch, 2)
    table[1:].to_parquet(tmp_path / "people")
    with pytest.raises(ms.ModelError, match="has changed since"):
        ms.run(model, seed=1)
