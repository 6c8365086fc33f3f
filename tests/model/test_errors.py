import pytest

import multistate as ms
from multistate.model.model import bundled_path
from tests.helpers import ENGINES, PEOPLE, STEPPED, build, leaving

ILLNESS = bundled_path("illness_death").read_text()
RATE = "onset_slope * max(0, age - 30)"


def load(tmp_path, old, new):
    assert old in ILLNESS
    (tmp_path / "model.toml").write_text(ILLNESS.replace(old, new, 1))
    with pytest.raises(ms.ModelError) as caught:
        ms.load(tmp_path / "model.toml")
    return caught.value


def test_an_error_shows_the_file_line_key_cause_and_fix(tmp_path):
    error = load(tmp_path, '"onset_slope *', '"onset_slop *')
    assert str(error) == (
        f"{tmp_path / 'model.toml'}:19: transitions.onset.rate\n"
        '    rate = "onset_slop * max(0, age - 30)"\n'
        "            ^^^^^^^^^^\n"
        "Unknown name 'onset_slop'. Did you mean the parameter 'onset_slope'?"
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("[measures]", "[mesures]", 31, "Unknown key 'mesures'. Did you mean 'measures'?"),
        ('from = "healthy"', 'form = "healthy"', 17, "Did you mean 'from'?"),
        ("among =", "amongst =", 32, "Did you mean 'among'?"),
        ("= 0.0005", "= { valeu = 1 }", 7, "Did you mean 'value'?"),
        ("size = 50_000", "sise = 5", 10, "Did you mean 'size'?"),
        ("until = 56", "cycle = 1", 35, "belongs at the top"),
        ('to = "ill"', 'to = "il"', 18, "Unknown state 'il'. Did you mean 'ill'?"),
        ('state = "healthy"', 'state = "helthy"', 11, "Did you mean 'healthy'?"),
        ('"ill", "dead"]', '"ill", "dead", "ill"]', 4, "listed twice"),
        ('to = "ill"\n', "", 16, "'to' is missing"),
        ('to = "ill"', 'to = "ill"\nprob = 1', 16, "exactly one of"),
        ("= 0.0005", "= nan", 7, "finite"),
        ("= 0.0005", '= "1 / 2"', 7, "[formulas]"),
        ("= 0.0005", "= 0,5", 7, "not valid TOML"),
        ("size = 50_000", "size = 2.5", 10, "whole number"),
        ("until = 56", 'until = "56 yeers"', 35, "Did you mean 'year'?"),
        ("format = 1", "format = 2", 2, "Upgrade"),
        ("onset_slope =", "time =", 7, "built-in"),
        ("onset_slope =", "lambda =", 7, "keywords"),
        ("age = 30", "age = 'x + 1'\nx = 1", 14, "comes later"),
        ("age = 30", "age = 30\nsex = 'male'", 15, "put it in quotes"),
        ("age = 30", "age = 'normal(30, -1)'", 14, "sd of 0 or more"),
        ("age = 30", "age = 'weibull(2, 10)'", 14, "weibull(shape=..., scale=...)"),
        ('state = "healthy"', "state = { healthy = 0.5, ill = 0.4 }", 11, "is 0.9"),
        (RATE, "-0.1", 19, "The rate is -0.1"),
        (RATE, "1 / 0", 19, "The rate is inf"),
        (RATE, "log(-onset_slope)", 19, "log of -0.0005"),
        (RATE, "20 - age", 19, "age = 30"),
        (RATE, "uniform(0, 1)", 19, "is a draw"),
        (RATE, "age.real", 19, "Attribute access"),
        (RATE, "import os", 19, "cannot import"),
        (RATE, "__import__('os').system('true')", 19, "Attribute access"),
        (RATE, "open('x')", 19, "Unknown function 'open'"),
        (RATE, "expp(1)", 19, "Did you mean 'exp'?"),
        (RATE, "[x for x in (1, 2)]", 19, "not allowed"),
        (RATE, "age ^ 2", 19, "** for a power"),
        (RATE, "0,5", 19, "with a point"),
        (RATE, "state == 'il'", 19, "Did you mean 'ill'?"),
        (RATE, "count('il')", 19, "Did you mean 'ill'?"),
        (RATE, "2 * state", 19, "a number is needed"),
        pytest.param(RATE, "-" * 150 + "1", 19, "more than 100 deep", id="deep"),
        pytest.param(RATE, "(" * 900 + "1" + ")" * 900, 19, "more than 100 deep", id="brackets"),
        pytest.param(RATE, "1+" * 20_000 + "1", 19, "the limit is 20,000", id="long"),
        ("[population]", "[formulas]\np = 'q'\nq = '1 + p'\n[population]", 11, "p -> q -> p"),
        ("[run]", "[strategies.s]\nparameters = { onset = 1 }\n[run]", 35, "'onset_slope'?"),
        ("[run]", "[outcomes.c]\ndiscount = 'age'\n[run]", 35, "cannot depend on age"),
    ],
)
def test_a_faulty_model_is_refused_on_loading(tmp_path, old, new, line, words):
    error = load(tmp_path, old, new)
    assert words in error.message
    assert error.line == line
    assert "^" in str(error)


def test_a_huge_file_is_refused(tmp_path):
    assert "Move large tables" in load(tmp_path, "[run]", "#" * 2_000_001 + "\n[run]").message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_saved_on_windows_loads(tmp_path, encoding):
    (tmp_path / "model.toml").write_text(ILLNESS, encoding=encoding, newline="\r\n")
    assert ms.load(tmp_path / "model.toml").to_dict() == ms.example("illness_death").to_dict()


def test_probabilities_past_one_are_refused_with_their_terms():
    with pytest.raises(ms.ModelError, match=r"leaving 'a' add up to 1.1 \(one 0.6 \+ two 0.5\)"):
        build("a b c", cycle=1, one=("a", "b", {"prob": 0.6}), two=("a", "c", {"prob": 0.5}))


@pytest.mark.parametrize("engine", STEPPED)
@pytest.mark.parametrize("cycle", [1, "1 day"])
def test_probabilities_that_grow_past_one_give_the_time(engine, cycle):
    exits = {
        "one": ("a", "b", {"prob": "0.9999 * (time >= 2)"}),
        "two": ("a", "c", {"prob": 0.001}),
    }
    with pytest.raises(ms.ModelError, match=r"add up to 1.0009 .* at time 2\b"):
        ms.run(build("a b c", cycle=cycle, until=5, **exits), engine=engine, seed=1)


def test_a_certain_exit_is_refused_off_its_cycle():
    with pytest.raises(ms.ModelError, match="only on its own cycle"):
        ms.run(leaving(prob=1, cycle=1), engine="des")


def test_a_state_cannot_mix_prob_and_rate():
    with pytest.raises(ms.ModelError, match="must all use prob"):
        build(cycle=1, one=("a", "b", {"prob": 0.1}), two=("a", "b", {"rate": 1}))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rate_that_turns_negative_names_the_transition_time_and_person(engine):
    people = {"attributes": {"age": 60, "sex": "choice(['female'])"}}
    model = leaving(rate="1e-9 * (65 - age) * (sex == 'female')", until=10, size=3, people=people)
    pattern = r"(?s)transitions.leave.rate.*at time 5(\.0\d*)?, where age = 65.*sex = 'female'"
    with pytest.raises(ms.ModelError, match=pattern):
        ms.run(model, engine=engine, seed=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rate_need_not_be_valid_where_nobody_is(engine):
    model = build(
        "a b c",
        until=5,
        end=("a", "b", {"after": "fixed(1)"}),
        loss=("a", "c", {"rate": "1.2 - duration"}),
    )
    assert ms.run(model, engine=engine, seed=1).occupancy.values[0, 0, -1, 0] == 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("sections", "pattern"),
    [
        (
            {"outcomes": {"c": {"states": {"b": "by(age)"}}}},
            r"(?s)outcomes.c.states.b.*below the first band \(50\)",
        ),
        (
            {"outcomes": {"c": {"transitions": {"leave": "by(age)"}}}},
            r"(?s)c.transitions.leave.*first band",
        ),
        (
            {"arrivals": {"more": {"to": "a", "rate": "0.5 - time"}}},
            r"(?s)arrivals.more.rate.*at time 0\.5",
        ),
    ],
)
def test_other_faults_at_run_time_are_explained(engine, sections, pattern):
    tables = {"by": {"keys": ["age"], "rows": [[50, 1]]}}
    model = leaving(rate=1, size=50, people={"attributes": {"age": 40}}, tables=tables, **sections)
    with pytest.raises(ms.ModelError, match=pattern):
        ms.run(model, engine=engine, seed=1)


@pytest.mark.parametrize("engine", PEOPLE)
def test_a_rare_invalid_person_is_reported(engine):
    model = leaving(rate=1, people={"attributes": {"z": "normal(3.5, 1)", "root": "sqrt(z)"}})
    with pytest.raises(ms.ModelError, match=r"(?s)attributes.root.*square root of -"):
        ms.run(model, engine=engine, seed=1)


@pytest.mark.parametrize("engine", ["des", "ode"])
def test_a_loop_of_no_length_is_refused(engine):
    model = build(
        size=5, there=("a", "b", {"after": "fixed(0)"}), back=("b", "a", {"after": "fixed(0)"})
    )
    with pytest.raises(ms.ModelError, match="for ever|too fast"):
        ms.run(model, engine=engine, seed=1)


def test_a_pole_too_sharp_to_integrate_is_refused():
    with pytest.raises(ms.ModelError, match="with after"):
        ms.run(leaving(rate="0.05 * duration ** -0.95", size=10), engine="des", seed=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"engine": "dess"}, "Did you mean 'des'?"),
        ({"size": 0}, "1 or more"),
        ({"size": 10**12}, "above the limit"),
        ({"replicates": 1.5}, "whole number"),
        ({"seed": -1}, "0 or more"),
        ({"until": -1}, "above 0"),
        ({"times": [99]}, "after the end"),
        ({"counting": "middle"}, "Choose from"),
        ({"parameters": {"onset": 1}}, "Did you mean 'onset_slope'?"),
        ({"parameters": {"onset_slope": float("nan")}}, "finite"),
        ({"parameters": {"onset_slope": -1}}, "onset_slope = -1"),
        ({"strategies": ["other"]}, "Unknown strategy"),
        ({"record": ["event"]}, "Did you mean 'events'?"),
        ({"engine": "ode", "record": "people"}, "Use micro or des"),
        ({"engine": "micro", "step": 1e-6}, "longer step"),
        ({"replicates": 10**7}, "fewer times, replicates"),
        ({"size": 10**9, "record": "people"}, "limit of 50,000,000 rows"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ms.ModelError) as caught:
        ms.run(ms.example("illness_death"), **options)
    assert words in str(caught.value)


def test_an_engine_names_the_key_it_cannot_run_and_the_engines_that_can():
    with pytest.raises(ms.ModelError, match=r"(?s)transitions.leave.rate.*Use micro.* or ode"):
        ms.run(leaving(rate="count('b') / size"), engine="des")


def test_too_many_compartments_are_refused():
    model = build(
        "a b c d",
        until=50,
        clocks={"ill": ["b", "c"]},
        one=("a", "b", {"rate": 1}),
        two=("b", "c", {"rate": 1}),
        three=("c", "d", {"rate": "ill + duration"}),
    )
    with pytest.raises(ms.ModelError, match="Lower groups or bins"):
        ms.run(model, engine="cohort", bins=18_250)


def test_a_function_that_numba_cannot_compile_is_named():
    model = leaving(rate="odd(time)", functions={"odd": lambda x: len({x: open})})
    with pytest.raises(ms.ModelError, match="numba cannot compile"):
        ms.run(model)


def test_a_function_that_raises_is_a_fault_not_a_zero():
    def picky(x):
        if x > 0.5:
            raise ValueError
        return 0.1

    with pytest.raises(ms.ModelError, match=r"picky\(0.5\) fails"):
        ms.run(leaving(rate="picky(time)", functions={"picky": picky}, size=10), seed=1)
