"""Each limit is refused before the work or the memory that it guards against is spent."""

import json
import os
import subprocess
import sys

import pytest

import multistate as ms
from tests.helpers import ROOT, leaving


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_limit_takes_under_two_seconds_of_work_to_refuse(tmp_path):
    line = [sys.executable, "-m", "tests.model.limits", "2500000000"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = list(map(json.loads, done.stdout.splitlines()))
    assert len(found) > 30
    assert [x for x in found if x[1] >= 2 or "enough memory" in (x[2] or "enough memory")] == []


def test_a_record_that_fits_is_not_refused_by_its_forecast(monkeypatch):
    for module in ("engines.people.workspace", "runner.forecast"):
        monkeypatch.setattr(f"multistate.{module}.MOST_LOGGED", 13_000)
    assert len(ms.run(leaving(rate=1, size=20_000), seed=1, record="events").events) > 12_000
