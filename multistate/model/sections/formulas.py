"""Named expressions, read on first use so that they can stand in any order."""

from collections.abc import Mapping
from functools import partial

from multistate.expressions.parse import Parser
from multistate.expressions.scope import Scope, Value
from multistate.expressions.source import Place
from multistate.expressions.syntax import Syntax


def declare_formulas(written: Mapping[str, float | str], place: Place, scope: Scope) -> None:
    """Make each formula known to `scope`."""
    formulas = {}
    for name, text in written.items():
        scope.declare(name, "formula", place / name)
        formulas[name] = Syntax(str(text), place / name)
        scope.resolvers[name] = partial(_resolve, name, formulas, scope)


def _resolve(wanted: str, formulas: Mapping[str, Syntax], scope: Scope) -> Value:
    """Read `wanted` after the formulas it needs, without recursion, so chains may be long."""
    path = {wanted: None}
    while path:
        name = next(reversed(path))
        syntax = formulas[name]
        unread = (
            part for part in syntax.names() if part.id in formulas and part.id not in scope.values
        )
        if (needed := next(unread, None)) is None:
            scope.values[name] = Parser(syntax, scope).value(syntax.tree)
            del path[name]
        elif needed.id in path:
            loop = [*list(path)[list(path).index(needed.id) :], needed.id]
            raise syntax.error(
                f"These formulas form a loop: {' -> '.join(loop)}. Define one without the others.",
                needed,
            )
        else:
            path[needed.id] = None
    return scope.values[wanted]
