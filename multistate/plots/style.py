"""The look that all figures share."""

from collections.abc import Iterable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from multistate.files.atomic import replacing

# Okabe and Ito's colours, which stay distinct for most colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_DASHES = ("-", "--", ":", "-.")


class Picture(Figure):
    """A figure that a notebook shows without pyplot, and that holds no global state."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(count: int = 1, *, width: float = 5.2, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    """A figure with `count` plain panels, up to three abreast."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Picture(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def pen(index: int) -> dict[str, Any]:
    """The colour and dashes of the line with this number."""
    turn, colour = divmod(index, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(text: object) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def thousands(*axes: Axis) -> None:
    """Mark thousands in the numbers along some axes."""
    for axis in axes:
        axis.set_major_formatter(
            lambda value, _: f"{round(value, 12) + 0:,.12g}".replace("-", "\u2212")
        )


def legend(panel: Axes, handles: Sequence[Any], names: Iterable[object]) -> None:
    """A legend that shows names as they are, even those that start with an underscore."""
    shown = panel.legend(handles, ["name"] * len(handles), edgecolor="none", fontsize="small")
    for label, name in zip(shown.get_texts(), names, strict=True):
        label.set_text(literal(name))


def narrowed(figure: Figure, height: float = 3.4, width: float = 4.6) -> Figure:
    """A figure of one panel, made fit for half a page or a phone, with its legend beneath."""
    if old := figure.axes[0].get_legend():
        names = [text.get_text() for text in old.get_texts()]
        columns = max(min(52 // (max(map(len, names)) + 7), 3), 1)
        handles = filter(None, old.legend_handles)
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": "small"}
        new = figure.legend(handles, ["name"] * len(names), loc="outside lower center", **style)
        for label, name in zip(new.get_texts(), names, strict=True):
            label.set_text(name)
        old.remove()
        height += 0.2 * -(-len(names) // columns)
    figure.set_size_inches(width, height)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)
