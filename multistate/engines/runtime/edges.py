"""What every engine's table of edges holds. The edges are each state's exits, then the arrivals."""

from collections.abc import Sequence

from multistate.compiler.exits import Exit
from multistate.compiler.lowering import T
from multistate.compiler.process import Process
from multistate.compiler.program import Program
from multistate.engines.runtime.jit import Fields
from multistate.engines.runtime.randomness import name_key
from multistate.expressions import nodes
from multistate.expressions.nodes import Node


def exit_range(process: Process, state: int) -> Fields:
    """Where a state's exits begin and end among the edges."""
    first = sum(map(len, process.exits[:state]))
    return {"first": first, "last": first + len(process.exits[state])}


def exit_fields(program: Program, edge: Exit) -> Fields:
    """An exit's stream of random numbers, its flow, its amounts and its counts."""
    fields: Fields = {"key": name_key("transition", edge.name), "flow": edge.flow}
    return fields | _priced(program, edge.amounts, edge.counts)


def arrival_fields(process: Process, program: Program, index: int) -> Fields:
    """The same for a stream of arrivals; and on a grid, how many are expected in a step."""
    name, rate = process.model.arrivals[index].name, process.arrival_rates[index]
    hazard = program.scalar(nodes.substitute(rate, {T: T + 0.5})) if process.step else None
    fields: Fields = {"key": name_key("arrival", name), "flow": process.model.flows.index(name)}
    return fields | {"hazard": hazard} | _priced(program, *process.on_arrival(index))


def _priced(program: Program, amounts: Sequence[Node], counts: Sequence[Node]) -> Fields:
    return {"amounts": program.unless_zero(amounts), "counts": program.unless_zero(counts)}
