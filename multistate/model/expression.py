"""An expression that knows where it was written."""

from dataclasses import dataclass

from multistate.expressions.nodes import Node
from multistate.expressions.source import Place


@dataclass(frozen=True)
class Expression:
    """A parsed expression and the key at which it was written."""

    node: Node
    place: Place
