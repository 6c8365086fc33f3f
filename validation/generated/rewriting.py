"""Other ways to write a generated model, none of which changes an expectation."""

import ast
import json
import re
from copy import deepcopy
from random import Random
from typing import Any

from validation.oracle.reading import DAYS, listed

Written = dict[str, Any]


def in_unit(model: Written, unit: str) -> Written:
    """The model in another time unit."""
    model, old = deepcopy(model), model.get("time_unit", "year")
    factor = DAYS[old] / DAYS[unit]
    lengths = "|".join(["time", "duration", *DAYS, *model.get("clocks", {})])

    def as_before(source: Any) -> Any:
        """An expression with the value that it had."""
        if not isinstance(source, str):
            return source
        return re.sub(rf"\b({lengths})\b", rf"(\1 / {factor!r})", source)

    def convert(section: Written, key: str, how: str = "{}") -> None:
        if isinstance(section.get(key), dict):
            for name in section[key]:
                convert(section[key], name, how)
        elif key in section:
            section[key] = how.format(as_before(section[key]))

    def lengthen(section: Written, *keys: str) -> None:
        for key in set(keys) & set(section):
            value = section[key]
            section[key] = (
                [x * factor for x in value] if isinstance(value, list) else value * factor
            )

    model["time_unit"] = unit
    lengthen(model, "cycle")
    lengthen(model["run"], "until", "step", "times")
    convert(model, "formulas")
    for key in ("duration", "clocks"):
        convert(model["population"], key, f"({{}}) * {factor!r}")
    for name in ("transitions", "arrivals", "events"):
        for section in model.get(name, {}).values():
            convert(section, "rate", f"({{}}) / {factor!r}")
            for key in ("prob", "when", "set"):
                convert(section, key)
            lengthen(section, "at", "every")
            if "after" in section:
                section["after"] = _longer_wait(as_before(section["after"]), factor)
    for outcome in model["outcomes"].values():
        outcome.setdefault("per", "year")
        for key in ("initial", "states", "transitions"):
            convert(outcome, key)
    return model


def _longer_wait(source: str, factor: float) -> str:
    call = ast.parse(source, mode="eval").body
    assert isinstance(call, ast.Call)
    family = ast.unparse(call.func)
    changes = {"scale": "* {}", "rate": "/ {}", "meanlog": "+ log({})", "mu": "+ log({})"}
    changes |= {"shape": "/ {}"} if family == "gompertz" else {}
    arguments = [f"({ast.unparse(x)}) * {factor!r}" for x in call.args] + [
        f"{x.arg}=({ast.unparse(x.value)}) {changes.get(str(x.arg), '').format(factor)}"
        for x in call.keywords
    ]
    return f"{family}({', '.join(arguments)})"


def reordered(model: Written, chance: Random) -> Written:
    """The model with its keys, states and rows shuffled, wherever their order means nothing."""

    def shuffled(value: Any, key: str) -> Any:
        if key in ("attributes", "events"):
            return value
        if isinstance(value, dict):
            return {x: shuffled(value[x], x) for x in chance.sample(list(value), len(value))}
        if isinstance(value, list) and key in ("states", "rows", "from"):
            return chance.sample(value, len(value))
        return value

    return shuffled(model, "")


def renamed(model: Written, chance: Random) -> tuple[Written, dict[str, str]]:
    """The model with new names that sort in another order, and the new name for each old one."""
    sections = ["states", "parameters", "formulas", "clocks", "tables", "transitions", "arrivals"]
    old = [name for section in (*sections, "events") for name in model.get(section, ())]
    old += [name for name in model["population"]["attributes"] if name not in ("age", "sex")]
    new = {name: f"n{i}" for name, i in zip(old, chance.sample(range(999), len(old)), strict=True)}
    file = {key: value for key, value in model["population"].items() if key == "file"}
    changed = json.loads(re.sub(r"\w+", lambda x: new.get(x[0], x[0]), json.dumps(model)))
    changed["population"] |= file
    return changed, new


def split(model: Written, state: str, twin: str) -> Written:
    """The model with a copy of a state, which takes a share of the moves into that state."""
    model = deepcopy(model)
    model["states"].append(twin)
    for states in model.get("clocks", {}).values():
        states += [twin] * (state in states)
    for name, move in list(model["transitions"].items()):
        if state in listed(move["from"]):
            move["from"] = [*listed(move["from"]), twin]
        key = "rate" if "rate" in move else "prob" if "prob" in move else None
        if key:
            move[key] = re.sub(rf"(count\([^)]*'{state}')", rf"\1, '{twin}'", move[key])
        if move["to"] == state and not key:
            move["to"] = twin
        elif move["to"] == state and key:
            model["transitions"][f"{name}_{twin}"] = move | {
                "to": twin,
                key: f"0.3 * ({move[key]})",
            }
            move[key] = f"0.7 * ({move[key]})"
            for outcome in model["outcomes"].values():
                _copy(outcome.get("transitions", {}), name, f"{name}_{twin}")
    for outcome in model["outcomes"].values():
        _copy(outcome.get("states", {}), state, twin)
    return model


def _copy(amounts: Written, name: str, copy: str) -> None:
    if name in amounts:
        amounts[copy] = amounts[name]
