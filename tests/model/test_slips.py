"""Warnings for what runs but almost surely means something else, and none for sound models."""

import json
import math
import re
import subprocess
import sys
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import multistate as ms
from multistate.model.model import bundled_names, definition_of
from multistate.model.slips import steps
from multistate.runner.settings import Options, resolve_setup
from tests.helpers import ROOT, build, leaving

YEARLY = {"until": 30, "step": 1}


def only(model, *words):
    (warning,) = ms.check(model)
    assert [word for word in words if word not in warning] == []
    return warning


def figure(text, pattern):
    return float(re.search(pattern.replace("#", r"([\d,]+(?:\.\d+)?)"), text)[1].replace(",", ""))


def notes(model, draws=None, **options):
    return resolve_setup(definition_of(model), Options(workers=1, **options), draws).notes


def of_steps(model, **options):
    return [note for note in notes(model, **options) if re.match("transitions.*step", note)]


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_models_get_no_warning(name):
    model = ms.example(name)
    assert ms.check(model) == []
    assert of_steps(model, engine="cohort" if "partition" in name else "micro", size=100) == []


def test_examples_and_the_manuals_models_get_no_warning(monkeypatch):
    monkeypatch.chdir(ROOT)
    models = [ms.load(path) for path in (ROOT / "examples").glob("*.toml")]
    for page in ("model.md", "tutorial.md"):
        files = {}
        text = (ROOT / "docs" / page).read_text()
        for name, code in re.findall(r"```toml\n# ([\w.]+)(?:, continued)?\n(.*?)```", text, re.S):
            files[name] = files.get(name, "") + code
        models += [ms.Model.from_dict(tomllib.loads(code)) for code in files.values()]
    assert len(models) > 1 and [warning for x in models for warning in ms.check(x)] == []


def test_a_written_diagonal():
    model = build(
        "ill dead",
        cycle=1,
        until=30,
        die=("ill", "dead", {"prob": "min(0.05 + 0.1 * duration, 0.9)"}),
        stay=("ill", "ill", {"prob": "1 - min(0.05 + 0.1 * duration, 0.9)"}),
        rest=("dead", "dead", {"prob": 1}),
    )
    ill, dead = ms.check(model)
    assert "staying" in ill and "staying" in dead and "absorbing" in dead
    assert figure(ill, "about # years") == pytest.approx((1 - 0.95**30) / 0.05, rel=0.01)
    assert {ill, dead} <= {*notes(model)}


def test_a_recurring_event_with_a_prob_is_no_diagonal():
    moves = {"die": ("a", "b", {"prob": 0.1}), "flare": ("a", "a", {"prob": 0.2})}
    assert ms.check(build(cycle=1, **moves)) == []


def test_a_state_in_its_own_from_list():
    only(build(die=(["a", "b"], "b", {"rate": 0.1}), until=20), "about 2 more times", "Remove 'b'")


def scanned(scan, worsen, **sections):
    return build(until=30, scan=("a", "a", scan), worsen=("a", "b", worsen), **sections)


def test_a_scan_that_restarts_the_clock_of_a_disease():
    wait = {"after": "weibull(shape=3, scale=5)"}
    warning = only(scanned({"after": "fixed(1)"}, wait), "duration", 'clock = "in_state"')
    assert figure(warning, "spend # years") == pytest.approx(26.7, rel=0.01)
    assert figure(warning, "and # years without") == pytest.approx(5 * math.gamma(4 / 3), rel=0.01)
    mended = scanned({"after": "fixed(1)"}, wait | {"clock": "c"}, clocks={"c": ["a"]})
    assert ms.check(mended) == []


@pytest.mark.parametrize(
    ("scan", "worsen"),
    [
        ({"rate": 2}, {"after": "fixed(3)"}),
        ({"rate": 2}, {"rate": "0.05 * duration"}),
        ({"after": "fixed(0.5)"}, {"after": "weibull(shape=0.5, scale=10)"}),
        ({"after": "fixed(1)"}, {"after": "fixed(2)"}),
    ],
)
def test_other_restarts(scan, worsen):
    only(scanned(scan, worsen), "'scan' restarts duration")


def test_one_schedule_that_restarts_another_and_the_way_to_write_both():
    def both(wait, **sections):
        dose = ("a", "a", {"after": "fixed(3)"})
        return build("a", until=25, dose=dose, scan=("a", "a", wait), **sections)

    only(both({"after": "fixed(10)"}), "about 0 times", "fixed(n * (1 + floor(in_state / n)))")
    wait = {"after": "fixed(10 * (1 + floor(in_state / 10)))", "clock": "in_state"}
    assert ms.check(both(wait, clocks={"in_state": ["a"]})) == []


def test_a_restart_that_freezes_an_amount():
    outcomes = {"cost": {"states": {"a": "900 if duration < 2 else 100"}}}
    only(scanned({"after": "fixed(1)"}, {"rate": 0.1}, outcomes=outcomes), "duration", "at 900")


@pytest.mark.parametrize(
    ("scan", "worsen"),
    [
        ({"after": "fixed(1)"}, {"rate": 0.1}),
        ({"after": "fixed(1)"}, {"after": "exponential(rate=0.1)"}),
        ({"after": "fixed(1)"}, {"after": "weibull(shape=1, scale=5)"}),
        ({"after": "fixed(1)"}, {"after": "weibull(shape=3, scale=5)", "clock": "duration"}),
        ({"rate": 0.3}, {"rate": "1 if duration < 0.1 else 0.02"}),
    ],
)
def test_restarts_that_are_harmless_or_meant(scan, worsen):
    assert ms.check(scanned(scan, worsen)) == []


@pytest.mark.parametrize(
    ("rate", "step", "written", "stepped"),
    [
        ("1.2 if duration < 30 * day else 0.02", "3 months", 1.2 * 30 / 365 + 0.02 * 4.918, 0.1),
        ("20 if 2.1 < time < 2.11 else 0.02", 1, 0.3, 0.1),
        ("20 * (time % 1 < 1 / 365)", "1 month", 100 / 365, 0),
        ("3 * exp(-30 * duration) + 0.02", 1, 0.2, 0.1),
        ("10 * exp(-((time - 3.3) / 0.01) ** 2)", 1, 0.1 * math.sqrt(math.pi), 0),
        ("5 if 62 <= age < 62.05 else 0", 1, 0.25, 0),
        ("1000 if 4 < time < 4 + 2 * hour else 0", "1 day", 1000 / 365 / 12, 0),
    ],
)
def test_a_hazard_that_turns_within_a_step(rate, step, written, stepped):
    model = leaving(rate=rate, run={"until": 5, "step": step}, people={"attributes": {"age": 60}})
    warning = only(model, "step", "'leave'")
    assert figure(warning, "about #%") == pytest.approx(-100 * math.expm1(-stepped), abs=0.1)
    assert figure(warning, "gives #%") == pytest.approx(-100 * math.expm1(-written), rel=0.03)


@pytest.mark.parametrize(
    "rate",
    [
        "0.3 if duration < 1 else 0.02",
        "0.02 * time",
        "exp(-10 + age / 10)",
        "0.1 * (floor(time) % 2)",
        "0.05 if age >= 65 else 0.01",
    ],
)
def test_hazards_that_a_step_follows(rate):
    people = {"attributes": {"age": "uniform(40, 80)"}}
    assert ms.check(leaving(rate=rate, run=YEARLY, people=people)) == []


def test_a_wait_shorter_than_a_step():
    dose = ("on", "on", {"after": "fixed(3 * week)"})
    model = build("on", time_unit="month", dose=dose, run={"until": 24, "step": 1})
    only(model, "step", "'dose'", "24 times, and not 34")
    assert of_steps(model, engine="cohort", step="1 week") == of_steps(model, engine="ode") == []
    only(leaving(after="fixed(1.2)", run=YEARLY), "step", "lasts 2 years")
    assert ms.check(leaving(after="fixed(2)", run=YEARLY)) == []


def hospital(discharge=50, **sections):
    moves = {"admit": ("a", "b", {"rate": 0.1}), "go": ("b", "a", {"rate": "discharge"})}
    return build(parameters={"discharge": discharge}, until=10, **moves, **sections)


def test_a_stay_shorter_than_a_step():
    warning = only(hospital(run={"until": 10, "step": "1 month"}), "step", "'go'", "7.3 days")
    ratio = 50 / 12 / -math.expm1(-50 / 12)
    assert figure(warning, "# times as long") == pytest.approx(ratio, rel=0.01)
    assert ms.check(hospital()) == []


def test_notes_are_for_the_runs_own_step_engine_parameters_and_strategies():
    strategies = {"slow": {"parameters": {"discharge": 0.1}}, "usual": {}}
    model, monthly = hospital(strategies=strategies), {"engine": "cohort", "step": "1 month"}
    assert "strategy 'usual'" in of_steps(model, **monthly)[0]
    assert of_steps(model, engine="cohort") == of_steps(model, engine="des", step=1) == []
    assert of_steps(model, **monthly, strategies="slow") == []
    for discharge in (0.01, 0.1, 1, 3, 6, 12, 100, 2):
        found = of_steps(model, **monthly, strategies="usual", parameters={"discharge": discharge})
        assert len(found) == (discharge > 9)


def test_values_far_from_a_warning_are_not_worked_out_again(monkeypatch):
    calls, short_stay = [], steps._short_stay
    monkeypatch.setattr(steps, "_short_stay", lambda *x: calls.append(1) or short_stay(*x))
    model = hospital()
    for change in range(20):
        notes(model, engine="cohort", parameters={"discharge": 1 + change / 10})
    assert len(calls) == 2  # One for each state.


def test_an_amount_that_falls_within_a_step():
    outcomes = {"cost": {"states": {"b": "36500 if duration < 10 * day else 0"}}}
    only(leaving(rate=0.1, run=YEARLY, outcomes=outcomes), "step", "36,500", "about 1,000")


def ward(rate, **run):
    return build(
        "queue bed home",
        size=0,
        time_unit="day",
        arrivals={"come": {"to": "queue", "rate": 2}},
        admit=("queue", "bed", {"rate": rate}),
        leave=("bed", "home", {"rate": 0.1}),
        run={"until": 200, **run},
    )


@pytest.mark.parametrize("rate", ["1000 * (count('bed') < 3)", "50 * max(0, 3 - count('bed'))"])
def test_a_limit_that_a_step_overruns(rate):
    warning = only(ward(rate), "step", "'admit'", "reaches 3", "about 6")
    assert warning in notes(ward(rate), engine="leap")
    assert of_steps(ward(rate), engine="gillespie") == []
    assert ms.check(ward(rate, engine="gillespie")) == ms.check(ward(rate, step=1e-5)) == []


def test_a_limit_that_is_neared_slowly():
    assert ms.check(leaving(rate="0.01 if count('b') < 0.7 * size else 0", run=YEARLY)) == []


@pytest.mark.parametrize(
    ("discount", "words"),
    [(3.5, ["350%", "write 0.035"]), ("r", ["300%"]), (0.35, ["35%"]), (0.035 / 12, ["0.035"])],
)
def test_a_discount_on_the_wrong_scale(discount, words):
    outcomes = {"years": {"discount": discount, "states": {"a": 1}}}
    model = leaving(prob=0.01, cycle="1 month", parameters={"r": 3}, outcomes=outcomes)
    assert only(model, *words) in notes(model)


def test_utilities_above_1_and_costs_after_death():
    only(leaving(rate=1, outcomes={"qaly": {"states": {"a": 85}}}), "utility", "85")
    monthly = {"qaly": {"per": "month", "states": {"a": 0.8}}}
    only(leaving(rate=1, time_unit="month", outcomes=monthly), "9.6", 'per = "year"')
    die, costs = ("a", "dead", {"rate": 1}), {"states": {"dead": 500}}
    only(build("a dead", die=die, until=10, outcomes={"cost": costs}), "5,000", "transitions")
    assert ms.check(build("a dead", die=die, outcomes={"years_lost": costs})) == []


def uncertain(**parameters):
    return leaving(rate=0.1, parameters=parameters)


@pytest.mark.parametrize(
    ("value", "dist", "mean"),
    [
        (2000, "gamma(shape=100, rate=20)", 5),
        (0.7, "lognormal(meanlog=0.7, sdlog=0.1)", math.exp(0.705)),
        (0.15, "beta(170, 30)", 0.85),
        (200, "gamma(mean=2000, se=2000)", 2000),
        (5, "uniform(0, 1)", 0.5),
    ],
)
def test_a_dist_far_from_its_value(value, dist, mean):
    warning = only(uncertain(x={"value": value, "dist": dist}), "mean")
    assert figure(warning, "mean of about #") == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize(
    ("value", "dist"),
    [
        (0.7, "lognormal(meanlog=log(x), sdlog=1)"),
        (0.01, "uniform(0, 1)"),
        (0, "normal(0, 1)"),
        (0, "bernoulli(0.5)"),
        (0, "beta(0.5, 100)"),
        (0.33, "beta(1e6, 2e6)"),
    ],
)
def test_dists_that_belong_with_their_values(value, dist):
    assert ms.check(uncertain(x={"value": value, "dist": dist})) == []


def test_a_dist_that_reads_another_uncertain_parameter():
    u1 = {"value": 0.8, "dist": "beta(mean=0.8, se=0.1)"}
    u2 = {"value": 0.7, "dist": "u1 - gamma(mean=0.1, se=0.01)"}
    model = uncertain(u1=u1, u2=u2)
    warning = only(model, "fixed value of u1")
    assert figure(warning, "above u1 in about #%") == pytest.approx(16.5, abs=1.5)
    assert warning in notes(model, {"u2": [0.6, 0.7, 0.72]}) and warning not in notes(model)
    assert ms.check(uncertain(u1=0.8, u2=u2)) == []


def test_slips_of_shape():
    only(uncertain(x={"value": 0.2, "range": [10, 30]}), "range", "0.2")
    only(
        build("a b c", go=("a", "b", {"rate": 1}), on=("c", "b", {"rate": 1})), "reach 'c'", "'on'"
    )
    only(leaving(rate=1, run={}), "until")
    assert ms.check(leaving(rate=1, run={"times": [5]})) == []
    only(leaving(rate=1, run={"until": 5, "times": [1, 10]}), "until = 10")
    only(leaving(rate="5 if time == 2 else 0.1"), "instant", "2 <= time < 2 + 1")
    strategies = {"drug": {"parameters": {"treated": 1}}}
    only(leaving(rate=1, parameters={"treated": 0}, strategies=strategies), "reads treated")
    people = {"attributes": {"age": 40}}
    only(leaving(after="fixed(65)", clock="age", time_unit="month", people=people), "65 * year")
    only(leaving(rate="1 - time", until=5), "a run will stop", "The rate is -")


def test_the_command_prints_the_same_warnings_and_loads_no_compiler(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text('states = ["a"]\nrun.until = 9\noutcomes.x = { discount = 3, states.a = 1 }\n')
    code = "import sys; sys.modules['numba'] = None; from multistate.cli import main; main()"
    command = [sys.executable, "-c", code, "check", str(path), "--json"]
    printed = subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout
    assert json.loads(printed)["warnings"] == [only(ms.load(path), "(line 3)")]


EXITS = st.sampled_from(
    [{"rate": x} for x in (0, 1e-300, 0.3, 1e300, "1 / duration", "x * age", "2 - time", "c")]
    + [{"rate": x} for x in ("count('b') < x", "max(0, 2 - count('a'))", "x * (time % 0.1 < 0.01)")]
    + [{"after": f"fixed({x})"} for x in (0, 1e-12, 0.3, 1e9, "x")]
    + [{"after": "weibull(shape=40, scale=x)", "clock": x} for x in ("duration", "age", "c")]
    + [{"after": "gompertz(shape=-1, rate=1)"}, {"after": "gamma(shape=0.01, rate=1e6)"}]
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    moves=st.lists(st.tuples(st.sampled_from("ab"), st.sampled_from("ab"), EXITS), max_size=4),
    step=st.sampled_from([1e-5, 0.3, 1, 100]),
    size=st.sampled_from([1, 2, 10**12]),
)
def test_check_gives_figures_for_any_valid_model(moves, step, size):
    model = build(
        size=size,
        people={"attributes": {"age": "uniform(0, 90)", "x": "uniform(0.5, 3)"}},
        clocks={"c": ["a", "b"]},
        outcomes={"qaly": {"states": {"a": "duration < 2"}}},
        run={"until": 7, "step": step},
        **{f"move{index}": move for index, move in enumerate(moves)},
    )
    figured = [warning for warning in ms.check(model) if "will stop" not in warning]
    assert [warning for warning in figured if re.search(r"\b(nan|inf)\b", warning)] == []


@pytest.mark.parametrize("rate", ["0.03 if ill_for > 1 else 0.01", "0.01 * (1 + floor(ill_for))"])
def test_a_threshold_on_a_clock_that_is_stopped_is_no_slip(rate):
    model = build(
        "well ill dead",
        onset=("well", "ill", {"rate": 0.1}),
        death=(["well", "ill"], "dead", {"rate": rate}),
        clocks={"ill_for": ["ill"]},
        run={"until": 6, "step": 0.25},
    )
    assert ms.check(model) == []


def test_a_recurring_instant_is_flagged():
    (warning,) = ms.check(leaving(rate="1 if time % 1 == 0 else 0", until=5))
    assert "only for an instant" in warning
    assert ms.check(leaving(rate="1 if floor(time) % 2 == 0 else 0", until=5)) == []
