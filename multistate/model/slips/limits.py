"""Limits on `count()` that one step can overrun, since all in it read the same counts."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import leaf
from multistate.model.definition import Arrival, Definition, Transition
from multistate.model.slips.probe import JUMPS, Finding, Probe, Setting, about
from multistate.model.slips.stay import Stay

_OVERRUN = 0.1  # as a share of the limit


def limit_probes(model: Definition) -> Iterator[Probe]:
    """A probe for each flow that might be stopped by the count of the state that it fills."""
    flows: list[Transition | Arrival] = [*model.transitions, *model.arrivals]
    for flow in flows:
        rate = (flow.rate if isinstance(flow, Arrival) else flow.value).node
        if "count" not in rate.ops:
            continue
        stops = (x for x in nodes.walk([rate]) if x.op in JUMPS or x.op in ("sub", "neg"))
        if leaf("count", flow.target) not in nodes.walk(stops):
            continue
        reads = [rate, *(arrival.rate.node for arrival in model.arrivals)]
        sources = [None] if isinstance(flow, Arrival) else {*flow.sources} - {flow.target}
        yield from (Probe(model, reads, partial(_overrun, flow, state)) for state in sources)


def _overrun(flow: Transition | Arrival, source: int | None, setting: Setting) -> Finding:
    model, step = setting.model, float(setting.step or 0)
    rate = flow.rate if isinstance(flow, Arrival) else flow.value
    reads = [rate.node, *(arrival.rate.node for arrival in model.arrivals)]
    stay = Stay(setting, flow.target if source is None else source, reads)

    def rates(filled: Array, waiting: Array | float) -> Array:
        counts = {leaf("count", flow.target): filled, leaf("count", source): waiting}
        times = np.linspace(0, setting.until, 5)[:, None, None]
        values = np.fmax(evaluate(rate.node, stay.inputs(times) | counts), 0)
        values = values + np.zeros((1, 1, len(filled)))
        return values.mean(axis=1).max(axis=0)

    most = 1e12 if model.arrivals else setting.constants[nodes.SIZE] - 1
    filled = np.unique(np.append(np.arange(min(most, 64)), np.geomspace(1, most + 1, 200).round()))
    filled = filled[filled <= most]
    for _ in range(6):
        flowing = np.flatnonzero(rates(filled, 1.0) > 0)
        if not flowing.size or flowing[-1] == len(filled) - 1:
            return Finding()
        low, limit = filled[flowing[-1] : flowing[-1] + 2]
        filled = np.unique(np.linspace(low, limit, 200).round())
    filled = np.unique(np.linspace(0, limit - 1, 65).round())
    waiting = np.zeros(len(filled))
    if source is None:
        moving = rates(filled, 1.0) * step
    else:
        # Those who start there and have not gone, or else a queue a little longer than the limit.
        joining = sum(stay.value(x.rate.node).mean() for x in model.arrivals if x.target == source)
        queue = min(max(joining * step, limit + 1), most + 1 - limit)
        waiting += np.maximum(stay.starting(source) - filled, queue).round()
        found = rates(filled, waiting)
        if isinstance(flow, Transition) and flow.kind == "prob":
            moving = waiting * (1 - (1 - np.minimum(found, 1)) ** (step / float(model.cycle or 1)))
        else:
            moving = waiting * -np.expm1(-found * step)
    worst = int(np.argmax(filled + moving))
    if not (reached := filled[worst] + moving[worst]) > limit + max(0.25, _OVERRUN * limit):
        return Finding()
    others = "" if source is None else f" and {about(waiting[worst])} in {model.states[source]!r}"
    text = (
        f"count() is read at the start of a step, so {flow.name!r} does not stop when "
        f"{model.states[flow.target]!r} reaches {about(limit)} within one. On {setting.steps} "
        f"(micro, leap and cohort), with {about(filled[worst])} there{others}, one step brings it "
        f'to about {about(reached)}. Write engine = "gillespie" under [run], which keeps the '
        "limit, or use a step so short that few move in it."
    )
    return Finding(rate.place.warning(text))
