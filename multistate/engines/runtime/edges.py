"""What every engine's table of edges holds. The edges are each state's exits, then the arrivals."""

from multistate.compiler.process import Exit, Process, T
from multistate.compiler.program import Program
from multistate.engines.runtime.jit import Fields
from multistate.engines.runtime.randomness import name_key
from multistate.expressions import nodes


def exit_range(process: Process, state: int) -> Fields:
    """Where a state's exits begin and end among the edges."""
    first = sum(map(len, process.exits[:state]))
    return {"first": first, "last": first + len(process.exits[state])}


def exit_fields(program: Program, edge: Exit) -> Fields:
    """An exit's stream of random numbers, its flow and its amounts."""
    key = name_key("transition", edge.transition.name)
    return {"key": key, "flow": edge.flow, "amounts": program.unless_zero(edge.amounts)}


def arrival_fields(process: Process, program: Program, index: int) -> Fields:
    """The same for a stream of arrivals; and on a grid, how many are expected in a step."""
    name, rate = process.model.arrivals[index].name, process.arrival_rates[index]
    hazard = program.scalar(nodes.substitute(rate, {T: T + 0.5})) if process.step else None
    key = name_key("arrival", name)
    return {"key": key, "flow": process.model.flows.index(name), "hazard": hazard}
