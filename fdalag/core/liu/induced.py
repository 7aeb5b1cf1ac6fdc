"""The induced predictors: each row's history, integrated against a window's lag basis."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise, starmap
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdalag.core.integrals import lag_integrals
from fdalag.core.lattice import Lattice
from fdalag.core.liu.weights import LAG_FUNCTIONS, Reach, lag_basis
from fdalag.core.samples import Array, Dense, Window

_MOST_NODES = 1000  # in a window; beyond this, integration by parts is quicker
_MOST_NODES_IN_PIECES = 150  # the same in a hull, where each row has weights of its own
_MOST_RUNS = 50
_BLOCK_VALUES = 200_000
_MOST_KEPT = 20_000_000  # values of a predictor's histories
# A cubic spline's integral against a hat is a quintic in their distance, until a knot passes a
# node. So six points fix it.
_POINTS = np.polynomial.chebyshev.chebpts1(6)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))


class InducedPredictors:
    """The integrals of a predictor's curves against the lag basis of any window within a hull.

    They are weighted sums of the curves' values. Rows on a grid share a few sets of weights.
    """

    def __init__(
        self, versions: Sequence[Dense], owners: Array, times: Array, hull: Window
    ) -> None:
        """`versions` are recoveries of the same curves, on the same even times."""
        self.grid, self.owners, self.times = versions[0].times, owners, times
        self.values = np.nan_to_num(np.stack([curves.values for curves in versions]), copy=False)
        lattice = Lattice(self.grid[0], self.grid[-1], len(self.grid))
        distinct, which = np.unique(times, return_inverse=True)
        self.reach = reach = Reach(lattice, hull, distinct)
        self.starts, self.which = owners * lattice.size + reach.first[which], reach.which[which]
        self.in_pieces = reach.width <= _MOST_NODES_IN_PIECES and not self._shared(reach.width)
        # Each run of rows with one offset takes a matrix product, so short runs are sorted.
        self.places: Array | None = None
        if self.in_pieces or np.count_nonzero(np.diff(self.which)) > _MOST_RUNS:
            order = np.argsort(self.which, kind="stable")
            self.starts, self.which = self.starts[order], self.which[order]
            self.places = np.argsort(order)
        edges = np.arange(0, len(times), max(_BLOCK_VALUES // reach.width, 1))
        if not self.in_pieces:
            edges = np.union1d(edges, np.flatnonzero(np.diff(self.which)) + 1)
        self.runs = list(starmap(slice, pairwise([*edges.tolist(), len(times)])))
        self.kept: Array | None = None
        shape = len(versions), reach.width, len(times)
        if (self.in_pieces or self._shared(reach.width)) and prod(shape) <= _MOST_KEPT:
            kept = np.empty(shape)
            for rows in self.runs:
                kept[..., rows] = self._histories(slice(0, reach.width), rows)
            self.kept = kept

    def write(self, window: Window, induced: Sequence[Array]) -> None:
        """Fill each version's (functions, rows) array."""
        nodes = self.reach.nodes(window)
        if not self.in_pieces and not self._shared(nodes.stop - nodes.start):
            for values, own in zip(self.values, induced, strict=True):
                curves = Dense(self.grid, values)
                own[:] = lag_integrals(curves, self.owners, self.times, lag_basis(window)).T
        elif self.places is None:
            self._in_runs(window, induced)
        else:
            ordered = np.empty((len(induced), *induced[0].shape))
            (self._in_pieces if self.in_pieces else self._in_runs)(window, ordered)
            for values, own in zip(ordered, induced, strict=True):
                own[:] = values.take(self.places, axis=1)

    def _shared(self, width: int) -> bool:
        """Whether so many weights for each offset cost less than integrating by parts."""
        weights = len(self.reach.offsets) * max(width, 20)
        return width <= _MOST_NODES and weights <= 4 * len(self.times) + self.values.size / 8

    def _in_runs(self, window: Window, induced: Sequence[Array] | Array) -> None:
        nodes, weights = self.reach.nodes(window), self.reach.weights(window)
        for rows in self.runs:
            for history, own in zip(self._histories(nodes, rows), induced, strict=True):
                np.matmul(weights[self.which[rows.start]].T, history, out=own[:, rows])

    def _in_pieces(self, window: Window, induced: Array) -> None:
        """For rows with many offsets, from weights that are piecewise polynomials in the offset."""
        reach, nodes, offsets = self.reach, self.reach.nodes(window), self.reach.offsets[self.which]
        passing = np.sort((lag_basis(window).breaks - offsets[0]) % reach.step) + offsets[0]
        steps = np.arange((offsets[-1] - offsets[0]) // reach.step + 1)[:, None] * reach.step
        edges = np.searchsorted(offsets, (passing + steps).ravel())
        edges = np.union1d(edges, [0, *(rows.stop for rows in self.runs)])
        low, high, counts = offsets[edges[:-1]], offsets[edges[1:] - 1], np.diff(edges)
        middle, radius = (low + high) / 2, (high - low) / 2
        weights = reach.weights(window, (middle[:, None] + radius[:, None] * _POINTS).ravel())
        weights = weights.swapaxes(1, 2).reshape(len(counts), -1, nodes.stop - nodes.start)
        along = (offsets - middle.repeat(counts)) / np.where(radius, radius, 1).repeat(counts)
        shares = _TO_POWERS.T @ np.vander(along, len(_POINTS), increasing=True).T
        for rows, own in zip(starmap(slice, pairwise(edges.tolist())), weights, strict=True):
            at_points = own @ self._histories(nodes, rows)
            at_points = at_points.reshape(len(induced), len(_POINTS), LAG_FUNCTIONS, -1)
            np.einsum("vpkr,pr->vkr", at_points, shares[:, rows], out=induced[..., rows])

    def _histories(self, nodes: slice, rows: slice) -> Array:
        """(versions, nodes, rows) the curves' values before each row."""
        if self.kept is not None:
            return self.kept[:, nodes, rows]
        flat = self.values.reshape(len(self.values), -1)
        windows = sliding_window_view(flat, nodes.stop - nodes.start, axis=1)
        versions = np.arange(len(flat))[:, None]
        return windows[versions, self.starts[rows] + nodes.start].swapaxes(1, 2)
