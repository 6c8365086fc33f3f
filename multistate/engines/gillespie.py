"""Counts in continuous time, one event at a time (see `doob`): the same law as `des`."""

from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.compiler.compartments import Compartments
from multistate.engines.compartments.builder import Grouping, by_line, fault_in, initial_amounts
from multistate.engines.compartments.initial_counts import Allotment
from multistate.engines.compartments.layout import Bench, Network, blank_scratch, lay_out
from multistate.engines.compartments.ssa.event_loop import Full, Layout, Trials, simulate
from multistate.engines.compartments.ssa.propensities import CHANNEL, COMPARTMENT, STATUS, Arena
from multistate.engines.compartments.ssa.reactions import compile_reactions
from multistate.engines.compartments.ssa.trees import blank_tree
from multistate.engines.contract import Plan, Tally, Work, batches, blank_tally
from multistate.engines.runtime.accrual import blank_weights
from multistate.engines.runtime.faults import CASE, Invalid
from multistate.engines.runtime.jit import private, private_records
from multistate.engines.runtime.outputs import SAME_TIME, Stoichiometry, output_times_of
from multistate.engines.runtime.rules import NO_AMOUNTS
from multistate.errors import ModelError

MOST_BYTES = 4_000_000_000
_JOB_PEOPLE = 200_000
_MOST_CELLS = 1_000_000


def prepare(plan: Plan) -> Work:
    """Make the compartments, and gather small replicates into batches."""
    engine, cases = _Gillespie(plan), len(plan.samples)
    first = engine.grouping.first
    cells = len(plan.times) * (engine.stoichiometry.ways + 1) + first.start.lines.size
    together = min(_JOB_PEOPLE // max(plan.size, 1), _MOST_CELLS // cells, cases // 8)
    jobs = [partial(engine.run, batch) for batch in batches(cases, max(together, 1))]
    return Work(jobs, [*first.notes(), *engine.compiled.notes], groups=engine.grouping.approximate)


class _Gillespie:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.grouping = plan, Grouping(plan, lambda found: True)
        self.compiled, self.reactions = compile_reactions(self.grouping.process)
        self.stoichiometry, self.allotment = Stoichiometry(self.grouping.process), Allotment(plan)
        self.outputs = output_times_of(plan).outputs
        # For people with clocks of their own. It grows as needed, and changes no path.
        self.room = min(plan.size + 2, 4_096)

    def run(self, cases: range, signal: Array) -> Tally:
        plan = self.plan
        tally = blank_tally(plan, cases, np.int64)
        for compartments, runs in self.grouping.classes(cases):
            people = self.allotment.draw(compartments, runs[:, 0])
            start = by_line(compartments, people)
            while True:
                room = self.room
                try:
                    trials = self._simulate(compartments, runs, start, room, signal)
                    break
                except Full:
                    self.room = max(self.room, 4 * room)
            starts = np.zeros((len(runs), 1, len(plan.model.states)), np.int64)
            starts[:, 0, compartments.start.states] = people.sum(axis=1)
            moves = trials.moves[:, None]
            tally.put(
                runs,
                self.stoichiometry.occupancy(starts, moves)[:, 0],
                self.stoichiometry.by_flow(moves)[:, 0],
                trials.totals + initial_amounts(plan, compartments, people, runs),
            )
        return tally

    def _simulate(
        self, compartments: Compartments, runs: Array, start: Array, room: int, signal: Array
    ) -> Trials:
        plan, compiled, net = self.plan, self.compiled, lay_out(compartments, 1)
        scratch = blank_scratch(compartments, compiled.machine, compiled.out_size, signal)
        arena, layout = self._arena(net, scratch, room)
        weights, spans = blank_weights(plan)
        trials = Trials(
            values=plan.constants(runs),
            keys=self.allotment.keys[runs[:, 0]],
            start=start,
            outputs=self.outputs,
            weights=weights[0],
            spans=spans,
            moves=np.zeros((len(runs), len(self.outputs), self.stoichiometry.ways), np.int64),
            totals=private(len(runs), compiled.rules.outcomes),
        )
        try:
            simulate(arena, layout, scratch._replace(rows=arena.rows[: len(net.lines)]), trials)
        except Invalid:
            raise fault_in(plan, scratch.report, *runs[int(scratch.report[CASE])]) from None
        return trials

    def _arena(self, net: Network, scratch: Bench, room: int) -> tuple[Arena, Layout]:
        rules, lines, streams = self.compiled.rules, len(net.lines), len(self.plan.model.arrivals)
        states = rules.states[net.lines["state"]]
        exits, is_clocked = states["last"] - states["first"], net.lines["dimensions"] > 0
        room, stride = room * bool(is_clocked.any()), exits[is_clocked].max(initial=0)
        each = 8 * (self.compiled.machine.row_width + 8) + stride * (CHANNEL.itemsize + 64)
        if room * each > MOST_BYTES:
            raise ModelError(
                "gillespie keeps everyone whose clock began during the run apart, and over "
                f"{room // 4:,} of them would not fit. Lower the size, or use des or leap.",
                key="size",
            )
        # A line with a clock is only the pattern for its people's own compartments.
        sizes = np.concatenate([exits * ~is_clocked, np.ones(streams, int), np.full(room, stride)])
        homes = private_records(len(sizes), COMPARTMENT)
        homes["last"], homes["state"] = sizes.cumsum(), -1
        homes["first"], homes["state"][:lines] = homes["last"] - sizes, net.lines["state"]
        channels = private_records(max(sizes.sum(), 2), CHANNEL)
        channels = self._connect(channels, homes, net, sizes[: lines + streams])
        rows = private(len(homes), scratch.rows.shape[1])
        rows[:lines] = scratch.rows
        status = private_records(1, STATUS)
        status["finish"], status["end"] = self.plan.end, self.plan.end * (1 + SAME_TIME)
        arena = Arena(
            rules=rules,
            reactions=self.reactions,
            compartments=homes,
            channels=channels,
            rows=rows,
            weights=blank_tree(len(channels)),
            dues=blank_tree(len(channels)),
            status=status,
            shared=scratch.shared,
            out=scratch.out,
            report=scratch.report,
            work=private(3, self.compiled.out_size),
        )
        crowded = self.stoichiometry.sources[self.reactions.is_crowded]
        reach = net.inflows["share"].cumsum()
        is_last = np.diff(net.inflows["stream"], append=streams) > 0
        reach[is_last] = net.inflows["stream"][is_last] + 1
        reads_counts = bool(np.isin(net.lines["state"][is_clocked], crowded).any())
        return arena, Layout(net, reach, lines + streams, np.zeros(room, np.int64), reads_counts)

    def _connect(self, channels: Array, homes: Array, net: Network, sizes: Array) -> Array:
        """Fill in the channels of the lines, and then of the streams of arrivals."""
        rules, lines = self.compiled.rules, net.lines
        source = np.arange(len(sizes)).repeat(sizes)
        channels["source"][: len(source)] = source
        line = source[source < len(lines)]
        offset = np.arange(len(line)) - homes["first"][line]
        way = rules.states["first"][lines["state"][line]] + offset
        target = net.links["line"][lines["link"][line] + offset]
        is_bare = (rules.states["accrual"][lines["state"]] == NO_AMOUNTS) & (
            lines["dimensions"] == 0
        )
        channels["way"][: len(source)] = [*way, *range(rules.first_arrival, len(rules.exits))]
        channels["target"][: len(line)] = target
        is_free = rules.exits["amounts"][way] == 0
        channels["is_plain"][: len(line)] = is_bare[line] & is_bare[target] & is_free
        return channels
