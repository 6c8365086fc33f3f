"""One self-contained HTML page, in which users' text stays text."""

import base64
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import TypeAlias

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from multistate.files.atomic import write_text


@dataclass(frozen=True)
class Table:
    """Rows of text under a caption. On a phone, each row of one that `stacks` is a card."""

    caption: str
    cells: pd.DataFrame
    numeric: Collection[str] = ()  # the columns that are set to the right
    stacks: bool = False
    is_grouped: bool = False  # whether the first column names blocks of rows


@dataclass(frozen=True)
class Figures:
    """Figures with their captions, side by side where there is room."""

    captioned: Sequence[tuple[str, Figure]]


Item: TypeAlias = str | list[str] | Table | Figures


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, lists, tables and figures."""

    title: str
    items: Sequence[Item]


@dataclass(frozen=True)
class Page:
    """The first section has no heading, and those of the appendix are folded away."""

    title: str
    subtitle: str
    sections: Sequence[Section]
    appendix: Sequence[Section]


def write_page(page: Page, path: Path) -> None:
    """Write the page. It loads nothing from elsewhere, and runs no script."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["picture"] = _picture
    environment.tests |= {
        "table": lambda item: isinstance(item, Table),
        "figures": lambda item: isinstance(item, Figures),
    }
    write_text(path, environment.get_template("page.html").render(page=page))


def _picture(drawn: Figure) -> str:
    """A figure as an address for an image, where even an SVG is inert."""
    buffer = BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "multistate"}):
        drawn.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
