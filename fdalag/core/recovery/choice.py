"""Chooses how a predictor's observations become whole curves for the spline estimator."""

from __future__ import annotations

import numpy as np

from fdalag.core.lattice import (
    Lattice,
    distinct_times,
    even_lattice,
    is_regular,
    rounding_of,
    spaced_subjects,
)
from fdalag.core.recovery.kriging import FEWEST_NODES, ExpectedCurves, fit_expected, fit_stationary
from fdalag.core.recovery.markov import fit_complete
from fdalag.core.recovery.observed import ObservedCurves, has_inner_gaps
from fdalag.core.recovery.trend import Trend
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.errors import DataError

# Complete curves need a model only in case new subjects have gaps: a few values will do.
_COMPLETE_VALUES = 5_000
_SHORT_GAP_STEPS = 8


def fit_recovery(name: str, samples: Samples) -> ObservedCurves | ExpectedCurves:
    """Regularly sampled curves are kept as observed; scattered points are kriged."""
    if isinstance(samples, Dense) and (complete := _fit_complete(samples)) is not None:
        return complete
    points = _points(samples)
    times, rows = _design(name, points)
    if not _is_dense(points, times, rows):
        return fit_expected(points, _fine_lattice(points, times, rows))
    return _fit_observed(points, times, rows)


def is_dense(name: str, samples: Samples) -> bool:
    """Whether most steps between a subject's observations skip nothing, whatever the layout."""
    points = _points(samples)
    return _is_dense(points, *_design(name, points))


def fit_observed(name: str, samples: Samples) -> ObservedCurves:
    """The recovery of curves for which `is_dense` holds."""
    points = _points(samples)
    return _fit_observed(points, *_design(name, points))


def _fit_complete(samples: Dense) -> ObservedCurves | None:
    """A quick recovery for evenly spaced curves without gaps; None for any others."""
    times = samples.times
    if len(times) < FEWEST_NODES or not samples.n_subjects:
        return None
    lattice = Lattice(float(times[0]), float(times[-1]), len(times))
    whole = np.flatnonzero(~np.isnan(samples.values.sum(axis=1)))
    if np.ptp(np.diff(times)) > 1e-3 * lattice.step or 2 * len(whole) < samples.n_subjects:
        return None
    if has_inner_gaps(samples):
        return None
    values = samples.values[whole[spaced_subjects(len(whole), _COMPLETE_VALUES / len(times) + 1)]]
    mean = Trend(Lattice(lattice.start, lattice.end, 2), np.full(2, values.mean()))
    filler = ExpectedCurves(lattice, mean, fit_complete(values), None)
    longest = _longest_gap(filler, lattice.step)
    return ObservedCurves(times[:1], np.array([lattice.step]), longest, filler, False)


def _longest_gap(filler: ExpectedCurves, step: float) -> float:
    """A few steps, so that single missing values cost no rows; or the curves' own memory."""
    lattice = filler.lattice
    remembered = max(_SHORT_GAP_STEPS * step, filler.process.memory() * lattice.step)
    return float(max(min(remembered, (lattice.end - lattice.start) / 5), 2.2 * step))


def _points(samples: Samples) -> Sparse:
    """The observations. Copies of one curve count once: they would pass for its exact mean."""
    if isinstance(samples, Dense) and not np.isnan(samples.values.sum()):
        most = max(_COMPLETE_VALUES / max(len(samples.times), 1), 10)
        samples = samples.take(spaced_subjects(samples.n_subjects, most))
    points = samples.as_sparse()
    if points.n_subjects > 1 and points.counts[0] and not np.ptp(points.counts):
        tables = (part.reshape(points.n_subjects, -1) for part in (points.values, points.times))
        if all((table == table[0]).all() for table in tables):
            return points.take(slice(1))
    return points


def _design(name: str, points: Sparse) -> tuple[Array, Array]:
    """The pooled distinct times, and the rows that a later time of the same subject follows."""
    times = distinct_times(points.times)
    rounding = rounding_of(times[0], times[-1]) if len(times) else 0.0
    rows = np.flatnonzero((np.diff(points.owners) == 0) & (np.diff(points.times) > rounding))
    if not len(rows):
        raise DataError(
            f"No subject has values of {name!r} at two different times, so its curves cannot be "
            "recovered. Supply repeated observations, or use it as a per-subject covariate."
        )
    return times, rows


def _is_dense(points: Sparse, times: Array, rows: Array) -> bool:
    if len(rows) == 1 or is_regular(np.diff(points.times)[rows]):
        return True
    # An uneven grid counts if subjects share it; one subject alone shares with nobody.
    shared = len(points.times) >= 2 * len(times)
    return shared and _share_adjacent(points, times, rows) > 0.701


def _share_adjacent(points: Sparse, times: Array, rows: Array) -> float:
    position = np.searchsorted(times, points.times, side="right")
    return float(np.mean(np.diff(position)[rows] == 1))


def _fine_lattice(points: Sparse, times: Array, rows: Array) -> Lattice:
    """About two nodes between neighbouring observations; the data's own lattice if that is near."""
    span = times[-1] - times[0]
    wanted = 2 * span / np.median(np.diff(points.times)[rows])
    cells = int(np.clip(wanted + 1e-3, 100, max(100, 8 * int(points.counts.max()))))
    own = even_lattice(times, 2 * cells + 1)
    if own is not None:
        cells = (own.size - 1) * int(np.ceil(50 / (own.size - 1)))
    return Lattice(float(times[0]), float(times[-1]), cells + 1)


def _fit_observed(points: Sparse, times: Array, rows: Array) -> ObservedCurves:
    widths = np.diff(points.times)[rows]
    step, span = float(np.median(widths)), times[-1] - times[0]
    cells = round(span / step + 1e-3)
    cells *= int(np.ceil((FEWEST_NODES - 1) / cells))
    filler = fit_stationary(points, Lattice(float(times[0]), float(times[-1]), cells + 1))
    longest = _longest_gap(filler, step)

    step_times, steps = times[:1], np.array([step])
    between = np.diff(times)
    if between.max() > 1.2 * step and _share_adjacent(points, times, rows) > 0.701:
        # An uneven shared grid: each of its steps is usual, except holes in the record.
        beside = np.pad(between, 1)
        hole = (between > longest) & (between > 4.01 * np.maximum(beside[:-2], beside[2:]))
        step_times, steps = times[:-1] + between / 2, np.where(hole, step, between.clip(step))
    resample = len(times) > 8 * filler.lattice.size and len(times) > 4 * points.counts.max()
    return ObservedCurves(step_times, steps, longest, filler, bool(resample))
