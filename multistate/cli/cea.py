"""`multistate cea`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from multistate.cli import options as opt
from multistate.cli.job import working
from multistate.cli.printing import heading, say, show_json, show_notes, show_paragraph, show_table
from multistate.files.formatting import figure

if TYPE_CHECKING:
    from multistate.analysis.economics.assessment import Assessment


@opt.with_shared(without=["times"])
def cea(
    context: typer.Context,
    model: opt.Source,
    psa: Annotated[int | None, typer.Option(metavar="N", help="Draws of the parameters.")] = None,
    draws: Annotated[Path | None, typer.Option(metavar="FILE", help="A table of draws.")] = None,
    wtp: Annotated[float, typer.Option(help="Willingness to pay per unit of effect.")] = 50_000,
    cost: Annotated[str, typer.Option(help="The outcome that is the cost.")] = "cost",
    effect: Annotated[str, typer.Option(help="The outcome that is the effect.")] = "qaly",
    **shared: Any,
) -> None:
    """Compare the strategies' costs and effects. With --out, write a report and its tables."""
    loaded = opt.open_model(model)
    from multistate.analysis.economics.assessment import assess

    with working(context, loaded) as job:
        found = assess(
            loaded,
            cost=cost,
            effect=effect,
            wtp=wtp,
            samples=psa,
            draws=draws,
            in_full=job.folder is not None,
            **opt.run_options(shared, job),
        )
    if job.folder:
        from multistate.files.export import write_workbook
        from multistate.report.assessment import write_report

        others = {
            "report.html": partial(write_report, found),
            "tables.xlsx": partial(write_workbook, found.tables),
        }
        job.deliver(found.tables, others)
    if shared["as_json"]:
        about = {"model": loaded.name, "settings": found.result.provenance["settings"]}
        tables = {name: found.tables[name] for name in ("cea", "psa") if name in found.tables}
        show_json({**about, "wtp": wtp, "best": found.base.best, **tables, "notes": found.notes})
    else:
        _show(found)


def _show(found: "Assessment") -> None:
    settings = found.result.provenance["settings"]
    say(heading(found.model.name, settings))
    for title, analysis in (("Base case", found.base), ("Means over the draws", found.uncertain)):
        if analysis is not None:
            table = analysis.table.rename_axis(None)
            show_table(title, table.iloc[:, :7])
            if (table["cost_se"] + table["effect_se"] > 0).any():
                show_table(
                    "Their Monte Carlo errors, and the ICER's 95% interval", table.iloc[:, 7:]
                )
    say()
    show_paragraph(found.conclusion)
    if found.uncertain:
        say(f"Perfect information is worth {figure(found.uncertain.evpi())} per person.")
    show_notes(found.notes)
