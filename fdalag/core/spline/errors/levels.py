"""Sums within the levels of a category, and effects of each level's own."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fdalag.core.samples import Array

_FEW_COLUMNS = 16
# With this many products a level, a call of BLAS for each is quicker than one sparse matrix.
_MANY_PRODUCTS = 8000
_ROWS_IN_CACHE = 256


class Partition:
    """Rows divided among at least `count` levels."""

    def __init__(self, codes: Array, count: int = 0) -> None:
        self.codes, self.count = codes, max(count, int(codes.max(initial=0)) + 1)
        steps = codes[1:] - codes[:-1]
        self.starts = np.concatenate([[0], steps.nonzero()[0] + 1])
        self.in_runs = len(codes) > 0 and len(self.starts) == self.count and (steps >= 0).all()


class Levels:
    """Columns that are zero outside the rows of one level: each function, for each level."""

    def __init__(self, partition: Partition, functions: Array) -> None:
        self._partition, self._functions, self.size = partition, functions, functions.shape[1]

    def sums(self, columns: Array) -> Array:
        """(levels, functions, columns) the cross-products with (rows, columns)."""
        # With one run of rows a level, NumPy sums a few columns sooner than a matrix is built.
        if self.size == 1 and self._partition.in_runs and columns.shape[1] <= _FEW_COLUMNS:
            return np.add.reduceat(self._functions * columns, self._partition.starts)[:, None]
        if runs := self._long_runs(columns):
            return np.array([self._functions[rows].T @ columns[rows] for rows in runs])
        return (self._matrix.T @ columns).reshape(-1, self.size, columns.shape[1])

    def spread(self, coefficients: Array) -> Array:
        """(rows, columns) from (levels, functions, columns)."""
        if self.size == 1 and coefficients.shape[2] <= _FEW_COLUMNS:
            return self._functions * coefficients[:, 0].take(self._partition.codes, axis=0)
        return self._matrix @ coefficients.reshape(-1, coefficients.shape[2])

    def shrink(self, columns: Array, weights: Array) -> Array:
        """Takes from the columns, in place, the effects that (levels, functions, functions)
        `weights` make of their sums; and gives those effects.
        """
        effects = weights @ self.sums(columns)
        if runs := self._long_runs(columns):
            for rows, own in zip(runs, effects, strict=True):
                for start in range(rows.start, rows.stop, _ROWS_IN_CACHE):
                    part = slice(start, min(start + _ROWS_IN_CACHE, rows.stop))
                    columns[part] -= self._functions[part] @ own
        else:
            columns -= self.spread(effects)
        return effects

    def _long_runs(self, columns: Array) -> list[slice]:
        partition = self._partition
        if not partition.in_runs or columns.size * self.size < _MANY_PRODUCTS * partition.count:
            return []
        return [slice(*run) for run in pairwise([*partition.starts.tolist(), len(columns)])]

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        rows, size = self._functions.shape
        places = (self._partition.codes[:, None] * size + np.arange(size)).ravel()
        entries = self._functions.ravel(), places, np.arange(rows + 1) * size
        return csr_array(entries, (rows, self._partition.count * size))
