"""What is shipped, and the compile cache in awkward places."""

import inspect
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from importlib import import_module
from pathlib import Path

import jsonschema
import pytest
from numba.core.dispatcher import Dispatcher

import multistate as ms
from multistate.engines.runtime import jit
from multistate.model.schema import schema
from tests.helpers import ROOT

PACKAGE = Path(ms.__file__).parent
SHIPPED = json.loads((PACKAGE / "model.schema.json").read_text())


def test_the_schema_has_every_key_and_accepts_every_model():
    def keys(found):
        return {name: [*x["properties"]] for name, x in {"": found, **found["$defs"]}.items()}

    assert keys(SHIPPED) == keys(schema()), "Run python -m multistate.model.schema."
    for path in [*PACKAGE.glob("bundled/*.toml"), *PACKAGE.parent.glob("examples/*.toml")]:
        jsonschema.validate(tomllib.loads(path.read_text(encoding="utf-8")), SHIPPED)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"states": ["a"], "transitions": {"x": {"form": "a"}}}, SHIPPED)


# A small kernel, which each process compiles for its own kind of number and then uses with both.
SCRIPT = """
import sys, numpy as np
from multistate.engines.runtime.jit import kernel

@kernel
def double(values):
    values[0] *= 2

for kind in sys.argv[1:]:
    double(values := np.full(1, 21, kind))
    print(int(values[0]), sum(double.stats.cache_hits.values()))
"""


def start(folder, *kinds, **environment):
    line = [sys.executable, "script.py", *kinds]
    return subprocess.Popen(
        line, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def test_two_processes_can_fill_the_cache_at_once(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    both = [start(tmp_path, kind, NUMBA_CACHE_DIR=str(tmp_path)) for kind in ("f8", "i2")]
    assert [process.communicate()[0] for process in both] == ["42 0\n"] * 2
    printed = start(tmp_path, "f8", "i2", NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0].split()
    assert printed[::2] == ["42", "42"]
    assert int(printed[-1]) >= 1


@pytest.mark.parametrize("has_home", [True, False])
def test_an_install_that_cannot_be_written_to_still_runs(tmp_path, has_home):
    # A file in the cache folder's place blocks it for root too, which permissions do not.
    shutil.copytree(PACKAGE, tmp_path / "multistate", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "script.py").write_text(SCRIPT)
    cache = tmp_path / ("cache" if has_home else "script.py/cache")
    homes = {"XDG_CACHE_HOME": str(cache), "HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    printed = [start(tmp_path, "f8", **homes).communicate()[0] for _ in range(2)]
    assert printed == ["42 0\n", f"42 {has_home:d}\n"]


def kernel_functions():
    names = (x.name for x in pkgutil.walk_packages(ms.__path__, "multistate."))
    modules = [import_module(name) for name in names if not name.endswith("__main__")]
    return {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}


def test_a_kernels_stamp_covers_every_file_that_it_compiles_from():
    def files_behind(function, seen):
        seen.add(function)
        yield Path(inspect.getfile(function.py_func))
        for value in inspect.getclosurevars(function.py_func).globals.values():
            if isinstance(value, Dispatcher) and value not in seen:
                yield from files_behind(value, seen)

    covered = set()
    for function in kernel_functions():
        sources = set(jit.sources_of(Path(inspect.getfile(function.py_func))))
        assert set(files_behind(function, set())) <= sources
        covered |= sources
    # These lend kernels only constants, which are compiled in all the same.
    named = ("engines/runtime/jit.py", "model/definition.py", "contact/places.py")
    assert {PACKAGE / name for name in named} <= covered


def test_no_kernel_function_takes_eight_arguments():
    counts = {x.py_func.__qualname__: x.py_func.__code__.co_argcount for x in kernel_functions()}
    assert len(counts) > 100
    assert {name: count for name, count in counts.items() if count >= 8} == {}


@pytest.mark.parametrize("top", ["multistate", "tests"])
def test_no_folder_is_crowded(top):
    assert max(Counter(path.parent for path in (ROOT / top).rglob("*.py")).values()) <= 18


def test_kernels_from_an_earlier_source_are_removed(tmp_path):
    kept = tmp_path / "__pycache__/other.function-3.py311.nbi"
    for text in (SCRIPT, f"{SCRIPT}# changed"):
        (tmp_path / "script.py").write_text(text)
        assert start(tmp_path, "f8", NUMBA_CACHE_DIR="").communicate()[0] == "42 0\n"
        kept.touch()
    assert len(list(tmp_path.glob("__pycache__/script.*.nb?"))) == 2
    assert kept.exists()


@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile._save_data",
        "caching.IndexDataCacheFile._data_name = lambda self: None",
        "caching.Cache.__init__ = lambda self: None",
        "from multistate.engines.runtime import pipeline; pipeline._USED[int] = ['gone']",
    ],
)
def test_a_change_in_numbas_private_parts_costs_only_time(tmp_path, change):
    (tmp_path / "script.py").write_text(f"from numba.core import caching\n{change}{SCRIPT}")
    assert start(tmp_path, "f8", NUMBA_CACHE_DIR="").communicate()[0] == "42 0\n"


def test_a_disabled_compiler_gets_a_message():
    line = [sys.executable, "-m", "multistate", "run", "sir"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(line, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "Unset" in done.stderr) == (2, 1, True)
