"""How results show themselves in a notebook, where users' text must stay text."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

from multistate.files.formatting import figure

if TYPE_CHECKING:
    import pandas as pd


def display(heading: str, tables: Mapping[str, "pd.DataFrame"], notes: Iterable[str] = ()) -> str:
    """HTML for a heading, the tables that are not empty, and notes."""
    parts = [f"<p><strong>{escape(heading.removeprefix('<').removesuffix('>'))}</strong></p>"]
    for title, table in tables.items():
        if table.size:
            shown = table.to_html(
                float_format=figure, na_rep="", max_rows=20, max_cols=20, border=0
            )
            parts += [f"<p>{escape(title)}</p>", shown]
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return "\n".join([*parts, *[f"<ul>{items}</ul>"] * bool(items)])
