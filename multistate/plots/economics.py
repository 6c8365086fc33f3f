"""Plots of cost-effectiveness and its uncertainty."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from multistate._arrays import Array
from multistate.plots.style import legend, literal, panels, pen, thousands

_MOST_DOTS, _MOST_BARS = 2_000, 15


def plot_plane(
    table: pd.DataFrame, draws: Mapping[str, Array], wtp: float, names: tuple[str, str]
) -> Figure:
    """Cost and effect over those of the cheapest strategy, draw by draw, with the frontier."""
    figure, (panel,) = panels(width=6.4, height=4.4)
    cheapest, handles = table.index[0], []
    means = table[["effect", "cost"]] - table.loc[cheapest, ["effect", "cost"]].astype(float)
    for index, (name, values) in enumerate(draws.items()):
        colour = pen(index)["color"]
        if len(values) > 1:
            cost, effect = (values - draws[cheapest])[:_MOST_DOTS].T
            panel.scatter(effect, cost, s=6, color=colour, alpha=0.3, lw=0, rasterized=True)
        marker = "o" if table.loc[name, "status"] == "frontier" else "X"
        handles += panel.plot(*means.loc[name], marker, color=colour, mec="black", ms=8, zorder=4)
    handles += panel.plot(*means[table["status"] == "frontier"].to_numpy().T, color="black", lw=1.2)
    handles.append(panel.axline((0, 0), slope=wtp, color="0.4", linestyle="--", linewidth=1))
    legend(panel, handles, [*draws, "frontier", f"threshold of {wtp:,.0f}"])
    panel.set(
        xlabel=_wrapped(f"Incremental {names[1]}, over {cheapest}"),
        ylabel=literal(f"Incremental {names[0]}"),
    )
    thousands(panel.xaxis, panel.yaxis)
    return figure


def plot_curves(curves: pd.DataFrame, title: str, effect: str) -> Figure:
    """Columns against the willingness to pay."""
    figure, (panel,) = panels(width=6.4)
    handles = _curves(panel, curves, title, effect)
    if len(handles) > 1:
        legend(panel, handles, curves.columns)
    return figure


def plot_acceptability(curves: pd.DataFrame, frontier: pd.DataFrame, effect: str) -> Figure:
    """Acceptability curves, with the frontier marked on them."""
    figure, (panel,) = panels(width=6.4)
    handles = _curves(panel, curves, "Probability of being the best", effect)
    marked = frontier["probability"].iloc[:: max(len(frontier) // 40, 1)]
    handles += panel.plot(marked, "s", color="black", fillstyle="none", ms=4, mew=0.7)
    legend(panel, handles, [*curves.columns, "frontier"])
    panel.set_ylim(-0.02, 1.02)
    return figure


def _curves(panel: Axes, curves: pd.DataFrame, title: str, effect: str) -> list[object]:
    panel.set(xlabel=literal(f"Willingness to pay per {effect}"), ylabel=title)
    thousands(panel.xaxis, panel.yaxis)
    panel.locator_params(axis="x", nbins=5)
    return [panel.plot(curves[name], **pen(index))[0] for index, name in enumerate(curves)]


def plot_convergence(table: pd.DataFrame, against: str) -> Figure:
    """Running means of incremental net benefit, in bands of their Monte Carlo error."""
    figure, (panel,) = panels(width=6.4)
    handles, names = [], table.index.unique("strategy")
    for index, name in enumerate(names):
        own, colour = table.loc[name], pen(index)["color"]
        handles += panel.plot(own["incremental_nmb"], **pen(index))
        panel.fill_between(own.index, own["low"], own["high"], color=colour, alpha=0.2, lw=0)
    legend(panel, handles, names)
    panel.set(xlabel="Draws", ylabel=_wrapped(f"Mean net benefit over {against}"))
    panel.locator_params(axis="x", nbins=5)
    thousands(panel.xaxis, panel.yaxis)
    return figure


def plot_tornado(swings: pd.DataFrame, wtp: float) -> Figure:
    """The widest swings, as bars from the base case. An ICER of another kind is put in words."""
    shown, first = swings.head(_MOST_BARS)[::-1], swings.iloc[0]
    figure, (panel,) = panels(width=6.4, height=1.6 + 0.28 * len(shown))
    measure = "icer" if "icer" in swings else "benefit"
    rows, base, handles = np.arange(len(shown)), np.nan_to_num(first[measure]), []
    for index, end in enumerate(("low", "high")):
        values, colour = shown[f"{measure}_at_{end}"], pen(index)["color"]
        if measure == "icer":
            words = shown[f"status_at_{end}"]
            values = values.where((words == first["status"]) | np.isnan(first["icer"]))
            for row in rows[words != first["status"]]:
                style = {
                    "color": colour,
                    "size": "x-small",
                    "ha": "right",
                    "va": ("top", "bottom")[index],
                }
                text = words.iloc[row].replace("_", " ")
                panel.text(1, row, text, transform=panel.get_yaxis_transform(), **style)
        handles.append(panel.barh(rows, np.nan_to_num(values - base), 0.65, base, color=colour))
    panel.axvline(base, color="black", linewidth=0.8)
    labels = (f"{name} ({row['low']:,.6g} to {row['high']:,.6g})" for name, row in shown.iterrows())
    panel.set_yticks(rows, map(literal, labels), fontsize="small")
    pair = f"{first['strategy']} over {first['against']}"
    title = f"ICER of {pair}" if measure == "icer" else f"Net benefit of {pair}, at {wtp:,.0f}"
    panel.set_xlabel(_wrapped(title))
    panel.use_sticky_edges = False
    panel.locator_params(axis="x", nbins=4)
    thousands(panel.xaxis)
    legend(panel, handles, ["at the low value", "at the high value"])
    return figure


def _wrapped(text: str) -> str:
    return literal(textwrap.fill(text, 36))


def plot_regions(table: pd.DataFrame) -> Figure:
    """Where each strategy is the best, over a grid of two parameters."""
    figure, (panel,) = panels(width=6.4, height=4.4)
    benefits = table.set_index("strategy", append=True)["nmb"].unstack()[table["strategy"].unique()]
    handles = []
    for index, name in enumerate(benefits):
        others = benefits.drop(columns=name).max(axis=1).fillna(benefits[name] - 1)
        lead, colour = (benefits[name] - others).unstack(0), pen(index)["color"]
        if (top := lead.max(axis=None)) > 0:
            panel.contourf(lead.columns, lead.index, lead, [0, 2 * top], colors=[colour], alpha=0.6)
        handles.append(Patch(color=colour, alpha=0.6))
    legend(panel, handles, benefits.columns)
    panel.set(xlabel=literal(table.index.names[0]), ylabel=literal(table.index.names[1]))
    thousands(panel.xaxis, panel.yaxis)
    return figure
