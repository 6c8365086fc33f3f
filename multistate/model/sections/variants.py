"""Checks `[scenarios]`, `[subgroups]` and `[shortfall]`, which ordinary runs do not read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from multistate._arrays import Array
from multistate.errors import unknown
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import leaf
from multistate.model.branches import SHARE_ROUNDING
from multistate.model.definition import Definition, Expression
from multistate.model.sections.fields import (
    NOT_CONSTANT,
    SHARED,
    chances_with_rest,
    expression,
    length_at,
)
from multistate.model.spec import is_tree

BASE, ALL = "base", "all"


def check_variants(model: Definition) -> None:
    """Refuse names that the model does not have."""
    spec, root = model.spec, model.root
    known: dict[str, Any] = {
        "parameters": spec.parameters,
        "curves": spec.curves,
        "discount": spec.outcomes,
    }
    kinds = {"parameters": "parameter", "curves": "curve", "discount": "outcome"}
    for section, taken in (("scenarios", BASE), ("subgroups", ALL)):
        for name, variant in getattr(spec, section).items():
            if name == taken:
                message = f"Results have a block called {taken!r}. Choose another name."
                raise (root / section / name).error(message, key=True)
            for key, names in known.items():
                for item in (x for x in getattr(variant, key, ()) if x not in names):
                    place = root / section / name / key / item
                    raise place.error(unknown(kinds[key], item, names), key=True)
    for name, scenario in spec.scenarios.items():
        for key in ("until", "step"):
            if (written := getattr(scenario.run, key)) is not None:
                place = root / "scenarios" / name / "run" / key
                length_at(written, place, spec.time_unit, zero=key == "until" and is_tree(spec))
    subgroup_shares(model, model.parameters)
    if spec.shortfall:
        general_population(model)


def subgroup_shares(model: Definition, values: Mapping[str, Any]) -> dict[str, Array]:
    """Each subgroup's share, for some values of the parameters. There are none if none is given."""
    place, subgroups = model.root / "subgroups", model.spec.subgroups
    written = {name: x.share for name, x in subgroups.items() if x.share is not None}
    for name in (name for name in subgroups if written and name not in written):
        raise (place / name).error("The others have a share, so this needs one too.", key=True)
    rules: dict[str, Any] = {"without": (*NOT_CONSTANT, "size"), "why": SHARED}
    inputs = {leaf("param", name): value for name, value in values.items()}
    parsed = chances_with_rest(written, place, model.scope, **rules)
    shares = {name: evaluate(share.node, inputs) for name, share in parsed.items()}
    for name in (name for name, share in shares.items() if not np.all(share >= -SHARE_ROUNDING)):
        raise (place / name / "share").error("A share is from 0 to 1. Correct it.")
    total = np.ravel(sum(shares.values()))
    if shares and (gaps := np.abs(total - 1)).max() > SHARE_ROUNDING:
        raise (place / next(reversed(shares)) / "share").error(
            f'The shares add up to {total[gaps.argmax()]:.7g}, and not to 1. One may be "rest".'
        )
    return shares


def general_population(model: Definition) -> tuple[Expression, Expression]:
    """The mortality and the utility of people who do not have the disease."""
    place, spec = model.root / "shortfall", model.spec.shortfall
    if spec is None:
        raise model.root.error(
            "Give the general population's tables, as in shortfall = { mortality = \"life(age, "
            'sex)", utility = "norms(age, sex)" }.'
        )
    rules: dict[str, Any] = {"without": ("state", "duration", "clock", "count")}
    rules["why"] = "it is of people who do not have the disease"
    mortality, utility = (
        expression(getattr(spec, key), place / key, model.scope, **rules)
        for key in ("mortality", "utility")
    )
    return mortality, utility
