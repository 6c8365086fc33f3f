"""The content of a cost-effectiveness report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from multistate.analysis.economics.assessment import Assessment
from multistate.analysis.economics.cea import CostEffectiveness
from multistate.files.formatting import figure
from multistate.plots.economics import plot_tornado
from multistate.report.page import Item, Section, write_page

_HEADINGS = {"icer": "ICER", "nmb": "net benefit", "icer_low": "ICER low", "icer_high": "ICER high"}


def write_report(found: Assessment, path: Path) -> None:
    """Write the report as one HTML page."""
    write_page(f"{found.model.name}: cost-effectiveness", list(_sections(found)), path)


def _sections(found: Assessment) -> Iterator[Section]:
    tables, provenance = found.tables, found.result.provenance
    yield Section("Base case", [found.conclusion, *_analysis(found.base)])
    if found.notes:
        yield Section("Notes", [found.notes])
    if uncertain := found.uncertain:
        count, wtp = len(tables["draws"]), figure(uncertain.wtp)
        at_threshold = pd.DataFrame(
            {
                "probability of being the best": uncertain.ceac(),
                "expected loss": uncertain.expected_loss(),
            }
        )
        yield Section(
            "Probabilistic analysis",
            [
                f"Means over {count:,} draws of the parameters.",
                *_analysis(uncertain),
                f"At a threshold of {wtp}:",
                at_threshold.reset_index(),
                uncertain.plot("ceac"),
            ],
        )
        yield Section(
            "Value of information",
            [
                f"At {wtp}, perfect information is worth {figure(uncertain.evpi())} per person. "
                "The value of knowing each parameter alone is estimated by regression.",
                uncertain.plot("evpi"),
                tables["evppi"],
            ],
        )
    if "one_way" in tables:
        swings = tables["one_way"].set_index("parameter")
        shown = _titled(tables["one_way"].iloc[:, :5])
        yield Section("One-way sensitivity", [plot_tornado(swings, found.base.wtp), shown])
    size = provenance["settings"]["size"]
    yield Section("Outcomes", ["Per person.", tables["totals"], tables["parts"]])
    impact = f"Undiscounted, for {size:,} starting people. The impact is over the first strategy."
    yield Section("Budget impact", [impact, tables["budget"]])
    yield Section("States over time", [found.result.plot()])
    rest = {key: value for key, value in provenance["model"].items() if key != "parameters"}
    yield Section(
        "Model", [found.model.plot(), tables["parameters"].fillna({"dist": ""}), _listed(rest)]
    )
    details = {key: provenance[key] for key in ("settings", "hashes", "versions")}
    yield Section("Settings and versions", [_listed(details)])


def _analysis(analysis: CostEffectiveness) -> list[Item]:
    table = analysis.table.reset_index()
    items: list[Item] = [_titled(table.iloc[:, :8])]
    if (table["cost_se"] + table["effect_se"] > 0).any():
        items += [
            "Monte Carlo standard errors, and the 95% interval that they give the ICER (Fieller).",
            _titled(table.iloc[:, [0, *range(8, table.shape[1])]]),
        ]
    return [*items, analysis.plot()]


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: _HEADINGS.get(name, name.replace("_", " ")))


def _listed(mapping: dict[str, Any]) -> pd.DataFrame:
    """Nested keys and their values, as they would be written in a model file."""

    def rows(prefix: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from rows(f"{prefix}.{key}" if prefix else key, item)
        elif value is not None:
            yield prefix, ", ".join(map(str, value)) if isinstance(value, list) else str(value)

    return pd.DataFrame(rows("", mapping), columns=["key", "value"])
