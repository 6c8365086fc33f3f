"""Keeps the module paths in released pickles answering, now that their classes live elsewhere."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each path of release 8ad6a7b: the present module, and the present name of each class.
_MOVED = {
    "model.source": ("expressions.source", {"Source": "Source"}),
    "runner.result": ("results.result", {"Result": "Result"}),
    "analysis.economics.evidence": (
        "analysis.economics.costs_effects",
        {"Evidence": "CostsEffects"},
    ),
    "analysis.calibration.calibration": (
        "analysis.calibration.result",
        {"Calibration": "Calibration"},
    ),
}


class _Importer:
    """A finder and loader, as `importlib` defines them."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "multistate" and rest in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, names = _MOVED[module.__name__.removeprefix("multistate.")]
        for old, new in names.items():
            setattr(module, old, getattr(import_module(f"multistate.{home}"), new))


def answer_old_paths() -> None:
    """Let the old paths be imported."""
    sys.meta_path.append(_Importer())
