"""The appraisals in `examples/`, against the figures of their sources."""

import numpy as np
import pytest

import multistate as ms
from tests.helpers import ROOT

# By strategy and outcome, with the relative gap allowed. Two have smooth rates for a life table.
FIGURES = {
    "hiv": ([[44_663.45, 7.991207], [50_601.65, 8.937389]], 2e-7),
    "hip": ([[512.434658, 14.6531896], [610.311818, 14.6977099]], 1e-8),
    "chemo_tree_markov": ([[1_615.7915, 11.873793], [3_449.9116, 11.974130]], 1e-7),
    "dosing_sequence": ([[16.25170, 4.04404, 87_285.40]], 2e-6),
    "partsa": ([[22_375.436, 4.7332223]], 5e-4),
    "darth_des": ([[107_046, 19.883], [264_632, 21.972]], 2e-3),
    "waning": ([[3.24962779], [4.32220082]], 2e-4),
}


def example(name):
    return ms.load(ROOT / "examples" / f"{name}.toml")


@pytest.mark.parametrize("name", FIGURES)
def test_an_appraisal_gives_the_figures_of_its_source(name):
    options = {"engine": "ode", "strategies": ["usual", "AB"]} if name == "darth_des" else {}
    figures, within = FIGURES[name]
    found = ms.run(example(name), **options).outcomes.values[:, 0]
    assert found == pytest.approx(np.array(figures), rel=within)


def test_the_tree_gives_its_icer():
    table = ms.cea(ms.run(example("migraine_tree"))).table
    assert table.loc["sumatriptan", "icer"] == pytest.approx(29_363.02, abs=0.01)


def test_no_one_gets_a_dose_too_many():
    people = ms.run(
        example("dosing_sequence"), engine="des", size=20_000, seed=1, record="people"
    ).people
    assert people[["doses_first", "doses_second"]].max().tolist() == [35, 6]


@pytest.mark.parametrize("name", ["partitioned_survival", "screening", "decision_tree"])
def test_a_bundled_appraisal_goes_from_the_command_to_a_report(name, tmp_path):
    from typer.testing import CliRunner

    from multistate.cli import app

    line = ["cea", name, "--psa", "30", "--seed", "1", "--out", str(tmp_path), "--engine", "cohort"]
    done = CliRunner().invoke(app, [*line, "--step", "0.25"])
    assert done.exit_code == 0, done.output
    assert ms.example(name).strategies[-1] in (tmp_path / "report.html").read_text("utf-8")
