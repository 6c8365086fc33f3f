"""Mistakes in curves, partitions, schedules, branches and matrices each name their line."""

import pytest

import multistate as ms

HEAD = 'states = ["a", "b", "c"]\ncycle = 1\nparameters.p = 0.7\nrun.until = 5\n'
GO = 'transitions.go = { from = "a", to = "b", after = "k" }\n'
E = "exponential(rate=1)"
MISTAKES = [
    ('curves.k = "spline(gamma=[0, 1, 0], knots=[0, 2, 1])"', "knots in rising order"),
    ('curves.k = "spline(gamma=[0, 1, 2], knots=[0, 1, 2])"', "never turns negative"),
    ('curves.k = "spline(gamma=[0, 1], knots=[0, 1, 2])"', "2 gamma and 3 knots"),
    ("curves.k.rows = [[1, 0.5], [2, 0.6]]", "rises here, from 0.5 to 0.6"),
    ("curves.k.rows = [[2, 0.5], [1, 0.4]]", "out of order"),
    ("curves.k.rows = [[0, 100], [1, 40]]", "in percent"),
    (f'curves.k = "mix([{E}, {E}], [0.5, 0.4])"', "add up to 1"),
    ('curves.k = "piecewise(times=[1, 2], rates=[1, 1])"', "first time of 0"),
    ('curves.k = "hazard_ratio(k, 2)"', "reads itself"),
    (f'curves.k = "0.7 * {E}"', "use hazard_ratio()"),
    (f'curves.k = "cure(at_least({E}, 1), 0.1)"', "Put that outside"),
    ('curves.k = "hazard_ratio(fixed(1), 2)"', "no hazard to combine"),
    (f'curves = {{ t.rows = [[1, 0.5]], k = "join(t, 2, {E})" }}', "table's last, 1"),
    (f'formulas.f = "2 * k"\ncurves.k = "{E}"', "is a curve, but a number"),
    (f'formulas.f = "survival(hazard_ratio({E}, time), 1)"', "cannot read this curve"),
    (
        f'transitions.x = {{ from = "a", to = "b", after = "cure({E}, 2 * p)" }}',
        "share from 0 to 1",
    ),
    (
        'transitions.x = { from = "a", to = "y", after = "t" }\ncurves.t.rows = [[1, 0]]\n'
        'branches.y = { b = 0.5, stay = "rest" }',
        "falls to 0",
    ),
    ("branches = { x = { y = 1 }, y = { x = 0.5, a = 0.5 } }", "loop: x -> y -> x"),
    ('branches.x = { a = "rest", b = "rest" }', "takes the rest already"),
    ('branches.x = { a = "p", b = 0.2 }\npopulation.state = "x"', "sum of the chances is 0.9"),
    ('branches.x = { a = "2 * p", b = "rest" }\nevents.e = { at = 1, to = "x" }', "chance is 1.4"),
    ('population.state = "x"\nbranches.x = { stay = 1 }', "in no state yet"),
    ("branches.a = { b = 1 }", "A state has this name"),
    ("matrix.a = { a = 0.8, b = 0.1 }", "adds up to 0.9"),
    ('matrix.a = { b = "p", c = "p" }', "add up to 1.4"),
    ("matrix.a = { d = 0.1 }", "Unknown state 'd'"),
    ("matrix = { counts = true, a = { b = 4 } }", "number who stayed"),
    (f'partition = {{ a = "{E}" }}', "'b' has no curve"),
    (f'outcomes.x.states.b = "duration"\npartition = {{ a = "{E}", b = "{E}" }}', "when anyone"),
    (
        "outcomes.x.transitions.leave_b = \"state == 'a'\"\n"
        f'partition = {{ a = "{E}", b = "{E}" }}',
        "who left which",
    ),
    ('events.e = { at = 1, most = 3, to = "b" }', "most goes with every"),
    ('events.e = { every = "p - 1", to = "b" }', "ten seconds or more"),
    ('events.e = { every = "time", to = "b" }', "settled when its clock starts"),
    ("outcomes.x.discount = [[5, 0.03]]", "start at year 0"),
    ('outcomes.x.transitions.e = 1\nevents.e = { at = 1, to = "b" }', "priced under events"),
    ('tables.t = { keys = "x", rows = [[0, "time"]] }', "parameters alone"),
    ('tables.t = { keys = "x", rows = [[0, 1]], interpolate = "y" }', "key of numbers"),
]


@pytest.mark.parametrize(("text", "cause"), MISTAKES)
def test_a_mistake_gets_its_file_its_line_and_its_cause(tmp_path, text, cause):
    (path := tmp_path / "model.toml").write_text(f"{HEAD}{text}\n{GO * text.startswith('curves')}")
    with pytest.raises(ms.ModelError) as caught:
        ms.load(path)
    assert cause in caught.value.message
    assert (caught.value.file, caught.value.line) == (str(path), 5)


@pytest.mark.parametrize("engine", ["micro", "leap", "cohort", "des", "gillespie", "ode"])
def test_chances_that_go_wrong_in_a_run_are_explained(tmp_path, engine):
    text = 'branches.x = { b = "time / 3", stay = "rest" }\n'
    text += 'events.e = { from = "a", at = 4, to = "x" }'
    (path := tmp_path / "model.toml").write_text(HEAD + text)
    with pytest.raises(ms.ModelError, match=r"chance is 1\.33") as caught:
        ms.run(ms.load(path), engine=engine, size=50, seed=1)
    assert caught.value.line == 5


@pytest.mark.parametrize(
    ("event", "warning"),
    [
        ({"every": 1}, "those in 'dead' too"),
        ({"from": "a", "every": 12, "clock": "age", "first": 50}, "the age of 4.17 years"),
        ({"from": "a", "every": 12, "last": 6}, "never comes"),
    ],
)
def test_a_likely_slip_in_a_schedule_is_warned_of(event, warning):
    written = {
        "states": ["a", "dead"],
        "time_unit": "month",
        "population": {"attributes": {"age": 40}},
        "transitions": {"die": {"from": "a", "to": "dead", "rate": 0.01}},
        "outcomes": {"cost": {"events": {"e": 10}}},
        "run": {"until": 24},
    }
    (found,) = ms.check(ms.Model.from_dict(written | {"events": {"e": event}}))
    assert warning in found
