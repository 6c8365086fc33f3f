"""Gathers the warnings that bear on the numbers of a run."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import partial

from multistate._arrays import Array
from multistate.model.definition import Definition
from multistate.model.parameters import constants
from multistate.model.slips.events import event_slips
from multistate.model.slips.limits import limit_probes
from multistate.model.slips.loops import loop_probes
from multistate.model.slips.probe import Probe, Setting
from multistate.model.slips.scales import scale_probes
from multistate.model.slips.steps import step_probes
from multistate.model.slips.structure import instants


def slips_in_run(
    model: Definition, strategies: Sequence[str], values: Array, step: Fraction | None, until: float
) -> list[str]:
    """The warnings for a run. `values` is by strategy, and `step` is None in continuous time."""

    def prepare() -> tuple[list[str], list[Probe]]:
        probes = [*loop_probes(model), *scale_probes(model)]
        if step is not None:
            probes += [*limit_probes(model), *step_probes(model, step)]
        certain = [*model.misread, *instants(model, stepped=step is not None), *event_slips(model)]
        return certain, probes

    certain, probes = model.cached(("slips", step), prepare)
    return certain + tried(probes, Setting(model, {}, step, until), strategies, values)


def tried(
    probes: Iterable[Probe], run: Setting, strategies: Sequence[str], values: Array
) -> list[str]:
    """Each probe's warning for the first strategy that has one, named if the others differ."""

    def setting(vector: list[float]) -> Setting:
        named = dict(zip(constants(run.model), vector, strict=True))
        return Setting(run.model, named, run.step, run.until)

    vectors = [(vector, partial(setting, vector)) for vector in values.tolist()]
    warnings = []
    for probe in probes:
        texts = [probe.warning(vector, run.until, make) for vector, make in vectors]
        if text := next(filter(None, texts), ""):
            which = f" This is in strategy {strategies[texts.index(text)]!r}."
            warnings.append(text + which * (len(set(texts)) > 1))
    return list(dict.fromkeys(warnings))
