"""The induced predictors: each row's history, integrated against a window's lag basis."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdalag.core.integrals import lag_integrals
from fdalag.core.lattice import Lattice
from fdalag.core.liu.weights import LAG_FUNCTIONS, Reach, lag_basis
from fdalag.core.samples import Array, Dense, Window

_MOST_NODES = 1000  # in a hull; beyond this, integration by parts is quicker
_MOST_NODES_IN_PIECES = 150  # the same where each row has weights of its own
_RUN_COST = 4  # of a matrix product, in weights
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
        edges = np.arange(0, len(times), max(_BLOCK_VALUES // reach.width, 1))
        changes = np.flatnonzero(np.diff(self.which)) + 1
        work = len(reach.offsets) * max(reach.width, 20) + _RUN_COST * len(changes)
        if reach.width <= _MOST_NODES and work <= 4 * len(times) + self.values.size / 8:
            self.way, edges = "runs", np.union1d(edges, changes)
        elif reach.width <= _MOST_NODES_IN_PIECES:
            self.way, order = "pieces", np.argsort(self.which, kind="stable")
            self.starts, self.which = self.starts[order], self.which[order]
            self.places = np.argsort(order)
        else:
            self.way = "parts"
        self.runs = list(starmap(slice, pairwise([*edges.tolist(), len(times)])))
        self.kept: Array | None = None
        if self.way != "parts" and len(versions) * len(times) * reach.width <= _MOST_KEPT:
            kept = np.empty((len(versions), reach.width, len(times)))
            for rows in self.runs:
                kept[..., rows] = self._histories(slice(0, reach.width), rows)
            self.kept = kept

    def write(self, window: Window, induced: Sequence[Array]) -> None:
        """Fill each version's (functions, rows) array."""
        if self.way == "runs":
            nodes, weights = self.reach.nodes(window), self.reach.weights(window)
            for rows in self.runs:
                for history, own in zip(self._histories(nodes, rows), induced, strict=True):
                    np.matmul(weights[self.which[rows.start]].T, history, out=own[:, rows])
        elif self.way == "pieces":
            for values, own in zip(self._in_pieces(window), induced, strict=True):
                own[:] = values.take(self.places, axis=1)
        else:
            for values, own in zip(self.values, induced, strict=True):
                curves = Dense(self.grid, values)
                own[:] = lag_integrals(curves, self.owners, self.times, lag_basis(window)).T

    def _in_pieces(self, window: Window) -> Array:
        """(versions, functions, rows by offset) from weights that are polynomials in the offset."""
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
        induced = np.empty((len(self.values), LAG_FUNCTIONS, len(offsets)))
        for rows, own in zip(starmap(slice, pairwise(edges.tolist())), weights, strict=True):
            at_points = own @ self._histories(nodes, rows)
            at_points = at_points.reshape(len(induced), len(_POINTS), LAG_FUNCTIONS, -1)
            np.einsum("vpkr,pr->vkr", at_points, shares[:, rows], out=induced[..., rows])
        return induced

    def _histories(self, nodes: slice, rows: slice) -> Array:
        """(versions, nodes, rows) the curves' values before each row."""
        if self.kept is not None:
            return self.kept[:, nodes, rows]
        flat = self.values.reshape(len(self.values), -1)
        windows = sliding_window_view(flat, nodes.stop - nodes.start, axis=1)
        versions = np.arange(len(flat))[:, None]
        return windows[versions, self.starts[rows] + nodes.start].swapaxes(1, 2)
