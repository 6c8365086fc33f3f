"""A job's folder loses nothing: not a user's files, earlier results or finished work."""

import errno
import io
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import multistate as ms
from multistate.runner.folder import journal, outputs
from tests.helpers import ROOT, STORED

RUN = "run sick_sicker --size 3000 --until 3 --workers 1 --record events"
CEA = "cea sick_sicker --engine cohort --until 3 --workers 1"
MINE = {name: f"my own {name}".encode() for name in ("draws.csv", "people.csv", "events.csv")}


def contents(folder):
    """Every file but those of unfinished work."""
    files = {x.relative_to(folder).as_posix(): x for x in Path(folder).rglob("*") if x.is_file()}
    return {name: x.read_bytes() for name, x in files.items() if not name.startswith("unfinished")}


def add(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)


def test_a_users_files_outlast_every_overwrite(command, tmp_path):
    add(tmp_path, MINE)
    for line in (RUN, CEA, RUN, CEA, RUN.removesuffix(" --record events")):
        assert command(f"{line} --out . --overwrite")[0] == 0
        assert MINE.items() <= contents(tmp_path).items()
    assert not (tmp_path / "events.parquet").exists()
    before = contents(tmp_path)
    code, _, err = command(f"{CEA} --psa 20 --out . --overwrite")
    assert (code, "draws.csv, but the one here is not from a job" in err) == (2, True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("line", [f"{CEA} --psa 20", f"{RUN} --record people --by size=0"])
def test_a_job_writes_the_files_that_it_claims(command, tmp_path, line):
    assert command(f"{line} --out job")[0] == 0
    job = json.loads((tmp_path / "job/job.json").read_text())
    assert {*job["files"], "job.json"} == {*os.listdir(tmp_path / "job")}
    assert {*job["files"]} - {*outputs.OPTIONAL} == {*outputs.names_for(job)} - {*outputs.OPTIONAL}


def test_an_output_that_was_edited_is_the_users(command, tmp_path):
    command(f"{RUN} --by size=0 --out .")
    add(tmp_path, {"rates.csv": b"edited", "summary.csv": b"edited"})
    code, _, err = command(f"{RUN} --out . --overwrite")
    assert (code, "summary.csv, but the one here has changed" in err) == (2, True)
    (tmp_path / "summary.csv").unlink()
    assert command(f"{RUN} --out . --overwrite")[0] == 0
    assert (tmp_path / "rates.csv").read_bytes() == b"edited"
    assert not (tmp_path / "group_occupancy.csv").exists()


@pytest.mark.parametrize("name", ["job.json", "result.nc", "unfinished/notes.txt"])
def test_a_users_file_with_one_of_our_names_stops_the_job(command, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    code, _, err = command(f"{RUN} --out . --overwrite")
    assert (code, name.split("/")[0] in err) == (2, True)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


@pytest.mark.parametrize("name", ["result.nc", "events.parquet/part-0000001.parquet", "flows.csv"])
def test_resuming_does_not_trust_a_result_that_was_cut_short(command, tmp_path, name):
    command(f"{RUN} --out .")
    whole = contents(tmp_path)
    add(tmp_path, {name: whole[name][: 0 if name.endswith("csv") else -100]})
    code, _, err = command(f"{RUN} --out . --resume")
    assert (code, name.split("/")[0] in err, "--overwrite" in err) == (2, True, True)
    assert command(f"{RUN} --out . --resume --overwrite")[0] == 0
    assert contents(tmp_path)[name] == whole[name]


def test_a_released_folder_resumes_and_is_replaced(command, tmp_path):
    shutil.copytree(STORED / "job_format_1", tmp_path, dirs_exist_ok=True)
    add(tmp_path, MINE | {"rates.csv": b"mine"})
    line = "run sick_sicker --size 20 --until 2 --record events --out"
    assert "finished already" in command(f"{line} . --resume")[1]
    shutil.copytree(STORED / "job_format_1", tmp_path / "cut")
    add(tmp_path, {"cut/result.nc": (tmp_path / "result.nc").read_bytes()[:-99]})
    assert "'result.nc' is missing, damaged" in command(f"{line} cut --resume")[2]
    assert command("run sick_sicker --size 30 --until 2 --out . --overwrite")[0] == 0
    assert ms.load_result("result.nc").provenance["settings"]["size"] == 30
    assert not (tmp_path / "events.parquet").exists()
    assert (MINE | {"rates.csv": b"mine"}).items() <= contents(tmp_path).items()


class Faults:
    """Fails the nth time that a file is opened to write, synced, linked, renamed or made."""

    def __init__(self, monkeypatch, folder, nth, error, *, lasts):
        self.calls, self.has_failed = itertools.count(), False

        def guard(real, writes=lambda *_, **__: True):
            def call(*arguments, **options):
                is_inside = type(arguments[0]) is int or str(folder) in str(arguments[0])
                is_counted = is_inside and writes(*arguments, **options)
                if is_counted and (next(self.calls) == nth or (lasts and self.has_failed)):
                    self.has_failed = True
                    raise error
                return real(*arguments, **options)

            return call

        for name in ("replace", "rename", "link", "fsync", "mkdir", "unlink", "rmdir"):
            monkeypatch.setattr(os, name, guard(getattr(os, name)))
        opener = guard(io.open, lambda _, mode="r", *__, **___: mode.strip("rbt"))
        monkeypatch.setattr(io, "open", opener)
        monkeypatch.setattr("builtins.open", opener)


@pytest.mark.parametrize(
    ("error", "lasts"),
    [
        (PermissionError(errno.EACCES, "Permission denied"), False),
        (OSError(errno.ENOSPC, "No space left on device"), True),
    ],
)
def test_a_failure_at_any_write_or_rename_loses_nothing(
    command, tmp_path, monkeypatch, error, lasts
):
    line = "run sick_sicker --size 40 --until 1 --workers 1 --record events --seed"
    command(f"{line} 1 --record people --out earlier")
    command(f"{line} 2 --out wanted")
    add(tmp_path / "earlier", MINE)
    earlier, wanted = contents("earlier"), contents("wanted") | MINE
    for nth in itertools.count():
        folder = shutil.copytree(tmp_path / "earlier", tmp_path / f"job{nth}")
        with monkeypatch.context() as patched:
            faults = Faults(patched, folder, nth, error, lasts=lasts)
            code, _, err = command(f"{line} 2 --out {folder} --overwrite")
        if code:
            assert (code, error.strerror in err) == (2, True)
            # While nothing can be renamed, nothing can be put back. The next command does that.
            if lasts:
                assert command(f"{line} 3 --out {folder}")[0] == 2
            found = {k: x for k, x in contents(folder).items() if "/." not in f"/{k}"}
            assert found == earlier, nth
            was_saved, saves = any(x.stat().st_size for x in folder.glob("*/*.journal")), []
            with monkeypatch.context() as patched:
                patched.setattr(journal.Journal, "keep", lambda *x, to=saves: to.append(x))
                flag = "--resume" if was_saved else "--overwrite"
                assert command(f"{line} 2 --out {folder} {flag}")[0] == 0, nth
            assert not (was_saved and saves)
        found = contents(folder)
        assert found.keys() == wanted.keys(), nth
        assert all(found[x] == wanted[x] for x in found if x not in ("job.json", "result.nc"))
        assert "finished already" in command(f"{line} 2 --out {folder} --resume")[1]
        if not faults.has_failed:
            break
    assert nth > 40


def test_a_file_that_is_held_open_costs_no_records(command, tmp_path, monkeypatch):
    command(f"{RUN} --seed 1 --out .")
    earlier, replace = contents(tmp_path), os.replace

    def held(source, target):
        if "summary.csv" in (str(source), str(target)):
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", held)
        code, _, err = command(f"{RUN} --seed 2 --out . --overwrite")
    assert (code, err.split()[0], "close it" in err) == (2, "summary.csv", True)
    assert contents(tmp_path) == earlier
    (tmp_path / "unfinished/events.parquet/part-0000000.parquet").unlink()
    assert command(f"{RUN} --out . --resume")[0] == 0
    right = ms.run(ms.example("sick_sicker"), size=3000, until=3, seed=2, record="events")
    assert ms.load_result("result.nc").events.equals(right.events)


FULL = """
import resource, pandas as pd, multistate as ms
from pathlib import Path
from multistate.files.export import write_workbook
model = ms.example("sick_sicker")
result = ms.run(model, size=300, seed=1, record="events")
simulation = ms.Simulation(model, size=300, seed=1).run(2)
table = pd.DataFrame({"x": range(500)})
for save in (result.save, simulation.save, lambda path: write_workbook({"a": table}, path)):
    save(path := Path("kept"))
    whole = path.read_bytes()
    for limit in range(0, len(whole) - 200, len(whole) // 9):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
        try:
            save(path)
        except ms.ModelError as error:
            print("Make room" in str(error) and path.read_bytes() == whole)
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no limit to set")
def test_a_full_disk_neither_crashes_nor_spoils_a_stored_file(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", FULL], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr, done.stdout.split()) == (0, "", ["True"] * 27)
    assert os.listdir(tmp_path) == ["kept"]


@pytest.mark.parametrize("place", ["runner.run.Totals", "runner.assemble.precision"])
def test_a_failed_allocation_gets_a_message(command, tmp_path, monkeypatch, place):
    command(f"{RUN} --out .")
    earlier = contents(tmp_path)
    monkeypatch.setattr(f"multistate.{place}", lambda *_: bytearray(2**62))
    code, _, err = command(f"{RUN} --out . --overwrite")
    assert (code, "not enough memory" in err, contents(tmp_path)) == (2, True, earlier)
    with pytest.raises(MemoryError, match="Ask for fewer") as caught:
        ms.run(ms.example("sir"), engine="ode")
    assert isinstance(caught.value, ms.ModelError)
