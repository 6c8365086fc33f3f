"""Divides an outbreak's run into jobs: one for each replicate of each strategy."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from multistate._arrays import Array
from multistate.compiler.process import Process
from multistate.contact.engine.courses import compile_disease
from multistate.contact.engine.layout import Scene, Town
from multistate.contact.engine.setup import Staging
from multistate.contact.engine.timeline import unfold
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

    town: Town
    seeds: int
    seeds_only: bool

    def prepare(self, plan: Plan) -> Work:
        process = Process.of(plan.model, None)
        compiled, disease = plan.model.kept("disease", lambda: compile_disease(process))
        context = RunContext(plan, compiled)

        def job(case: int, strategy: int, signal: Array) -> Tally:
            staging, scenes = Staging(plan, case, strategy), list[Scene]()

            def simulate(workspace: Workspace) -> None:
                try:
                    scene = staging.scene(
                        self.town, compiled.machine.row_width, self.seeds, self.seeds_only
                    )
                except ModelError as error:
                    raise in_case(plan, error, case, strategy) from None
                unfold(
                    compiled.rules,
                    disease,
                    self.town,
                    scene,
                    workspace,
                    blank_chunk(CHUNK, compiled),
                    strategy,
                )
                workspace.totals[0, strategy] += staging.costs(scene.reached)
                scenes[:] = [scene]

            tally = context.tally(range(case, case + 1), plan.size // 4, signal, simulate)
            (scene,) = scenes
            log = scene.infections[: scene.tallies["infections"][0]]
            extras = {name: log[name].copy() for name in LOGGED}
            extras |= {name: getattr(scene, name) for name in ("occupied", "waiting", "reached")}
            return replace(tally, extras=extras | {"beds": staging.beds(self.town)})

        runs = product(range(len(plan.samples)), range(len(plan.strategies)))
        return Work([partial(job, *run) for run in runs], compiled.notes)
