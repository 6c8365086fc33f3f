"""Time from a survey to an event, with every reason for which following someone can stop."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from multistate._arrays import Array
from multistate.engines.runtime.outputs import SAME_TIME
from multistate.errors import ModelError, unknown
from multistate.model.definition import Definition
from multistate.simulation.state import SimulationState
from multistate.simulation.tables import moves_table

EXITS = ("event", "competing", "removed", "dropout", "end")
EVENT, COMPETING, REMOVED, DROPOUT, END = range(5)


def true_exits(
    sim: SimulationState, people: pd.DataFrame, since: float, events: Sequence[str]
) -> tuple[Array, Array]:
    """How long each person is at risk of the first of some transitions, and what ends that."""
    for name in events:
        if name not in sim.flows:
            raise ModelError(unknown("transition", name, sim.flows), key="event")
    ranks, numbers = sim.config.setup.ranks, people["person"].to_numpy()
    moves = pd.concat(ranks.gather(moves_table(sim, numbers)))
    moves = moves[(moves["time"] > since * (1 + SAME_TIME)) | (moves["transition"] == "removed")]
    is_event = moves["transition"].isin(events)
    at_risk = _at_risk(sim.config.definition, events, set(moves["from"][is_event]))
    kinds = np.select([is_event, moves["to"].isna()], [EVENT, REMOVED], COMPETING)
    last = moves.assign(exit=kinds)[is_event | ~moves["to"].isin(at_risk)]
    last = last.drop_duplicates("person").set_index("person")[["time", "exit"]].reindex(numbers)
    time, exit = last["time"].fillna(float(sim.now)) - since, last["exit"].fillna(END).astype(int)
    is_out = ~people["state"].isin(at_risk).to_numpy()
    return np.where(is_out, 0.0, time), np.where(is_out, COMPETING, exit)


def _at_risk(model: Definition, events: Sequence[str], seen: set[str]) -> set[str]:
    """The states from which one of the events can still be reached."""
    states, before = set(seen), None
    while states != before:
        before = set(states)
        for transition in model.transitions:
            if transition.name in events:
                states.update(model.states[source] for source in transition.sources)
        for state, name in enumerate(model.states):
            is_tallied = not {*events}.isdisjoint(model.tallied) and model.targets(state)
            if is_tallied or any(model.states[x] in states for x in model.targets(state)):
                states.add(name)
    return states
