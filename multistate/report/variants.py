"""A report's scenarios and subgroups."""

from collections.abc import Iterator

from multistate.analysis.economics.assessment import Assessment
from multistate.model.model import definition_of
from multistate.model.sections.variants import ALL
from multistate.report.page import Item
from multistate.report.wording import Wording, amounts, table, written

_MOST_IN_FULL = 24  # rows: with more, only the best strategy of each is shown


def variants(found: Assessment, words: Wording, kind: str) -> Iterator[Item]:
    """The results for each "scenario" or "subgroup", and what each one changes."""
    if (rows := found.tables.get(f"{kind}s")) is None:
        return
    rows, caption = rows.copy(), f"Each {kind}."
    if kind == "subgroup" and ALL in {*rows[kind]}:
        caption += f" In the last, {ALL}, costs and effects are weighted by the shares."
    is_best = rows.index.isin(rows.groupby(kind)["nmb"].idxmax())
    rows["named"] = rows["strategy"].where(~is_best, rows["strategy"] + " (best)")
    if (drawn := found.tables.get(f"{kind}s_psa")) is not None:
        keys = [kind, "strategy"]
        rows["drawn"] = words.icers(rows[keys].merge(drawn, on=keys))
    if len(rows) > _MOST_IN_FULL:
        rows, caption = rows[is_best], f"{caption} The other strategies are in {kind}s.csv."
    numbers = {"Cost": words.sums(rows["cost"]), words.effects: amounts(rows["effect"], 3)}
    numbers |= words.increments(rows) | {"ICER over the draws": rows.get("drawn", [""] * len(rows))}
    names = {kind.capitalize(): rows[kind], "Strategy": rows["named"]}
    yield table(caption, names, numbers, is_grouped=True, stacks=True)
    said = getattr(definition_of(found.model).spec, f"{kind}s")
    changes = {name: _changes(x.model_dump(exclude_defaults=True)) for name, x in said.items()}
    yield table(
        f"What each {kind} sets.", {kind.capitalize(): changes, "Sets": changes.values()}, {}
    )


def _changes(said: dict) -> str:
    """A scenario's or a subgroup's keys, in a line."""
    share = [f"share {written(said.pop('share'))}"] if "share" in said else []
    prefix = {"discount": "discount of ", "curves": "curve "}
    parts = [
        f"{prefix.get(key, '')}{name} = {written(x)}"
        for key in said
        for name, x in said[key].items()
    ]
    return "; ".join([*parts, *share]) or "nothing"
