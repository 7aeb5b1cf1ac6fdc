"""Properties of the predictors that limit what a fit can tell."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fdalag.core.frame import Predictor
from fdalag.core.integrals import cell_moments, has_history
from fdalag.core.lattice import blocks
from fdalag.core.samples import Array, Dense, Samples, Window, first_seen, sampling_step

_CELLS = 8
_FEWEST_SUBJECTS = 10
# Fewer values than this can agree by chance.
_FEWEST_VALUES = 5
_MOST_BINS = 200
_VALUES_A_BATCH = 30_000


@dataclass(frozen=True)
class Sampling:
    """What is kept of a predictor's data: how finely it was observed, how much it differs between
    subjects at each time, and the distribution of the values that the fitted rows look back on.
    """

    step: float  # the usual time between observations
    times: Array  # (bins,)
    deviations: Array  # (bins,) relative to the largest, and above 0
    percentiles: Array  # (101,); empty for a model of format 1 that was saved without its data
    mean: float
    step_name: str = ""  # such as "day", "month" or "6 hours", if the steps are regular and dated

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        curves: Dense,
        window: Window,
        period: float | None,
        step_name: str,
    ) -> Sampling:
        """From the observations and their whole curves. `period` is the length of one, if any."""
        seen = (~np.isnan(curves.values)).any(axis=0)
        times, variances = curves.times[seen], np.nanvar(curves.values[:, seen], axis=0)
        bins = np.arange(len(times)) // -(-len(times) // _MOST_BINS)
        times, variances = (np.bincount(bins, v) / np.bincount(bins) for v in (times, variances))
        deviations = np.sqrt(variances / (variances.max() or 1) + 1e-6)
        step = predictor.step or sampling_step(predictor.samples)
        values = np.sort(values_in_reach(predictor, window, step, period))
        percentiles = np.interp(
            np.linspace(0, len(values) - 1, 101), np.arange(len(values)), values
        )
        return cls(step, times, deviations, percentiles, float(values.mean()), step_name)


def values_in_reach(
    predictor: Predictor, window: Window, step: float, period: float | None
) -> Array:
    """The observations that the rows look back on; all of them if there are none."""
    samples, latest = predictor.samples, predictor.times.max() - window[0] + step / 2
    # Values more than a period earlier are those that the period before holds too.
    earliest = max(predictor.times.min() - window[1] - step / 2, latest - (period or np.inf))
    values = samples.values[..., (samples.times > earliest) & (samples.times < latest)]
    values = samples.values if np.isnan(values).all() else values
    return values[~np.isnan(values)]


def count_patterns(curves: Dense, times: Array, lags: Window) -> int | None:
    """How many patterns make up 98% of the differences between the subjects' recent histories.

    With very few, any window can mimic any other. None if there are too few subjects to tell.
    """
    quantiles = np.quantile(times, [0.2, 0.5, 0.8], method="lower")
    copies, counts = Counter(quantiles.tolist()), []
    now = np.repeat(list(copies), curves.n_subjects)
    owners = np.tile(np.arange(curves.n_subjects), len(copies))
    known = has_history(curves, owners, now, lags)
    if np.count_nonzero(known) < _FEWEST_SUBJECTS:
        return None
    centred, now = Dense(curves.times, curves.values - np.nanmean(curves.values)), now[known]
    cells = cell_moments(centred, owners[known], now, np.linspace(*lags, _CELLS + 1), 0)[:, :, 0]
    for time, count in copies.items():
        means = cells[now == time]
        spread = np.ptp(means) if len(means) else 0
        if len(np.unique(np.round(means.sum(axis=1) / (spread or 1), 8))) < _FEWEST_SUBJECTS:
            continue  # as when it was dry for most of them
        means -= means.mean(axis=0)
        variances = np.cumsum(np.linalg.eigvalsh(means.T @ means)[::-1])
        counts += [int(np.searchsorted(variances, 0.98 * variances[-1])) + 1] * count
    return int(np.median(counts)) if counts else None


def uncovered(times: Array, span: Window) -> Array:
    """(stretches, 2) those between the times that take up over a quarter of the span."""
    times = np.unique(np.concatenate([span, times]).clip(*span))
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


def distinct_curves(samples: Samples, periods: Array | None = None) -> tuple[Array, Array, Array]:
    """The first subject with each distinct curve, and for every subject the number of its curve
    and a fingerprint, which is equal for identical curves.

    Curves so short or flat that they may agree by chance have the fingerprint 0. With `periods`,
    only curves of one period count as the same, and then those do too.
    """
    hashes, telling = _hashes(samples)
    if periods is None:
        keys = np.where(telling, hashes, np.arange(len(hashes), dtype=np.uint64))
    else:
        keys = hashes + _scrambled(_bits(periods))
    return *first_seen(keys), hashes * telling


def _hashes(samples: Samples) -> tuple[Array, Array]:
    """(n,) a hash of each curve's times and values, and whether it is long and varied enough."""
    n = samples.n_subjects
    hashes, telling = np.zeros(n, np.uint64), np.zeros(n, bool)
    if not len(samples.times):
        return hashes, telling
    size = max(_VALUES_A_BATCH * n // samples.values.size, 1) if n else 1
    if isinstance(samples, Dense):
        stamps = _scrambled(_bits(samples.times))
        for part in (slice(start, start + size) for start in range(0, n, size)):
            values = samples.values[part]
            seen = ~np.isnan(values)
            hashes[part] = (_scrambled(stamps + _bits(values)) * seen).sum(axis=1)
            varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
            telling[part] = varies & (np.count_nonzero(seen, axis=1) >= _FEWEST_VALUES)
        return hashes, telling
    for part, rows in blocks(samples, size):
        if (seen := rows.counts > 0).any():
            first, values = rows.starts[seen], rows.values
            each = _scrambled(_scrambled(_bits(rows.times)) + _bits(values))
            hashes[part][seen] = np.add.reduceat(each, first)
            varies = np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)
            telling[part][seen] = varies & (rows.counts[seen] >= _FEWEST_VALUES)
    return hashes, telling


def _bits(values: Array) -> Array:
    return (np.asarray(values, float) + 0.0).view(np.uint64)  # adding 0.0 turns -0.0 into 0.0


def _scrambled(bits: Array) -> Array:
    mixed = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed ^ (mixed >> np.uint64(29))
