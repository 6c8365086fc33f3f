"""The options of a run, wherever they can be given."""

import inspect
from dataclasses import fields

import pytest

import multistate as ms
from multistate.model.hashes import digest_of
from multistate.model.model import definition_of
from multistate.runner.settings import Options, RunOptions
from tests.helpers import leaving


def test_every_option_is_an_argument_of_run():
    options = {field.name for field in fields(Options)}
    arguments = set(inspect.signature(ms.run).parameters)
    assert arguments - options == {"model", "out", "resume", "overwrite"}
    assert set(RunOptions.__annotations__) < options < arguments


@pytest.mark.parametrize("tolerance", [0, -1, 5, "tight", float("nan")])
def test_a_tolerance_is_a_small_share(tolerance):
    with pytest.raises(ms.ModelError, match="relative error"):
        ms.run(leaving(rate=1), tolerance=tolerance)
    with pytest.raises(ms.ModelError, match="relative error"):
        leaving(rate=1, run={"until": 1, "tolerance": tolerance})


def test_a_model_has_the_hash_that_released_job_folders_hold():
    assert digest_of(definition_of(leaving(rate=1))).startswith("800d18a3966df610")
