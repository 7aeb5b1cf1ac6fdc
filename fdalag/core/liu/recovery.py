"""Dense curves recovered by kernel smoothing, one curve at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.lattice import Lattice
from fdalag.core.recovery.observed import ObservedCurves
from fdalag.core.samples import Array, Dense, Samples
from fdalag.core.smoothing.kernels import kernel_powers, solve_line

_BLOCK_VALUES = 100_000


@dataclass(frozen=True)
class SmoothedCurves:
    """The local-linear smooth of each curve; NaN in long gaps and outside a subject's record."""

    observed: ObservedCurves
    lattice: Lattice
    bandwidth: float
    kernel: str

    def curves(self, samples: Samples) -> Dense:
        curves = self.observed.on(samples, self.lattice)
        size = max(_BLOCK_VALUES // len(curves.times), 1)
        for first in range(0, curves.n_subjects, size):
            curves.values[first : first + size] = self._smooth(curves.values[first : first + size])
        return curves

    def describe(self, unit: str = "") -> str:
        bandwidth = f"{self.bandwidth:.3g}{unit}"
        return f"local-linear smoothing, {self.kernel} kernel with bandwidth {bandwidth}"

    def _smooth(self, values: Array) -> Array:
        steps = self.bandwidth / self.lattice.step
        reach = min(int(np.ceil(steps * (8 if self.kernel == "gaussian" else 1))), values.shape[1])
        powers = kernel_powers(np.arange(-reach, reach + 1.0), np.zeros(1), steps, self.kernel)
        seen = ~np.isnan(values)
        # Smoothing about the curve's first value keeps the digits of a large offset.
        offset = np.nan_to_num(values[np.arange(len(values)), seen.argmax(axis=1), None])
        present = np.ones((1, values.shape[1])) if seen.all() else seen.astype(float)
        centred = np.where(seen, values - offset, 0)
        design = [_correlate(present, taps[:, 0]) for taps in powers]
        data = [_correlate(centred, taps[:, 0]) for taps in powers[:2]]
        return np.where(seen, solve_line(np.array(design), np.array(data)).values + offset, np.nan)


def _correlate(curves: Array, taps: Array) -> Array:
    """Weighted sums around each point of each curve, which is zero beyond its ends."""
    reach = len(taps) // 2
    # With zeros between them, the curves are one long series.
    joined = np.pad(curves, ((0, 0), (0, reach))).ravel()
    sums = np.correlate(np.pad(joined, reach), taps)
    return sums.reshape(len(curves), -1)[:, : curves.shape[1]]
