"""One self-contained HTML page, in which users' text stays text."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import TypeAlias

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from multistate.files.atomic import write_text
from multistate.files.formatting import figure

Item: TypeAlias = str | Sequence[str] | pd.DataFrame | Figure


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, lists, tables and figures."""

    title: str
    items: Sequence[Item]


def write_page(title: str, sections: Sequence[Section], path: Path) -> None:
    """Write the page. It loads nothing from elsewhere, and runs no script."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"cell": _cell, "picture": _picture, "is_numeric": _is_numeric}
    environment.tests |= {
        "table": lambda item: isinstance(item, pd.DataFrame),
        "figure": lambda item: isinstance(item, Figure),
    }
    write_text(path, environment.get_template("page.html").render(title=title, sections=sections))


def _cell(value: object) -> str:
    return figure(value) if isinstance(value, float) else "" if value is None else str(value)


def _is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]


def _picture(drawn: Figure) -> str:
    """A figure as an address for an image, where even an SVG is inert."""
    buffer = BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "multistate"}):
        drawn.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
