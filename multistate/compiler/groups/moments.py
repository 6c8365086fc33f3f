"""Finds a few weighted rows that have the same moments as many (Carathéodory's theorem).

Such rows integrate a smooth function of the columns as a Gauss rule does. Each is a real person.
"""

from itertools import product

import numpy as np

from multistate._arrays import Array

_BLOCK = 20_000  # rows whose polynomials are held at once


def matching_moments(table: Array, weights: Array, degree: int) -> tuple[Array, Array]:
    """Some rows of `table`, with positive weights that keep the sum of each polynomial."""
    table = table[:, np.ptp(table, axis=0) > 0]
    scaled = 2 * (table - table.min(axis=0)) / np.ptp(table, axis=0) - 1
    powers = [x for x in product(range(degree + 1), repeat=table.shape[1]) if sum(x) <= degree]
    chosen, kept = np.empty(0, int), np.empty(0)
    for first in range(0, len(table), _BLOCK):
        added = np.arange(first, min(first + _BLOCK, len(table)))
        chosen, kept = np.append(chosen, added), np.append(kept, weights[added])
        terms = np.ones((len(chosen), len(powers)))
        for column, exponents in zip(scaled[chosen].T, np.array(powers).T, strict=True):
            terms *= np.polynomial.chebyshev.chebvander(column, degree)[:, exponents]
        left, kept = _halved(terms, kept)
        chosen = chosen[left]
    return chosen, kept


def _halved(terms: Array, weights: Array) -> tuple[Array, Array]:
    """Drop half of the rows at a time, in runs of neighbours, until there is one for each term."""
    from scipy.optimize import nnls

    left, count = np.arange(len(terms)), terms.shape[1]
    while len(left) > count:
        run = np.arange(len(left)) * min(2 * count, len(left)) // len(left)
        masses, starts = np.bincount(run, weights), np.flatnonzero(np.diff(run, prepend=-1))
        means = np.add.reduceat(terms[left] * weights[:, None], starts) / masses[:, None]
        basis, sizes, _ = np.linalg.svd(means, full_matrices=False)
        basis = basis[:, sizes > 1e-13 * sizes[0]].T
        factors = nnls(basis, basis @ masses, maxiter=100 * count)[0] / masses
        missed = np.abs(basis @ (masses * (factors - 1))).max() > 1e-9 * masses.sum()
        if factors.all() or missed:  # The nnls of scipy 1.15 can stop short of the solution.
            break
        weights = weights * factors[run]
        left, weights = left[weights > 0], weights[weights > 0]
    return left, weights
