"""Exported workbooks, as they are stored and as LibreOffice works them out."""

import shutil

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from multistate.report.workbook.formulas import Names
from tests.helpers import ROOT, build, leaving
from validation import spreadsheet
from validation.generated.models import generate

EXAMPLES = ["hip", "hiv", "partsa", "migraine_tree", "chemo_tree_markov"]
BUNDLED = ["sick_sicker", "decision_tree"]
SEEDS = [10_000, 10_001, 10_004, 10_007, 10_012, 10_017]
TAKEN = {"c": 2, "r": 0.1, "c1": 3, "R1C1": 4, "log10": 5, "p": 6, "P": 7, "b0": 8, "rate": 9}
pytestmark = pytest.mark.xdist_group("workbooks")


def awkward():
    """Names that a spreadsheet would misread, and the operators that it binds differently."""
    amount = "-c ** 2 + c1 ** -c + 2 ** c1 ** c - (R1C1 - log10) + ((p < P) == 1) + b0 % 3 + rate"
    strategies = {"=1+1": {}, "it's [new]/" * 4: {"parameters": {"r": "r / 2", "c": "c + 1"}}}
    return build(
        "=A1 B2",
        cycle=1,
        until=6,
        size=50,
        parameters={name: {"value": x, "label": "=2+2"} for name, x in TAKEN.items()},
        strategies=strategies | {"IT'S [NEW]/" * 4: {"parameters": {"c": 1}}},
        people={"counts": {"B2": 5}, "attributes": {"x": "choice([1, c], [r, 1])", "n": 0}},
        events={"up": {"every": 2, "most": 2, "set": {"n": "n + 1"}}},
        go=("=A1", "B2", {"rate": "r * (x + n) * count('B2') / size + 1e-9 * (time % 0.3 < 0.1)"}),
        outcomes={"cost": {"states": {"B2": amount}}, "qaly": {"states": {"=A1": 1}}},
    )


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workbooks")
    models = {name: ms.load(ROOT / "examples" / f"{name}.toml") for name in EXAMPLES}
    models |= {name: ms.example(name) for name in BUNDLED} | {"awkward": awkward()}
    models |= {str(seed): ms.Model.from_dict(generate(seed).written) for seed in SEEDS}
    for name, model in models.items():
        ms.export(model, folder / f"{name}.xlsx")
    return {folder / f"{name}.xlsx": model for name, model in models.items()}


@pytest.mark.filterwarnings("ignore:Strategy .* sets")
def test_libreoffice_gives_what_cohort_does_with_these_values_and_with_others(exported, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed, so no workbook was worked out again.")
    chance, runs = np.random.default_rng(1), {}
    for path, model in exported.items():
        changed = {name: x * chance.uniform(0.85, 1) for name, x in model.parameters.items()}
        for title, values in (("same", {}), ("changed", changed)):
            spreadsheet.with_values(path, copy := tmp_path / f"{title} {path.name}", values)
            runs[copy] = ms.run(model, engine="cohort", parameters=values)
    hip = next(iter(exported))
    screening = hip.with_name("10017.xlsx")
    faults = [(hip, {"p_again": 0.99}), (hip, {"start_age": None}), (screening, {"gap": 0.1})]
    invalid = [tmp_path / f"invalid {index}.xlsx" for index in range(len(faults))]
    for (source, values), path in zip(faults, invalid, strict=True):
        spreadsheet.with_values(source, path, values)
    done = spreadsheet.recalculate([*runs, *invalid], tmp_path / "out")
    valid, refused = done[: len(runs)], done[len(runs) :]
    gaps = {x.name: spreadsheet.gap(x, run) for x, run in zip(valid, runs.values(), strict=True)}
    assert {name: gap for name, gap in gaps.items() if gap > 1e-8} == {}
    assert [next(iter(spreadsheet.results_in(x).values()))["cost"] for x in refused] == ["#N/A"] * 3
    for path in exported:
        worked, stored = map(spreadsheet.results_in, (tmp_path / "out" / f"same {path.name}", path))
        for strategy, row in stored.items():
            for key, value in row.items():
                is_number = isinstance(value, int | float)
                right = pytest.approx(value, rel=1e-6, abs=1e-6) if is_number else value or None
                assert (
                    worked[strategy][key] if is_number else worked[strategy][key] or None
                ) == right


def test_values_are_stored_and_text_stays_text(exported):
    paths = {path.stem: path for path in exported}
    results = spreadsheet.results_in(paths["hip"])
    assert results["np1"]["ICER against the first"] == pytest.approx(2_198.486665)
    book = openpyxl.load_workbook(paths["awkward"])
    assert {"p", "b0", "rate", "_c", "_r", "_c1", "_R1C1", "_log10", "P_"} <= set(
        book.defined_names
    )
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {x.data_type for x in cells if x.value in ("=1+1", "=2+2", "=A1")} == {"s"}
    assert max(len(x.value) for x in cells if x.data_type == "f" and x.row > 8) < 200


@settings(derandomize=True, deadline=None)
@given(st.lists(st.from_regex(r"_?[rRcCa]{1,3}[01]{0,2}_?", fullmatch=True), unique=True))
def test_defined_names_differ_in_any_case(wanted):
    assert len({name.lower() for name in Names(wanted).of.values()}) == len(wanted)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rate": "x", "people": {"attributes": {"x": "uniform(0, 1)"}}}, "attributes.x"),
        ({"rate": 1, "arrivals": {"born": {"to": "a", "rate": 1}}}, "arrivals"),
        ({"rate": "f(time)", "functions": {"f": lambda x: x}}, "functions.f"),
        ({"rate": 1, "until": 900}, "over 1,000,000 formulas"),
    ],
)
def test_what_a_workbook_cannot_hold_is_refused_by_name(tmp_path, keys, cause):
    with pytest.raises(ms.ModelError, match=cause):
        ms.export(leaving(**keys), tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())


def test_the_command_replaces_no_file_unasked(command, tmp_path):
    (path := tmp_path / "out.xlsx").write_text("mine")
    assert (command("export sick_sicker out.xlsx")[0], path.read_text()) == (2, "mine")
    assert command("export sick_sicker out.xlsx --overwrite --set c_H=0 --counting heemod")[0] == 0
    run = ms.run(
        ms.example("sick_sicker"), engine="cohort", parameters={"c_H": 0}, counting="heemod"
    )
    assert spreadsheet.gap(path, run) < 1e-10
