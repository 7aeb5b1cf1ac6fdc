"""The lag basis, and its integrals against curves on a lattice as weighted sums of their values."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array, Window

LAG_FUNCTIONS = 14  # cubic, with 10 interior knots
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

    def nodes(self, window: Window) -> slice:
        """The nodes that a window within these lags needs."""
        start = np.floor((self.offsets[0] - window[1]) / self.step + _ROUNDING)
        stop = np.ceil((self.offsets[-1] - window[0]) / self.step - _ROUNDING) + 1
        start = int(min(max(start, 0), self.width - 2))
        return slice(start, int(min(max(stop, start + 2), self.width)))

    def weights(self, window: Window, offsets: Array | None = None) -> Array:
        """(offsets, nodes, functions) the weights of those nodes in the induced predictors.

        Other `offsets` than the times' own must lie within their range.
        """
        nodes, length = self.nodes(window), window[1] - window[0]
        shift, width = nodes.start * self.step + window[0], nodes.stop - nodes.start
        if offsets is not None:
            return _hat_integrals(length, offsets - shift, self.step, width)
        offsets = self.offsets - shift
        # Windows of one length that are whole steps apart have the same weights.
        key = round(offsets[0] / self.step, 11), round(length / self.step, 11), width
        if (weights := self._kept.get(key)) is None:
            weights = _hat_integrals(length, offsets, self.step, width)
            if (len(self._kept) + 1) * weights.size <= _MOST_WEIGHTS:
                self._kept[key] = weights
        return weights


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
    if (inside[:, :: width - 1] == (1, 0)).all():
        means[:, 0], means[:, -1] = areas * (step / length), 0
    else:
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
