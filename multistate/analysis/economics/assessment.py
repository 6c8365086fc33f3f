"""Everything that an assessment asks for, from one model and one seed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import pandas as pd

from multistate.analysis.economics.breakdown import breakdown
from multistate.analysis.economics.cea import CostEffectiveness, cea, threshold, thresholds_around
from multistate.analysis.economics.costs_effects import positions
from multistate.analysis.economics.psa import psa
from multistate.analysis.economics.sensitivity import sensitivity
from multistate.files.formatting import figure
from multistate.model.model import Model, definition_of
from multistate.results.result import Result
from multistate.runner.run import run
from multistate.runner.settings import RunOptions


@dataclass(frozen=True, eq=False)
class Assessment:
    """The base case, the probabilistic analysis if there is one, and every table by name."""

    model: Model
    result: Result
    base: CostEffectiveness
    uncertain: CostEffectiveness | None
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    @property
    def conclusion(self) -> str:
        """The decision, in a sentence or two."""
        text = (
            f"At a willingness to pay of {figure(self.base.wtp)}, {self.base.best} has the "
            "greatest net benefit."
        )
        if self.uncertain:
            best, chance = self.uncertain.ceaf()
            text += f" Over the draws, {best} is best on average, and in {chance:.1%} of them."
        return text


def assess(
    model: Model,
    *,
    cost: str,
    effect: str,
    wtp: float,
    replicates: int = 1,
    samples: int | None,
    draws: Path | None,
    in_full: bool,
    **options: Unpack[RunOptions],
) -> Assessment:
    """Run the base case, and a PSA if asked. `in_full` adds what only the report shows."""
    definition = definition_of(model)
    positions([outcome.name for outcome in definition.outcomes], cost, effect)
    wtp = threshold(wtp)
    result = run(model, replicates=replicates, **options)
    options["seed"] = result.seed
    base, uncertain = cea(result, cost=cost, effect=effect, wtp=wtp), None
    tables, notes = {"cea": base.table.reset_index()}, list(base.notes)
    if samples is not None or draws is not None:
        sampled = psa(model, samples=samples, draws=draws, **options)
        uncertain = cea(sampled, cost=cost, effect=effect, wtp=wtp)
        tables |= {"psa": uncertain.table.reset_index()}
        tables |= _uncertainty(sampled, uncertain, cost, effect) if in_full else {}
        notes += uncertain.notes
    if in_full:
        parts = breakdown(model, cost=cost, effect=effect, replicates=replicates, **options)
        tables |= {
            name: getattr(parts, name).reset_index() for name in ("totals", "parts", "budget")
        }
        tables["parameters"] = _parameters(model, result)
        notes += parts.notes
        if tables["parameters"]["low"].notna().any() and len(base.table) > 1:
            varied = sensitivity(
                model, cost=cost, effect=effect, wtp=wtp, replicates=replicates, **options
            )
            tables["one_way"] = varied.swings().reset_index()
    return Assessment(model, result, base, uncertain, tables, list(dict.fromkeys(notes)))


def _uncertainty(
    sampled: Result, analysis: CostEffectiveness, cost: str, effect: str
) -> dict[str, pd.DataFrame]:
    levels, draws = thresholds_around(analysis), sampled.draws
    curves = {"probability": analysis.ceac(levels), "expected_loss": analysis.expected_loss(levels)}
    values = pd.Series({name: analysis.evppi(name) for name in draws}, name="evppi")
    outcomes = {"cost": cost, "effect": effect}
    samples = {
        key: sampled.outcomes.sel(outcome=name).to_series() for key, name in outcomes.items()
    }
    return {
        "ceac": pd.DataFrame({name: curve.stack() for name, curve in curves.items()}).reset_index(),
        "evpi": analysis.ceaf(levels).assign(evpi=analysis.evpi(levels)).reset_index(),
        "evppi": values.sort_values(ascending=False).rename_axis("parameter").reset_index(),
        "samples": pd.DataFrame(samples).rename_axis(["strategy", "sample"]).reset_index(),
        "draws": draws.rename_axis("sample").reset_index(allow_duplicates=True),
    }


def _parameters(model: Model, result: Result) -> pd.DataFrame:
    spec, changes = definition_of(model).spec, result.provenance["settings"]["parameters"]
    joint = {
        name: f"joint.{title}" for title, item in spec.joint.items() for name in item.parameters
    }
    rows = [
        (
            name,
            changes.get(name, item.value),
            item.dist or joint.get(name),
            *(item.range or [None] * 2),
        )
        for name, item in spec.parameters.items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "value", "dist", "low", "high"])
