"""Runs a disease in a population, and scales its transmission."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from multistate.contact.engine.jobs import ContactEngine
from multistate.contact.outbreak import Outbreak
from multistate.contact.population import SEXES, Population
from multistate.errors import ModelError, unknown
from multistate.expressions.units import unit_length
from multistate.files.sheet import typed_sheet
from multistate.model.definition import Definition
from multistate.model.model import Model, definition_of, rewritten, with_values
from multistate.runner.assemble import assemble
from multistate.runner.notes import WITHOUT_POLICIES
from multistate.runner.run import execute
from multistate.runner.settings import Length, Options, Setup, resolve_setup, whole

_MOST_DAYS = 100_000
_INDEX_CASES = 20_000


def run(
    model: Model,
    population: Population | None = None,
    *,
    size: int | None = None,
    days: float | None = None,
    seeds: int | None = None,
    replicates: int = 1,
    seed: int | None = None,
    times: Iterable[Length] | None = None,
    parameters: Mapping[str, float] | None = None,
    strategies: str | Sequence[str] | None = None,
    record: str | Iterable[str] = ("flows",),
    workers: int | None = None,
    mpi: Any = None,
) -> Outbreak:
    """Run a model that has a `[contact]` section.

    Args:
        population: By default, a synthetic Sweden of `size` people, the same for every seed.
        days: The length of the run. By default, the model's.
        seeds: How many people are infected at time 0. By default, the model's `counts`.
        record: "flows", and "events" for every move of every case.

    The other options are those of `multistate.run`.
    """
    _check(definition_of(model))
    if population is None:
        population = default_population(model, size)
    elif size is not None:
        raise ModelError("A population has its own size. Leave this out.", key="size")
    options = Options(
        replicates=replicates,
        seed=seed,
        until=None if days is None else f"{days} days",
        times=times,
        parameters=parameters,
        strategies=strategies,
        record=record,
        workers=workers,
        mpi=mpi,
    )
    setup = prepared(model, population, options, seeds)
    totals = execute(setup)
    result = assemble(model, setup, totals)
    result._provenance["hashes"]["population.file"] = population.digest
    result._provenance["settings"]["seeds"] = int((totals.extras[0]["turn"] < 0).sum())
    return Outbreak(result, population, setup.plan, tuple(totals.extras))


def default_population(model: Model, size: int | None) -> Population:
    """A synthetic Sweden of the size given, or else of the model's."""
    _check(definition := definition_of(model))
    return Population.synthetic((definition.population.size or 0) if size is None else size)


def prepared(
    model: Model,
    population: Population,
    options: Options,
    seeds: int | None,
    *,
    seeds_only: bool = False,
) -> Setup:
    """The setup of an outbreak's run."""
    definition = definition_of(model)
    if not isinstance(population, Population):
        raise ModelError("Give a multistate.contact.Population.", key="population")
    course = definition.cached("course", lambda: _course(model))
    setup = resolve_setup(course, replace(options, engine="des", size=len(population)))
    if "people" in setup.plan.record:
        raise ModelError("An outbreak keeps its infections and events, not people.", key="record")
    if setup.plan.until / unit_length("day", course.time_unit) > _MOST_DAYS:
        raise ModelError(f"An outbreak can run for {_MOST_DAYS:,} days. Shorten it.", key="days")
    seeds = sum(definition.population.counts.values()) if seeds is None else seeds
    seeds = whole(seeds, "seeds", 1, len(population))
    engine = ContactEngine(
        "contact", "people", False, frozenset(), population._arrays, seeds, seeds_only
    )
    notes = [*population.notes, *(note for note in setup.notes if note != WITHOUT_POLICIES)]
    plan = replace(setup.plan, setting=f"{population.digest} {seeds} {seeds_only}")
    return replace(setup, plan=plan, engine=engine, notes=notes)


def scale_to_r0(
    model: Model,
    population: Population,
    r0: float,
    *,
    parameter: str = "beta",
    seed: int = 0,
    workers: int | None = None,
    mpi: Any = None,
) -> Model:
    """The model with the value of `parameter` at which a case infects `r0` people on average.

    The case is chosen at random, everyone else is susceptible, and the strategy is the first. The
    average is over 20,000 cases, so its error is about 1%.
    """
    _check(definition := definition_of(model))
    if parameter not in model.parameters:
        raise ModelError(unknown("parameter", parameter, model.parameters), key="parameter")
    if not (0 < r0 < math.inf and (value := model.parameters[parameter]) > 0):
        raise ModelError(f"r0 and the value of {parameter} must be above 0.", key="r0")
    seeds = min(max(len(population) // 1_000, 1), _INDEX_CASES)
    options = Options(
        replicates=math.ceil(_INDEX_CASES / seeds), seed=seed, workers=workers, mpi=mpi
    )
    until = float(365 * unit_length("day", definition.time_unit))
    options = replace(options, until=until, times=[until], strategies=model.strategies[0])
    for _ in range(25):
        changed = replace(options, parameters={parameter: value})
        extras = execute(prepared(model, population, changed, seeds, seeds_only=True)).extras
        found = float(np.mean([len(run["turn"]) / seeds - 1 for run in extras]))
        if abs(found / r0 - 1) < 0.003:
            return with_values(model, {parameter: value})
        if found == 0 or (value := value * r0 / found) > 1e3 * model.parameters[parameter]:
            break
    raise ModelError(
        f"Changing {parameter} does not bring R0 to {r0:g}: it reached {found:.3g}. Check that "
        "transmission rises with it, and that people have enough contacts.",
        key="r0",
    )


def _check(model: Definition) -> None:
    """Refuse what an outbreak would get wrong, since it follows only the infected."""
    if (contact := model.contact) is None:
        raise model.root.error("The model has no [contact] section to say how the disease passes.")
    infection, population = contact.infection, model.population
    for key in ("arrivals", "events"):
        if getattr(model, key):
            raise (model.root / key).error(f"An outbreak cannot run {key}. Remove them.", key=True)
    for item in (item for item in model.transitions if item is not infection):
        if infection.sources[0] in (*item.sources, item.target):
            raise item.value.place.error(
                "In an outbreak, infection is the only way out of the susceptible state, and there "
                "is none back. Remove this transition."
            )
        if "count" in item.value.node.ops:
            raise item.value.place.error("In an outbreak, only the infection may read count().")
    is_plain = {*population.entrants.shares} == {*infection.sources} and not population.register
    if not is_plain or {*population.counts} - {infection.target}:
        raise (model.root / "population").error(
            f"An outbreak's people come from its own population and start in "
            f"{model.states[infection.sources[0]]!r}, but for counts of "
            f"{model.states[infection.target]!r}. Remove any file, and any other starting state.",
            key=True,
        )


def _course(model: Model) -> Definition:
    """The model in which places do the infecting, and age and sex come from the register."""
    definition, mapping = definition_of(model), model.to_dict()
    assert definition.contact is not None
    keys = mapping["transitions"][name := definition.contact.infection.name]
    mapping["transitions"][name] = {"from": keys["from"], "to": keys["to"], "rate": 0}
    population = mapping.setdefault("population", {})
    given = population.get("attributes", {})
    population["attributes"] = {key: x for key, x in given.items() if key not in ("age", "sex")}
    population |= {"file": "register", "counts": {}}
    sheet = typed_sheet("register", "", {"age": [40.5, 40.5], "sex": list(SEXES)})
    return definition_of(rewritten(model, mapping, {"register": sheet}))
