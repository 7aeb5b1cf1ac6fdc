"""Every window's cross-products at once, from cumulative sums over the nodes."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import cholesky, inverse_factor

TINY = 1e-200
_RUN = 16
_ONES = np.tril(np.ones((_RUN, _RUN)))


def two_sided(products: Array, blocks: Array) -> Array:
    """(directions, directions) from (components, m, components, m) and a root's blocks."""
    return second_side(blocks.mT @ products.reshape(*blocks.shape[:2], -1), blocks)


def second_side(half: Array, blocks: Array) -> Array:
    """(directions, directions) from (components, directions of each, columns) and the blocks."""
    count, size, width = blocks.shape
    both = blocks.mT @ half.reshape(-1, count, size).transpose(1, 2, 0)
    return both.reshape(count * width, -1)


def running_sums(rows: Array) -> Array:
    """(n + 1, columns) the sums of the first 0, 1, ... of (n, columns). Triangles of ones do this
    several times faster than `np.cumsum`.
    """
    count, whole = len(rows), len(rows) // _RUN * _RUN
    sums = np.empty((count + 1, rows.shape[1]))
    sums[0] = 0
    runs = sums[1 : whole + 1].reshape(-1, _RUN, rows.shape[1])
    np.matmul(_ONES, rows[:whole].reshape(runs.shape), out=runs)
    for earlier, later in pairwise(runs):
        later += earlier[-1]
    np.add(
        _ONES[: count - whole, : count - whole] @ rows[whole:], sums[whole], out=sums[whole + 1 :]
    )
    return sums


class WindowSums:
    """Under one prior, whose root has these `blocks`."""

    def __init__(self, products: Array, blocks: Array, firsts: Array, stops: Array) -> None:
        """Window i has the nodes from `firsts[i]` up to `stops[i]`."""
        self._blocks, used = blocks, slice(len(blocks))
        is_cut = np.zeros(blocks.shape[1] + 1, bool)
        is_cut[firsts] = is_cut[stops] = True
        places, cuts = is_cut.cumsum() - 1, is_cut.nonzero()[0].tolist()
        self._first, self._stop = places[firsts], places[stops]
        self._cells = [(nodes, blocks[:, nodes].mT) for nodes in map(slice, cuts, cuts[1:])]
        half = self._cumulative(products[used, :, used].reshape(*blocks.shape[:2], -1))
        size = half.shape[1]
        table = self._cumulative(half.reshape(-1, *blocks.shape[:2]).transpose(1, 2, 0))
        table = table.reshape(len(table), size, len(table), size).transpose(0, 2, 1, 3)
        own, across = table.diagonal().T.copy(), table[self._first, self._stop]
        self.grams = own[self._stop] + own[self._first] - across - across.mT

    def of(self, columns: Array) -> Array:
        """(windows, directions, n) from (components, nodes, n)."""
        sums = self._cumulative(columns[: len(self._blocks)])
        return sums[self._stop] - sums[self._first]

    def fitted(self, across: Array, signal: float) -> tuple[Array, Array]:
        """The (windows, n) sums of squares explained, and (windows,) half the log determinants."""
        (count, size, _), expected = self.grams.shape, self.grams.trace(axis1=1, axis2=2)
        # Differences of cumulative sums carry the rounding of the largest.
        rounding = 1e-10 * expected.max() + TINY
        ridges = (np.maximum(expected, 1e4 * rounding) / signal)[:, None]
        if size == 1:
            ridged = ridges + np.maximum(self.grams[:, 0], 0)
            return across[:, 0] ** 2 / ridged, np.log(ridged / ridges)[:, 0] / 2
        ridged = self.grams.copy()
        ridged.reshape(count, -1)[:, :: size + 1] += ridges + rounding
        try:
            factors = np.linalg.cholesky(ridged)
        except np.linalg.LinAlgError:
            factors = np.array([cholesky(each) for each in ridged])
        pivots = factors.diagonal(axis1=1, axis2=2)
        if across.shape[2] > size:
            white = np.array([inverse_factor(each) for each in factors]) @ across
        else:
            white = across / pivots[:, :, None]
            for k in range(1, size):  # NumPy has no triangular solver for stacks
                white[:, k] -= (factors[:, k, None, :k] @ white[:, :k])[:, 0] / pivots[:, k, None]
        return np.einsum("wkn,wkn->wn", white, white), np.log(pivots / ridges**0.5).sum(axis=1)

    def _cumulative(self, columns: Array) -> Array:
        """(cuts, directions, n) the sums from the first cut, of (components, nodes, n)."""
        count, _, width = self._blocks.shape
        sums = np.empty((len(self._cells) + 1, count, width, columns.shape[2]))
        sums[0] = 0
        for (nodes, roots), (earlier, later) in zip(self._cells, pairwise(sums), strict=True):
            np.matmul(roots, columns[:, nodes], out=later)
            later += earlier
        return sums.reshape(len(sums), -1, columns.shape[2])
