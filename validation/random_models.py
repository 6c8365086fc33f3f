"""Random valid models, on which each column of engines must agree."""

from collections.abc import Iterator
from random import Random
from typing import Any

import multistate as ms
from validation.check import STOCHASTIC, Check

_RATES = (
    "{x}",
    "{x} * (1 + time / 3)",
    "{x} * exp((age - 60) / 20)",
    "{x} * (2 if age >= 62.5 else 0.5)",
    "{x} * frailty",
    "{x} * banded(age, sex)",
    "{x} / (1 + duration)",
    "{x} * (1 + unwell_for / 4)",
    "{x} * (0.5 if treated else 1)",
)
_WAITS = (
    "fixed(0.3 + 4 * {x})",
    "exponential(rate={x})",
    "weibull(shape=0.7, scale=1 / {x})",
    "weibull(shape=2, scale=frailty / {x})",
    "gompertz(shape=0.1, rate={x})",
    "gamma(shape=2, rate=2 * {x})",
    "lognormal(meanlog=-log({x}), sdlog=0.8)",
    "loglogistic(shape=1.5, scale=1 / {x})",
)
_AMOUNTS = ("{x}", "{x} * age", "{x} * (1 + duration)", "{x} * frailty", "{x} + treated")


def random_model(seed: int) -> ms.Model:
    """A model of three to five states, with a random mixture of the language's features."""
    chance = Random(seed)

    def one(templates: tuple[str, ...]) -> str:
        return chance.choice(templates).format(x=round(chance.uniform(0.05, 0.5), 3))

    states = [f"s{index}" for index in range(chance.randint(3, 5))]
    transitions: dict[str, Any] = {}
    for index, source in enumerate(states[:-1]):
        by_prob = chance.random() < 0.25
        for number, target in enumerate(
            [states[index + 1], *chance.sample(states, chance.randint(0, 2))]
        ):
            if by_prob:
                how = {"prob": f"to_prob({one(_RATES)}) / 3.5"}
            else:
                how = {"rate": one(_RATES)} if chance.random() < 0.65 else {"after": one(_WAITS)}
            transitions[f"{source}_{number}"] = {"from": source, "to": target, **how}
    written: dict[str, Any] = {
        "name": f"random {seed}",
        "states": states,
        "cycle": chance.choice([0.25, 0.5, 1]),
        "parameters": {"treated": 0},
        "clocks": {"unwell_for": states[1:-1]},
        "tables": {
            "banded": {
                "keys": ["age", "sex"],
                "rows": [[age, sex, chance.uniform(0, 2)] for age in (0, 61, 64) for sex in "fm"],
            }
        },
        "population": {
            "state": {"s0": 0.8, "s1": 0.2},
            "duration": chance.choice([0, 0.25]),
            "attributes": {
                "sex": "choice(['f', 'm'])",
                "age": chance.choice([60, "choice([58, 61.5])"]),
                "frailty": chance.choice([1, "0.5 + bernoulli(0.3)", "uniform(0.5, 1.5)"]),
            },
        },
        "transitions": transitions,
        "outcomes": {
            "cost": {
                "discount": chance.choice([0, 0.035]),
                "initial": one(_AMOUNTS),
                "states": {state: one(_AMOUNTS) for state in chance.sample(states, 2)},
                "transitions": {chance.choice(list(transitions)): one(_AMOUNTS)},
            }
        },
        "strategies": {"usual": {}, "treat": {"parameters": {"treated": 1}}},
        "run": {"until": 6, "counting": chance.choice(["trapezoid", "start", "end", "simpson"])},
    }
    if chance.random() < 0.3:
        written["arrivals"] = {"joining": {"to": "s0", "rate": f"size * {one(_RATES[:2])} / 4"}}
    return ms.Model.from_dict(written)


def checks(effort: float) -> Iterator[Check]:
    """The largest distance of each engine, over many models."""
    count, worst = round(60 * effort), dict.fromkeys(STOCHASTIC, 0.0)
    failed: dict[str, list[int]] = {engine: [] for engine in STOCHASTIC}
    for seed in range(count):
        found = ms.compare(random_model(seed), size=3_000, replicates=64, seed=seed, groups=64)
        for engine in STOCHASTIC:
            distance = found.engines["distance"][engine]
            worst[engine] = max(worst[engine], distance)
            failed[engine] += [seed] * (not distance <= found.limit)
    for engine, seeds in failed.items():
        figure = f"seeds {seeds}" if seeds else f"{worst[engine]:.1f} se"
        yield Check(f"{count} random models, by `compare`", engine, figure, not seeds)
