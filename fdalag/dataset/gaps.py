"""The times that a regular record skips."""

from __future__ import annotations

import numpy as np

from fdalag.core.lattice import is_regular
from fdalag.core.samples import Array, Dense, Samples
from fdalag.dataset.time.calendars import DAY, month_of, month_start

MOST_GROWTH = 20  # times its length that an axis may grow by listing the times it lacks


def absent_times(axis: Array) -> Array:
    """The times that a regular axis skips."""
    steps = np.diff(axis)
    if len(steps) < 2 or steps.max() < 1.5 * steps.min() or not is_regular(steps):
        return axis[:0]
    usual = np.quantile(steps, 0.5, method="lower")
    if usual <= 0:
        return axis[:0]
    skipped = (np.round(steps / usual).astype(np.int64) - 1).clip(0)
    if skipped.sum() > MOST_GROWTH * len(axis):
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
