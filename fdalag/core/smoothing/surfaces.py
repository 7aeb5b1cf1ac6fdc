"""Local-linear covariance surfaces.

With a product kernel, a sum over a subject's pairs of observations is the product of two sums
over its observations. No pair is ever listed, so the cost is linear in the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import RIDGE, UNDETERMINED, Smooth, kernel_powers

# A subject's sums are of K, Ku, Ku^2, Ky and Kuy. Each moment of the plane multiplies two:
# the weighted sums of 1, u, v, u^2, v^2, uv, and of z, uz, vz for the product z.
_FACTORS = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1), (3, 3), (4, 3), (3, 4))
_POWER = (0, 1, 2, 0, 1)
_BLOCK_SUBJECTS = 512
_BLOCK_TIMES = 1024
_BLOCK_ROWS = 40


@dataclass(frozen=True)
class Axis:
    """One direction of a surface: from a variable's distinct times to the times wanted."""

    times: Array
    grid: Array
    bandwidth: float
    kernel: str

    @cached_property
    def powers(self) -> Array:
        return kernel_powers(self.times, self.grid, self.bandwidth, self.kernel)

    def is_short(self, n_subjects: int) -> bool:
        """Whether a table of all pairs of times is less work than each subject's kernel sums."""
        return len(self.times) <= min(4 * len(self.grid), 3 * n_subjects, _BLOCK_TIMES)

    def sums(self, residuals: Binned, same_time: Array | None = None) -> Array:
        """(5, subjects, grid) kernel sums. Adds the moments of equal-time pairs to `same_time`."""
        few = len(self.times) <= _BLOCK_TIMES
        residuals = residuals if few else residuals.trimmed()
        counts, sums = residuals.matrix(residuals.counts), residuals.matrix(residuals.sums)
        if same_time is not None:
            own = residuals.pooled(residuals.counts**2), residuals.pooled(residuals.sums**2)
        totals = np.zeros((5, residuals.n_subjects, len(self.grid)))
        for first in range(0, len(residuals.times), _BLOCK_TIMES):
            part = slice(first, first + _BLOCK_TIMES)
            times = residuals.times[part]
            powers = (
                self.powers if few else kernel_powers(times, self.grid, self.bandwidth, self.kernel)
            )
            matrices = counts[:, part], sums[:, part]
            for factor, power in enumerate(_POWER):
                totals[factor] += matrices[factor > 2] @ powers[power]
            if same_time is not None:
                left = [powers[p] * own[factor > 2][part, None] for factor, p in enumerate(_POWER)]
                same_time += _products(left, [powers[p] for p in _POWER], symmetric=True)
        return totals


def cross_moments(first: Binned, second: Binned, rows: Axis, columns: Axis) -> Array:
    """(9, rows, columns) the plane's moments over all pairs of two variables' residuals."""
    if rows.is_short(first.n_subjects) and columns.is_short(first.n_subjects):
        return from_pairs(first.pairs(second), rows, columns, symmetric=False)
    moments = np.zeros((9, len(rows.grid), len(columns.grid)))
    for start in range(0, first.n_subjects, _BLOCK_SUBJECTS):
        block = slice(start, start + _BLOCK_SUBJECTS)
        left, right = rows.sums(first.take(block)), columns.sums(second.take(block))
        moments += _products(list(left), list(right), symmetric=False)
    return moments


def own_moments(residuals: Binned, axis: Axis, diagonal: bool = False) -> Array:
    """The same for one variable; pairs at one time hold the noise and are left out by default."""
    if axis.is_short(residuals.n_subjects):
        pairs = residuals.pairs(residuals) if diagonal else residuals.own_pairs
        return from_pairs(pairs, axis, axis, symmetric=True)
    moments = np.zeros((9, len(axis.grid), len(axis.grid)))
    same_time = None if diagonal else np.zeros_like(moments)
    for start in range(0, residuals.n_subjects, _BLOCK_SUBJECTS):
        sums = list(axis.sums(residuals.take(slice(start, start + _BLOCK_SUBJECTS)), same_time))
        moments += _products(sums, sums, symmetric=True)
    if same_time is not None:
        moments -= same_time
        # Where nearly all the weight was on the diagonal, what is left is rounding error.
        moments[:, moments[0] < 1e-9 * same_time[0]] = 0
    return moments


def solve_plane(moments: Array) -> Smooth:
    """The height of the weighted least-squares plane at each point of the grid."""
    empty = moments[0] <= 0
    u, v, uu, vv, uv, z, uz, vz = moments[1:] * (1 / np.where(empty, np.inf, moments[0]))
    ridge = RIDGE * (1e-3 + np.abs(uu + vv))
    spread_u = np.maximum(uu - u * u, 0) + ridge
    # Eliminate u from v, then fit each in turn.
    joint = uv - u * v
    lean = joint / spread_u
    spread_v = np.maximum(vv - v * v - lean * joint, 0) + ridge
    with_u = uz - u * z
    with_v = vz - v * z - lean * with_u
    rest = v - lean * u
    step_u, step_v = u / spread_u, rest / spread_v
    leverage = u * step_u + rest * step_v
    leverage[empty] = np.inf
    tilt = step_u * with_u + step_v * with_v
    return Smooth(z - np.where(leverage < UNDETERMINED, tilt, 0), leverage)


def covariance_surface(residuals: Binned, axis: Axis, diagonal: bool = False) -> Smooth:
    surface = solve_plane(own_moments(residuals, axis, diagonal))
    return Smooth((surface.values + surface.values.T) / 2, surface.leverage)


def banded_surface(
    first: Sequence[Array],
    second: Sequence[Array],
    rows: Array,
    columns: Array,
    apart: tuple[float, float],
) -> Array:
    """The surface from two variables' `Axis.sums` on the grids `rows` and `columns`.

    It is solved where column less row lies within `apart`, and may be zero elsewhere.
    """
    surface = np.zeros((len(rows), len(columns)))
    for start in range(0, len(rows), _BLOCK_ROWS):
        part = slice(start, start + _BLOCK_ROWS)
        earliest, latest = np.searchsorted(columns, rows[part][[0, -1]] + apart)
        near = slice(start if first is second else earliest, latest)
        left, right = [sums[:, part] for sums in first], [sums[:, near] for sums in second]
        surface[part, near] = solve_plane(_products(left, right, symmetric=False)).values
        if first is second:
            own = surface[part, part]
            surface[part, part] = (own + own.T) / 2
            surface[part.stop : latest, part] = surface[part, part.stop : latest].T
    return surface


def from_pairs(pairs: tuple[Array, Array], rows: Axis, columns: Axis, symmetric: bool) -> Array:
    """The plane's moments from tables of the count and the sum of products at each two times."""
    left = [pairs[factor > 2].T @ rows.powers[power] for factor, power in enumerate(_POWER)]
    return _products(left, [columns.powers[power] for power in _POWER], symmetric)


def _products(left: list[Array], right: list[Array], symmetric: bool) -> Array:
    moments = np.empty((9, left[0].shape[1], right[0].shape[1]))
    for index, (a, b) in enumerate(_FACTORS):
        if symmetric and a < b:
            moments[index] = moments[index - 1].T
        else:
            np.matmul(left[a].T, right[b], out=moments[index])
    return moments
