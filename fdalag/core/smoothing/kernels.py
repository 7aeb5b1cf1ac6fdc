"""Kernels, and local-linear smoothing of pooled observations along one axis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array
from fdalag.core.smoothing.binned import Binned
from fdalag.errors import DataError

# The bandwidth at which each kernel has standard deviation 1.
KERNELS = {"gaussian": 1.0, "epanechnikov": float(np.sqrt(5))}
# Past this leverage the data near a point do not determine a line or plane through it.
UNDETERMINED = 1e7
RIDGE = 1e-13
_EXACT_TIMES = {"gaussian": 1500, "epanechnikov": 5000}
_BLOCK_WEIGHTS = 60_000


@dataclass(frozen=True)
class Smooth:
    """A local-linear fit. Where it is undetermined it holds the local mean, or 0 without data."""

    values: Array
    leverage: Array  # squared distance from the weighted centre of the data, in their spreads

    @property
    def determined(self) -> Array:
        return self.leverage < UNDETERMINED


@dataclass(frozen=True)
class LocalBandwidth:
    """A bandwidth that changes with time, linearly between nodes."""

    nodes: Array  # sorted times
    widths: Array

    def __call__(self, at: Array) -> Array:
        return np.interp(at, self.nodes, self.widths)


def check_kernel(kernel: object) -> None:
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise DataError(f"Unknown kernel {kernel!r}. Choose 'gaussian' or 'epanechnikov'.")


def check_positive(label: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DataError(
            f"{label} must be a positive number, not {value!r}. "
            "Leave it out to have it chosen from the data."
        )
    return float(value)


def weights(u: Array, kernel: str) -> Array:
    """The kernel at u bandwidths from its centre, up to a constant factor."""
    square = u * u
    if kernel == "epanechnikov":
        # A point on the edge of the support stays outside it, whichever way it was rounded.
        return np.where(square < 1 - 1e-9, 1 - square, 0.0)
    # Cutting off at 17 bandwidths keeps products of weights clear of slow subnormal numbers.
    far = square > 300
    square[far] = 0
    square *= -0.5
    np.exp(square, out=square)
    square[far] = 0
    return square


def kernel_powers(times: Array, at: Array, bandwidth: float | Array, kernel: str) -> Array:
    """(3, times, at) K(u) u^p, where u = (time - at) / bandwidth."""
    u = (times[:, None] - at) / bandwidth
    powers = np.empty((3, *u.shape))
    powers[0] = weights(u, kernel)
    np.multiply(powers[0], u, out=powers[1])
    np.multiply(powers[1], u, out=powers[2])
    return powers


def solve_line(design: Array, data: Array) -> Smooth:
    """From the weighted sums of (1, u, u^2) and of (y, uy), the line's height at u = 0."""
    empty = design[0] <= 0
    total = np.where(empty, 1, design[0])
    centre, square, level = design[1] / total, design[2] / total, data[0] / total
    spread = np.maximum(square - centre**2, 0) + RIDGE * (1e-3 + square)
    leverage = np.where(empty, np.inf, centre**2 / spread)
    tilt = centre * (data[1] / total - centre * level) / spread
    return Smooth(level - np.where(leverage < UNDETERMINED, tilt, 0), leverage)


def local_line(
    times: Array, counts: Array, sums: Array, at: Array, bandwidth: float | Array, kernel: str
) -> Smooth:
    """The smooth at sorted times `at` of `counts` observations adding to `sums` at `times`.

    The bandwidth is one number, or one for each of `at`.
    """
    if not len(at) or not counts.any():
        return Smooth(np.zeros(len(at)), np.full(len(at), np.inf))
    offset = sums.sum() / counts.sum()
    pooled = np.stack([counts, sums - offset * counts])
    widths = np.broadcast_to(bandwidth, len(at))
    reach = widest = widths.max()
    if kernel == "gaussian":
        # Nine bandwidths beyond the widest gap, weights are below rounding error.
        gaps = np.diff(times[counts > 0], prepend=at[0], append=at[-1])
        reach = min(9 * widest + gaps.max(), 17.4 * widest)
    moments = np.zeros((3, 2, len(at)))
    for first in range(0, len(at), 16):
        near = at[first : first + 16]
        start, stop = np.searchsorted(times, [near[0] - reach, near[-1] + reach])
        for row in range(start, stop, _BLOCK_WEIGHTS // 16):
            rows = slice(row, min(row + _BLOCK_WEIGHTS // 16, stop))
            # With the long axis last NumPy's loops are quickest; the line is merely mirrored.
            powers = kernel_powers(near, times[rows], widths[first : first + 16, None], kernel)
            moments[:, :, first : first + 16] += (powers @ pooled[:, rows].T).transpose(0, 2, 1)
    line = solve_line(moments[:, 0], moments[:2, 1])
    return Smooth(line.values + offset, line.leverage)


@dataclass(frozen=True)
class MeanSmoother:
    """The local-linear mean of all subjects' observations."""

    times: Array  # (m,) distinct
    counts: Array  # (m,)
    sums: Array  # (m,)
    bandwidth: float
    kernel: str
    local: LocalBandwidth | None = None  # narrower than `bandwidth` where the times are dense

    @classmethod
    def of(
        cls, binned: Binned, bandwidth: float, kernel: str, local: LocalBandwidth | None = None
    ) -> MeanSmoother:
        counts, sums = binned.pooled(binned.counts), binned.pooled(binned.sums)
        return cls(binned.times, counts, sums, bandwidth, kernel, local)

    @property
    def narrowest(self) -> float:
        return self.bandwidth if self.local is None else float(self.local.widths.min())

    def exact(self, at: Array) -> Smooth:
        bandwidth = self.bandwidth if self.local is None else self.local(at)
        return local_line(self.times, self.counts, self.sums, at, bandwidth, self.kernel)

    def __call__(self, at: Array) -> Array:
        """At sorted times; interpolated from a fine lattice if the observed times are many."""
        spline = self._spline
        return self.exact(at).values if spline is None else spline(at)

    @cached_property
    def _spline(self) -> Callable[[Array], Array] | None:
        if len(self.times) <= _EXACT_TIMES[self.kernel]:
            return None
        start, end = self.times[0], self.times[-1]
        step = self.narrowest / (6 if self.kernel == "gaussian" else 48)
        lattice = Lattice.with_step(start, end, min(step, (end - start) / 16))
        if lattice.size >= len(self.times):
            return None
        mean = self.exact(lattice.times)
        if not mean.determined.all():
            return None
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(lattice.times, mean.values, 5 if self.kernel == "gaussian" else 1)
