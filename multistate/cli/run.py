"""`multistate run`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from multistate.cli import options as opt
from multistate.cli.job import Job, working
from multistate.cli.printing import heading, say, show_json, show_notes, show_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from multistate.results.result import Result

_TABLES = ("summary", "occupancy", "flows", "measures", "rates", "group_occupancy")
_FILES = ["result.nc", "people.parquet", "events.parquet", *(f"{name}.csv" for name in _TABLES)]
_MOST_TIMES_SHOWN = 8


def run(
    context: typer.Context,
    model: opt.Source,
    engine: opt.Engine = None,
    size: opt.Size = None,
    replicates: opt.Replicates = None,
    seed: opt.Seed = None,
    until: opt.Until = None,
    step: opt.Step = None,
    times: opt.Times = None,
    counting: opt.Counting = None,
    changes: opt.Changes = None,
    strategy: opt.Strategies = None,
    record: Annotated[list[str] | None, typer.Option(help="Also keep people, or events.")] = None,
    by: Annotated[
        list[str] | None, typer.Option(help="Report by group: sex, or bands as in age=30,50,70.")
    ] = None,
    groups: opt.Groups = None,
    bins: opt.Bins = None,
    workers: opt.Workers = None,
    mpi: opt.Mpi = False,
    out: opt.Out = None,
    resume: opt.Resume = False,
    overwrite: opt.Overwrite = False,
    as_json: opt.Json = False,
) -> None:
    """Run a model, and print its occupancy, measures and outcomes."""
    loaded = opt.open_model(model)
    from multistate.model.model import definition_of
    from multistate.runner.assemble import assemble
    from multistate.runner.run import execute, spilling
    from multistate.runner.settings import Options, resolve_setup

    with working(context, loaded, _FILES) as job:
        options = Options(
            engine=engine,
            size=opt.people(size),
            replicates=1 if replicates is None else replicates,
            seed=job.seed,
            until=until,
            step=step,
            times=opt.listed(times),
            counting=counting,
            parameters=opt.parameters(changes),
            strategies=strategy or None,
            record=["flows", *(record or ())],
            by=[_axis(text) for text in by or ()],
            workers=workers,
            mpi=job.ranks,
            groups=groups,
            bins=bins,
        )
        setup = resolve_setup(definition_of(loaded), options)
        result = spilling(loaded, setup) if out else assemble(loaded, setup, execute(setup))
    if out is not None:
        _write(result, job)
    if as_json:
        means = {name: _long(getattr(result, name).mean("replicate")) for name in _TABLES[1:4]}
        about = {"model": loaded.name, "settings": result.provenance["settings"]}
        means |= {"rates": result.rates().reset_index()} if by else {}
        show_json(
            {**about, "summary": result.summary().reset_index(), **means, "notes": result.notes}
        )
    else:
        _show(loaded.name, result, every_time=times is not None)


def _axis(text: str) -> dict[str, list[float] | None]:
    name, _, bands = text.partition("=")
    return {name.strip(): [opt.number(x, "--by") for x in bands.split(",")] if bands else None}


def _show(name: str, result: "Result", *, every_time: bool) -> None:
    settings = result.provenance["settings"]
    say(heading(name, settings))
    count = len(settings["times"])
    stride = (
        1
        if every_time
        else next(
            step * 10**power
            for power in range(7)
            for step in (1, 2, 5)
            if count <= _MOST_TIMES_SHOWN * step * 10**power
        )
    )
    shown = sorted({*range(0, count, stride), count - 1})
    for title, values in (("People", result.occupancy), ("Measures", result.measures)):
        if values.size:
            table = values.isel(time=shown).mean("replicate").to_series().unstack(sort=False)
            show_table(
                title,
                table.rename(index=lambda time: f"{time:g}", level="time").rename_axis(
                    columns=None
                ),
            )
    if settings["by"]:
        show_table("Yearly rates", result.rates().dropna())
    if len(summary := result.summary()):
        show_table("Outcomes per person, with Monte Carlo error and 95% interval", summary)
    show_notes(result.notes)


def _long(values: "xr.DataArray") -> "pd.DataFrame":
    return values.to_series().rename("value").reset_index()


def _write(result: "Result", job: Job) -> None:
    from multistate.results.result import save_beside_records

    tables = {name: _long(getattr(result, name)) for name in _TABLES[1:4]}
    tables["summary"] = result.summary().reset_index()
    if result.provenance["settings"]["by"]:
        tables["rates"] = result.rates().reset_index()
        tables["group_occupancy"] = _long(result.grouped["occupancy"])
    job.deliver(tables, {"result.nc": partial(save_beside_records, result)})
