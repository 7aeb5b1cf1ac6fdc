"""Whole curves from scattered observations: the conditional expectation under a fitted model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.lattice import SLACK, Lattice, spaced_subjects
from fdalag.core.recovery.markov import MarkovProcess, fit_variograms, most_likely
from fdalag.core.recovery.reduced_rank import ReducedRank, fit_reduced_rank
from fdalag.core.recovery.trend import Trend, fit_trend
from fdalag.core.samples import Array, Dense, Samples, Sparse

FEWEST_NODES = 7  # the corners of a precision matrix of order 3 must not overlap
_VARIOGRAM_ROWS = 40_000
_LIKELIHOOD_ROWS = 12_000
_LIKELIHOOD_NODES = 100_000


@dataclass(frozen=True)
class ExpectedCurves:
    """E[X | observations] over the fitted time range, and over a subject's own beyond it."""

    lattice: Lattice
    mean: Trend
    process: MarkovProcess
    components: ReducedRank | None  # replaces the process within the lattice

    def curves(self, samples: Samples) -> Dense:
        points = samples.as_sparse()
        lattice = self.lattice.covering(points.times)
        values = self.expect(points, lattice)
        if lattice != self.lattice:
            values[~self._reach(points, lattice)] = np.nan
        return Dense(lattice.times, values)

    def describe(self, unit: str = "") -> str:
        if self.components is not None:
            rank, noise = self.components.loadings.shape[1], self.components.noise_variance
            model = f"{rank} smooth component{'s' * (rank > 1)}"
        else:
            half, noise = self.process.half_distance(), self.process.noise_variance
            model = (
                f"a Matern {2 * self.process.order - 1}/2 process whose correlation halves over "
                f"{half * self.lattice.step:.3g}{unit}"
            )
        return f"conditional expectation under {model}, with noise variance {noise:.3g}"

    def expect(self, points: Sparse, lattice: Lattice) -> Array:
        """(subjects, nodes) on `lattice`, which continues the fitted one."""
        residuals = Sparse(points.counts, points.times, points.values - self.mean(points.times))
        if self.components is None:
            values = self.process.expect(residuals, lattice)
        elif lattice == self.lattice:
            values = self.components.expect(residuals, lattice)
        else:
            # Components are unknown outside the fitted range; the stationary process is not.
            margin = (1 + SLACK) * self.lattice.step
            start, end = self.lattice.start - margin, self.lattice.end + margin
            inside = residuals.where((points.times >= start) & (points.times <= end))
            first = round((self.lattice.start - lattice.start) / lattice.step)
            known = self.components.expect(inside, self.lattice)
            values = np.pad(known, ((0, 0), (first, lattice.size - first - known.shape[1])), "edge")
            beyond = np.flatnonzero(inside.counts < points.counts)
            values[beyond] = self.process.expect(residuals.take(beyond), lattice)
        values += self.mean(lattice.times)
        return values

    def _reach(self, points: Sparse, lattice: Lattice) -> Array:
        """(subjects, nodes) the fitted range, and the cells of each subject's own record."""
        times, step = lattice.times, lattice.step
        start = np.full(points.n_subjects, self.lattice.start)
        end = np.full(points.n_subjects, self.lattice.end)
        np.minimum.at(start, points.owners, points.times)
        np.maximum.at(end, points.owners, points.times)
        margin = (1 - SLACK) * step
        reach = (times > start[:, None] - margin) & (times < end[:, None] + margin)
        # Nothing is known of the time between the fitted range and a record that lies outside it.
        seen = np.flatnonzero(points.counts)
        first = points.times[points.starts[seen], None]
        last = points.times[(points.starts + points.counts - 1)[seen], None]
        later = (times > self.lattice.end + step / 2) & (times < first - margin)
        earlier = (times < self.lattice.start - step / 2) & (times > last + margin)
        reach[seen] &= ~(later | earlier)
        return reach


def fit_stationary(points: Sparse, lattice: Lattice) -> ExpectedCurves:
    """The stationary model, from the variogram alone: quick, and enough to fill short gaps."""
    mean, residuals = _centre(points, lattice)
    return ExpectedCurves(lattice, mean, fit_variograms(residuals, lattice)[0], None)


def fit_expected(points: Sparse, lattice: Lattice) -> ExpectedCurves:
    """The stationary or the reduced-rank model, whichever has the better penalised likelihood."""
    mean, residuals = _centre(points, lattice)
    processes = fit_variograms(residuals, lattice)
    residuals = _at_most(residuals, _LIKELIHOOD_ROWS)
    most = _LIKELIHOOD_NODES / lattice.size
    residuals = residuals.take(spaced_subjects(residuals.n_subjects, most))
    process, deviance = most_likely(processes, residuals, lattice)
    return ExpectedCurves(lattice, mean, process, fit_reduced_rank(residuals, lattice, deviance))


def _centre(points: Sparse, lattice: Lattice) -> tuple[Trend, Sparse]:
    """The mean, and enough residuals for a variogram from subjects that have pairs."""
    mean = fit_trend(points, lattice)
    points = _at_most(points.take(np.flatnonzero(points.counts > 1)), _VARIOGRAM_ROWS)
    return mean, Sparse(points.counts, points.times, points.values - mean(points.times))


def _at_most(points: Sparse, rows: int) -> Sparse:
    """About this many rows, but twenty subjects if there are: they tell levels from trends."""
    most = max(points.n_subjects * rows / len(points.times), 20)
    return points.take(spaced_subjects(points.n_subjects, most))
