"""The first sheet: each strategy's totals, and the incremental analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from multistate.analysis.economics.frontier import frontier, tied
from multistate.analysis.economics.increments import standing
from multistate.report.workbook.blocks import Block

_MOST_ON_A_FRONTIER = 30
WTP = "willingness_to_pay"
HEAD_ROW = 4  # from 0


@dataclass(frozen=True)
class Cell:
    """A formula that is written out, since it may give words, and its value."""

    formula: str
    value: float | str


def analysis(
    costs: Sequence[Block], effects: Sequence[Block], wtp: tuple[str, float]
) -> Iterator[tuple[str, list[Cell]]]:
    """Each column's title and cells. `wtp` is the threshold's name and value."""
    c, e = ([x.address(0, 0, x.sheet) for x in own] for own in (costs, effects))
    cost, effect = (tied(np.array([x.values.item() for x in own])) for own in (costs, effects))
    every = range(len(c))
    yield (
        "Net monetary benefit",
        [Cell(f"={wtp[0]}*{e[i]}-{c[i]}", wtp[1] * effect[i] - cost[i]) for i in every],
    )
    if len(c) < 2:
        return
    for title, cells, values in (("cost", c, cost), ("effect", e, effect)):
        extras = [Cell(f"={cells[i]}-{cells[0]}", values[i] - values[0]) for i in every]
        yield f"Extra {title} over the first", extras
    icers = []
    for i in every:
        dear, good = f"({c[i]}-{c[0]})", f"({e[i]}-{e[0]})"
        icer, word = standing(cost[i] - cost[0], effect[i] - effect[0])
        words = f'IF(OR({dear}<0,{good}>0),"dominant",IF(OR({dear}>0,{good}<0),"dominated",""))'
        value = icer if icer == icer else "" if word == "same" else word
        icers.append(Cell(f"=IF({dear}*{good}>0,{dear}/{good},{words})", value))
    yield "ICER against the first", icers
    if 2 < len(c) <= _MOST_ON_A_FRONTIER:
        ranked = []
        for i, (status, before) in enumerate(zip(*frontier(cost, effect), strict=True)):
            ratio = (
                "" if before is None else (cost[i] - cost[before]) / (effect[i] - effect[before])
            )
            value = ratio if status == "frontier" else status.replace("_", " ")
            ranked.append(Cell(_on_the_frontier(c, e, i), value))
        yield "ICER on the frontier", ranked


def _on_the_frontier(c: list[str], e: list[str], i: int) -> str:
    """It is the best from its greatest ICER over a worse one, to a better one's least over it."""
    others = [j for j in range(len(c)) if j != i]
    ratios = {j: f"({c[i]}-{c[j]})/({e[i]}-{e[j]})" for j in others}
    least = "MAX(" + ",".join(f"IF({e[j]}<{e[i]},{ratios[j]},0)" for j in others) + ")"
    most = "MIN(" + ",".join(f"IF({e[j]}>{e[i]},{ratios[j]},1E+300)" for j in others) + ")"
    beaten = ",".join(
        f"AND({c[j]}<={c[i]},{e[j]}>={e[i]},OR({c[j]}<{c[i]},{e[j]}>{e[i]}))" for j in others
    )
    icer = f'IF({least}>{most},"extendedly dominated",IF({least}>0,{least},""))'
    return f'=IF(OR({beaten}),"dominated",{icer})'
