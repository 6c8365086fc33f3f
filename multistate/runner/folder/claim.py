"""A folder for a job's results, which never loses earlier ones and can hold unfinished work."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from multistate.errors import ModelError
from multistate.files.atomic import write_text
from multistate.runner.parallel import journal
from multistate.runner.parallel.ranks import Ranks, fresh_seed

FORMAT = 1
_DESCRIPTION, _UNFINISHED = "job.json", "unfinished"
Writers = Mapping[str, Callable[[Path], object]]


@dataclass(frozen=True)
class Folder:
    """A folder that has been claimed for a job. `names` are all that such a job may write."""

    path: Path
    names: Sequence[str]
    ranks: Ranks
    seed: int
    is_finished: bool

    @property
    def scratch(self) -> Path:
        return self.path / _UNFINISHED

    @contextmanager
    def working(self) -> Iterator[None]:
        """Have runs keep their work here, and use what is here already."""
        opened = self.ranks.together(lambda: journal.Journal(self.scratch))
        token = journal.current.set(opened)
        try:
            yield
        finally:
            journal.current.reset(token)
            opened.close()

    def deliver(self, writers: Writers) -> None:
        """Write the results on rank 0, and only then put them in place of any earlier ones."""
        self.ranks.first(lambda: self._deliver(writers))

    def _deliver(self, writers: Writers) -> None:
        for name, write in writers.items():
            write(self.scratch / name)
        with _refusing(self.path):
            for name in (*self.names, _DESCRIPTION):
                old, new = self.path / name, self.scratch / name
                if old.is_dir():
                    shutil.rmtree(old)
                new.replace(old) if new.exists() else old.unlink(missing_ok=True)
        shutil.rmtree(self.scratch, ignore_errors=True)


def claim(
    path: Path,
    names: Sequence[str],
    description: Mapping[str, Any],
    ranks: Ranks,
    *,
    seed: int | None,
    resume: bool,
    overwrite: bool,
) -> Folder:
    """Make sure, before any work, that a job can go in `path`. A resumed job keeps its seed."""

    def resolve_setup() -> tuple[int, bool]:
        wanted = json.loads(json.dumps({"format": FORMAT, **description}, default=repr))
        scratch, results = path / _UNFINISHED, [x for x in names if (path / x).exists()]
        has_work = any(scratch.glob("*.journal"))
        for place in (scratch, path)[not has_work :] if resume else ():
            if (place / _DESCRIPTION).is_file():
                kept = _same(
                    place / _DESCRIPTION, wanted | ({} if seed is None else {"seed": seed})
                )
                if place == scratch or results:
                    return kept, place == path
        if (path / _DESCRIPTION).exists():
            results.append(_DESCRIPTION)
        if scratch.exists() and any(scratch.iterdir()):
            if not (scratch / _DESCRIPTION).is_file():
                raise ModelError(
                    f"{_UNFINISHED!r} in this folder is not a job's. Move it.", file=str(path)
                )
            if not overwrite and has_work:
                raise ModelError(
                    "This folder has an unfinished job. Add --resume to finish it, or --overwrite "
                    "to start afresh.",
                    file=str(path),
                )
        if results and not overwrite:
            raise ModelError(
                f"This folder already has {results[0]}. Choose another, or add --overwrite.",
                file=str(path),
            )
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        chosen = fresh_seed() if seed is None else seed
        write_text(scratch / _DESCRIPTION, json.dumps(wanted | {"seed": chosen}, indent=2))
        return chosen, False

    return Folder(path, names, ranks, *ranks.first(_refusing(path)(resolve_setup)))


def _same(file: Path, wanted: dict[str, Any]) -> int:
    """The seed of the job described in `file`, which must be the one wanted."""
    try:
        found = json.loads(file.read_text(encoding="utf-8"))
        seed = int(found["seed"])
    except (ValueError, KeyError, TypeError):
        raise ModelError(
            "This is damaged. Start afresh with --overwrite.", file=str(file)
        ) from None
    for key, value in wanted.items():
        # An option that a later version adds is unset in an earlier job.
        if found.get(key) != value and (key in found or value):
            change = "" if key == "model" else f" ({found.get(key)!r} then, {value!r} now)"
            raise ModelError(
                f"This folder is from a job whose {key} differs{change}. Resume with the same "
                "model and settings, or choose another folder.",
                file=str(file.parent),
            )
    return seed


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"Cannot use this folder: {error.strerror}.", file=str(path)) from None
