"""Properties of the predictors that limit what a fit can tell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.integrals import cell_moments, has_history
from fdalag.core.samples import Array, Dense, Samples, Window

_CELLS = 8
_FEWEST_SUBJECTS = 10
# Fewer values than this can agree by chance.
_FEWEST_VALUES = 5
_MOST_BINS = 200


@dataclass(frozen=True)
class Sampling:
    """How finely a predictor was observed, and how much it differs between subjects."""

    step: float  # the usual time between observations
    times: Array  # (bins,)
    deviations: Array  # (bins,) relative to the largest, and above 0

    @classmethod
    def of(cls, step: float, curves: Dense) -> Sampling:
        seen = (~np.isnan(curves.values)).any(axis=0)
        times, variances = curves.times[seen], np.nanvar(curves.values[:, seen], axis=0)
        bins = np.arange(len(times)) // -(-len(times) // _MOST_BINS)
        times, variances = (np.bincount(bins, v) / np.bincount(bins) for v in (times, variances))
        return cls(step, times, np.sqrt(variances / (variances.max() or 1) + 1e-6))


def count_patterns(curves: Dense, times: Array, lags: Window) -> int | None:
    """How many patterns make up 98% of the differences between the subjects' recent histories.

    With very few, any window can mimic any other. None if there are too few subjects to tell.
    """
    subjects, counts = np.arange(curves.n_subjects), []
    for time in np.quantile(times, [0.2, 0.5, 0.8], method="lower"):
        known = subjects[has_history(curves, subjects, np.full(len(subjects), time), lags)]
        if len(known) >= _FEWEST_SUBJECTS:
            centred = Dense(curves.times, curves.values[known] - np.nanmean(curves.values[known]))
            breaks, now = Basis.even(lags, _CELLS + 1, 1).breaks, np.full(len(known), time)
            means = cell_moments(centred, np.arange(len(known)), now, breaks, 0)[:, :, 0]
            variances = np.cumsum(np.linalg.eigvalsh(np.cov(means.T))[::-1])
            counts.append(int(np.searchsorted(variances, 0.98 * variances[-1])) + 1)
    return int(np.median(counts)) if counts else None


def uncovered(times: Array, span: Window) -> Array:
    """(stretches, 2) those between the times that take up over a quarter of the span."""
    times = np.unique(np.clip([*span, *np.unique(times)], *span))
    long = np.diff(times) > (span[1] - span[0]) / 4
    return np.column_stack([times[:-1][long], times[1:][long]])


def anomalies(curves: Dense) -> Array:
    """The values less their mean over subjects at each time; 0 where they are unknown."""
    seen = ~np.isnan(curves.values)
    means = np.nansum(curves.values, axis=0) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen, curves.values - means, 0)


def correlation(first: Array, second: Array) -> float:
    """Of values that are centred already; 0 if either does not vary."""
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / sizes) if sizes else 0.0


def fingerprints(samples: Samples) -> Array:
    """(n,) equal for identical curves; 0 for those too short or flat for that to mean anything."""
    prints = np.zeros(samples.n_subjects, np.uint64)
    for start in range(0, samples.n_subjects, 2000):
        rows = samples.take(slice(start, start + 2000)).as_sparse()
        seen = rows.counts > 0
        if seen.any():
            hashes = _scrambled(_scrambled(_bits(rows.times)) + _bits(rows.values))
            first = rows.starts[seen]
            varies = np.maximum.reduceat(rows.values, first) > np.minimum.reduceat(
                rows.values, first
            )
            telling = varies & (rows.counts[seen] >= _FEWEST_VALUES)
            prints[start : start + 2000][seen] = np.add.reduceat(hashes, first) * telling
    return prints


def _bits(values: Array) -> Array:
    return (np.asarray(values, float) + 0.0).view(np.uint64)  # adding 0.0 turns -0.0 into 0.0


def _scrambled(bits: Array) -> Array:
    mixed = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ (mixed >> np.uint64(29))
