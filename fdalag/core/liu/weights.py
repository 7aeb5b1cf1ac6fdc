"""The lag basis, and its integrals against curves on a lattice as weighted sums of their values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdalag.core.basis import Basis
from fdalag.core.integrals import lag_integrals
from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array, Dense, Window

LAG_FUNCTIONS = 14  # cubic, with 10 interior knots
_MOST_NODES = 1000  # in a window; beyond this, integration by parts is quicker
_BLOCK_VALUES = 100_000


def lag_basis(window: Window) -> Basis:
    return Basis.even(window, LAG_FUNCTIONS)


def block(predictor: int) -> slice:
    """The columns of a predictor, counted from 0."""
    return slice(predictor * LAG_FUNCTIONS, (predictor + 1) * LAG_FUNCTIONS)


@dataclass(frozen=True)
class LagWeights:
    """At time j, the induced predictors are curve[first[j] : first[j] + width] @ weights[j]."""

    first: Array  # (times,) the first node that the window touches
    weights: Array  # (times, width, functions)

    @classmethod
    def of(cls, lattice: Lattice, window: Window, times: Array) -> LagWeights:
        first, width, offsets, which = _positions(lattice, window, times)
        return cls(first, _hat_integrals(window, offsets, lattice.step, width)[which])

    @property
    def width(self) -> int:
        return self.weights.shape[1]


class InducedPredictors:
    """The integrals of a predictor's curves against any window's lag basis, at fixed rows."""

    def __init__(self, versions: Sequence[Dense], owners: Array, times: Array) -> None:
        """`versions` are recoveries of the same curves, on the same even times."""
        self.grid, self.owners, self.times = versions[0].times, owners, times
        self.values = [np.nan_to_num(curves.values) for curves in versions]
        self.distinct, self.which = np.unique(times, return_inverse=True)

    def __call__(self, window: Window) -> list[Array]:
        """(rows, functions) for each version."""
        lattice = Lattice(self.grid[0], self.grid[-1], len(self.grid))
        first, width, offsets, which = _positions(lattice, window, self.distinct)
        if width > _MOST_NODES or len(offsets) * max(width, 20) > 2 * len(self.times):
            return [
                lag_integrals(Dense(self.grid, values), self.owners, self.times, lag_basis(window))
                for values in self.values
            ]
        weights = _hat_integrals(window, offsets, lattice.step, width)
        starts, which = self.owners * lattice.size + first[self.which], which[self.which]
        order = np.argsort(which, kind="stable")
        edges = np.union1d(
            np.cumsum(np.bincount(which)), np.arange(0, len(order), _BLOCK_VALUES // width)
        )
        induced = [np.empty((len(order), LAG_FUNCTIONS)) for _ in self.values]
        for values, own in zip(self.values, induced, strict=True):
            histories = sliding_window_view(values.ravel(), width)
            for start, stop in pairwise(edges):
                rows = order[start:stop]
                own[rows] = histories[starts[rows]] @ weights[which[rows[0]]]
        return induced


def _positions(lattice: Lattice, window: Window, times: Array) -> tuple[Array, int, Array, Array]:
    """Each time's first node; the nodes in a window; the distinct lags of a first node; and
    which of them each time has. Times that lie alike between the nodes share their weights."""
    width = min(int(np.ceil((window[1] - window[0]) / lattice.step)) + 2, lattice.size)
    first = np.minimum(lattice.locate(times - window[1])[0], lattice.size - width)
    lags = times - lattice.times[first]
    keys = np.round(lags / lattice.step, 10)
    _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
    return first, width, lags[distinct], which


def _hat_integrals(window: Window, offsets: Array, step: float, width: int) -> Array:
    """(offsets, width, functions) the lag basis integrated against each node's hat function.

    The nodes are at lags offset, offset - step, and so on, and the curve is zero beyond them.
    By parts, each integral is a second difference of the basis's second antiderivative.
    """
    once, twice = _antiderivatives()
    length = window[1] - window[0]
    lags = (offsets[:, None] - window[0] - step * np.arange(width)) / length
    inside = np.clip(lags, 0, 1)
    ends, beyond = once(inside[:, [0, -1]]), np.maximum(lags - 1, 0)
    falls = np.diff(twice(inside), axis=1) + np.diff(beyond)[..., None] * once(1.0)
    means = np.concatenate([ends[:, :1], falls * (-length / step), ends[:, 1:]], axis=1)
    return np.diff(means, axis=1) * -length


@cache
def _antiderivatives() -> tuple[Any, Any]:
    """The first and second, of the lag basis on (0, 1)."""
    from scipy.interpolate import BSpline

    basis = lag_basis((0.0, 1.0))
    splines = BSpline(basis.knots, np.eye(basis.size), basis.degree)
    return splines.antiderivative(1), splines.antiderivative(2)
