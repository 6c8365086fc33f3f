"""How a report writes sums, effects and verdicts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from multistate.files.formatting import decimals_for, money, rounded
from multistate.report.page import Table

STATUS = {
    "dominated": "dominated",
    "extendedly_dominated": "extendedly dominated",
    "dominant": "dominant",
    "same": "no different",
}


@dataclass(frozen=True)
class Wording:
    """The currency, and the name of the effect."""

    currency: str | None
    effect: str

    @property
    def effects(self) -> str:
        return "QALYs" if self.effect.lower() in ("qaly", "qalys") else self.effect

    @property
    def unit(self) -> str:
        return "QALY" if self.effects == "QALYs" else f"unit of {self.effect}"

    def sum(self, value: float) -> str:
        """One sum of money."""
        return money(value, self.currency)

    def sums(self, values: Iterable[float]) -> list[str]:
        """A column of sums, in whole units unless all are small."""
        values = list(values)
        largest = max((abs(x) for x in values if math.isfinite(x)), default=0)
        decimals = 2 if 0 < largest < 100 else 0
        return [rounded(value, decimals, self.currency) for value in values]

    def icers(self, table: pd.DataFrame) -> list[str]:
        """Each row's ICER, or the reason that it has none."""
        marks = {"cheaper_and_worse": " saved"}
        pairs = zip(self.sums(table["icer"]), table["status"], strict=True)
        return [icer + marks.get(x, "") if icer else STATUS.get(x, "") for icer, x in pairs]

    def increments(self, table: pd.DataFrame) -> dict[str, list[str]]:
        """The columns for a table's increments and its ICER."""
        return {
            "Extra cost": self.sums(table["incremental_cost"]),
            f"Extra {self.effects}": amounts(table["incremental_effect"]),
            "ICER": self.icers(table),
        }


def amounts(values: Iterable[float], least: int = 2) -> list[str]:
    """A column of effects or years, with the same decimals."""
    values = list(values)
    decimals = decimals_for(values)
    decimals = max(decimals, least) if decimals else 0
    return [rounded(value, decimals) for value in values]


def percent(share: float) -> str:
    """A probability, which is never rounded to none or all."""
    if math.isnan(share):
        return ""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def table(
    caption: str, names: Mapping[str, Any], numbers: Mapping[str, Any], **kind: bool
) -> Table:
    """Columns of words, and then columns of numbers. One with nothing in it is left out."""
    columns = {
        key: ["" if pd.isna(x) else str(x) for x in column]
        for key, column in {**names, **numbers}.items()
    }
    cells = pd.DataFrame({key: column for key, column in columns.items() if any(column)})
    return Table(caption, cells, set(numbers), **kind)


def written(value: Any) -> str:
    """A value as a model file would have it."""
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
