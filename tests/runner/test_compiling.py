"""What is compiled once, and what a first run compiles beside its own work."""

import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest

import multistate as ms
from multistate.compiler.functions import compile_function
from multistate.engines.catalogue import ENGINES
from multistate.runner import precompiler
from multistate.runner.settings import Options
from tests.helpers import leaving

SCALE, BANDS, SETTINGS = 1.0, np.ones(1), ModuleType("settings")
SETTINGS.factor = 1.0


def scaled(x):
    return SCALE * BANDS[0] * SETTINGS.factor * x


def hazard():
    model = leaving(rate="scaled(0.1)", size=1, functions={"scaled": scaled})
    return -np.log(ms.run(model, engine="ode").occupancy.values[0, 0, -1, 0])


def test_a_function_is_compiled_once_for_all_models():
    def times(k):
        return lambda x: k * x

    assert compile_function(scaled) is compile_function(scaled)
    assert compile_function(times(2)) is compile_function(times(2))
    assert compile_function(times(3)).ctypes(1) == 3


def test_a_function_is_compiled_again_when_what_it_reads_changes(monkeypatch):
    monkeypatch.setitem(globals(), "BANDS", np.ones(1))
    found = [hazard()]
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    found.append(hazard())
    BANDS[0] = 3
    found.append(hazard())
    monkeypatch.setattr(SETTINGS, "factor", 5.0)
    assert [*found, hazard()] == pytest.approx([0.1, 0.2, 0.6, 3])


@pytest.fixture
def children(monkeypatch):
    """Stands a sleeping process in for each child."""
    started = []

    def start(names):
        started.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]))
        return started[-1]

    monkeypatch.setattr(precompiler, "_start", start)
    monkeypatch.setattr(precompiler, "_uncompiled", lambda names: names[-1:])
    monkeypatch.setattr(precompiler, "available_workers", lambda ranks: 2)
    return started


def test_no_child_outlives_a_failure(children):
    with pytest.raises(KeyError), precompiler.Precompiler(ENGINES.values(), Options()):
        raise KeyError
    assert [child.poll() is None for child in children] == [False]


def test_one_worker_starts_no_child(children):
    with precompiler.Precompiler(ENGINES.values(), Options(workers=1)):
        assert children == []


def test_a_stuck_child_holds_up_no_engine(children, monkeypatch):
    monkeypatch.setattr(precompiler, "_PATIENCE", 0.05)
    with precompiler.Precompiler(ENGINES.values(), Options()) as ahead:
        assert list(ahead.ready(ENGINES.values())) == list(ENGINES.values())


def test_a_child_runs_to_its_end():
    assert precompiler._start(["ode"]).wait() == 0


def test_a_model_warns_if_its_function_reads_a_value_that_has_changed(monkeypatch):
    model = leaving(rate="scaled(0.1)", size=1, functions={"scaled": scaled})
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.warns(UserWarning, match="scaled reads 'SCALE', which has changed"):
        assert "SCALE" in " ".join(ms.run(model, engine="ode").notes)
