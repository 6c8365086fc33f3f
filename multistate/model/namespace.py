"""The names of a model file, with what is learnt from the files that it reads."""

from dataclasses import dataclass, field

from multistate.expressions.scope import Scope
from multistate.model.spelling import Spelling


@dataclass
class ModelScope(Scope):
    """A scope that also knows how the model spells things, and how its files were read."""

    spelling: Spelling = field(kw_only=True)
    sources: dict[str, list[str]] = field(default_factory=dict)  # how each file was understood
    doubts: list[list[str]] = field(default_factory=list)  # each file's, which grow as it is read
