"""Estimates expected net benefit given some parameters, by regression on the draws."""

from itertools import combinations

import numpy as np

from multistate._arrays import Array

# Each coefficient counts for this many in cross-validation, which guards against overfitting.
_PENALTY = 1.4
_ROWS_PER_TERM = 10
_MOST_TERMS = 600


class Smoother:
    """Least squares on ever richer bases of splines, of which cross-validation picks one."""

    def __init__(self, inputs: Array) -> None:
        most = max(min(len(inputs) // _ROWS_PER_TERM, _MOST_TERMS), inputs.shape[1] + 1)
        columns = [(x - x.mean()) / x.std() for x in inputs.T if np.ptp(x) > 0]
        self._bases = [_orthonormal([np.ones(len(inputs))])]
        for knots, crossed in (
            (0, -1),
            (0, 0),
            (1, -1),
            (1, 0),
            (3, -1),
            (3, 0),
            (1, 1),
            (8, 0),
            (3, 3),
        ):
            terms = [np.ones(len(inputs)), *(term for x in columns for term in _spline(x, knots))]
            pairs = list(combinations(columns, 2)) if crossed >= 0 else []
            if len(terms) + len(pairs) * (crossed + 1) ** 2 <= most:
                for x, y in pairs:
                    terms += [a * b for a in _spline(x, crossed) for b in _spline(y, crossed)]
                self._bases.append(_orthonormal(terms))

    def fitted(self, values: Array) -> Array:
        """The expectation of each column of `values`, given each draw's inputs."""

        def score(basis: Array) -> float:
            left = ((values - basis @ (basis.T @ values)) ** 2).sum()
            return float(left / max(len(values) - _PENALTY * basis.shape[1], 1e-9) ** 2)

        best = min(self._bases, key=score)
        return best @ (best.T @ values)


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
