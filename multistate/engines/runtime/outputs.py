"""Counts moves by output time, and turns those counts into occupancy and flows."""

from typing import NamedTuple

import numpy as np

from multistate._arrays import Array
from multistate.compiler.exits import NO_FLOW
from multistate.compiler.process import Process
from multistate.engines.contract import Plan
from multistate.engines.runtime.jit import inline

# Times this close, in proportion, are the same: a wait of 0.1 + 0.2 is over by time 0.3.
SAME_TIME = 1e-12


class OutputTimes(NamedTuple):
    """The output times in ticks, with a guide for finding them."""

    outputs: Array  # ends with infinity, for moves after the last output
    guide: Array
    scale: float
    end: float


def output_times_of(plan: Plan) -> OutputTimes:
    """The output times of a run."""
    outputs = np.append(plan.outputs * (1 if plan.grid else 1 + SAME_TIME), np.inf)
    cells = max(16 * len(outputs), 4096)
    scale = 1.0 if plan.grid and plan.end <= cells else cells / plan.end
    starts = np.arange(int(plan.end * scale) + 2) / scale * (1 - 1e-15)
    return OutputTimes(outputs, np.searchsorted(outputs, starts).astype(np.int32), scale, plan.end)


@inline
def output_after(output_times: OutputTimes, time: float) -> int:
    """The first output at or after `time`."""
    index = np.uint64(output_times.guide[np.uint64(np.int64(time * output_times.scale))])
    while output_times.outputs[index] < time:
        index += np.uint64(1)
    return np.int64(index).item()


class Stoichiometry:
    """Knows which states each edge joins. The edges are every state's exits, then the arrivals.

    Moves have a column for each edge, and then one for each tallied flow.
    """

    def __init__(self, process: Process) -> None:
        model = process.model
        exits = [edge for edges in process.exits for edge in edges]
        self.edges = len(exits) + len(model.arrivals) + len(model.tallied)
        self.sources = np.array([edge.source for edge in exits] + [-1] * len(model.arrivals), int)
        self.targets = np.array(
            [edge.target for edge in exits] + [a.target for a in model.arrivals], int
        )
        arrivals = range(len(model.transitions), len(model.flows))
        self.flows = np.array([*(edge.flow for edge in exits), *arrivals], int)
        self._flow_count = len(model.flows)

    def blank(self, plan: Plan, cases: int, dtype: type = np.int64) -> Array:
        """Moves by (case, strategy, output, edge), with a last output for later moves."""
        return np.zeros((cases, len(plan.strategies), len(plan.times) + 1, self.edges), dtype)

    def occupancy(self, starts: Array, moves: Array) -> Array:
        """People by state at each output, from the starting counts and the moves."""
        change = np.zeros((*moves.shape[:2], moves.shape[2] - 1, starts.shape[-1]), moves.dtype)
        change[:, :, 0] = starts
        for edge, (source, target) in enumerate(zip(self.sources, self.targets, strict=True)):
            change[..., target] += moves[:, :, :-1, edge]
            if source >= 0:
                change[..., source] -= moves[:, :, :-1, edge]
        return change.cumsum(axis=2)

    def by_flow(self, moves: Array) -> Array:
        """Moves by transition, whichever state they were from."""
        flows = np.zeros((*moves.shape[:2], moves.shape[2] - 1, self._flow_count), moves.dtype)
        for edge, flow in enumerate(self.flows):
            if flow != NO_FLOW:
                flows[..., flow] += moves[:, :, :-1, edge]
        return flows
