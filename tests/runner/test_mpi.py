"""Real ranks under mpiexec, and jobs that are killed and resumed."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import multistate as ms
from multistate.runner.folder import journal
from tests.helpers import ROOT, leaving
from tests.runner.shared_work import answers

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")


def launch(ranks, folder, *arguments):
    line = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        line, cwd=folder, env=environment, capture_output=True, text=True, timeout=400, check=False
    )


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return answers(tmp_path_factory.mktemp("serial"), False)


def assert_equal(first, second):
    for one, other in zip(first, second, strict=True):
        if isinstance(one, pd.DataFrame):
            pd.testing.assert_frame_equal(one, other, check_exact=True)
        else:
            assert np.array_equal(one, other)


@needs_mpi
def test_every_rank_gets_the_bits_of_a_serial_run(serial, tmp_path):
    wanted, people = serial
    assert_equal(wanted["parquet"], wanted["records"])
    for ranks in (1, 2, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        done = launch(ranks, folder, "-m", "tests.runner.shared_work", folder)
        assert done.returncode == 0, done.stderr
        for rank in range(ranks):
            found, held = pickle.loads((folder / f"{rank}.pickle").read_bytes())
            assert held < 1.5 * people / ranks
            for name in wanted:
                assert_equal(found[name], wanted[name])


# The command, in which the last rank does something after its third job.
SPOILT = """
import itertools, os, sys
from mpi4py import MPI
from multistate import ModelError
from multistate.cli import main
from multistate.engines.people import independent

run, calls = independent._run, itertools.count()
def spoilt(*arguments):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 and next(calls) == 3:
        {}
    return run(*arguments)
independent._run = spoilt
main()
"""
JOB = "run sick_sicker --size 40000 --record events --workers 1 --json --out"


@needs_mpi
def test_a_job_whose_rank_is_killed_resumes_to_the_same_bits(command, tmp_path, monkeypatch):
    killed = launch(
        2, tmp_path, "-c", SPOILT.format("os.kill(os.getpid(), 9)"), *JOB.split(), "a", "--mpi"
    )
    assert killed.returncode != 0
    assert not (tmp_path / "a/result.nc").exists()
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    for other, words in (
        ("", "--resume"),
        ("--resume --until 9", "until"),
        ("--resume --seed 0", "seed"),
    ):
        code, _, err = command(f"{JOB} a {other}")
        assert (code, words in err) == (2, True)
    assert "model differs" in command(f"{JOB} a --resume".replace("sick_sicker", "sir"))[2]

    resumed = launch(3, tmp_path, "-m", "multistate", *JOB.split(), "a", "--mpi", "--resume")
    assert resumed.returncode == 0, resumed.stderr
    done, keep = [], journal.Journal.keep
    monkeypatch.setattr(journal.Journal, "keep", lambda *x: (done.append(1), keep(*x)))
    assert command(f"{JOB} b --resume")[1] == resumed.stdout
    assert 0 < len(done) <= 16 - 3
    seed = json.loads(resumed.stdout)["settings"]["seed"]
    straight = ms.run(ms.example("sick_sicker"), size=40_000, seed=seed, record="events")
    for name in "ab":
        stored = ms.load_result(tmp_path / name / "result.nc")
        assert stored.summary().equals(straight.summary())
        assert stored.events.equals(straight.events)
        assert len(pd.read_parquet(tmp_path / name / "events.parquet")) == len(straight.events)
        assert not (tmp_path / name / "unfinished").exists()
    assert "finished already" in command(f"{JOB} a --resume")[1]


@needs_mpi
def test_an_error_on_one_rank_stops_all_with_one_message(tmp_path):
    script = SPOILT.format("raise ModelError('Only here.')")
    done = launch(3, tmp_path, "-c", script, "run", "sick_sicker", "--size", "2e8", "--mpi")
    assert (done.returncode, done.stdout, done.stderr) == (2, "", "Only here.\n")
    done = launch(2, tmp_path, "-m", "multistate", "run", "nothing", "--mpi")
    assert (done.returncode, done.stderr.count("no such file")) == (2, 1)


@needs_mpi
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("ms.run(sir, seed=rank, mpi=True)", "different models or settings"),
        ("ms.run(sir, seed=1, mpi=True); 1 / rank; ms.run(sir, mpi=True)", "ZeroDivisionError"),
    ],
)
def test_a_script_that_goes_wrong_never_hangs(tmp_path, script, words):
    start = "import multistate as ms; from mpi4py import MPI; rank = MPI.COMM_WORLD.rank;"
    done = launch(2, tmp_path, "-c", f"{start} sir = ms.example('sir'); {script}")
    assert done.returncode != 0
    assert done.stderr.count(words) == 1


def test_a_launcher_without_the_option_gets_a_warning(command, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert "one of 4 ranks" in command("run illness_death --size 10")[2]
    with pytest.warns(UserWarning, match="one of 4 ranks"):
        ms.run(leaving(rate=1, size=10), seed=1)


def test_without_mpi4py_the_option_says_what_to_install(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    code, _, err = command("run sir --mpi")
    assert (code, '".[mpi]"' in err) == (2, True)


@pytest.mark.parametrize("engine", ["des", "ode"])
@pytest.mark.parametrize(
    "damage", [lambda x: x, lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:]]
)
def test_a_torn_journal_costs_only_the_work_that_it_lost(tmp_path, monkeypatch, engine, damage):
    model = leaving(rate=1, size=9_000, outcomes={"x": {"states": {"a": 1}}})
    with monkeypatch.context() as patched:
        patched.setattr("multistate.runner.run.assemble", None)
        with pytest.raises(TypeError):
            ms.run(model, engine=engine, seed=1, out=tmp_path)
    (file,) = tmp_path.glob("unfinished/*.journal")
    file.write_bytes(damage(file.read_bytes()))
    resumed = ms.run(model, engine=engine, out=tmp_path, resume=True)
    assert resumed.summary().equals(ms.run(model, engine=engine, seed=1).summary())
    with pytest.raises(ms.ModelError, match="already has result.nc"):
        ms.run(model, out=tmp_path)


# Rank 1 rounds otherwise, and nothing may be sent in a piece of over 2,000 bytes.
VARIANTS = """
import pickle, sys
import multistate as ms
from mpi4py import MPI
model, options = ms.load(sys.argv[1]), {"samples": 40, "engine": "cohort", "seed": 1, "mpi": True}
with open(f"{MPI.COMM_WORLD.rank}.pickle", "wb") as file:
    pickle.dump([ms.scenarios(model, **options), ms.subgroups(model, **options)], file)
"""


@needs_mpi
def test_scenarios_and_subgroups_are_the_same_on_two_ranks(tmp_path):
    done = launch(2, tmp_path, "-c", VARIANTS, path := str(ROOT / "examples/hip.toml"))
    assert done.returncode == 0, done.stderr
    options = {"samples": 40, "engine": "cohort", "seed": 1, "workers": 1}
    right = [each(ms.load(path), **options) for each in (ms.scenarios, ms.subgroups)]
    for rank in range(2):
        found = pickle.loads((tmp_path / f"{rank}.pickle").read_bytes())
        assert all(a.equals(b) for a, b in zip(found, right, strict=True))


UNEVEN = """
import pickle, sys, numpy as np, multistate as ms
from mpi4py import MPI
from multistate.expressions import evaluate
from multistate.runner.parallel import ranks

class Narrow(MPI.Intracomm):
    def allgather(self, part):
        assert len(pickle.dumps(part)) < 2_100
        return super().allgather(part)

ranks.MOST_SENT = 4_000
model = ms.example("sick_sicker")
if MPI.COMM_WORLD.rank:
    exact = evaluate._operate
    error = {"betaincinv": 1 + 3e-16}
    evaluate._operate = lambda node, args: exact(node, args) * error.get(node.op, 1)
result = ms.psa(model, samples=50, size=300, seed=1, mpi=Narrow(MPI.COMM_WORLD))
with open(f"{MPI.COMM_WORLD.rank}.pickle", "wb") as file:
    pickle.dump([result.totals.values, result.draws], file)
"""


@needs_mpi
@pytest.mark.filterwarnings("ignore:Simulation noise")
def test_draws_are_made_once_and_everything_is_sent_in_pieces(tmp_path):
    done = launch(2, tmp_path, "-c", UNEVEN)
    assert done.returncode == 0, done.stderr
    right = ms.psa(ms.example("sick_sicker"), samples=50, size=300, seed=1)
    for rank in range(2):
        found = pickle.loads((tmp_path / f"{rank}.pickle").read_bytes())
        assert_equal(found, [right.totals.values, right.draws])
