"""Which group of a run's `by` someone is reported in."""

import math

from multistate.compiler.breaks import Shape
from multistate.compiler.process import Process
from multistate.compiler.program import Program
from multistate.engines.runtime.faults import IN_GROUP, fail
from multistate.engines.runtime.jit import Fields, Frame, call, inline
from multistate.errors import ModelError

GROUP_FIELDS = [("group", "i8"), ("regroups", "i8")]


def group_fields(process: Process, program: Program, state: int) -> Fields:
    """Functions for the group of someone in `state`, and for when it may next change."""
    if not process.model.subgroup_axes:
        return {}
    if not (shape := Shape([process.groups[state]])).is_charted:
        raise ModelError(
            "One of these follows a curve in time, so the moments at which people change group "
            "cannot be found. Group by age, a clock or an attribute instead.",
            key="by",
        )
    group = program.scalar(process.groups[state])
    return {"group": group, "regroups": program.scalar(shape.next_break())}


@inline
def group_of(routine: int, frame: Frame, time: float) -> int:
    """The group that someone is reported in, or -1 if the run has none."""
    group = call(routine, frame, time, 0.0) if routine else -1.0
    if math.isnan(group):
        fail(frame, IN_GROUP, time, -1)
    return int(group)


@inline
def after(time: float) -> float:
    """A moment late enough that no rounding puts it before a threshold crossed at `time`."""
    return time + 1e-11 * max(time, 1.0)
