"""Slips that show in the shape of a model, whatever the values of its parameters."""

from collections.abc import Iterator

from multistate.errors import listing
from multistate.expressions import nodes
from multistate.expressions.units import length
from multistate.model.definition import Definition


def unreached_states(model: Definition) -> Iterator[str]:
    """A warning for the states that no one starts in and no path leads to."""
    population = model.population
    shares = population.entrants.shares
    reached = {state for state, share in shares.items() if share.node is not nodes.ZERO}
    reached |= {*population.counts, *(arrival.target for arrival in model.arrivals)}
    pending = list(reached)
    while pending:
        new = model.targets(pending.pop()) - reached
        reached |= new
        pending += new
    if missed := [name for state, name in enumerate(model.states) if state not in reached]:
        idle = [item.name for item in model.transitions if reached.isdisjoint(item.sources)]
        yield (model.root / "states").warning(
            f"no one can reach {listing(missed)}, so 0 people are ever there"
            + (f", and no one takes {listing(idle)}" if idle else "")
            + ". Check each transition's from and to, or start people there under [population].",
        )


def unread_changes(model: Definition) -> Iterator[str]:
    """A warning for each parameter that a strategy sets and nothing reads."""
    if model.contact:
        return  # Places and policies read parameters too.
    read = {part.value for part in nodes.leaves(model.expressions(), "param")}
    for strategy, changes in model.strategies.items():
        for name in (name for name in changes if name not in read):
            read.add(name)
            yield changes[name].place.warning(
                f"no rate, wait, amount or attribute reads {name}, so setting it makes no "
                f"difference to {strategy!r}. Read it where it should act, or remove it.",
            )


def run_length(model: Definition) -> Iterator[str]:
    """Warnings for a run with no end, or with output times after it."""
    run = model.spec.run
    times = [length(time, model.time_unit, zero=True) for time in run.times or ()]
    if run.until is None and not any(times):
        yield (
            "run.until: the length of the run is not given, so every run is refused unless it "
            'passes one. Write it under [run], as in until = "10 years".'
        )
    elif run.until is not None:
        until = length(run.until, model.time_unit, zero=True)
        if late := [time for time in times if time > until]:
            yield (model.root / "run" / "times").warning(
                f"the run ends at {float(until):g}, so results leave out {len(late)} of these "
                f"times. Write until = {float(max(late)):g}, or remove them.",
            )


def instants(model: Definition, *, stepped: bool) -> Iterator[str]:
    """Warnings for a running value that is compared with ==, where only spans of time count."""
    written = [item.value for item in model.transitions if item.kind == "rate"]
    written += [arrival.rate for arrival in model.arrivals]
    if not stepped:
        written += [item.value for item in model.transitions if item.kind == "prob"]
        written += [amount for outcome in model.outcomes for amount in outcome.states.values()]
    for item in (item for item in written if "eq" in item.node.ops):
        for test in (part for part in nodes.walk([item.node]) if part.op == "eq"):
            for side, other in (test.args, test.args[::-1]):
                # A named clock is 0 for as long as it is stopped.
                runs = side.op in ("time", "duration") or side is nodes.AGE
                if other.op in ("const", "param") and (clock := _remainder_of(side)):
                    why = "rates are read at mid-step" if stepped else "time is continuous"
                    name = clock.value or clock.op
                    yield item.place.warning(
                        f"a remainder of {name} has one value only for an instant, and {why}, so "
                        f"what depends on it applies for 0 {model.time_unit}s. Write a span, as in "
                        f"{name} % 1 < 0.1."
                    )
                if other.op in ("const", "param") and (
                    runs or (side.op == "clock" and other is not nodes.ZERO)
                ):
                    name = side.value or side.op
                    value = f"{other.value:g}" if other.op == "const" else other.value
                    why = "rates are read at mid-step" if stepped else "time is continuous"
                    yield item.place.warning(
                        f"{name} == {value} holds only for an instant, and {why}, so what "
                        f"depends on it applies for 0 {model.time_unit}s. Write a span, as in "
                        f"{value} <= {name} < {value} + 1.",
                    )


def _remainder_of(node: nodes.Node) -> nodes.Node | None:
    """The running value of which `node` is a remainder, if it is one."""
    if node.op != "sub" or "floor" not in node.args[1].ops:
        return None
    first = node.args[0]
    return first if first.op in ("time", "duration") or first is nodes.AGE else None
