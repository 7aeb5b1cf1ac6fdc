"""Getting a predictor's record ready to be integrated: repeats averaged, and gaps made visible."""

from __future__ import annotations

import numpy as np

from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.curve import compact, is_regular, repeats
from fdalag.dataset.time.calendars import DAY, month_of, month_start

_MOST_GROWTH = 20  # times its length that an axis may grow by listing the times it lacks


def average_repeats(rows: Sparse) -> Dense | None:
    """The record on one grid, if only repeated times kept it from being dense."""
    again = repeats(rows)
    if not again.any():
        return None
    group = np.cumsum(~again) - 1
    once = rows.where(~again)
    means = np.bincount(group, rows.values) / np.bincount(group)
    samples = compact(Sparse(once.counts, once.times, means))
    return samples if isinstance(samples, Dense) else None


def absent_times(axis: Array) -> Array:
    """The times that a regular axis skips."""
    steps = np.diff(axis)
    if len(steps) < 2 or steps.max() < 1.5 * steps.min() or not is_regular(axis):
        return axis[:0]
    usual = np.quantile(steps, 0.5, method="lower")
    if usual <= 0:
        return axis[:0]
    skipped = (np.round(steps / usual).astype(np.int64) - 1).clip(0)
    if skipped.sum() > _MOST_GROWTH * len(axis):
        skipped = skipped.clip(max=2)
    before = np.repeat(np.arange(len(steps)), skipped)
    rank = np.arange(len(before)) - np.repeat(np.cumsum(skipped) - skipped, skipped) + 1
    divide = np.floor_divide if axis.dtype.kind == "i" else np.true_divide
    return axis[before] + rank * divide(steps[before], skipped[before] + 1)


def show_gaps(record: Dense, calendar: str | None) -> tuple[Samples, bool]:
    """Put NaN at the times that the axis skips, so that no gap is bridged unnoticed.

    A record that skips every 29 February comes from a calendar without them. Those days are
    interpolated, and the second result says so.
    """
    absent = absent_times(record.times)
    if not len(absent):
        return record, False
    after = np.searchsorted(record.times, absent)
    filling = np.full((record.n_subjects, len(absent)), np.nan)
    leap = np.zeros(len(absent), bool)
    if calendar is not None and not _is_leap_day(record.times, calendar).any():
        leap = _is_leap_day(absent, calendar)
        leap &= record.times[after] - record.times[after - 1] <= 2 * DAY
        right = after[leap]
        share = (absent[leap] - record.times[right - 1]) / np.diff(record.times)[right - 1]
        filling[:, leap] = (
            record.values[:, right - 1] * (1 - share) + record.values[:, right] * share
        )
    times = np.insert(record.times, after, absent)
    return Dense(times, np.insert(record.values, after, filling, axis=1)), bool(leap.any())


def _is_leap_day(ticks: Array, calendar: str) -> Array:
    months = month_of(ticks, calendar)
    return (months % 12 == 1) & ((ticks - month_start(months, calendar)) // DAY == 28)
