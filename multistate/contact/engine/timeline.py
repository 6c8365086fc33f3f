"""An outbreak's days: people move at 8 and 16, and infection passes at 9 and 17."""

from multistate.contact.engine.courses import Disease, OutbreakRun, admit, close_all, progress
from multistate.contact.engine.layout import HOURS, OutbreakState, PopulationArrays
from multistate.contact.engine.movement import move_cases
from multistate.contact.engine.policies import act
from multistate.contact.engine.spread import seed, spread
from multistate.engines.contract import PROGRESS, STOP, Stopped
from multistate.engines.people.chunk import Chunk
from multistate.engines.people.workspace import Workspace, frame_of, open_strategy, recorder_of
from multistate.engines.runtime.jit import kernel
from multistate.engines.runtime.rules import Rules


@kernel
def simulate_outbreak(
    rules: Rules,
    disease: Disease,
    arrays: PopulationArrays,
    outbreak: OutbreakState,
    workspace: Workspace,
    chunk: Chunk,
    strategy: int,
) -> None:
    """Run one replicate of one strategy."""
    open_strategy(rules, workspace, 0, strategy)
    frame, recorder = frame_of(workspace, 0, strategy), recorder_of(workspace, 0, strategy)
    totals, passes = workspace.totals[0, strategy], len(outbreak.occupied)
    workspace.starts[0, strategy, disease.susceptible] = len(outbreak.fates)
    run = OutbreakRun(rules, disease, arrays, outbreak, frame, recorder, totals)
    seed(outbreak)
    admit(run, 0, 0.0)
    for turn in range(passes):
        if workspace.signal[STOP]:
            raise Stopped
        workspace.signal[PROGRESS] = turn / passes
        day, hour = turn // 2, HOURS[turn & 1]
        setting_out, now = (day + (hour - 1) / 24) * outbreak.day, (day + hour / 24) * outbreak.day
        progress(run, chunk, setting_out)
        if not turn & 1:
            act(arrays, outbreak, disease.edges, day)
        move_cases(arrays, outbreak, turn)
        progress(run, chunk, now)
        first = outbreak.tallies[0].infections
        spread(arrays, outbreak, turn)
        admit(run, first, now)
    progress(run, chunk, recorder.output_times.end)
    close_all(run)
