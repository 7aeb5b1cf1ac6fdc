"""Regularly sampled curves, kept as observed, with their short gaps filled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.lattice import (
    SLACK,
    Lattice,
    average_repeats,
    blocks,
    distinct_times,
    is_regular,
    join_points,
)
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.samples import Array, Dense, Samples, Sparse

# A gap up to this many usual steps has no observation missing from it.
_ORDINARY = 1.501
_LARGEST_EXACT_RESULT = 50_000_000
_BLOCK_VALUES = 200_000


@dataclass(frozen=True)
class ObservedCurves:
    """Straight lines between observations; NaN in long gaps and outside a subject's record."""

    step_times: Array  # (k,) where the usual step between observations is known
    steps: Array  # (k,)
    longest_gap: float  # between two observations; longer gaps are not filled
    filler: ExpectedCurves
    resample: bool  # subjects share too few times for a grid that holds them all

    def curves(self, samples: Samples) -> Dense:
        if isinstance(samples, Dense) and not self.resample and self._is_complete(samples):
            return samples
        points = self._filled(samples)
        grid = distinct_times(points.times)
        if isinstance(samples, Dense) and _is_even_over(samples.times, grid):
            grid = samples.times  # whole lags count on this axis, times without values included
        lattice = self.filler.lattice.covering(grid).refined(4)
        too_large = len(grid) > max(lattice.size, _LARGEST_EXACT_RESULT / max(points.n_subjects, 1))
        if self.resample or too_large or len(grid) < 2:
            return self._join(points, lattice.times, lattice.step)
        return self._join(points, grid, 0.0)

    def on(self, samples: Samples, lattice: Lattice) -> Dense:
        """The curves on a continuation of `lattice`. Records reach the nodes around their ends."""
        points = self._filled(samples)
        lattice = lattice.covering(points.times)
        return self._join(points, lattice.times, lattice.step)

    def describe(self, unit: str = "") -> str:
        return "as observed"

    def _is_complete(self, samples: Dense) -> bool:
        times = samples.times
        if len(times) < 2 or has_inner_gaps(samples):
            return False
        if np.isnan(samples.values.sum()) and not _is_even_over(times, times):
            return False
        return not len(self._gaps(Sparse(np.array([len(times)]), times, times)))

    def _gaps(self, points: Sparse) -> Array:
        """The rows after which observations are missing."""
        owners, widths = points.owners, np.diff(points.times)
        usual = np.interp(points.times[:-1] + widths / 2, self.step_times, self.steps)
        gaps = np.flatnonzero((widths > _ORDINARY * usual) & (np.diff(owners) == 0))
        # A subject sampled regularly but less often than the fitted ones has its own usual step.
        own_steps = np.zeros(points.n_subjects)
        wide = np.bincount(owners[gaps], minlength=points.n_subjects)
        starts = points.starts
        for subject in np.flatnonzero((wide > points.counts / 2) & (points.counts > 5)):
            own = widths[starts[subject] : starts[subject] + points.counts[subject] - 1]
            own_steps[subject] = np.median(own) if is_regular(own) else 0
        return gaps[widths[gaps] > _ORDINARY * own_steps[owners[gaps]]]

    def _filled(self, samples: Samples) -> Sparse:
        """The points, with rows added at the lattice's nodes inside gaps: NaN in long ones."""
        points = average_repeats(samples.as_sparse(), SLACK * self.filler.lattice.step)
        lattice = self.filler.lattice.covering(points.times)
        gaps = self._gaps(points)
        if not len(gaps):
            return points
        times, margin = lattice.times, 0.26 * lattice.step
        before, after = points.times[gaps], points.times[gaps + 1]
        first = np.searchsorted(times, before + margin)
        added = (np.searchsorted(times, after - margin) - first).clip(0)
        nodes = np.arange(added.sum()) + np.repeat(first - (np.cumsum(added) - added), added)
        owners = np.repeat(points.owners[gaps], added)
        short = np.repeat(after - before <= self.longest_gap + SLACK * lattice.step, added)
        subjects, position = np.unique(owners[short], return_inverse=True)
        values = np.full(len(nodes), np.nan)
        values[short] = self.filler.expect(points.take(subjects), lattice)[position, nodes[short]]
        at = np.repeat(gaps + 1, added)
        return Sparse(
            points.counts + np.bincount(owners, minlength=points.n_subjects),
            np.insert(points.times, at, times[nodes]),
            np.insert(points.values, at, values),
        )

    def _join(self, points: Sparse, grid: Array, hold: float) -> Dense:
        values = np.empty((points.n_subjects, len(grid)))
        for subjects, block in blocks(points, _BLOCK_VALUES // len(grid)):
            values[subjects] = join_points(block, grid, SLACK * self.filler.lattice.step, hold)
        return Dense(grid, values)


def has_inner_gaps(samples: Dense) -> bool:
    """Whether values are missing between a curve's first and last. A record's first period lacks
    only its history.
    """
    seen = ~np.isnan(samples.values[np.isnan(samples.values.sum(axis=1))])
    return bool((seen[:, 0] + (seen[:, 1:] > seen[:, :-1]).sum(axis=1) > 1).any())


def _is_even_over(axis: Array, times: Array) -> bool:
    """Whether the axis is evenly spaced and holds all these times."""
    if len(axis) < 2 or not len(times):
        return False
    lattice = Lattice(float(axis[0]), float(axis[-1]), len(axis))
    return bool(np.ptp(np.diff(axis)) < 1e-3 * lattice.step) and lattice.holds(times)
