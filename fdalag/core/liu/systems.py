"""The induced predictors' covariances: smoothed surfaces, integrated against the lag basis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from fdalag.core.liu.moments import Moments
from fdalag.core.liu.ridge import System
from fdalag.core.liu.variables import Variable
from fdalag.core.liu.weights import LAG_FUNCTIONS, Reach, block
from fdalag.core.samples import Array, Window

_BLOCK_ROWS = 16


class Surfaces:
    """Several fits' covariance surfaces, which give the ridge system of any windows."""

    def __init__(
        self,
        fits: Sequence[Moments],
        variables: list[Variable],
        times: Array,
        hulls: Sequence[Window],
    ) -> None:
        """Each predictor's windows must lie within its hull."""
        lattices = [variable.lattice for variable in variables[1:]]
        reach = cache(lambda lattice, hull: Reach(lattice, hull, times))
        self.reaches = [reach(*own) for own in zip(lattices, hulls, strict=True)]
        # Predictors count from 0: (nodes, nodes, fits) between two, (times, reach, fits) with Y.
        self.between = {
            (p - 1, q - 1): _stack([fit.surfaces[p, q] for fit in fits])
            for p, q in fits[0].surfaces
            if p
        }
        self.with_response = []
        for q, own in enumerate(self.reaches, 1):
            near = np.arange(len(times))[:, None], own.first[:, None] + np.arange(own.width)
            at_times = (variables[0].lattice.interpolate(fit.surfaces[0, q], times) for fit in fits)
            self.with_response.append(_stack([surface[near] for surface in at_times]))
        # A search moves one predictor's window at a time, so most of a system is the last one's.
        self._windows: dict[int, Window] = {}
        self._weights: dict[int, tuple[slice, Array]] = {}
        self._halves: dict[tuple[int, int], Array] = {}
        shape = (len(lattices) * LAG_FUNCTIONS, len(fits), len(times))
        n_subjects = np.array([fit.n_subjects for fit in fits])
        self._system = System(np.zeros((shape[0], *shape)), np.empty(shape), n_subjects)

    def system(self, windows: Sequence[Window]) -> System:
        """The system of one window a predictor. The next call overwrites it."""
        moved = {p: window for p, window in enumerate(windows) if self._windows.get(p) != window}
        self._windows |= moved
        self._halves = {key: half for key, half in self._halves.items() if key[1] not in moved}
        for p, window in moved.items():
            reach = self.reaches[p]
            nodes, weights = reach.nodes(window), reach.weights(window)[reach.which]
            self._weights[p] = nodes, weights
            right = self.with_response[p][:, nodes].swapaxes(1, 2) @ weights
            self._system.right[block(p)] = right.T
        for p, q in combinations_with_replacement(range(len(windows)), 2):
            if q in moved:
                self._fill(q, p, keep=p not in moved)
            elif p in moved:
                self._fill(p, q, keep=True)
        return self._system

    def _fill(self, p: int, q: int, keep: bool) -> None:
        """The block between two predictors. With `keep`, q's part of the work is kept."""
        nodes, weights = self._weights[p]
        if keep and (p, q) not in self._halves:
            self._halves[p, q] = self._half(p, q, slice(0, self.reaches[p].width))
        half = self._halves[p, q][:, nodes] if keep else self._half(p, q, nodes)
        products = half.swapaxes(1, 2) @ weights
        products = products.reshape(len(half), -1, LAG_FUNCTIONS, LAG_FUNCTIONS)
        matrix = self._system.matrix
        matrix[block(q), block(p)] = products.transpose(2, 3, 1, 0)
        if p != q:
            matrix[block(p), block(q)] = matrix[block(q), block(p)].swapaxes(0, 1)

    def _half(self, p: int, q: int, nodes: slice) -> Array:
        """(times, nodes, fits * functions) covariances of p's values with q's induced ones."""
        if (q, p) not in self.between:
            self.between[q, p] = self.between[p, q].swapaxes(0, 1).copy()
        size, _, fits = self.between[q, p].shape
        surface, (own, weights) = self.between[q, p].reshape(size, -1).T, self._weights[q]
        height, width = (nodes.stop - nodes.start) * fits, own.stop - own.start
        half = np.empty((len(weights), height, LAG_FUNCTIONS))
        rows = ((self.reaches[p].first + nodes.start) * fits).tolist()
        columns = (self.reaches[q].first + own.start).tolist()
        for row, column, weight, product in zip(rows, columns, weights, half, strict=True):
            np.matmul(surface[row : row + height, column : column + width], weight, product)
        return half.reshape(len(half), -1, fits * LAG_FUNCTIONS)


def _stack(surfaces: list[Array]) -> Array:
    """(rows, columns, surfaces), in blocks of rows that stay in the cache."""
    stacked = np.empty((*surfaces[0].shape, len(surfaces)))
    for start in range(0, len(stacked), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        np.stack([surface[rows] for surface in surfaces], axis=2, out=stacked[rows])
    return stacked
