"""Keeps kernels' machine code on disk. This leans on numba's private parts, or else keeps none."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

_USED = ("_cache_path", "_data_name", "_save_data", "_save_index", "_load_index", "save")
_KERNEL_FILE = re.compile(r"(\w+)\.\w+_([0-9a-f]{12})-\d+\.py\d+\w*(\.\d+)?\.nb[ic]")
_CHANGED = (AttributeError, TypeError)  # what a private part that has changed would raise


def enable_caching(dispatcher: Any, source: Path, stamp: Callable[[Path], str]) -> None:
    """Have a kernel cached, if there is somewhere to write and numba's cache is as we know it."""
    with suppress(RuntimeError, *_CHANGED):
        uncached = dispatcher._cache
        dispatcher.enable_caching()
        files = getattr(dispatcher._cache, "_cache_file", None)
        if files is None or not all(hasattr(files, name) for name in _USED):
            dispatcher._cache = uncached
            return
        files.save = partial(_save, files, source.parent, stamp)


def awaits_caching(compiled: Any) -> bool:
    """Whether a kernel has yet to be compiled, and could then be read from the cache on disk."""
    with suppress(OSError, *_CHANGED):
        return not compiled.overloads and not compiled._cache._cache_file._load_index()
    return False


def _save(files: Any, sources: Path, stamp: Callable[[Path], str], key: Any, code: Any) -> None:
    """Cache code under a name that follows from its signature.

    numba takes the first free number, so two processes can give one name to different code.
    """
    with suppress(OSError, *_CHANGED):  # A full disk costs only the time to compile again.
        _remove_stale(Path(files._cache_path), sources, stamp)
        name = files._data_name(zlib.crc32(repr(key).encode()))
        files._save_data(name, code)
        files._save_index(files._load_index() | {key: name})


def _remove_stale(folder: Path, sources: Path, stamp: Callable[[Path], str]) -> None:
    """Remove the kernels that were compiled from earlier versions of the modules in `sources`."""
    for path in folder.iterdir():
        if found := _KERNEL_FILE.fullmatch(path.name):
            source = sources / f"{found[1]}.py"
            if not source.is_file() or stamp(source) != found[2]:
                with suppress(OSError):
                    path.unlink()
