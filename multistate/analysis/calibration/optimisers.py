"""scipy's optimisers, set up for a model that may be a little noisy and is best run in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from multistate._arrays import Array

_LEAPS = 6


@dataclass(frozen=True)
class Problem:
    """Points are by (point, parameter), in units in which 1 is a wide range."""

    residuals: Callable[[Array], Array]
    losses: Callable[[Array], Array]
    low: Array
    high: Array
    is_noisy: bool  # With fixed random numbers the loss is then a staircase, so steps must be long.
    most: int
    seed: int

    @property
    def step(self) -> float:
        return 0.02 if self.is_noisy else 1e-4

    @property
    def tolerance(self) -> float:
        return 2e-4 if self.is_noisy else 1e-7

    def around(self, point: Array) -> Array:
        """A step up in each parameter, and then a step down in each, within the bounds."""
        steps = self.step * np.eye(len(point))
        return np.clip(point + np.vstack([steps, -steps]), self.low, self.high)


def nelder_mead(problem: Problem, start: Array) -> tuple[Array, bool]:
    """The best point, and whether the search settled."""
    steps = np.diag(np.where(start + 0.1 <= problem.high, 0.1, -0.1))
    found = optimize.minimize(
        lambda point: problem.losses(point[None])[0],
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(problem.low, problem.high),
        options={
            "initial_simplex": np.vstack([start, start + steps]),
            "xatol": problem.tolerance,
            "fatol": np.inf,
            "maxfev": problem.most,
        },
    )
    return found.x, bool(found.success)


def least_squares(problem: Problem, start: Array) -> tuple[Array, bool]:
    """The same by a trust region, with central differences."""

    def slopes(point: Array) -> Array:
        points = problem.around(point)
        residuals = problem.residuals(np.vstack([points, point]))
        is_valid = np.isfinite(residuals[:-1]).all(axis=1, keepdims=True)
        up, down = np.split(np.where(is_valid, residuals[:-1], residuals[-1]), 2)
        above, below = np.split(np.where(is_valid, points, point), 2)
        return (up - down).T / np.maximum(np.diag(above - below), 1e-300)

    # The first trust region is as wide as the start is far from 0, so measure from a point near.
    origin = start - 0.25
    found = optimize.least_squares(
        lambda shift: problem.residuals(origin + shift[None])[0],
        start - origin,
        lambda shift: slopes(origin + shift),
        bounds=(problem.low - origin, problem.high - origin),
        xtol=problem.tolerance,
        ftol=1e-10,
        gtol=None,
        max_nfev=max(problem.most // (2 * len(start) + 2), 1),
    )
    best, loss = origin + found.x, 2 * found.cost
    point, residuals = best, found.fun
    # Along a curved valley a trusted step gains less than the noise, so try whole steps too.
    for _ in range(_LEAPS if problem.is_noisy and found.success else 0):
        room = (problem.low - point, problem.high - point)
        step = optimize.lsq_linear(slopes(point), -residuals, room).x
        residuals = problem.residuals((point := point + step)[None])[0]
        if residuals @ residuals < loss:
            best, loss = point, residuals @ residuals
        if abs(step).max() < problem.step / 4 or not np.isfinite(residuals).all():
            break
    return best, bool(found.success)


def everywhere(problem: Problem, start: Array) -> tuple[Array, bool]:
    """The same by differential evolution over the bounds, finished by Nelder-Mead."""
    found = optimize.differential_evolution(
        lambda points: np.minimum(problem.losses(points.T), 1e100),
        optimize.Bounds(problem.low, problem.high),
        maxiter=max(problem.most // (30 * len(start)), 1),
        callback=lambda intermediate_result: (
            np.ptp(intermediate_result.population, axis=0).max() < 0.02
        ),
        polish=False,
        x0=start,
        updating="deferred",
        vectorized=True,
        rng=problem.seed,
    )
    return nelder_mead(problem, found.x)


METHODS = {"nelder-mead": nelder_mead, "least-squares": least_squares, "global": everywhere}
