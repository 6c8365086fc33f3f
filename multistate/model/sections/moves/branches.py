"""Reads `[branches]`."""

from collections.abc import Mapping

from multistate.errors import unknown
from multistate.expressions.scope import Scope
from multistate.expressions.source import Place
from multistate.model.branches import STAY, Arm, Branch
from multistate.model.sections.fields import ONLY_HAZARDS, chances_with_rest

MOST_PATHS, MOST_LEVELS = 500, 50


class BranchReader:
    """Reads each branch when something first leads to it."""

    def __init__(
        self, specs: Mapping[str, Mapping[str, float | str]], place: Place, scope: Scope
    ) -> None:
        self._specs, self._place, self._scope = specs, place, scope
        self._read: dict[str, Branch] = {}
        for name in (name for name in specs if name in scope.states):
            raise (place / name).error("A state has this name too. Rename one.", key=True)

    def destination(
        self, name: str, place: Place, *, key: bool = False, way: tuple[str, ...] = ()
    ) -> Branch | int:
        """The state or the branch called `name`, which is reached by `way` of other branches."""
        if name in self._scope.states:
            return self._scope.states.index(name)
        if name in way:
            loop = " -> ".join([*way[way.index(name) :], name])
            raise place.error(
                f"These branches form a loop: {loop}. A branch takes no time, so put a state "
                "between them.",
                key=key,
            )
        if name in self._specs:
            return self.branch(name, way)
        if name == "stay" and way:
            return STAY
        kind, known = "state", [*self._scope.states, *self._specs, *["stay"] * bool(way)]
        raise place.error(unknown(kind + " or branch" * bool(self._specs), name, known), key=key)

    def branch(self, name: str, way: tuple[str, ...] = ()) -> Branch:
        """The branch called `name`."""
        if name in self._read:
            return self._read[name]
        place, rules = self._place / name, {"without": ("count",), "why": ONLY_HAZARDS}
        if not self._specs[name]:
            raise place.error('Give the chance of each arm, as in well = 0.9 and ill = "rest".')
        if len(way) > MOST_LEVELS:
            raise place.error(f"Branches are over {MOST_LEVELS} deep here. Merge some.", key=True)
        arms = [
            Arm(f"{name}.{to}", x, self.destination(to, x.place, key=True, way=(*way, name)))
            for to, x in chances_with_rest(self._specs[name], place, self._scope, **rules).items()
        ]
        branch = self._read[name] = Branch(name, place, tuple(arms))
        if len(branch.paths) > MOST_PATHS:
            raise place.error(f"Over {MOST_PATHS} paths lead from here. Merge some.", key=True)
        return branch
