"""Other tools' spellings get the one that works here, and that one is right."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import multistate as ms
from multistate.expressions.evaluate import evaluate
from multistate.expressions.foreign import CALLS
from multistate.expressions.nodes import DURATION, TIME, leaves
from multistate.model.model import definition_of
from multistate.model.parameters import as_inputs, default_values
from tests.helpers import build, leaving

VALUES = {"x": 2.6, "y": 2, "a": 1.5, "b": 4, "p": 0.2, "q": 0.1, "r": 0.3, "t": 2, "m": 0.4}
VALUES |= {"s": 0.5, "to": 2, "per": 10, "start": 5, "factor": 3, "odds": 3, "ratio": 2}
VALUES |= {"low": 1, "high": 3, "condition": 0}


def refusal(**keys):
    with pytest.raises(ms.ModelError) as caught:
        leaving(**keys)
    return caught.value.message


def advised(name):
    """What the error for a call to `name` says to write."""
    return re.search(r"\), write (.*)\.$", refusal(rate=f"{name}(1)"))[1]


@pytest.mark.parametrize(
    ("name", "truth"),
    {
        "ln": math.log(2.6),
        "LN": math.log(2.6),
        "log10": math.log10(2.6),
        "log2": math.log2(2.6),
        "log1p": math.log1p(2.6),
        "expm1": math.expm1(2.6),
        "ifelse": 4,
        "IF": 4,
        "AND": 4,
        "OR": 1.5,
        "between": 1,
        "pmin": 1.5,
        "pmax": 4,
        "POWER": 2.6**2,
        "MOD": 0.6,
        "SUM": 5.5,
        "PRODUCT": 6,
        "AVERAGE": 2.75,
        "INT": 2,
        "ceiling": 3,
        "plogis": stats.logistic.cdf(2.6),
        "qlogis": stats.logistic.ppf(0.2),
        "rate_to_prob": 1 - math.exp(-0.3 / 10 * 2),
        "RateToProb": 1 - math.exp(-0.6),
        "ProbToRate": -math.log(0.8) / 2,
        "rescale_prob": 1 - 0.8 ** (2 / 5),
        "ProbToProb": 1 - 0.8**3,
        "ProbToOdds": 0.25,
        "OddsToProb": 0.75,
        "or_to_prob": 1 / 3,
        "rr_to_prob": 0.4,
        "combine_probs": 0.28,
    }.items(),
)
def test_a_function_gets_a_spelling_with_the_same_value(name, truth):
    outcomes = {"o": {"initial": advised(name)}}
    model = definition_of(leaving(rate=1, parameters=VALUES, outcomes=outcomes))
    found = evaluate(model.outcomes[0].initial.node, as_inputs(model, default_values(model)[0]))
    assert found == pytest.approx(truth)


@pytest.mark.parametrize(
    ("name", "cdf"),
    {
        "weibullPH": lambda t: 1 - np.exp(-0.4 * t**1.5),
        "rweibull": stats.weibull_min(1.5, scale=4).cdf,
        "llogis": stats.fisk(1.5, scale=4).cdf,
        "lnorm": stats.lognorm(0.5, scale=math.exp(0.4)).cdf,
        "rexp": stats.expon(scale=1 / 0.3).cdf,
        "rgamma": stats.gamma(1.5, scale=1 / 0.3).cdf,
        "rgompertz": stats.gompertz(0.3 / 1.5, scale=1 / 1.5).cdf,
        "rnorm": stats.norm(0.4, 0.5).cdf,
        "runif": stats.uniform(1, 2).cdf,
        "RAND": stats.uniform().cdf,
        "rbeta": stats.beta(1.5, 4).cdf,
    }.items(),
)
def test_a_distribution_gets_a_spelling_with_the_same_law(name, cdf):
    parameters = VALUES | {"drawn": {"value": 1, "dist": advised(name)}}
    node = definition_of(leaving(rate=1, parameters=parameters)).priors["drawn"].node
    levels = np.array([0.1, 0.5, 0.9])
    assert cdf(evaluate(node, {leaves([node], "uniform")[0]: levels})) == pytest.approx(levels)


def test_a_waiting_time_gets_its_spelling():
    assert "weibull_ph(shape=a, scale=m)" in refusal(after="weibullPH(shape=2, scale=1)")
    assert "exponential(rate=r)" in refusal(after="exp(rate=2)")
    assert "Did you mean 'exp'?" in refusal(rate="EXP(2)")
    assert "Did you mean 'round'?" in refusal(rate="ROUND(2)")


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("2%", "write 0.02."),
        ("3.5% * 2", "write 0.035."),
        ("2% if time < 1 else 0", "write 0.02."),
        ("1,000", "write 1000 or 1_000"),
        ("2 * 12,050.5", "write 12050.5 or"),
        ("exp(1,000)", "write 1000 or"),
        ("0,5", "with a point"),
        ("£1,000", "Leave out the £"),
        ("TRUE", "Write 1"),
        ("FALSE", "Write 0"),
        ("C", "Staying is the remainder"),
        ("#", "Staying is the remainder"),
        ("IF(time=1, 2, 3)", "a if condition else b"),
        ("if(time > 1; 2; 3)", "a if condition else b"),
        ("if (time > 1) 2 else 3", "a if condition else b"),
        ("time > 1 ? 2 : 3", "a if condition else b"),
        ("time > 1 && time < 2", "a and b"),
        ("time > 1 || time < 2", "a or b"),
        ("time <> 1", "!="),
        ("!time", "not x"),
        ("time %in% c(1, 2)", "x in [a, b]"),
        ("time %% 2", "Write % for"),
        ("time %/% 2", "Write //"),
        ("=1+2", "Leave out the ="),
        ("log(8, 2)", "log(x) / log(b)"),
        ("2^3", "Write ** for a power"),
    ],
)
def test_syntax_gets_its_spelling(written, words):
    assert words in refusal(rate=written)


@pytest.mark.parametrize(("cycle", "years"), [(1, 1), ("1 month", 1 / 12), ("3 weeks", 21 / 365)])
@pytest.mark.parametrize(
    ("name", "clock", "third"),
    [("model_time", TIME, 3), ("state_time", DURATION, 3), ("_stage", TIME, 2)],
)
def test_a_counter_of_cycles_is_spelt_for_the_models_cycle(name, clock, third, cycle, years):
    spelling = re.search(r"Write (.*)\.$", refusal(prob=name, cycle=cycle))[1]
    node = definition_of(leaving(rate=spelling)).transitions[0].value.node
    assert evaluate(node, {clock: 2 * years}) == pytest.approx(third)


@pytest.mark.parametrize(
    ("value", "words"),
    [("3.5%", "0.035"), ("1,000", "1_000"), ("TRUE", "write 1"), ('"2%"', "0.02"), ("$5", "the $")],
)
def test_a_value_in_the_file_gets_its_spelling(tmp_path, value, words):
    (tmp_path / "model.toml").write_text(f'states = ["a"]\nparameters.x = {value}\n')
    with pytest.raises(ms.ModelError) as caught:
        ms.load(tmp_path / "model.toml")
    assert words in caught.value.message


def test_a_users_own_name_hides_the_advice():
    model = leaving(
        rate="C * TRUE * model_time * ln(1) * ifelse(1)",
        parameters={"C": 2, "TRUE": 3},
        formulas={"model_time": "5"},
        tables={"ln": {"keys": ["x"], "rows": [[0, 7]]}},
        functions={"ifelse": lambda x: 11.0},
    )
    found = definition_of(model)
    inputs = as_inputs(found, default_values(found)[0])
    assert evaluate(found.transitions[0].value.node, inputs) == 2 * 3 * 5 * 7 * 11


def test_no_advice_is_for_a_function_that_exists():
    from multistate.expressions.calls import NAMES

    assert NAMES & {*CALLS} == {"exp"}  # As a waiting time, it is flexsurv's exponential.


def warnings_for(written):
    people = {"attributes": {"x": 1, "label": "'1,000'", "y": written}}
    return ms.check(build(leave=("a", "b", {"rate": 1}), people=people))


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("max(1,000, x)", "read as 1 and 0. For 1,000, write 1000"),
        ("min(x, 2,500)", "read as 2 and 500"),
        ("min(x,2,500)", "read as 2 and 500"),
        ("min(exp(x), 2,500 * x)", "write 2500"),
        ("min(x, 0,95)", "write 0.95"),
        ("choice([1,500, 2])", "write 1500"),
        ("5% + x", "write 0.05"),
    ],
)
def test_a_number_that_parses_as_something_else_is_warned_of(written, words):
    (warning,) = warnings_for(written)
    assert warning.startswith("population.attributes.y") and words in warning


@pytest.mark.parametrize(
    "written",
    [
        "max(1,500)",
        "max(0,x)",
        "min(1,100*x)",
        "max(0, min(1,200))",
        "uniform(1,500)",
        "beta(30,170)",
        "normal(60,8, low=40)",
        "choice([100,200,300], [1,2,3])",
        "5 % x",
        "label == '1,000'",
    ],
)
def test_commas_between_values_are_not(written):
    assert warnings_for(written) == []
