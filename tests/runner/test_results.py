import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest

import multistate as ms
from tests.helpers import ENGINES, STORED, build, leaving

YEARS = {"years": {"states": {"a": 1}}}


def assert_same(first, second):
    for part in ("occupancy", "flows", "measures", "outcomes", "totals"):
        assert getattr(first, part).equals(getattr(second, part))
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert (first.notes, first.provenance) == (second.notes, second.provenance)


@pytest.mark.parametrize("engine", ENGINES)
def test_arrays_have_their_axes_and_flows_account_for_occupancy(engine):
    result = ms.run(ms.example("illness_death"), engine=engine, size=500, replicates=3, seed=1)
    assert result.occupancy.dims == ("strategy", "replicate", "time", "state")
    assert result.occupancy.shape == (1, 1 if engine in ("ode", "cohort") else 3, 57, 3)
    assert result.flows.dims[-1] == "transition"
    assert result.occupancy.sum("state").values == pytest.approx(500)
    moved = result.flows.cumsum("time")
    ill = moved.sel(transition="onset").values - moved.sel(transition="death_ill").values
    assert result.occupancy.sel(state="ill").values == pytest.approx(ill)
    assert result.summary().empty


def test_until_is_rounded_up_and_times_look_back():
    result = ms.run(
        leaving(rate=1, size=1), engine="cohort", step=0.3, until=1, times=[0.5, 0.6, 0.9]
    )
    assert result.occupancy.values[0, 0, :, 0] == pytest.approx(np.exp([-0.3, -0.6, -0.9]))
    assert any("rounded up from 1 to the step at 1.2" in note for note in result.notes)


def test_values_apply_in_order_and_a_hidden_one_warns():
    model = build(
        "a",
        size=1,
        parameters={"p": 1, "q": 2},
        outcomes={"x": {"initial": "p"}},
        strategies={
            "scaled": {"parameters": {"p": "p * q", "q": 100}},
            "set": {"parameters": {"p": 7}},
        },
    )
    with pytest.warns(UserWarning, match="'set' sets p"):
        result = ms.run(model, parameters={"p": 3}, seed=1)
    assert result.totals.values.ravel().tolist() == [6, 7]


@pytest.mark.parametrize(
    ("rate", "noted"), [("1e-5 * count('b')", True), ("count('b') / size", False)]
)
def test_a_changed_size_is_noted_where_rates_do_not_scale(rate, noted):
    notes = ms.run(leaving(rate=rate), engine="ode", size=50).notes
    assert any("does not scale" in note for note in notes) == noted


def test_the_interval_covers_the_truth_95_times_in_100():
    model, truth = leaving(rate=1, size=300, outcomes=YEARS), 1 - np.exp(-1)
    rows = pd.concat(ms.run(model, seed=seed, workers=1).summary() for seed in range(300))
    assert ((rows.low < truth) & (truth < rows.high)).mean() == pytest.approx(0.95, abs=0.04)


def test_people_who_interact_need_replicates_for_an_error():
    model = leaving(rate="1 + count('b') / size", size=200, outcomes=YEARS)
    alone = ms.run(model, engine="micro", seed=1)
    assert alone.summary()["se"].isna().all()
    assert any("two or more replicates" in note for note in alone.notes)
    several = ms.run(model, engine="micro", seed=1, replicates=8)
    assert several.summary()["se"].item() == pytest.approx(
        several.outcomes.values.std(ddof=1) / 8**0.5
    )


@pytest.mark.parametrize("name", ["illness_death", "stroke_diabetes"])
def test_a_saved_result_opens_whole(tmp_path, name):
    result = ms.run(ms.example(name), size=300, seed=2**70, record=("flows", "people", "events"))
    result.save(tmp_path / "run.nc")
    loaded = ms.load_result(tmp_path / "run.nc")
    assert_same(result, loaded)
    pd.testing.assert_frame_equal(result.people, loaded.people)
    pd.testing.assert_frame_equal(result.events, loaded.events)
    again = ms.run(ms.Model.from_dict(loaded.provenance["model"]), **loaded.provenance["settings"])
    assert_same(result, again)


def test_a_result_with_no_events_can_be_saved(tmp_path):
    ms.run(build("a", size=2), seed=1, record="events").save(tmp_path / "run.nc")
    assert ms.load_result(tmp_path / "run.nc").events.empty


def test_a_result_stored_in_format_1_still_opens():
    result = ms.load_result(STORED / "result_format_1.nc")
    expected = json.loads((STORED / "result_format_1.json").read_text())
    assert result.summary().values == pytest.approx(np.array(expected["summary"]), rel=1e-10)
    assert result.occupancy.values[:, :, -1].tolist() == expected["occupancy"]
    assert [len(result.people), len(result.events)] == expected["rows"]
    assert ms.Model.from_dict(result.provenance["model"]).name == "Sick-Sicker"


def test_a_newer_or_foreign_file_is_refused(tmp_path):
    ms.run(leaving(rate=1, size=5), seed=1).save(path := tmp_path / "run.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["multistate_result_format"] = 99
    with pytest.raises(ms.ModelError, match="format 99"):
        ms.load_result(path)
    path.write_text("not netCDF")
    with pytest.raises(ms.ModelError, match="not a result"):
        ms.load_result(path)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    result = ms.run(leaving(rate=1, size=5), seed=1, record=("flows", "people"))
    result.save(tmp_path / "run.nc")
    monkeypatch.setattr("multistate.results.storage.encoded", lambda table: open(tmp_path))  # noqa: SIM115
    with pytest.raises(ms.ModelError, match="Cannot write"):
        result.save(tmp_path / "run.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
    assert_same(result, ms.load_result(tmp_path / "run.nc"))


def test_results_and_models_cannot_be_changed_and_can_be_pickled():
    model = pickle.loads(pickle.dumps(ms.example("sick_sicker")))
    model.to_dict()["states"].clear()
    assert model.to_dict()["states"] == ["H", "S1", "S2", "D"]
    with pytest.raises(ValueError, match="read-only"):
        ms.run(model, size=5, seed=1).occupancy.values[:] = 0


def test_a_function_is_hashed_with_the_numbers_it_closes_over():
    def hashes(k):
        model = leaving(rate="f(1)", size=1, functions={"f": lambda x: k * x})
        return ms.run(model, seed=1).provenance["hashes"]

    assert hashes(1) == hashes(1) != hashes(2)


def test_what_was_not_recorded_says_how_to_get_it():
    with pytest.raises(ms.ModelError, match="Add 'people' to record"):
        len(ms.run(leaving(rate=1, size=5), seed=1).people)


def test_the_plot_shows_names_as_they_are(tmp_path):
    model = build(
        "$\\oops$ _b", size=20, go=("$\\oops$", "_b", {"rate": 1}), measures={"m": {"count": "_b"}}
    )
    figure = ms.run(model, seed=1, replicates=3).plot()
    figure.savefig(tmp_path / "plot.png")
    assert [len(panel.lines) for panel in figure.axes] == [2, 1]
    assert figure.axes[0].get_legend().get_texts()[1].get_text() == "_b"


def test_results_show_in_a_notebook_with_names_as_text():
    name = "<script>x</script>"
    model = build(
        f"{name} b", name=name, size=50, parameters={"r": 1}, **{name: (name, "b", {"rate": "r"})}
    )
    fit = ms.calibrate(model, parameters="r", targets=[{"state": name, "value": 0.5}], engine="ode")
    survey = ms.survey.sample(ms.Simulation(model, seed=1), 5, seed=1)
    for shown in (ms.run(model, seed=1), fit, survey):
        assert "<table" in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()
        assert name not in shown._repr_html_()
    assert "<table" in ms.compare(model, engines="des", seed=1, replicates=20)._repr_html_()


@pytest.mark.skipif(pd.__version__ < "3", reason="It holds tables that pandas 3 pickled.")
def test_what_the_release_pickled_still_loads():
    kept = pickle.loads((STORED / "pickles_8ad6a7b.pkl").read_bytes())
    cost = ms.run(kept["model"], engine="ode").outcomes.item()
    assert cost == pytest.approx(10 * (5 + np.expm1(-0.25) / 0.05))
    for analysis in (kept["cea"], ms.cea(kept["result"])):
        icer, low = analysis.table.loc["treatment", ["icer", "icer_low"]]
        assert (icer, low) == pytest.approx((106871.04188, 97063.05490))
    assert kept["calibration"].parameters["r"] == pytest.approx(-np.log(0.8) / 5, rel=1e-4)
    assert kept["breakdown"].budget["cost"].sum() == pytest.approx(100 * cost)
