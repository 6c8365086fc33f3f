"""Runs every check, rewrites the table and plots of docs/validation.md, and exits 1 on failure."""

import re
import sys
from pathlib import Path

from multistate.engines.catalogue import ENGINES
from multistate.files.atomic import write_text
from multistate.plots.style import save
from validation import closed_forms, convergence, distributions, figures, plots, random_models
from validation.check import Check

SUITES = (closed_forms, figures, convergence, distributions, random_models)
_DOCS = Path(__file__).parent.parent / "docs"


def table(checks: list[Check]) -> str:
    """A row for each title and a column for each engine, as Markdown."""
    cells: dict[str, dict[str, str]] = {}
    for check in checks:
        cells.setdefault(check.title, {})[check.engine] = check.figure + " **FAILS**" * (
            not check.passes
        )
    rows = [["check", *(f"`{name}`" for name in ENGINES)], ["---"] * (len(ENGINES) + 1)]
    rows += [[title, *(row.get(name, "") for name in ENGINES)] for title, row in cells.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main() -> int:
    """Run at full effort."""
    checks = []
    for suite in SUITES:
        print(f"Checking {suite.__name__}", file=sys.stderr)
        checks += suite.checks(1.0)
    print(written := table(checks))
    page = _DOCS / "validation.md"
    text = page.read_text(encoding="utf-8")
    write_text(page, re.sub(r"\| check \|.*\n(\|.*\n)*", lambda _: written, text))
    for name, figure in plots.figures().items():
        save(figure, _DOCS / "figures" / name)
    return int(not all(check.passes for check in checks))


if __name__ == "__main__":
    sys.exit(main())
