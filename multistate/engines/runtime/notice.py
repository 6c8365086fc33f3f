"""Shows a person at a terminal, or in a notebook, that work is going on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


def is_watched() -> bool:
    """Whether anyone would see a progress bar."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar() -> "Progress":
    """A bar on stderr, with the time so far, that leaves no trace."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def compiling_notice() -> Iterator[None]:
    """Say that an engine is being compiled, for as long as that takes."""
    if not is_watched():
        yield
        return
    with progress_bar() as bar:
        bar.add_task("compiling (a first run does so, once)", total=None)
        yield
