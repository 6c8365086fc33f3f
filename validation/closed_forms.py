"""Shares of people that can be worked out by hand."""

from collections.abc import Iterator
from math import exp

from scipy import integrate, optimize

import multistate as ms
from multistate.engines.catalogue import ENGINES
from validation.check import STOCHASTIC, Check, close, final, model, near, shares


def _leaving(key: str, value: str, age: float = 0) -> ms.Model:
    return model("a b", {"attributes": {"age": age}}, leave=("a", "b", key, value))


def _cases() -> Iterator[tuple[str, ms.Model, float, str, float]]:
    """A title, a model, a time, a state and the share in it."""
    yield "A hazard of 2t", _leaving("rate", "2 * time"), 1, "a", exp(-1)
    jump = _leaving("rate", "0.1 if age < 18 else 0.3", age=17.6)
    yield "A rate that jumps at age 18", jump, 1, "a", exp(-0.22)
    cured = _leaving("after", "gompertz(shape=-0.2, rate=0.1)")
    yield "Gompertz with a negative shape", cured, 100, "a", exp(-0.5 * (1 - exp(-20)))
    pole = _leaving("after", "weibull(shape=0.5, scale=4)")
    yield "Weibull with a pole at 0", pole, 2, "a", exp(-(0.5**0.5))
    later = model("a b c", {}, on=("a", "b", "rate", 0.5), off=("b", "c", "rate", "0.2 * duration"))
    share = integrate.quad(lambda s: 0.5 * exp(-0.5 * s - 0.1 * (5 - s) ** 2), 0, 5)[0]
    yield "A hazard in time since a move", later, 5, "b", share


def checks(effort: float) -> Iterator[Check]:
    """Every engine on each closed form, then the final size of an epidemic."""
    size = round(2_000_000 * effort)
    for title, written, until, state, truth in _cases():
        for engine in ENGINES:
            result = ms.run(written, engine=engine, size=size, until=until, seed=1)
            within = 1e-3 if ENGINES[engine].stepped else 1e-6  # A day's step has its bias.
            yield shares(title, engine, final(result, state) / size, truth, size, within)

    title, size = "SIR: the final-size equation", 100_000
    spared = optimize.brentq(lambda s: s - 0.999 * exp(-3 * (1 - s)), 0, 0.9)
    for engine in ("leap", "cohort", "gillespie", "ode"):
        step = 0.005 if ENGINES[engine].stepped else None
        runs = max(round(400 * effort), 30)
        result = ms.run(ms.example("sir"), engine=engine, step=step, replicates=runs, seed=1)
        found = final(result, "S") / size
        if engine in STOCHASTIC:
            yield near(title, engine, found.mean(), spared, found.std() / runs**0.5)
        else:
            yield close(title, engine, found, spared, 1e-3 if step else 1e-6)
