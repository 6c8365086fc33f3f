"""Paths as users type them."""

import os
from pathlib import Path


def path_of(written: str | os.PathLike[str]) -> Path:
    """A path, with `~` for the home folder unless something is there under that very name."""
    return Path(written if os.path.lexists(written) else os.path.expanduser(written))
