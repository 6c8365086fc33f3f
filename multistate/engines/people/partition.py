"""Divides people into blocks, and gathers small replicates into batches."""

import math

from multistate.engines.contract import (
    Plan,
    batches,
    census_width,
)
from multistate.engines.people.workspace import (
    MOST_LOGGED,
    too_many_lines,
)
from multistate.engines.runtime.rules import CompiledRules

_SMALLEST_BLOCK, _LARGEST_BLOCK = 2_048, 65_536
_MOST_CELLS = 1_000_000


def block_edges(size: int, fewest: int = 1) -> list[int]:
    """Where each block of starting people begins, and where the last ends."""
    block = min(max(size // 16, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    blocks = max(math.ceil(size / block), fewest)
    return [size * index // blocks for index in range(blocks + 1)]


def case_batches(plan: Plan, compiled: CompiledRules, block: int, jobs: int) -> list[range]:
    """Gather small replicates into batches, leaving at least `jobs` where there are as many."""
    cases, model = len(plan.samples), plan.model
    lives = plan.size * cases * len(plan.strategies)
    if "people" in plan.record and lives > MOST_LOGGED and not plan.spills:
        raise too_many_lines()
    columns = len(compiled.rules.exits) + 1 + model.group_count * census_width(model)
    room = _MOST_CELLS // (len(plan.times) * len(plan.strategies) * columns)
    return batches(cases, max(min(_LARGEST_BLOCK // max(block, 1), room, cases // jobs), 1))


def needs_stages(plan: Plan) -> bool:
    """Whether people must be kept in blocks: for a census, or for events that set attributes."""
    model = plan.model
    return bool(model.subgroup_axes or model.staged_events) or any(
        event.changes for event in model.events if not event.is_only_at_start
    )
