"""Runs an optimiser until it ends at a point that passes a check of its own.

An optimiser stops when its steps are short, which they also are on a bad scale, against a bound
and in a collapsed simplex. So each round measures the parameters' scales afresh, and its end is
compared with points along every axis and along Newton's direction. A better one starts a new round.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import optimize

from multistate._arrays import Array
from multistate.analysis.calibration.optimisers import METHODS, Problem, evolve

# A parameter's scale is this many times its distance from 0 or from a bound, if that has an effect.
_SCALE = 5.0
_MOST_WIDENINGS = 20
_STRIDE = 0.02  # of the scale
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    values: Array
    is_checked: bool
    is_idle: Array  # for each parameter: whether the loss stays the same as it rises, or falls


def search(problem: Problem, method: str, start: Array, used: Callable[[], int]) -> Optimum:
    """The least loss from `start`. `used` gives the number of evaluations so far."""
    point = evolve(problem, start) if method == "global" else start
    scale = _scales(problem, point)
    while True:
        local = problem.scaled(point, scale, max(problem.most - used(), 1))
        point = problem.within(point + scale * METHODS[method](local))
        if used() >= problem.most:
            return Optimum(point, False, np.zeros(len(point), bool))
        scale = _scales(problem, point)
        better, is_idle = _check(problem, point, scale)
        if better is None:
            return Optimum(point, True, is_idle)
        point, scale = better, _scales(problem, better)


def at_bounds(problem: Problem, point: Array) -> Array:
    """Whether each parameter is so near a bound that the fit is as good there."""
    nearest = np.where(point - problem.low < problem.high - point, problem.low, problem.high)
    width = np.nan_to_num(problem.high - problem.low, posinf=0) + 0.0
    is_near = abs(point - nearest) <= 1e-3 * np.where(width > 0, width, np.maximum(abs(point), 1))
    if is_near.any():
        moved = np.where(np.eye(len(point), dtype=bool)[is_near], nearest, point)
        own, *there = problem.losses(np.vstack([point, moved]))
        is_near[is_near] = np.array(there) <= own + (0.1 if problem.is_noisy else 1e-3) * abs(own)
    return is_near


def _scales(problem: Problem, point: Array) -> Array:
    """For each parameter, a distance of which a small part changes the loss visibly."""
    width = problem.high - problem.low
    widest = np.where(np.isfinite(width), width, _SCALE * np.maximum(abs(point), 1))
    distances = np.abs([point, point - problem.low, problem.high - point])
    # A distance that is lost in rounding is none.
    nearest = np.where(distances > 1e-9 * abs(point), distances, np.inf).min(axis=0)
    scale = np.minimum(_SCALE * nearest, widest)
    unsettled = np.flatnonzero(scale < widest)
    for _ in range(_MOST_WIDENINGS):
        if not len(unsettled):
            return scale
        steps = np.diag(_STRIDE * scale)[unsettled]
        own, *near = problem.losses(problem.within(point + np.vstack([0 * point, steps, -steps])))
        change = abs(np.reshape(near, (2, -1)) - own).max(axis=0)
        unsettled = unsettled[change <= (1e-2 if problem.is_noisy else 1e-4) * abs(own)]
        scale[unsettled] = np.minimum(10 * scale, widest)[unsettled]
        unsettled = unsettled[(scale < widest)[unsettled]]
    scale[unsettled] = widest[unsettled]
    return scale


def _check(problem: Problem, point: Array, scale: Array) -> tuple[Array | None, Array]:
    """A point that is better and not as good as the same, if any is found; and what is idle."""
    along = np.vstack([_along(problem, point, scale, axis) for axis in range(len(point))])
    step = scale * _newton(problem.scaled(point, scale, problem.most))
    steps = np.outer(0.25 ** np.arange(3 if problem.is_noisy else 7), step)
    # A valley that curves is often straight in the parameters' logarithms.
    factors = np.exp(np.clip(steps / np.where(point, point, np.inf), -10, 10))
    tried = problem.within(np.vstack([point + steps, point * factors]))
    tried = np.vstack([along, tried[(abs(tried - point) > _shortest(problem) * scale).any(axis=1)]])
    losses = problem.losses(np.vstack([point, tried]))
    changes, moves = losses[1:] - losses[0], (along - point) / scale
    axial, rounding = abs(changes[: len(along)]), _ROUNDING * abs(losses[0])
    is_idle, effects = np.zeros(len(point), bool), []
    for axis, move in enumerate(moves.T):
        sides = [side for side in (move > 0, move < 0) if (abs(move[side]) >= _STRIDE).any()]
        is_idle[axis] = any((axial[side] <= rounding).all() for side in sides)
        effects += [axial[move != 0].max()] * (not is_idle[axis])
    # A perfect fit has only rounding left, which is judged against what the parameters can do.
    least = rounding + 1e-14 * min((x for x in effects if x < np.inf), default=0)
    best = tried[changes.argmin()]
    # Points that run together share a mesh. A gain that is lost when they run apart is its error.
    if changes.min() < -least and problem.loss(best) < problem.loss(point) - least:
        return best, is_idle
    return None, is_idle


def _shortest(problem: Problem) -> float:
    """The shortest move that counts, as a share of the scale."""
    return 10 * problem.tolerance


def _along(problem: Problem, point: Array, scale: Array, axis: int) -> Array:
    """Points that differ in one parameter: by ever shorter steps, and by orders of magnitude."""
    value, low, high = point[axis], problem.low[axis], problem.high[axis]
    steps = np.geomspace(0.1, _shortest(problem), 4 if problem.is_noisy else 6) * scale[axis]
    values = [value + steps, value - steps]
    for anchor in {0.0, low, high} - {-np.inf, np.inf}:
        if value == anchor:
            values.append(anchor + np.outer([1, -1], steps[-1] * 0.1 ** np.arange(1, 10)).ravel())
        elif anchor == 0 or abs(value - anchor) < scale[axis] / 2:
            values.append(anchor + (value - anchor) * 0.1 ** np.arange(1, 5))
    distinct = np.setdiff1d(np.concatenate(values).clip(low, high), value)
    return np.where(np.arange(len(point)) == axis, distinct[:, None], point)


def _newton(problem: Problem) -> Array:
    """The step from 0 to the least of a quadratic model of the loss, within the bounds."""
    origin = np.zeros(len(problem.low))
    slopes, residuals = problem.slopes(origin) if problem.has_residuals else _quadratic(problem)
    sizes = np.linalg.norm(slopes, axis=0)
    if not (sizes.any() and residuals.any() and np.isfinite([*sizes, *residuals]).all()):
        return origin
    # The solver's own tolerance is absolute, so it is given a problem of unit size.
    units = np.linalg.norm(residuals) / np.where(sizes > 0, sizes, sizes.max())
    matrix, wanted = (x / np.linalg.norm(residuals) for x in (slopes * units, -residuals))
    room = (problem.low / units, problem.high / units)
    step = optimize.lsq_linear(matrix, wanted, room, method="bvls").x * units
    return step / max(abs(step).max(), 1)


def _quadratic(problem: Problem) -> tuple[Array, Array]:
    """Slopes and residuals whose sum of squares has the gradient and curvature of the loss."""
    count, step = len(problem.low), problem.step
    centre, axes = np.clip(0, problem.low + step, problem.high - step), step * np.eye(count)
    pairs = list(combinations(range(count), 2))
    across = np.reshape([axes[i] + axes[j] for i, j in pairs], (-1, count))
    losses = problem.losses(centre + np.vstack([0 * centre, axes, -axes, across, -across]))
    if not np.isfinite(losses).all():
        return np.zeros((1, count)), np.zeros(1)
    up, down, both = np.split(losses[1:] - losses[0], [count, 2 * count])
    bends = np.diag(up + down)
    for (i, j), bend in zip(pairs, both.reshape(2, -1).sum(axis=0), strict=True):
        bends[i, j] = bends[j, i] = (bend - bends[i, i] - bends[j, j]) / 2
    gradient = (up - down) / (2 * step) - bends @ centre / step**2
    # Where the loss bends down, the step still goes downhill.
    curvatures, directions = np.linalg.eigh(bends / step**2)
    roots = np.sqrt(abs(curvatures) + 1e-12 * abs(curvatures).max() + 1e-300)
    return roots[:, None] * directions.T, directions.T @ gradient / roots
