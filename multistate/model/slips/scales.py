"""Numbers on the wrong scale: discounts, utilities, ages, and amounts that never stop."""

import math
import re
from collections.abc import Iterator
from functools import partial

from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.units import unit_length
from multistate.model.definition import Definition, Expression, Outcome, Transition
from multistate.model.slips.probe import Finding, Probe, Setting, about, percent
from multistate.model.slips.stay import Stay, is_fixed

_HIGHEST_DISCOUNT = 0.2
_QUALIFIER = r"((total|(un)?discounted|disc)_)?"
_UTILITY = re.compile(rf"{_QUALIFIER}(qalys?|utility|utilities)(_(un)?disc(ounted)?)?", re.I)
_COST = re.compile(rf"{_QUALIFIER}costs?", re.I)
_DEAD = re.compile(r"dead|death|died|deceased", re.I)


def scale_probes(model: Definition) -> Iterator[Probe]:
    """The probes for outcomes, and for waits on age."""
    for outcome in (outcome for outcome in model.outcomes if not outcome.summands):
        for rate in (rate for rate in outcome.discounts if rate.node is not nodes.ZERO):
            yield Probe(model, [rate.node], partial(_discount, rate))
        is_utility = _UTILITY.fullmatch(outcome.name)
        for state, amount in outcome.states.items():
            if is_dead(model, state) and (is_utility or _COST.fullmatch(outcome.name)):
                if amount.node.ops.isdisjoint({"time", "duration", "clock", "attr"}):
                    yield Probe(model, [amount.node], partial(_after_death, outcome, state))
            elif is_utility:
                yield Probe(model, [amount.node], partial(_utility, outcome, state))
    for item in model.transitions:
        if is_fixed(item) and item.value.node is nodes.AGE and model.time_unit != "year":
            yield Probe(model, item.reads, partial(_birthday, item))


def is_dead(model: Definition, state: int) -> bool:
    """Whether a state is called dead, and no transition leaves it."""
    return not model.exits(state) and bool(_DEAD.fullmatch(model.states[state]))


def _discount(written: Expression, setting: Setting) -> Finding:
    model = setting.model
    rate = float(evaluate(written.node, setting.constants))
    years, periods = setting.until / model.year, model.year / float(model.cycle or 1)
    if rate > _HIGHEST_DISCOUNT:
        meant = rate / 100 if rate >= 1 else 1 / rate - 1 if rate > 0.9 else rate / 10
    elif 0 < rate < 0.004 and periods >= 12 and 0.0099 < rate * periods < 0.11:
        meant = rate * periods  # It has been converted to a rate per cycle.
    else:
        return Finding()

    def worth(discount: float) -> str:
        return about(-math.expm1(-years * math.log1p(discount)) / math.log1p(discount))

    text = (
        f"a discount is a share per year, whatever the time unit, so {rate:g} means "
        f"{percent(rate)} a year. An amount of 1 a year for {setting.span(setting.until)} is then "
        f"worth {worth(rate)}, against {worth(meant)} at {percent(meant)}. For that, write "
        f"{about(meant)}."
    )
    return Finding(written.place.warning(text))


def _utility(outcome: Outcome, state: int, setting: Setting) -> Finding:
    model, amount = setting.model, outcome.states[state]
    per = model.spec.outcomes[outcome.name].per or "year"
    value = float(Stay(setting, state, [amount.node]).value(amount.node).mean())
    written = value * float(unit_length(per, model.time_unit))
    # An outcome called utility may count days or months of full health, but a QALY is a year.
    yearly = value * model.year if "qaly" in outcome.name.lower() else written
    if not yearly > 1.005:
        return Finding(nearness=abs(yearly) / 2)
    fix = "Write a utility as a share of full health, such as 0.85"
    text = (
        f"a utility is at most 1, but a year in {model.states[state]!r} counts for "
        f"{about(value * model.year)} years of full health. "
        + (f"{fix}." if written > 1.005 else f'The amount is per {per}: write per = "year".')
    )
    return Finding(amount.place.warning(text))


def _after_death(outcome: Outcome, state: int, setting: Setting) -> Finding:
    model, amount = setting.model, outcome.states[state]
    value = float(Stay(setting, state, [amount.node]).value(amount.node).mean())
    if not value > 0:
        return Finding()
    text = (
        f"this is counted for as long as someone is in {model.states[state]!r}, which no one "
        f"leaves: up to {about(value * setting.until)} each before discounting. Put an amount "
        f"that falls once under outcomes.{outcome.name}.transitions."
    )
    return Finding(amount.place.warning(text))


def _birthday(item: Transition, setting: Setting) -> Finding:
    assert item.wait is not None
    model, stay = setting.model, Stay(setting, item.sources[0], item.reads)
    written = float(stay.value(item.wait.parts[0]).mean())
    if not (0 < written <= 120 and stay.remaining(item).max() == 0):
        return Finding()
    text = (
        f"a wait is in {model.time_unit}s even on the clock of age, so this one ends at the age "
        f"of {about(written / model.year)} years, and everyone takes {item.name!r} at once. For "
        f"the age of {written:g}, write fixed({written:g} * year)."
    )
    return Finding(item.value.place.warning(text))
