"""A folder for a job's results, which never loses earlier ones and can hold unfinished work.

A job lists what it wrote, with checksums. Nothing else in its folder is ever replaced or removed.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from multistate.errors import ModelError, listing
from multistate.files.atomic import cannot_write, write_text
from multistate.runner.folder import delivery, journal, outputs
from multistate.runner.folder.delivery import DESCRIPTION
from multistate.runner.parallel.ranks import Ranks, fresh_seed

FORMAT = 1
_UNFINISHED = "unfinished"
_FILES, _EARLIER = "files", "earlier_files"  # this job's, and those of other commands before it
_KEPT = "The work done is kept, and so are any earlier results. Then add --resume to finish."
Writers = Mapping[str, Callable[[Path], object]]
Checksums = dict[str, str | None]  # None for a file from before jobs listed theirs


@dataclass(frozen=True)
class Folder:
    """A folder that has been claimed for a job."""

    path: Path
    ranks: Ranks
    description: dict[str, Any]
    is_finished: bool

    @property
    def seed(self) -> int:
        return int(self.description["seed"])

    @property
    def scratch(self) -> Path:
        return self.path / _UNFINISHED

    @contextmanager
    def working(self) -> Iterator[None]:
        """Have runs keep their work here, and use what is here already."""
        opened = self.ranks.together(_refusing(self.path)(lambda: journal.Journal(self.scratch)))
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
        try:
            with _refusing(self.path):
                self._write(writers)
        except ModelError as error:
            raise error.adding(_KEPT) from None

    def _write(self, writers: Writers) -> None:
        for name, write in writers.items():
            write(self.scratch / name)
        possible = outputs.all_names_for(self.description)
        new = sorted(name for name in {*writers, *possible} if (self.scratch / name).exists())
        own = _replaceable(self.path, new)
        record = {
            _FILES: {name: outputs.checksum(self.scratch / name) for name in new},
            _EARLIER: {name: x for name, x in own.items() if name not in {*new, *possible}},
        }
        write_text(self.scratch / DESCRIPTION, json.dumps(self.description | record, indent=2))
        delivery.deliver(self.scratch, self.path, sorted({*new, *possible.intersection(own)}))


def claim(
    path: Path,
    description: Mapping[str, Any],
    ranks: Ranks,
    *,
    seed: int | None,
    resume: bool,
    overwrite: bool,
) -> Folder:
    """Make sure, before any work, that a job can go in `path`. A resumed job keeps its seed."""
    wanted = json.loads(json.dumps({"format": FORMAT, **description}, default=repr))
    wanted |= {} if seed is None else {"seed": seed}

    def settle() -> tuple[dict[str, Any], bool]:
        scratch = path / _UNFINISHED
        has_work = _has_work(scratch)
        if resume and has_work:
            job = wanted | {"seed": _same(scratch, wanted)}
            _replaceable(path, outputs.names_for(job))
            return job, False
        if resume and (path / DESCRIPTION).is_file() and not _is_begun(scratch, wanted):
            job = wanted | {"seed": _same(path, wanted)}
            if not (lost := _lost(path)):
                return job, True
            if not overwrite:
                raise ModelError(
                    f"This job had finished, but {listing(lost)} is missing, damaged or changed. "
                    f"Add --overwrite to do the job again, with its seed of {job['seed']}.",
                    file=str(path),
                )
        else:
            is_resumed = resume and _is_begun(scratch, wanted)
            chosen = _same(scratch, wanted) if is_resumed else fresh_seed()
            job = wanted | {"seed": wanted.get("seed", chosen)}
            if not (overwrite or is_resumed):
                _require_unused(path, job, has_work)
        _replaceable(path, outputs.names_for(job))
        if scratch.exists():
            shutil.rmtree(scratch)
        write_text(scratch / DESCRIPTION, json.dumps(job | {_FILES: {}}, indent=2))
        return job, False

    return Folder(path, ranks, *ranks.first(_refusing(path)(settle)))


def _has_work(scratch: Path) -> bool:
    """Whether an unfinished job has saved anything. A delivery that was cut short is undone."""
    if not scratch.exists():
        return False
    delivery.undo(scratch, scratch.parent)
    if (scratch / DESCRIPTION).is_file():
        return any(scratch.glob("*.journal"))
    ours = ("*.journal", ".job.*.json", delivery.REPLACED)
    if not all(any(map(path.match, ours)) for path in scratch.iterdir()):
        raise ModelError(
            f"{_UNFINISHED!r} in this folder is not a job's. Move it.", file=str(scratch.parent)
        )
    shutil.rmtree(scratch)  # A job stopped as it began, or as it cleared up.
    return False


def _is_begun(scratch: Path, wanted: dict[str, Any]) -> bool:
    """Whether this very job has claimed the folder before, though it saved no work."""
    try:
        return (scratch / DESCRIPTION).is_file() and _same(scratch, wanted) >= 0
    except ModelError:
        return False


def _require_unused(path: Path, job: outputs.Description, has_work: bool) -> None:
    if has_work:
        raise ModelError(
            "This folder has an unfinished job. Add --resume to finish it, or --overwrite to start "
            "afresh.",
            file=str(path),
        )
    if (listed := _listed(path)) is not None:
        names = (*outputs.names_for(job), *listed, DESCRIPTION)
        first = next(x for x in names if x in (*listed, DESCRIPTION) and (path / x).exists())
        raise ModelError(
            f"This folder already has {first}. Choose another, or add --overwrite.", file=str(path)
        )


def _replaceable(path: Path, names: list[str]) -> Checksums:
    """The files that jobs wrote here. It is an error if any other has one of `names`."""
    listed = _listed(path, _FILES, _EARLIER) or {}
    own = {
        name: checksum
        for name, checksum in listed.items()
        if (path / name).exists()
        and (checksum in (None, outputs.checksum(path / name)) or outputs.is_damaged(path / name))
    }
    if others := [x for x in names if x not in own and os.path.lexists(path / x)]:
        why = "has changed since a job wrote it" if others[0] in listed else "is not from a job"
        more = f" The same goes for {listing(others[1:])}." * (len(others) > 1)
        raise ModelError(
            f"This job writes {others[0]}, but the one here {why}, and is never overwritten."
            f"{more} Move or delete it, or choose another folder.",
            file=str(path),
        )
    return own


def _lost(path: Path) -> list[str]:
    """The files of a finished job that are not as it left them."""

    def is_whole(file: Path, checksum: str | None) -> bool:
        if not file.exists():
            return checksum is None and file.name in outputs.OPTIONAL
        return checksum == outputs.checksum(file) if checksum else not outputs.is_damaged(file)

    return [name for name, x in (_listed(path) or {}).items() if not is_whole(path / name, x)]


def _listed(place: Path, *keys: str) -> Checksums | None:
    """What the job described in a folder wrote, or None if there is no description."""
    if not os.path.lexists(place / DESCRIPTION):
        return None
    if _FILES not in (job := _described(place)):
        return dict.fromkeys(x for x in outputs.names_for(job) if x not in outputs.LATER)
    return {name: x for key in keys or (_FILES,) for name, x in job.get(key, {}).items()}


def _described(place: Path) -> dict[str, Any]:
    try:
        job = json.loads((place / DESCRIPTION).read_text(encoding="utf-8"))
        is_ours = job["model"] and int(job["seed"]) >= 0 and int(job["format"])
        is_ours = is_ours and all(type(job.get(key, {})) is dict for key in (_FILES, _EARLIER))
    except (ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        what = "the folder that it is in" if place.name == _UNFINISHED else "it and any results"
        raise ModelError(
            f"This is damaged, or is not from a job. Move or delete {what}, or choose another "
            "folder.",
            file=str(place / DESCRIPTION),
        )
    return dict(job)


def _same(place: Path, wanted: dict[str, Any]) -> int:
    """The seed of the job described in a folder, which must be the one wanted."""
    found = _described(place)
    for key, value in wanted.items():
        # An option that a later version adds is unset in an earlier job.
        if found.get(key) != value and (key in found or value):
            change = "" if key == "model" else f" ({found.get(key)!r} then, {value!r} now)"
            raise ModelError(
                f"This folder is from a job whose {key} differs{change}. Resume with the same "
                "model and settings, or choose another folder.",
                file=str(place),
            )
    return int(found["seed"])


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from None
