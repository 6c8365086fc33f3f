import math

import numpy as np
import pytest
from scipy import stats

import multistate as ms
from tests.helpers import ENGINES, PEOPLE, assert_share, build, leaving


def csv(tmp_path, text, name="people.csv"):
    (tmp_path / name).write_text(text)
    return str(tmp_path / name)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("normal(1, 2)", stats.norm(1, 2)),
        ("normal(0, 1, low=-1, high=0.5)", stats.truncnorm(-1, 0.5)),
        ("normal(0, 1, low=9)", stats.truncnorm(9, np.inf)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("beta(1, 1, low=0.5)", stats.uniform(0.5, 0.5)),
        ("gamma(shape=3, scale=2)", stats.gamma(3, scale=2)),
        ("exponential(rate=1, high=2)", stats.truncexpon(2)),
        ("lognormal(meanlog=0, sdlog=0.5)", stats.lognorm(0.5)),
        ("normal(0, 3) + normal(0, 4)", stats.norm(0, 5)),
    ],
)
def test_draws_have_their_distribution(draw, law):
    model = build("a", size=20_000, people={"attributes": {"z": draw}})
    assert stats.kstest(ms.run(model, seed=1, record="people").people.z, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("engine", ENGINES)
def test_discrete_attributes_are_exact_and_shares_may_read_them(engine):
    people = {
        "attributes": {
            "kind": "choice(['x', 'y'], [1, 3])",
            "hit": "bernoulli(0.2 if kind == 'x' else 0.6)",
        },
        "state": {"a": "1 - 0.1 * hit", "b": "0.1 * hit"},
    }
    result = ms.run(leaving(rate="hit", people=people), engine=engine, seed=1)
    assert_share(result, "a", 0.5 + 0.45 * math.exp(-1))
    assert not any("representatives" in note for note in result.notes)


@pytest.mark.parametrize("engine", ["cohort", "ode"])
def test_continuous_attributes_are_approximated_with_a_note_and_can_be_refined(engine):
    model = leaving(rate="z", people={"attributes": {"z": "gamma(shape=2, rate=2)"}})
    result = ms.run(model, engine=engine)
    assert_share(result, "a", 1 / 1.5**2, exact=1e-5)
    assert any("weighted representatives" in note for note in result.notes)
    with pytest.raises(AssertionError):
        assert_share(ms.run(model, engine=engine, groups=2), "a", 1 / 1.5**2, exact=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_counts_are_placed_exactly(engine):
    model = build("a b c", size=1_000, people={"counts": {"b": 7, "c": 1}})
    assert ms.run(model, engine=engine, seed=1).occupancy.values[0, 0, 0] == pytest.approx(
        [992, 7, 1]
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_file_of_counts_is_resampled_systematically(tmp_path, engine):
    file = csv(tmp_path, "state,risk,n\na,1,30\na,2,10\nb,0,60\nb,5,0\n")
    model = leaving(rate="risk", people={"file": file, "count": "n"})
    result = ms.run(model, engine=engine, seed=1)
    assert result.occupancy.values[0, 0, 0] == pytest.approx([40_000, 60_000])
    assert_share(result, "a", 0.3 * math.exp(-1) + 0.1 * math.exp(-2))


@pytest.mark.parametrize("engine", PEOPLE)
def test_a_file_of_people_gives_each_once_with_their_columns(tmp_path, engine):
    file = csv(tmp_path, "id; age; sex; duration; note\n7;50;male;1;x\n\n9;60.5;female;0;\n")
    model = leaving(
        after="fixed(2)",
        size=None,
        until=1.4,
        people={"file": file, "attributes": {"age": "age + 1"}},
    )
    result = ms.run(model, engine=engine, seed=1, record="people")
    people = result.people
    assert people[["id", "sex", "state"]].values.tolist() == [[7, "male", "b"], [9, "female", "a"]]
    assert people.age.tolist() == pytest.approx([52, 62.9])
    assert any("unused column 'note'" in note for note in result.notes)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("risk\n1\n2\nabc\n", 4, "should hold numbers"),
        ("risk,x\n1,1\n,2\n", 3, "has no value"),
        ("risk;x\n1,500;1\n", 2, "decimals or thousands"),
        ("risk,state\n1,a\n1,ab\n", 3, "Did you mean"),
        ("risk,x\n1,2,3\n", 2, "3 cells"),
        ("risk,risk\n1,2\n", 1, "Two columns"),
        ("risk\n", None, "no data"),
    ],
)
def test_a_faulty_file_is_reported_with_its_line(tmp_path, text, line, words):
    with pytest.raises(ms.ModelError) as caught:
        leaving(rate="risk", people={"file": csv(tmp_path, text)})
    assert words in caught.value.message
    assert (caught.value.file, caught.value.line) == (str(tmp_path / "people.csv"), line)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_table_in_a_file_is_found_beside_the_model(tmp_path, engine):
    csv(tmp_path, "year,age,sex,m\n1,0,f,9\n2,0,f,0.1\n2,41,f,0.3\n2,0,m,1\n2,41,m,2\n", "t.csv")
    (tmp_path / "model.toml").write_text(
        """states = ["a", "b"]
        tables.t = { keys = ["age", "sex"], file = "t.csv", value = "m", where = { year = 2 } }
        population = { size = 100_000, attributes = { age = 40, sex = "choice(['m', 'f'])" } }
        transitions.leave = { from = "a", to = "b", rate = "t(age, sex)" }"""
    )
    result = ms.run(ms.load(tmp_path / "model.toml"), engine=engine, until=2, seed=1)
    assert_share(result, "a", (math.exp(-0.4) + math.exp(-3)) / 2)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[0, "f", 1], [0, "m", 1], [50, "f", 1]], "no row for age = 50, sex = 'm'"),
        ([[0, "f", 1], [0, "m", 1], [0, "f", 2]], "second row"),
        ([[0, "f", 1]], "no row for 'm'"),
        ([[45, "f", 1], [45, "m", 1]], "40 is below the first band"),
        ([[0, "f"]], "and then a number"),
    ],
)
def test_a_table_with_a_gap_is_refused(rows, words):
    people = {"attributes": {"age": 40, "sex": "choice(['f', 'm'])"}}
    with pytest.raises(ms.ModelError, match=words):
        leaving(
            rate="t(age, sex)", people=people, tables={"t": {"keys": ["age", "sex"], "rows": rows}}
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_strategy_may_change_who_the_people_are(engine):
    model = build(
        parameters={"p": 0},
        people={"state": {"a": "1 - p", "b": "p"}},
        strategies={"none": {}, "all": {"parameters": {"p": 1}}},
    )
    assert ms.run(model, engine=engine, seed=1).occupancy.values[:, 0, 0, 1].tolist() == [
        0,
        100_000,
    ]


@pytest.mark.parametrize("engine", PEOPLE)
def test_arrivals_are_numbered_in_order_and_shared_by_strategies(engine):
    model = leaving(
        rate="risk",
        size=10,
        parameters={"k": 1},
        people={"attributes": {"z": "uniform(0, 1)", "risk": "k * z"}},
        arrivals={"more": {"to": "a", "rate": 3_000, "attributes": {"z": 0.5}}},
        strategies={"one": {}, "two": {"parameters": {"k": 2}}},
    )
    result = ms.run(model, engine=engine, seed=1, record=("people", "events"))
    one, two = (table for _, table in result.people.groupby("strategy"))
    assert one.person.tolist() == two.person.tolist() == list(range(len(one)))
    assert one.joined.is_monotonic_increasing
    assert (two.risk[two.person >= 10] == 1).all()
    arrived = result.events.query("strategy == 'one' and transition == 'more'")
    assert arrived.time.tolist() == one.joined.tolist()[10:]
