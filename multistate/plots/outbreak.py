"""An outbreak's curves and its map."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from multistate._arrays import Array
from multistate.plots.style import Picture, legend, literal, panels, pen, thousands

_FEWEST_CASES = 20  # behind a day's reproduction number
_CELLS = 110  # along the longer side of the map


def plot_outbreak(
    curve: pd.DataFrame,
    load: pd.DataFrame,
    reproduction: pd.DataFrame,
    attack_rates: Mapping[str, pd.DataFrame],
    strategies: Sequence[str],
) -> Figure:
    """Means over the replicates, with a line or a bar for each strategy."""
    figure, axes = panels(6, width=4.6, height=3.4)
    load = load.assign(patients=load["patients"] + load["waiting"])
    load = load.groupby(["place_type", "strategy", "replicate", "day"], observed=True)[
        ["patients", "beds"]
    ].sum()
    onward = reproduction.eval("onward = cases * r").groupby(["strategy", "day"], observed=True)
    sums = onward[["onward", "cases"]].sum().query(f"cases >= {_FEWEST_CASES}")
    lines = {
        "Infections per day": curve.set_index(["strategy", "day"])["infections"],
        "Patients who need a bed": load.loc["hospital", "patients"],
        "Emergency visits per day": load.loc["emergency", "patients"],
        "People infected per case": sums["onward"] / sums["cases"],
    }
    for panel, (title, values) in zip(axes, lines.items(), strict=False):
        means = values.groupby(["strategy", "day"], observed=True).mean().unstack(0)
        means = means.reindex(columns=strategies)
        handles = [
            panel.plot(means[name], **pen(index))[0] for index, name in enumerate(strategies)
        ]
        panel.set(title=title, xlabel="Day", ylim=(0, None))
        thousands(panel.yaxis)
    legend(axes[0], handles, strategies)
    beds = load.loc["hospital", "beds"].iloc[0]
    if beds < axes[1].get_ylim()[1]:
        legend(axes[1], [axes[1].axhline(beds, color="0.4", linestyle=":")], ["beds"])
    axes[3].axhline(1, color="0.4", linestyle=":")
    axes[3].set_xlabel("Day of infection")
    _bars(axes[4], attack_rates["age"], "age", "attack_rate")
    axes[4].set(title="Attack rate", xlabel="From age")
    axes[4].yaxis.set_major_formatter(PercentFormatter(1))
    _bars(axes[5], attack_rates["place_type"], "place_type", "infections")
    axes[5].set_title("Infections by place")
    axes[5].tick_params(axis="x", labelsize="small")
    thousands(axes[5].yaxis)
    return figure


def _bars(panel: Axes, table: pd.DataFrame, by: str, value: str) -> None:
    means = (
        table.groupby([by, "strategy"], sort=False, observed=True)[value].mean().unstack(sort=False)
    )
    places, width = np.arange(len(means)), 0.8 / means.shape[1]
    for index, name in enumerate(means):
        panel.bar(
            places - 0.4 + (index + 0.5) * width, means[name], width, color=pen(index)["color"]
        )
    panel.set_xticks(places, [x if isinstance(x, str) else f"{x:g}" for x in means.index])


def plot_map(points: Array, people: Array, infected: Mapping[str, Array]) -> Figure:
    """The attack rate in square cells, from the people and the infected at each point."""
    low, span = points.min(axis=0), np.ptp(points, axis=0) + 1
    cells = ((points - low) // max(span.max() / _CELLS, 100)).astype(int)
    shape = cells.max(axis=0) + 1

    def summed(values: Array) -> Array:
        flat = np.bincount(cells[:, 1] * shape[0] + cells[:, 0], values, shape.prod())
        return flat.reshape(shape[::-1])

    residents = np.ma.masked_equal(summed(people), 0)
    rates = {name: summed(counts) / residents for name, counts in infected.items()}
    top = max(np.quantile(rate.compressed(), 0.98) for rate in rates.values()) or max(
        x.max() for x in rates.values()
    )
    width = float(np.clip(5.5 * shape[0] / shape[1], 1.8, 5))
    figure = Picture(figsize=(width * len(rates) + 1.2, 5.8), layout="constrained")
    for panel, (name, rate) in zip(
        figure.subplots(1, len(rates), squeeze=False)[0], rates.items(), strict=True
    ):
        panel.imshow(
            np.ma.ones(shape[::-1]) * (residents > 0), cmap="Greys", vmin=0, vmax=7, origin="lower"
        )
        image = panel.imshow(
            np.ma.masked_equal(rate, 0), cmap="plasma_r", vmin=0, vmax=top, origin="lower"
        )
        panel.set_title(literal(name))
        panel.set_axis_off()
    figure.colorbar(
        image, ax=figure.axes, shrink=0.6, label="Share infected", format=PercentFormatter(1)
    )
    return figure
