"""Puts a job's new files in place of its earlier ones: all of them, or none.

Each earlier file is first kept under `REPLACED`, in the folder of unfinished work. The job's
description moves last, so a delivery has happened once that has, and until then can be undone.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from multistate.files.atomic import cannot_write

DESCRIPTION, REPLACED = "job.json", "replaced"
_ARRIVING = "arriving"  # an empty file for each name, made before anything is done to that name


def deliver(scratch: Path, folder: Path, names: Iterable[str]) -> None:
    """Move each of `names` from `scratch` to `folder`, or remove it there if it has no new one."""
    name = DESCRIPTION
    try:
        (scratch / REPLACED / _ARRIVING).mkdir(parents=True)
        for name in names:
            _exchange(scratch, folder, name)
        name = DESCRIPTION
        os.replace(scratch / name, folder / name)
    except BaseException as error:
        with suppress(OSError):  # What cannot be undone now is undone when the job is resumed.
            undo(scratch, folder)
        if isinstance(error, OSError):
            raise cannot_write(folder / name, error) from None
        raise
    shutil.rmtree(scratch, ignore_errors=True)


def _exchange(scratch: Path, folder: Path, name: str) -> None:
    old, new, kept = folder / name, scratch / name, scratch / REPLACED / name
    if old.is_file() and new.is_file():  # It stays in place until the new one takes its name.
        try:
            os.link(old, kept)
        except OSError:
            os.replace(shutil.copy2(old, kept.with_name("copy")), kept)
    elif os.path.lexists(old):
        os.replace(old, kept)
    if new.exists():
        (scratch / REPLACED / _ARRIVING / name).touch()
        os.replace(new, old)


def undo(scratch: Path, folder: Path) -> None:
    """Take back a delivery that was cut short, if there is one. This too may be cut short."""
    replaced = scratch / REPLACED
    if not (replaced.is_dir() and (scratch / DESCRIPTION).is_file()):
        return
    for mark in list(replaced.glob(f"{_ARRIVING}/*")):
        placed, source, kept = (place / mark.name for place in (folder, scratch, replaced))
        has_moved = placed.exists() and not source.exists()
        if has_moved and not kept.is_file():
            os.replace(placed, source)
        elif not has_moved and placed.exists() and kept.is_file():
            kept.unlink()  # It is only a second copy.
        mark.unlink()
    for kept in list(replaced.iterdir()):
        if kept.name not in (_ARRIVING, "copy"):
            os.replace(kept, folder / kept.name)
    shutil.rmtree(replaced)
