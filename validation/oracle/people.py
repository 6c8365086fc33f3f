"""Who is there at the start, who arrives, and what events do to them."""

import ast
import csv
from functools import lru_cache, partial
from io import StringIO
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from validation.oracle.cohorts import Cohorts, alike, join, merge, put, share, take
from validation.oracle.draws import draw, gauss_rule
from validation.oracle.expressions import label, parse
from validation.oracle.reading import Reading, listed

# A file's column with more values than this is taken to be a measurement that is read smoothly.
_MOST_LABELS = 24


def starting(reading: Reading, nodes: int, times: Any) -> dict[str, Cohorts]:
    """The cohorts in each state at time 0, after the events at that time.

    Results are smooth in the starting age, but where a band of age begins at one of the `times`.
    """
    population = reading.model["population"]
    people = _with_attributes(
        reading, _rows(population, nodes), population.get("attributes", {}), nodes, times
    )
    shares = (
        reading.states[0] if reading.first_branch else population.get("state", reading.states[0])
    )
    shares = {shares: 1} if isinstance(shares, str) else shares
    counts = population.get("counts", {})
    due = {name: 1.0 for name, x in reading.events.items() if 0 in listed(x.get("at"))}
    found = {}
    for state in reading.states:
        part = reading.scope(None, people, 0.0)(shares.get(state, 0))
        number = counts.get(state, 0) + part * (reading.size - sum(counts.values()))
        cohorts = join([share(people, number)])
        scope = partial(reading.scope, state, time=0.0)
        cohorts = draw("stayed", population.get("duration", 0), cohorts, scope, nodes + 2)
        stayed = cohorts.pop("stayed")
        cohorts = put(cohorts, **dict.fromkeys(["duration", *reading.clocks], -stayed))
        for name, source in population.get("clocks", {}).items():
            cohorts = draw("run", source, cohorts, scope, nodes + 2)
            cohorts[name] = -cohorts.pop("run")
        cohorts = after_events(reading, state, cohorts, 0.0, due, nodes)
        found[state] = merge(cohorts, [name for name in cohorts if name != "weight"])
    return found


def at_the_start(reading: Reading, people: dict[str, Cohorts]) -> Any:
    """A vector of results that holds only the `initial` amounts."""
    figures = np.zeros(reading.figures)
    for state, cohorts in people.items():
        scope = reading.scope(state, cohorts, 0.0)
        for place, outcome in zip(reading.outcome_at, reading.outcomes.values(), strict=True):
            figures[place] += np.sum(cohorts["weight"] * scope(outcome.get("initial", 0)))
    return figures


def arriving(reading: Reading, name: str, nodes: int) -> Cohorts:
    """The attributes of one expected arrival, with the age that they have on arriving."""
    population = reading.model["population"]
    given = population.get("attributes", {}) | reading.arrivals[name].get("attributes", {})
    return _with_attributes(reading, _rows(population, nodes), given, nodes, 0.0)


def after_events(
    reading: Reading, state: str, cohorts: Cohorts, time: float, due: dict[str, Any], nodes: int
) -> Cohorts:
    """The cohorts after some events, each of which reaches a given share of each cohort."""
    if not due:
        return cohorts
    is_fixed = reading.model["run"].get("order", "fixed") == "fixed"
    orders = [tuple(due)] if is_fixed else list(permutations(due))
    marked = put(cohorts, **{f"due {name}": part for name, part in due.items()})
    scope = partial(reading.scope, state, time=time)
    parts = []
    for order in orders:
        people = share(marked, 1 / len(orders))
        for name in order:
            event = reading.events[name]
            asked = draw("reached", event.get("when", 1), people, scope, nodes)
            reached = (asked.pop("reached") != 0) * asked[f"due {name}"]
            changed = join([share(asked, reached)])
            for attribute, source in event["set"].items():
                changed = draw(f"new {attribute}", source, changed, scope, nodes)
            for attribute in event["set"]:
                changed[attribute] = changed.pop(f"new {attribute}")
            people = join([share(asked, 1 - reached), changed])
        parts.append({name: people[name] for name in cohorts})
    return join(parts)


def _with_attributes(
    reading: Reading, people: Cohorts, given: dict[str, Any], nodes: int, times: Any
) -> Cohorts:
    scope = partial(reading.scope, None, time=0.0)
    for name, source in given.items():
        cuts = np.subtract.outer(_thresholds(reading, name), times / reading.year * (name == "age"))
        people = draw(name, source, people, scope, nodes, tuple(np.unique(cuts.round(10))))
    return people


def _thresholds(reading: Reading, attribute: str) -> list[float]:
    """Where an attribute is compared or banded. In between, it must be read smoothly."""
    sources = [x for state in reading.states for x in reading.sources(state)]
    found = set()
    for source in (*sources, *reading.formulas.values()):
        for node in ast.walk(parse(source)):
            match node:
                case ast.Compare(ast.Name(name), _, [ast.Constant(float(x) | int(x))]):
                    found |= {float(x)} if name == attribute else set()
                case ast.Call(ast.Name(table), [ast.Name(name), *_]) if table in reading.tables:
                    found |= set(reading.tables[table].keys[0]) if name == attribute else set()
    return list(found)


def _rows(population: dict[str, Any], nodes: int) -> Cohorts:
    """A population file's people, with weights that add up to 1."""
    if "file" not in population:
        return {"weight": np.ones(1)}
    people = dict(_columns(Path(population["file"]).read_text(encoding="utf-8")))
    labels = [name for name, x in people.items() if len(np.unique(x)) <= _MOST_LABELS]
    measured = [name for name in people if name not in labels]
    rows = len(next(iter(people.values())))
    people["weight"] = np.full(rows, 1 / rows)
    if len(measured) != 1:
        return merge(people, labels + measured)
    kinds, parts = alike(people, labels), []
    for kind in np.unique(kinds):
        group = take(people, kinds == kind)
        values, weights = gauss_rule(group[measured[0]], group["weight"], nodes)
        parts.append(take(group, slice(len(values))) | {measured[0]: values, "weight": weights})
    return join(parts)


@lru_cache(maxsize=1)
def _columns(text: str) -> Cohorts:
    return {
        name: np.array([label(cell) if cell.isalpha() else float(cell) for cell in cells])
        for name, *cells in zip(*csv.reader(StringIO(text)), strict=True)
    }
