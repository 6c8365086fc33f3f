"""Draws the parameters, perhaps around other values than those of the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logit

from multistate._arrays import Array
from multistate.expressions import nodes
from multistate.expressions.evaluate import evaluate
from multistate.expressions.nodes import Node
from multistate.model.definition import Definition, Expression
from multistate.model.sections.priors import read_priors

_REFERENCE = 4_096  # even draws, from which a distribution's mean is judged
_ENDLESS = 1e300
_FOLLOWS = 0.02  # of a change: a mean that comes this near has moved by itself


@dataclass(frozen=True)
class Sources:
    """What stands in place of the distributions as they are written."""

    given: Mapping[str, Array] = field(default_factory=dict)  # a table's draws
    held: Mapping[str, float] = field(default_factory=dict)  # values that are not drawn
    moved: Mapping[str, float] = field(default_factory=dict)  # values that the draws move to


def draw_parameters(
    model: Definition, count: int, seed: int, sources: Sources
) -> tuple[dict[str, Array], list[str]]:
    """The draws of each uncertain parameter, and notes on those that were moved.

    Each parameter has its own stream, so more draws or parameters change none of the others.
    """
    priors = model.priors
    extra = _REFERENCE * any(name in priors or name in sources.given for name in sources.moved)
    if sources.moved:
        priors = read_priors(model.spec, model.root, model.scope, sources.moved)
    roots = [prior.node for prior in priors.values()]
    inputs: dict[Node, Array | float] = {
        node: _uniforms(node.value, count, extra, seed)
        for node in nodes.leaves([*roots, *(x.node for x in model.priors.values())], "uniform")
    }
    before, marks = dict(inputs), nodes.leaves(roots, "drawn")
    fixed = {**sources.moved, **sources.held}
    inputs |= {mark: fixed[mark.value] for mark in marks if mark.value in fixed}
    # One that reads another's draw has all of that one's marks, and more.
    depth = {name: len(nodes.leaves([x.node], "drawn")) for name, x in priors.items()}
    names, drawn, notes = [*{**priors, **sources.given}], {}, []
    for name in sorted({*names} - {*sources.held}, key=lambda x: (depth.get(x, -1), x)):
        if name in sources.given:
            values = np.append(sources.given[name][:count], np.resize(sources.given[name], extra))
        else:
            values = _finite(name, priors[name], evaluate(priors[name].node, inputs))
        is_joint = name in priors and model.spec.parameters[name].dist is None
        if name in sources.moved and (name in sources.given or not is_joint):
            was = values if name in sources.given else evaluate(model.priors[name].node, before)
            value = _carried(model.parameters[name], was[count:].mean(), values[count:].mean())
            old, new = model.parameters[name], sources.moved[name]
            if new != old and abs(value - new) > _FOLLOWS * abs(new - old):
                ends = _support(priors.get(name), values)
                values, how = _moved(values, values[count:], ends, value, new)
                advice = " A dist would say what kind of number it is." * (name not in priors)
                notes.append(f"The draws of {name} are moved with its value, {how}.{advice}")
        drawn[name] = values[:count]
        inputs |= {mark: values for mark in marks if mark.value == name}
    return {name: drawn[name] for name in names if name in drawn}, notes


def _uniforms(stream: str, count: int, extra: int, seed: int) -> Array:
    """The draws, and then the reference."""
    drawn = np.random.default_rng([seed, *stream.encode()]).random(count).clip(2.0**-54)
    order = np.random.default_rng([*stream.encode()]).permutation(extra)
    return np.append(drawn, (order + 0.5) / _REFERENCE)


def _finite(name: str, prior: Expression, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise prior.place.error(
            f"Draw {np.isfinite(values).argmin()} of {name} is not a finite number. Correct "
            "the distribution."
        )
    return values


def _carried(value: float, mean_before: float, mean: float) -> float:
    """The value that a distribution stands for, once its mean has changed."""
    is_ratio = value != 0 and abs(mean_before - value) < abs(value) / 2
    return value * mean / mean_before if is_ratio else value + mean - mean_before


def _support(prior: Expression | None, values: Array) -> tuple[float, float]:
    """The least and the greatest value that a distribution can give, or else that it gave."""
    if prior is not None:
        uniforms = nodes.leaves([prior.node], "uniform")
        ends = evaluate(prior.node, dict.fromkeys(uniforms, np.array([0.0, 1.0])))
        values = np.append(values, np.nan_to_num(ends, nan=values[0]))
    return values.min(), values.max()


def _moved(
    values: Array, reference: Array, ends: tuple[float, float], old: float, new: float
) -> tuple[Array, str]:
    """Draws around `new` that keep to their kind of support, and the words for how."""
    from scipy.optimize import brentq

    if ends[0] >= 0 and ends[1] <= 1 and 0 < old < 1 and 0 <= new <= 1:
        if new in (0, 1):
            return np.full_like(values, new), f"and so are all {new:g}"
        wanted, odds = expit(logit(reference.mean()) + logit(new) - logit(old)), logit(reference)

        def gap(shift: float) -> float:
            return float(expit(odds + shift).mean() - wanted)

        if gap(-700) < 0 < gap(700):
            return expit(logit(values) + brentq(gap, -700, 700)), "by a ratio of odds"
    for end, other in (ends, ends[::-1]):
        if end and abs(end) < _ENDLESS < abs(other) and (new - end) * (old - end) > 0:
            return end + (values - end) * (new - end) / (old - end), f"in proportion from {end:g}"
    if old and new / old >= 0 and (ends[0] >= 0 or ends[1] <= 0):
        return values * (new / old), "in proportion"
    return values + (new - old), "by the same difference"
