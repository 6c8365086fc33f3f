"""Stata, SPSS and SAS files, with their value labels."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from multistate.errors import ModelError, listing
from multistate.files.formats.typed import check_shape, typed
from multistate.files.sheet import Sheet
from multistate.files.text import plain

# How each kind begins, its name, and pyreadstat's function for it.
_KINDS = (
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[^\n]", "Stata", "read_dta"),
    (rb"\$FL[23]@", "SPSS", "read_sav"),
    (rb"\0{12}\xc2\xea\x81\x60", "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", "read_xport"),
)


def statistical_kind(content: bytes) -> tuple[str, str] | None:
    """The name of a file's kind and its reader, if it is one of these."""
    return next(((name, read) for mark, name, read in _KINDS if re.match(mark, content)), None)


def read_statistical(content: bytes, encoding: str | None, path: Path) -> Sheet:
    """A column has its value labels if all its values have one, and else its numbers."""
    import pyreadstat

    file, (kind, reader) = str(path), statistical_kind(content) or ("", "")
    options: dict[str, Any] = {"encoding": encoding}
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalogue = next(filter(Path.is_file, catalogues), None) if kind == "SAS" else None
    try:
        read = getattr(pyreadstat, reader)
        about = read(io.BytesIO(content), metadataonly=True, **options)[1]
        check_shape(about.column_names, about.number_rows or 1, file)
        table, about = read(io.BytesIO(content), **options)
        meanings = about.variable_value_labels
        if catalogue:
            known = pyreadstat.read_sas7bcat(catalogue, **options)[1].value_labels
            meanings = {x: known[y] for x, y in about.variable_to_label.items() if y in known}
    except MemoryError:
        raise
    except Exception as error:  # Its own classes of error differ between versions.
        raise ModelError(
            f"Cannot read this {kind} file: {error}. Save it again, or give its encoding.",
            file=file,
        ) from None
    check_shape(about.column_names, len(table), file)
    columns = {name: typed(pa.array(x, from_pandas=True)) for name, x in table.items()}
    titles = about.column_names_to_labels
    headings = {name: (name, *filter(None, [titles.get(name)])) for name in columns}
    codes, doubts = {}, []
    for name, labels in meanings.items():
        present = table[name].dropna().unique().tolist()
        if labels.keys() >= {*present}:
            codes[name] = columns[name]
            texts = [plain(str(labels[value])).strip() for value in present]
            columns[name] = pa.array([*texts, ""]).take(_positions(table[name], present))
        elif some := [f"{value}: {labels[value]}" for value in present if value in labels]:
            doubts.append(
                f"In {name!r} of {file} only some values have labels ({listing(some)}), so all "
                "are read as they are stored. If one stands for a missing value, recode it."
            )
    codes = {name: x for name, x in codes.items() if not pa.types.is_string(x.type)}
    account, lines = (kind, f"{len(table):,} rows"), np.arange(1, len(table) + 1, dtype=np.int32)
    return Sheet(file, "", columns, lines, headings, account=account, doubts=doubts, codes=codes)


def _positions(column: Any, values: list[Any]) -> np.ndarray:
    import pandas as pd

    return pd.Index(values).get_indexer(column) % (len(values) + 1)
