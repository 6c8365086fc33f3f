"""What a report says of how far its own numbers can be trusted."""

from collections.abc import Iterator

import numpy as np

from multistate.analysis.economics.assessment import Assessment
from multistate.engines.catalogue import ENGINES
from multistate.plots.economics import plot_convergence
from multistate.plots.style import narrowed
from multistate.report.page import Figures, Item
from multistate.report.wording import Wording, amounts, table
from multistate.runner.check import check


def checks(found: Assessment, words: Wording) -> Iterator[Item]:
    """The numerical and Monte Carlo errors, the warnings and the notes."""
    yield _numerical(found, words)
    for analysis, source in ((found.base, "people"), (found.uncertain, "draws")):
        if analysis and (analysis.table[["cost_se", "effect_se"]] > 0).any(axis=None):
            rows = analysis.table
            ends = zip(words.sums(rows["icer_low"]), words.sums(rows["icer_high"]), strict=True)
            numbers = {
                "Cost": words.sums(rows["cost_se"]),
                words.effects: amounts(rows["effect_se"]),
            }
            numbers["ICER, by this error alone"] = [
                low and f"{low} to {high}" for low, high in ends
            ]
            what = "the base case" if source == "people" else "the means over the draws"
            caption = (
                f"Monte Carlo standard errors of {what}. More {source} would shrink them, and they "
                "are not the uncertainty of the decision."
            )
            yield table(caption, {"Strategy": rows.index}, numbers)
    if (rows := found.tables.get("convergence")) is not None:
        drawn = plot_convergence(rows.set_index(["strategy", "draws"]), found.comparator)
        caption = "How the mean settles as draws are added, in a 95% band of its Monte Carlo error."
        yield Figures([(caption, narrowed(drawn, 2.8))])
    warnings = check(found.model)
    yield f"A check of the model for slips {'warns of these:' if warnings else 'found none.'}"
    yield from [warnings] * bool(warnings)
    if notes := [note for note in found.notes if note not in warnings]:
        yield "The runs have these notes:"
        yield notes


def _numerical(found: Assessment, words: Wording) -> str:
    result, brief = found.result, found.brief
    settings = result.provenance["settings"]
    engine, people = ENGINES[settings["engine"]], settings["size"] * settings["replicates"]
    how = (
        "an expectation" if engine.level == "expectation" else f"a simulation of {people:,} people"
    )
    text = f"The base case is {how}, on the engine {engine.name}."
    cost, effect = (
        result.numerical_error.sel(outcome=x).values.max() for x in (brief.cost, brief.effect)
    )
    apart = " and ".join(
        ["chance"] * (engine.level != "expectation") + ["the step"] * engine.stepped
    )
    if np.isnan(cost + effect):
        return f"{text} Its numerical error is unknown."
    if not (cost or effect):
        return f"{text} It has no numerical error{f', apart from {apart}' * bool(apart)}."
    return (
        f"{text} Its numerical error{f', apart from {apart},' * bool(apart)} is at most {cost:.2g} "
        f"in a cost and {effect:.2g} {words.effects}."
    )
