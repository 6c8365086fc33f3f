"""Small models and statistical assertions that the tests share."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

import multistate as ms
from multistate.engines.catalogue import ENGINES as CATALOGUE

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests/stored"
ENGINES = list(CATALOGUE)
STEPPED = [name for name, engine in CATALOGUE.items() if engine.stepped]
CONTINUOUS = [name for name in ENGINES if name not in STEPPED]
PEOPLE = ["micro", "des"]
EXPECTATION = {name: "cohort" if name in STEPPED else "ode" for name in ENGINES}


def build(states="a b", *, size=100_000, until=1, people=None, functions=None, **sections):
    """A model from its sections, with transitions given as name=(from, to, {key: value})."""
    moves = {name: sections.pop(name) for name in list(sections) if type(sections[name]) is tuple}
    mapping = {
        "states": states.split(),
        "population": {"size": size, **(people or {})},
        "transitions": {name: {"from": a, "to": b, **rest} for name, (a, b, rest) in moves.items()},
        "run": {"until": until},
        **sections,
    }
    return ms.Model.from_dict(mapping, functions=functions)


def leaving(*, people=None, **keys):
    """The simplest model: people leave a for b."""
    exit_keys = {key: keys.pop(key) for key in ("rate", "prob", "after", "clock") if key in keys}
    return build(leave=("a", "b", exit_keys), people=people, **keys)


def final_share(result, state):
    size = result.provenance["settings"]["size"]
    return float(result.occupancy.sel(state=state).isel(strategy=0, time=-1).mean()) / size


def assert_share(result, state, expected, *, exact=1e-6):
    """An expectation engine must be within `exact`; a stochastic one within 4 standard errors."""
    settings = result.provenance["settings"]
    tolerance = exact
    if CATALOGUE[settings["engine"]].level != "expectation":
        people = settings["size"] * settings["replicates"]
        tolerance += 4 * np.sqrt(expected * (1 - expected) / people)
    assert abs(final_share(result, state) - expected) <= tolerance


def mean_outcome(result, name):
    return float(result.outcomes.sel(outcome=name).isel(strategy=0).mean())


def spoil(monkeypatch, engine, factor=1.03):
    """Make one engine run with its first parameter off."""
    module = import_module(f"multistate.engines.{engine}")
    prepare = module.prepare

    def spoilt(plan):
        values = plan.values.copy()
        values[..., 0] *= factor
        return prepare(replace(plan, values=values))

    monkeypatch.setattr(module, "prepare", spoilt)


def assert_covered(result, right, *, within=1e-4, slack=1e-12):
    """The stated error must cover the true one, and be small. `slack` is the truth's own error."""
    found, stated = result.outcomes.values[:, 0], result.numerical_error.values
    assert np.all(abs(found - right) <= stated + slack * np.abs(right)), (found, right, stated)
    assert np.all(stated <= within * np.abs(right)), (stated, right)
