"""scipy's optimisers, set up for a model that may be a little noisy and is best run in batches."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from multistate._arrays import Array

_LEAPS = 6
# A round is cut short after this much, since the scales that it began with may no longer hold.
_MOST_ITERATIONS, _MOST_PER_PARAMETER = 30, 100


@dataclass(frozen=True)
class Problem:
    """Points are by (point, parameter). Those given together are run in one batch."""

    answers: Callable[[Array], Array]  # losses by point, or residuals by (point, residual)
    has_residuals: bool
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

    def losses(self, points: Array) -> Array:
        """The objective's own loss, or the sum of squared residuals."""
        found = self.answers(points)
        with np.errstate(over="ignore"):
            return (found**2).sum(axis=1) if self.has_residuals else found

    def loss(self, point: Array) -> float:
        """The loss of a point that is run alone."""
        return float(self.losses(point[None])[0])

    def within(self, points: Array) -> Array:
        """The nearest points inside the bounds."""
        return np.clip(points, self.low, self.high)

    def scaled(self, origin: Array, scale: Array, most: int) -> "Problem":
        """The same, measured from `origin` in units in which 1 is a wide range."""
        return replace(
            self,
            answers=lambda points: self.answers(self.within(origin + points * scale)),
            low=(self.low - origin) / scale,
            high=(self.high - origin) / scale,
            most=most,
        )

    def slopes(self, point: Array) -> tuple[Array, Array]:
        """Central differences by (residual, parameter), and the residuals, from one batch."""
        steps = self.step * np.eye(len(point))
        points = self.within(point + np.vstack([steps, -steps]))
        residuals = self.answers(np.vstack([points, point]))
        is_valid = np.isfinite(residuals[:-1]).all(axis=1, keepdims=True)
        up, down = np.split(np.where(is_valid, residuals[:-1], residuals[-1]), 2)
        above, below = np.split(np.where(is_valid, points, point), 2)
        return (up - down).T / np.maximum(np.diag(above - below), 1e-300), residuals[-1]


def nelder_mead(problem: Problem) -> Array:
    """The best point that is found from 0, in a scaled problem."""
    start = np.zeros(len(problem.low))
    steps = np.diag(np.where(problem.high >= 0.1, 0.1, -0.1))
    found = optimize.minimize(
        problem.loss,
        start,
        method="Nelder-Mead",
        bounds=optimize.Bounds(problem.low, problem.high),
        options={
            "initial_simplex": np.vstack([start, steps]),
            "xatol": problem.tolerance,
            "fatol": np.inf,
            "maxfev": min(problem.most, _MOST_PER_PARAMETER * len(start)),
        },
    )
    return found.x


def least_squares(problem: Problem) -> Array:
    """The same by a trust region."""
    start = np.zeros(len(problem.low))
    slopes, residuals = problem.slopes(start)
    if not (slopes.T @ residuals).any():
        return start
    # The first trust region is as wide as the start is far from 0, so measure from a point near.
    origin, size = start - 0.25, np.linalg.norm(residuals)
    with np.errstate(all="ignore"):  # The solver divides by slopes, which may be 0.
        found = optimize.least_squares(
            lambda shift: problem.answers(origin + shift[None])[0] / size,
            start - origin,
            lambda shift: problem.slopes(origin + shift)[0] / size,
            bounds=(problem.low - origin, problem.high - origin),
            xtol=problem.tolerance / 10 ** (not problem.is_noisy),
            ftol=1e-10,
            gtol=1e-15,
            max_nfev=int(np.clip(problem.most // (2 * len(start) + 2), 1, _MOST_ITERATIONS)),
        )
    best, loss = origin + found.x, 2 * found.cost * size**2
    point, residuals = best, found.fun * size
    # Along a curved valley a trusted step gains less than the noise, so try whole steps too.
    for _ in range(_LEAPS if problem.is_noisy and found.success else 0):
        room = (problem.low - point, problem.high - point)
        step = optimize.lsq_linear(problem.slopes(point)[0], -residuals, room).x
        residuals = problem.answers((point := point + step)[None])[0]
        if residuals @ residuals < loss:
            best, loss = point, residuals @ residuals
        if abs(step).max() < problem.step / 4 or not np.isfinite(residuals).all():
            break
    # The solver first moves a start that is on a bound inside it, which may be for the worse.
    return best if loss < size**2 else start


def evolve(problem: Problem, start: Array) -> Array:
    """The best point that differential evolution finds within the bounds."""
    width = problem.high - problem.low
    found = optimize.differential_evolution(
        lambda points: np.minimum(problem.losses(points.T), 1e100),
        optimize.Bounds(problem.low, problem.high),
        maxiter=max(problem.most // (30 * len(start)), 1),
        callback=lambda intermediate_result: (
            np.ptp(intermediate_result.population, axis=0) < 0.02 * width
        ).all(),
        polish=False,
        x0=np.clip(start, problem.low + 1e-12 * width, problem.high - 1e-12 * width),
        updating="deferred",
        vectorized=True,
        rng=problem.seed,
    )
    return problem.within(found.x)


# What each method searches with near a point. The global one begins with `evolve`.
METHODS = {"nelder-mead": nelder_mead, "least-squares": least_squares, "global": nelder_mead}
