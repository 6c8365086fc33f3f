"""Estimates expected net benefit given some parameters, by regression on the draws.

Terms that stand out from chance are taken one by one, so parameters that do nothing cannot hide
those that matter. What is left may be many small effects. It is regressed on a whole basis, and
shrunk by the variance that chance would explain.
"""

import math
from itertools import combinations

import numpy as np

from multistate._arrays import Array

_ROWS_PER_TERM = 10
_MOST_TERMS = 600
_MOST_SELECTED, _PER_FAMILY, _MOST_PASSES = 150, 20, 8
_CROSSED = 3  # how many of each parameter's curves, smoothest first, enter products
_MOST_IN_THREES, _MOST_CELLS = 30, 10_000_000
# Each basis's inner knots, for one parameter and in products of two; -1 is no products.
_BASES = ((0, -1), (0, 0), (1, -1), (1, 0), (3, -1), (3, 0), (1, 1), (8, 0), (3, 3))


class Smoother:
    """Least squares on natural cubic splines of the inputs, and on their products."""

    def __init__(self, inputs: Array) -> None:
        count = len(inputs)
        columns = [(x - x.mean()) / x.std() for x in inputs.T if np.ptp(x) > 0]
        self._most = max(
            min(count // _ROWS_PER_TERM, _MOST_TERMS), min(len(columns) + 1, count - 1)
        )
        self._curves = [_curves(x) for x in columns]
        self._bases = []
        for knots, crossed in _BASES if columns else ():
            terms = [np.ones(count), *(term for x in columns for term in _spline(x, knots))]
            pairs = list(combinations(columns, 2)) if crossed >= 0 else []
            if len(terms) + len(pairs) * (crossed + 1) ** 2 <= self._most:
                for x, y in pairs:
                    terms += [a * b for a in _spline(x, crossed) for b in _spline(y, crossed)]
                self._bases.append(_orthonormal(terms))

    def fitted(self, values: Array) -> Array:
        """The expectation of each column of `values`, given each draw's inputs."""
        basis = np.full((len(values), 1), len(values) ** -0.5)
        for column in values.T if self._curves else ():
            basis = self._selected(basis, column)
        fitted = basis @ (basis.T @ values)
        return fitted + np.column_stack([self._diffuse(left) for left in (values - fitted).T])

    def _selected(self, basis: Array, values: Array) -> Array:
        """`basis`, with the terms that explain more of `values` than the best would by chance."""
        one, taken = np.ones((len(values), 1)), list[Array]()
        straight, smooth, every = (
            np.hstack([curves[:, :most] for curves in self._curves]) for most in (1, _CROSSED, None)
        )
        families = [(one, straight), (one, every), (straight, straight), (smooth, smooth)]
        families.append((_pairs(straight, values), straight))
        most = min(self._most, basis.shape[1] + _MOST_SELECTED)
        left, rounding = values - basis @ (basis.T @ values), 1e-20 * (values @ values)
        for _ in range(_MOST_PASSES):
            before = len(taken)
            for first, second in families + ([(np.column_stack(taken), smooth)] if taken else []):
                if left @ left <= rounding or basis.shape[1] >= most:
                    return basis
                scores = _scores(first, second, left)
                # The largest of n squared normal scores is seldom over 2 log n.
                bar = 2 * math.log(max(scores.size, 1)) + (2 if second is straight else 4)
                order = np.argsort(-scores, axis=None)[:_PER_FAMILY]
                for i, j in zip(*np.unravel_index(order, scores.shape), strict=True):
                    if scores[i, j] <= bar or basis.shape[1] >= most:
                        break
                    new = _new_part(basis, term := first[:, i] * second[:, j])
                    if new is not None and _scores(one, new[:, None], left).item() > bar:
                        basis, left = np.column_stack([basis, new]), left - new * (new @ left)
                        taken.append(term)
            if len(taken) == before:
                break
        return basis

    def _diffuse(self, left: Array) -> Array:
        """The fit of the basis that explains most beyond chance, shrunk to that much."""
        best, fitted = 0.0, np.zeros(len(left))
        for basis in self._bases:
            coefficients, terms = basis.T @ left, basis.shape[1] - 1
            explained = coefficients @ coefficients
            noise = max(left @ left - explained, 0) / (len(left) - terms - 1)
            # The richer bases are many, so one of them would often be lucky.
            luck = 0 if basis is self._bases[0] else 3 * math.sqrt(2 * terms)
            if (beyond := explained - (terms + luck) * noise) > best:
                best, fitted = beyond, basis @ coefficients * math.sqrt(beyond / explained)
        return fitted


def _scores(first: Array, second: Array, left: Array) -> Array:
    """The squared score of each product of two columns, which allows for unequal variances."""
    weighted = second * left[:, None]
    return (first.T @ weighted) ** 2 / np.maximum((first**2).T @ weighted**2, 1e-300)


def _pairs(straight: Array, values: Array) -> Array:
    """Products of two inputs. Of many, those are kept that most move the mean or the spread."""
    one, gaps = np.ones((len(values), 1)), values - values.mean()
    moved = _scores(one, straight, gaps) + _scores(
        one, straight**2 - 1, abs(gaps) - abs(gaps).mean()
    )
    most = min(_MOST_IN_THREES, math.isqrt(2 * _MOST_CELLS // len(values)))
    kept = straight[:, np.argsort(-moved[0])[:most]]
    first, second = np.triu_indices(kept.shape[1], 1)
    return kept[:, first] * kept[:, second]


def _curves(x: Array) -> Array:
    """Uncorrelated splines of `x` with mean 0 and variance 1: `x` itself, then ever rougher."""
    basis = np.full((len(x), 1), len(x) ** -0.5)
    for term in (term for knots in (1, 2, 8) for term in _spline(x, knots)):
        if (new := _new_part(basis, term)) is not None:
            basis = np.column_stack([basis, new])
    return basis[:, 1:] * math.sqrt(len(x))


def _new_part(basis: Array, term: Array) -> Array | None:
    """The unit vector that `term` adds to an orthonormal basis, if it adds any."""
    new = term - basis @ (basis.T @ term)
    size = np.linalg.norm(new)
    return new / size if size > 1e-6 * np.linalg.norm(term) else None


def _spline(x: Array, knots: int) -> list[Array]:
    """A natural cubic spline with this many inner knots, which is straight in the tails."""
    places = np.unique(np.quantile(x, np.linspace(0.02, 0.98, knots + 2)))
    ramps = [
        ((x - place).clip(0) ** 3 - (x - places[-1]).clip(0) ** 3) / (places[-1] - place)
        for place in places[:-1]
    ]
    return [x, *(ramp - ramps[-1] for ramp in ramps[:-1])]


def _orthonormal(terms: list[Array]) -> Array:
    basis, sizes, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
    return basis[:, sizes > 1e-10 * sizes[0]]
