"""What a report folds away: the parts of the totals, the trace, and the record of the run."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from multistate.analysis.economics.assessment import Assessment
from multistate.analysis.economics.cea import titled
from multistate.files.formatting import figure
from multistate.plots.style import narrowed
from multistate.report.page import Figures, Section, Table
from multistate.report.wording import Wording, table, written

_MOST_TIMES, _MOST_LETTERS = 12, 400


def appendix(found: Assessment, words: Wording) -> Iterator[Section]:
    """Every table here is whole in `tables.xlsx`."""
    tables, provenance = found.tables, found.result.provenance
    parts = [
        _plain("Each outcome per person.", tables["totals"]),
        _plain("Its parts.", tables["parts"]),
    ]
    yield Section("Outcomes, by state and by transition", parts)
    if provenance["settings"]["until"]:
        size = f"{provenance['settings']['size']:,}"
        caption = (
            f"Undiscounted, for a population of {size}. The impact is over the first strategy."
        )
        yield Section("Budget impact", [_plain(caption, tables["budget"])])
        people = Figures([("The people in each state.", found.result.plot())])
        yield Section("States over time", [people, *_trace(tables.get("trace"))])
    if "one_way" in tables:
        ends = tables["one_way"].iloc[:, :5].merge(tables["one_way_icer"].iloc[:, [0, 3, 4]])
        yield Section("One-way sensitivity", [_plain("At the ends of each range.", ends)])
    if found.uncertain:
        drawn = narrowed(titled(found.uncertain, "", words.unit).plot("evpi"))
        worth = _plain("The value of knowing each parameter alone.", tables["evppi"])
        yield Section("Value of information", [Figures([("EVPI, by threshold.", drawn)]), worth])
    rest = {key: value for key, value in provenance["model"].items() if key != "parameters"}
    yield Section("The model as it was run", [_listed("Its keys, but for the parameters.", rest)])
    details = {key: provenance[key] for key in ("settings", "hashes", "versions")}
    yield Section("Settings and versions", [_listed("What it takes to repeat the run.", details)])


def _trace(rows: pd.DataFrame | None) -> Iterator[Table]:
    if rows is not None:
        caption = "The first cycles of the expected trace. All are in trace.csv."
        yield _plain(caption, rows.groupby("strategy", sort=False).head(_MOST_TIMES))


def _plain(caption: str, rows: pd.DataFrame) -> Table:
    rows = rows.rename(columns=lambda name: name.replace("_", " ").replace("icer", "ICER"))
    numbers = rows.select_dtypes("number")
    texts = {key: [figure(x, 4) for x in column] for key, column in numbers.items()}
    names = dict(rows.drop(columns=numbers.columns).items())
    return table(caption, names, texts, is_grouped=rows.columns[0] == "strategy")


def _listed(caption: str, mapping: dict[str, Any]) -> Table:
    """Nested keys and their values. Long lists, such as a table's rows, are cut short."""

    def rows(prefix: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from rows(f"{prefix}.{key}" if prefix else key, item)
        elif value is not None:
            text = written(value)
            is_long = isinstance(value, list) and len(text) > _MOST_LETTERS
            yield (
                prefix,
                f"{text[:_MOST_LETTERS]} \u2026 ({len(value):,} in all)" if is_long else text,
            )

    listed = dict(rows("", mapping))
    return table(caption, {"Key": listed, "Value": listed.values()}, {})
