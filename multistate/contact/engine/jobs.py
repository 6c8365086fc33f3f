"""Divides an outbreak's run into jobs: one for each replicate of each strategy."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from multistate._arrays import Array
from multistate.compiler.process import Process
from multistate.contact.engine.courses import compile_disease
from multistate.contact.engine.layout import OutbreakState, PopulationArrays
from multistate.contact.engine.setup import OutbreakSetup
from multistate.contact.engine.timeline import simulate_outbreak
from multistate.engines.catalogue import Engine
from multistate.engines.contract import Plan, Tally, Work
from multistate.engines.people.chunk import CHUNK, blank_chunk
from multistate.engines.people.workspace import RunContext, Workspace
from multistate.engines.runtime.faults import in_case
from multistate.errors import ModelError

LOGGED = ("turn", "infected", "infector", "place", "risk")


@dataclass(frozen=True, eq=False)
class ContactEngine(Engine):
    """An engine for one population."""

    arrays: PopulationArrays
    seeds: int
    seeds_only: bool

    def prepare(self, plan: Plan) -> Work:
        process = Process.of(plan.model, None)
        compiled, disease = plan.model.cached("disease", lambda: compile_disease(process))
        context = RunContext(plan, compiled)

        def job(case: int, strategy: int, signal: Array) -> Tally:
            setup, outbreaks = OutbreakSetup(plan, case, strategy), list[OutbreakState]()

            def simulate(workspace: Workspace) -> None:
                try:
                    outbreak = setup.outbreak(
                        self.arrays, compiled.machine.row_width, self.seeds, self.seeds_only
                    )
                except ModelError as error:
                    raise in_case(plan, error, case, strategy) from None
                simulate_outbreak(
                    compiled.rules,
                    disease,
                    self.arrays,
                    outbreak,
                    workspace,
                    blank_chunk(CHUNK, compiled),
                    strategy,
                )
                workspace.totals[0, strategy] += setup.costs(outbreak.reached)
                outbreaks[:] = [outbreak]

            tally = context.tally(range(case, case + 1), plan.size // 4, signal, simulate)
            (outbreak,) = outbreaks
            log = outbreak.infections[: outbreak.tallies["infections"][0]]
            extras = {name: log[name].copy() for name in LOGGED}
            extras |= {name: getattr(outbreak, name) for name in ("occupied", "waiting", "reached")}
            return replace(tally, extras=extras | {"beds": setup.beds(self.arrays)})

        runs = product(range(len(plan.samples)), range(len(plan.strategies)))
        return Work([partial(job, *run) for run in runs], compiled.notes)
