"""The fast engines against the oracle and each other, on models that use everything at once."""

from dataclasses import replace

import numpy as np
import pytest

import multistate as ms
from multistate.model.model import definition_of
from multistate.runner.run import execute
from multistate.runner.settings import Options, resolve_setup
from tests.helpers import ENGINES, EXPECTATION, STEPPED, build
from validation import oracle
from validation.generated.judge import judge

SIZE = 20_000


def rich_model():
    return build(
        "well sick worse dead",
        size=SIZE,
        until=6,
        clocks={"ill_for": ["sick", "worse"]},
        tables={"base": {"keys": ["age", "sex"], "rows": [
            [0, "f", 0.02], [0, "m", 0.03], [62, "f", 0.06], [62, "m", 0.11],
        ]}},
        people={
            "state": {"well": "0.9 - 0.2 * (sex == 'm')", "sick": "0.1 + 0.2 * (sex == 'm')"},
            "counts": {"worse": 500},
            "duration": "0 if state == 'well' else 0.5",
            "attributes": {"sex": "choice(['f', 'm'], [2, 1])", "age": "58 if sex == 'f' else 60"},
        },
        onset=("well", "sick", {"rate": "0.1 + 0.05 * time"}),
        recovery=("sick", "well", {"after": "weibull(shape=0.8, scale=4)"}),
        decline=("sick", "worse", {"after": "fixed(1.5)"}),
        death=(["well", "sick", "worse"], "dead", {"rate": "base(age, sex) * (1 + ill_for)"}),
        outcomes={
            "cost": {
                "discount": 0.04,
                "initial": "50 * (state == 'sick')",
                "states": {"sick": "100 + 10 * ill_for", "worse": "3 * age"},
                "transitions": {"death": "40 * ill_for", "decline": 70},
            }
        },
    )  # fmt: skip


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_agrees_with_the_oracle(engine):
    written = rich_model().to_dict()
    written["run"] = {"until": 6, "step": "3 months", "times": [0, 6]}
    # The oracle needs jumps on eighths of the run, and waits that are smooth from their start.
    written["transitions"]["recovery"]["after"] = "weibull(shape=2, scale=4)"
    written["population"]["duration"] = "0 if state == 'well' else 0.75"
    written["population"]["attributes"]["age"] = "58.25 if sex == 'f' else 60.5"
    truth = oracle.expected(written, stepped=engine in STEPPED)
    if engine not in STEPPED:
        del written["run"]["step"]
    verdict = judge(2, ms.Model.from_dict(written), engine, truth, replicates=24)
    assert (verdict.refusal, verdict.failures) == ("", [])


@pytest.mark.parametrize("engine", [name for name in ENGINES if name != EXPECTATION[name]])
def test_every_engine_agrees_closely_with_its_expectation(engine):
    step = "1 week" if engine in STEPPED else None
    found, expected = (
        ms.run(rich_model(), engine=name, step=step, seed=2, replicates=40)
        for name in (engine, EXPECTATION[engine])
    )
    for part in ("occupancy", "flows", "totals"):
        values = getattr(found, part)
        gap = abs(values.mean("replicate") - getattr(expected, part).mean("replicate"))
        assert (gap <= 4.5 * values.std("replicate") / 40**0.5 + 1e-6).all()


def test_skipping_has_the_law_of_visiting_every_step():
    options = Options(engine="micro", step="1 week", size=400_000, seed=4)
    setup = resolve_setup(definition_of(rich_model()), options)
    skipped = execute(setup)
    visited = execute(replace(setup, plan=replace(setup.plan, skipping=False)))
    assert not np.array_equal(skipped.flows, visited.flows)
    assert (abs(skipped.flows - visited.flows) <= 4 * np.sqrt(skipped.flows + visited.flows)).all()
    assert skipped.totals == pytest.approx(visited.totals, rel=0.008)
