"""Hashes that tell one model, and what it was made from, from another."""

import hashlib
import inspect
from numbers import Real

import numpy as np

from multistate.model.definition import Definition


def digest_of(model: Definition) -> str:
    """A SHA-256 hash of what a model says, wherever its files are."""

    def make() -> str:
        said = model.spec.model_dump(exclude={"tables": True, "population": {"file"}})
        if said["run"]["tolerance"] is None:  # Job folders from before this key hold the hash.
            del said["run"]["tolerance"]
        tables = {name: table.inline() for name, table in model.tables.items()}
        return hashlib.sha256(repr((said, tables, fingerprints(model))).encode()).hexdigest()

    return model.cached("digest", make)


def fingerprints(model: Definition) -> dict[str, str]:
    """SHA-256 hashes of what a stored model cannot hold: its population file and functions."""
    hashes = {}
    if register := model.population.register:
        hashes["population.file"] = register.digest
    for name, function in model.functions.items():
        plain = getattr(function, "py_func", function)
        try:
            code = inspect.getsource(plain)
        except OSError:
            code = repr((plain.__code__.co_code, plain.__code__.co_consts))
        seen = inspect.getclosurevars(plain)
        numbers = {
            key: np.asarray(value).tolist()
            for key, value in sorted({**seen.globals, **seen.nonlocals}.items())
            if isinstance(value, Real | np.ndarray)
        }
        hashes[f"functions.{name}"] = hashlib.sha256(f"{code}{numbers}".encode()).hexdigest()
    return hashes
