"""The lag basis, and its integrals against curves on a lattice as weighted sums of their values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import pairwise, starmap
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdalag.core.basis import Basis
from fdalag.core.integrals import lag_integrals
from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array, Dense, Window

LAG_FUNCTIONS = 14  # cubic, with 10 interior knots
_MOST_NODES = 1000  # in a hull; beyond this, integration by parts is quicker
_RUN_COST = 4  # of a matrix product, in weights
_BLOCK_VALUES = 200_000
_MOST_KEPT = 20_000_000  # values of a predictor's histories
_MOST_WEIGHTS = 3_000_000  # that are kept for other windows
_ROUNDING = 1e-11  # of a step


def lag_basis(window: Window) -> Basis:
    return Basis.even(window, LAG_FUNCTIONS)


def block(predictor: int) -> slice:
    """The columns of a predictor, counted from 0."""
    return slice(predictor * LAG_FUNCTIONS, (predictor + 1) * LAG_FUNCTIONS)


class Reach:
    """The nodes of a lattice that a range of lags touches, at each of some times."""

    def __init__(self, lattice: Lattice, lags: Window, times: Array) -> None:
        self.step = step = lattice.step
        self.width = min(int(np.ceil((lags[1] - lags[0]) / step - _ROUNDING)) + 2, lattice.size)
        earliest = (times - lags[1] - lattice.start) / step + _ROUNDING
        self.first = np.clip(earliest, 0, lattice.size - self.width).astype(np.intp)  # (times,)
        # Times that lie alike between the nodes share their weights: `which` offset each one has.
        offsets = times - (lattice.start + self.first * step)
        keys = np.round(offsets / step, 10)
        _, distinct, self.which = np.unique(keys, return_index=True, return_inverse=True)
        self.offsets = offsets[distinct]
        self._kept: dict[tuple[float, float, int], Array] = {}

    def weights(self, window: Window) -> tuple[slice, Array]:
        """The nodes that a window within these lags needs, and (offsets, nodes, functions) their
        weights in its induced predictors."""
        start = np.floor((self.offsets[0] - window[1]) / self.step + _ROUNDING)
        stop = np.ceil((self.offsets[-1] - window[0]) / self.step - _ROUNDING) + 1
        start = int(min(max(start, 0), self.width - 2))
        stop = int(min(max(stop, start + 2), self.width))
        offsets, length = self.offsets - start * self.step - window[0], window[1] - window[0]
        # Windows of one length that are whole steps apart have the same weights.
        key = round(offsets[0] / self.step, 11), round(length / self.step, 11), stop - start
        if (weights := self._kept.get(key)) is None:
            weights = _hat_integrals(length, offsets, self.step, stop - start)
            if (len(self._kept) + 1) * weights.size <= _MOST_WEIGHTS:
                self._kept[key] = weights
        return slice(start, stop), weights


class InducedPredictors:
    """The integrals of a predictor's curves against the lag basis of any window within a hull."""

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
        # Each run of rows with the same weights takes one matrix product.
        changes = np.flatnonzero(np.diff(self.which)) + 1
        blocks = np.arange(0, len(times), max(_BLOCK_VALUES // reach.width, 1))
        self.runs = list(pairwise([*np.union1d(changes, blocks).tolist(), len(times)]))
        work = len(reach.offsets) * max(reach.width, 20) + _RUN_COST * len(changes)
        self.by_parts = reach.width > _MOST_NODES or work > 4 * len(times)
        self.histories = None
        if not self.by_parts and len(versions) * len(times) * reach.width <= _MOST_KEPT:
            self.histories = np.empty((len(versions), reach.width, len(times)))
            for rows in starmap(slice, self.runs):
                self.histories[..., rows] = self._histories(rows, slice(0, reach.width))

    def write(self, window: Window, induced: Sequence[Array]) -> None:
        """Fill each version's (functions, rows) array."""
        if self.by_parts:
            for values, own in zip(self.values, induced, strict=True):
                curves = Dense(self.grid, values)
                own[:] = lag_integrals(curves, self.owners, self.times, lag_basis(window)).T
            return
        nodes, weights = self.reach.weights(window)
        for start, stop in self.runs:
            rows, kept = slice(start, stop), self.histories
            histories = self._histories(rows, nodes) if kept is None else kept[:, nodes, rows]
            for history, own in zip(histories, induced, strict=True):
                np.matmul(weights[self.which[start]].T, history, out=own[:, rows])

    def _histories(self, rows: slice, nodes: slice) -> Array:
        """(versions, nodes, rows) the curves' values before each row."""
        flat = self.values.reshape(len(self.values), -1)
        windows = sliding_window_view(flat, nodes.stop - nodes.start, axis=1)
        versions = np.arange(len(flat))[:, None]
        return windows[versions, self.starts[rows] + nodes.start].swapaxes(1, 2)


def _hat_integrals(length: float, offsets: Array, step: float, width: int) -> Array:
    """(offsets, width, functions) the lag basis integrated against each node's hat function.

    The window is (0, length). The nodes are at lags offset, offset - step, and so on, and the
    curve is zero beyond them. By parts, each integral is a second difference of the basis's
    second antiderivative.
    """
    once, twice, areas = _antiderivatives()
    lags = (offsets[:, None] - step * np.arange(width)) / length
    inside = np.minimum(np.maximum(lags, 0), 1)
    # The first antiderivative's mean between each two nodes, and its values at the outer two
    means, heights = np.empty((len(offsets), width + 1, LAG_FUNCTIONS)), twice(inside)
    beyond = np.maximum(lags - 1, 0)
    np.subtract(heights[:, :-1], heights[:, 1:], out=means[:, 1:-1])
    past = np.count_nonzero(beyond.any(axis=0)) + 1
    means[:, 1 : min(past, width)] -= np.diff(beyond[:, :past])[..., None] * areas
    means[:, ::width] = once(inside[:, :: width - 1]) * (step / length)
    return (means[:, :-1] - means[:, 1:]) * (length**2 / step)


@cache
def _antiderivatives() -> tuple[Any, Any, Array]:
    """The first and second, of the lag basis on (0, 1); and the area of each function."""
    from scipy.interpolate import BSpline

    basis = lag_basis((0.0, 1.0))
    splines = BSpline(basis.knots, np.eye(basis.size), basis.degree)
    once = splines.antiderivative(1)
    return once, splines.antiderivative(2), once(1.0)
