"""The distinct rows of a population file, arranged so that a sample of them can be trusted."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from multistate._arrays import Array
from multistate.compiler.groups.moments import matching_moments
from multistate.expressions.nodes import Node
from multistate.model.register import Register

_FEW_VALUES = 32  # A column with no more than this is a label.
_MOST_STRATA = 2_048
_EXTREME = 1e-3
_MOST_MOMENTS = 220
_MOST_CALIBRATED = 6  # columns whose products are matched too


class Rows:
    """Only the columns that matter tell rows apart. The order of the file plays no part."""

    def __init__(self, columns: Sequence[Node], register: Register) -> None:
        table = np.column_stack([register.columns[column.value] for column in columns])
        present = register.weights > 0
        distinct, found = np.unique(table[present], axis=0, return_inverse=True)
        self.inputs = dict(zip(columns, distinct.T, strict=True))
        self.weights = np.bincount(found, register.weights[present]) / register.weights.sum()
        self.of_row = np.zeros(len(table), int)  # the distinct row that each of the file's is
        self.of_row[present] = found
        self._texts = register.texts

    def strata(self, conditions: Sequence[Array]) -> Array:
        """Rows are kept apart by their labels, by `conditions`, and by having an extreme value."""
        return self._apart([*conditions, self._extremes], _MOST_STRATA)

    def condensed(
        self, conditions: Sequence[Array], degree: int
    ) -> tuple[Array, Array, Array] | None:
        """Rows that have each stratum's moments, their weights, and the stratum of every row.

        Nothing may jump within a stratum, so all `conditions` count. None if they are too many.
        """
        strata = self._apart([*conditions, self._extremes], math.inf)
        table = np.column_stack([np.zeros(len(strata)), *self._measured.values()])
        order = np.argsort(strata, kind="stable")
        if strata.max() >= _MOST_STRATA:
            return None
        parts = np.split(order, np.bincount(strata).cumsum()[:-1])
        varying = [int(np.count_nonzero(np.ptp(table[part], axis=0))) for part in parts]
        if math.comb(max(varying) + degree, degree) > _MOST_MOMENTS:
            return None
        found = [matching_moments(table[part], self.weights[part], degree) for part in parts]
        chosen = np.concatenate([part[x] for part, (x, _) in zip(parts, found, strict=True)])
        weights = np.concatenate([x for _, x in found])
        weights *= (np.bincount(strata, self.weights) / np.bincount(strata[chosen], weights))[
            strata[chosen]
        ]
        return chosen, weights, strata

    def in_order(self, strata: Array) -> Array:
        """The rows by stratum, and within one along a curve that fills space (Morton's order)."""
        place = np.zeros(len(strata), np.int64)
        for bit in range(1, 60 // max(len(self._ranks), 2) + 1):
            for ranks in self._ranks:
                place = 2 * place + (ranks * 2**bit).astype(np.int64) % 2
        return np.lexsort([place, strata])

    def calibrated(self, chosen: Array, weights: Array, strata: Array) -> Array:
        """A sample's weights, adjusted so that it has the file's means and covariances."""
        if len(chosen) < 8 * self._features.shape[1]:
            return weights
        features, own = self._features[chosen], strata[chosen]
        gap = self.weights @ self._features - weights @ features
        totals = np.maximum(np.bincount(own, weights), 1e-300)
        for column in features.T:  # So that no stratum's weight changes.
            column -= (np.bincount(own, weights * column) / totals)[own]
        slopes = np.linalg.lstsq(features.T @ (weights[:, None] * features), gap, rcond=1e-10)[0]
        factors = 1 + features @ slopes
        return weights * factors if factors.min() > 0 else weights

    def _apart(self, keys: Sequence[Array], most: float) -> Array:
        labels = [values for node, values in self.inputs.items() if node not in self._measured]
        strata = np.zeros(len(self.weights), int)
        for key in (*labels, *keys):
            finer = np.unique(strata + 1j * np.nan_to_num(key), return_inverse=True)[1]
            strata = finer if finer.max() < most else strata
        return strata

    @cached_property
    def _extremes(self) -> Array:
        extremes = np.zeros(len(self.weights))
        for index, ranks in enumerate(self._ranks):
            extremes[ranks < _EXTREME], extremes[ranks > 1 - _EXTREME] = -1 - index, 1 + index
        return extremes

    @cached_property
    def _measured(self) -> dict[Node, Array]:
        return {
            node: values
            for node, values in self.inputs.items()
            if node.value not in self._texts and len(np.unique(values)) > _FEW_VALUES
        }

    @cached_property
    def _ranks(self) -> list[Array]:
        return [np.searchsorted(np.sort(x), x) / len(x) for x in self._measured.values()]

    @cached_property
    def _features(self) -> Array:
        scores = [(x - x.mean()) / x.std() for x in self._measured.values()]
        pairs = combinations_with_replacement(scores[:_MOST_CALIBRATED], 2)
        return np.column_stack([np.zeros(len(self.weights)), *scores, *(a * b for a, b in pairs)])
