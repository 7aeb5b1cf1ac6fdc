"""The value of a covariate, a category or a weight in each row of the response."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset.categories import levels_in, stored_rows
from fdalag.dataset.curve import Curve
from fdalag.dataset.layout import has_variable, is_value, resolve_name
from fdalag.dataset.panel import Panel, checked_curve, subject_values
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, to_ticks
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.coverage import usual_months
from fdalag.dataset.time.periods import Period
from fdalag.errors import DataError

Column: TypeAlias = Array | pd.Categorical  # (rows,) numbers with NaN, or text

WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def is_weekday(data: xr.Dataset, name: str) -> bool:
    """Whether the name asks for the day of the week of the response's dates."""
    return name == "weekday" and not has_variable(data, name)


def stated_levels(data: xr.Dataset, name: str) -> list[str]:
    """The order of a category's levels, where the data state one."""
    if is_weekday(data, name):
        return WEEKDAYS
    return levels_in(data.variables[resolve_name(data, name)].attrs)


def row_values(data: xr.Dataset, clock: Clock, panel: Panel, name: str) -> Column:
    """A per-subject value, or a curve's value at each row of the panel.

    A curve that is constant within each subject, period or day, or that has one value a month or
    a year, serves every row of that. Any other must have a value at the row's own time.
    """
    if is_weekday(data, name):
        if panel.calendar not in (calendars.GREGORIAN, "standard"):
            raise DataError(
                "'weekday' needs dates of the standard calendar. Supply a variable of that name."
            )
        return pd.Categorical.from_codes((panel.ticks // DAY + 3) % 7, pd.Index(WEEKDAYS))
    if name == "subject" or is_value(data, name):
        values = subject_values(data, name)
        return (pd.Categorical(values) if values.dtype.kind == "O" else values)[panel.row_sources]
    curve = checked_curve(data, name)
    values, levels = _at_rows(name, curve, clock, panel), levels_in(curve.attrs)
    if not levels:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), pd.Index(levels))


def _at_rows(name: str, curve: Curve, clock: Clock, panel: Panel) -> Array:
    own, ticks = clock.check(name, curve), to_ticks(curve.times)
    if own and panel.calendar:
        ticks = calendars.convert(ticks, own, panel.calendar)
    stored = stored_rows(Curve(ticks, curve.values, curve.counts))
    known = stored.where(~np.isnan(stored.values))
    if not len(known.times) or not len(panel.ticks):
        return np.full(len(panel.ticks), np.nan)
    subjects = np.zeros_like(panel.row_sources) if curve.shared else panel.row_sources
    for have, want in _spans(known, panel, clock):
        have, want = _keys(known.owners, have, subjects, want)
        if not np.diff(known.values)[np.diff(have) == 0].any():
            place = np.searchsorted(have, want).clip(max=len(have) - 1)
            return np.where(have[place] == want, known.values[place], np.nan)
    # Several values at one time belong to the response's rows there, in their order.
    have, want = _keys(stored.owners, stored.times, subjects, panel.ticks)
    first, stop = np.searchsorted(have, want), np.searchsorted(have, want, "right")
    rank, count = panel.replicates
    if (unmatched := (stop - first > 1) & (stop - first != count)).any():
        row = unmatched.argmax()
        raise DataError(
            f"{name!r} has {(stop - first)[row]} values {panel.place(row)}, but the response has "
            f"{count[row]} row(s) there. Give one value, or give both in one table."
        )
    place = np.minimum(first + rank * (stop - first > 1), len(have) - 1)
    return np.where(stop > first, stored.values[place], np.nan)


def _spans(known: Sparse, panel: Panel, clock: Clock) -> Iterator[tuple[Array, Array]]:
    """The stretch of time that holds each value and each row, for ever shorter stretches."""
    both, calendar = (known.times, panel.ticks), panel.calendar
    yield np.zeros(len(both[0])), np.zeros(len(both[1]))
    if calendar is not None:
        gaps = np.diff(known.times)[np.diff(known.owners) == 0]
        months = usual_months(gaps[gaps > 0]) if gaps.any() else 0
        stretches = [Period.parse(clock.period, calendar)] if clock.period else []
        if months in (1, 12):
            stretches.append(Period("month" if months == 1 else "year", 0, calendar))
        for period in sorted(stretches, key=lambda each: -each.nominal_days):
            yield period.starts(both[0]), period.starts(both[1])
        if not (np.diff(np.unique(known.times)) < DAY).any():
            yield both[0] // DAY, both[1] // DAY


def _keys(owners: Array, times: Array, subjects: Array, wanted: Array) -> tuple[Array, Array]:
    """Two lists of (subject, time) as whole numbers that sort in the same order."""
    distinct, ranks = np.unique(np.concatenate([times, wanted]), return_inverse=True)
    keys = np.concatenate([owners, subjects]).astype(np.int64) * len(distinct) + ranks
    return keys[: len(times)], keys[len(times) :]
