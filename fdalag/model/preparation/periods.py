"""The period for dated data that cannot be fitted without one."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.diagnostics import distinct_curves
from fdalag.core.samples import Array, Samples
from fdalag.dataset.layout import is_value, labels_of, read_curve, resolve_name, select_subjects
from fdalag.dataset.panel import checked_curve
from fdalag.dataset.records import in_ticks
from fdalag.dataset.time.calendars import calendar_of, month_of
from fdalag.dataset.time.periods import Period
from fdalag.model.preparation.grouping import FEWEST_GROUPS

_VALUES_ASKED = 2_000_000  # chunked data are not read in full
_ENOUGH_FOR_A_TEST = 6
_RELATED = 0.3  # a correlation between two records' changes from one observation to the next


def some_records(data: xr.Dataset, name: str) -> xr.Dataset:
    """Records spread evenly over the data, as many as hold a few million values of a variable."""
    n, size = len(labels_of(data)), data.variables[resolve_name(data, name)].size
    count = max(n * _VALUES_ASKED // max(size, 1), 10)
    return data if count >= n else select_subjects(data, np.arange(count) * n // count)


def needed_period(data: xr.Dataset, response: str, predictors: Iterable[str]) -> str | None:
    """A period for one or two long records, or for subjects that all share a predictor's record.

    It is the year if there are three, and else the longest that gives enough periods. Records of
    many years whose weather is merely similar get the year too.
    """
    if is_value(data, response) or not (calendar := calendar_of(read_curve(data, response).times)):
        return None
    rows = in_ticks(checked_curve(some_records(data, response), response)).as_sparse()
    if not len(ticks := np.unique(rows.times)):
        return None
    year = Period("year", _quiet_month(month_of(ticks, calendar) % 12), calendar)
    few = len(labels_of(data)) < FEWEST_GROUPS
    if not (few or any(_is_shared(data, name) for name in predictors)):
        starts = pd.Series(year.starts(ticks)[np.searchsorted(ticks, rows.times)])
        years = starts.groupby(rows.owners).nunique()
        long = years.median() >= FEWEST_GROUPS and starts.nunique() >= _ENOUGH_FOR_A_TEST
        return year.name if long and any(_is_related(data, n) for n in predictors) else None
    periods = [year, *(Period(kind, 0, calendar) for kind in ("month", "week", "day"))]
    counts = {period.name: len(np.unique(period.starts(ticks))) for period in periods}
    if counts[year.name] >= FEWEST_GROUPS:
        return year.name
    for fewest in (_ENOUGH_FOR_A_TEST, FEWEST_GROUPS):
        if found := [name for name, count in counts.items() if count >= fewest]:
            return found[0]
    return None


def _is_shared(data: xr.Dataset, name: str) -> bool:
    if read_curve(data, name).shared:
        return True
    for count in (3, 50):  # the first few nearly always settle it
        prints = distinct_curves(_spread_curves(data, name, count))[2]
        if len(np.unique(prints[prints > 0])) != 1 or np.count_nonzero(prints) < 2:
            return False
    return True


def _is_related(data: xr.Dataset, name: str) -> bool:
    """Whether the distinct curves among a dozen records rise and fall together."""
    rows = _spread_curves(data, name, 12).as_sparse()
    changes = pd.Series(rows.values, [rows.times, rows.owners]).groupby(level=1).diff()
    pairs = changes.unstack().corr(min_periods=30).to_numpy()
    pairs = pairs[pairs < 1 - 1e-9]
    return bool(len(pairs) and np.median(pairs) > _RELATED)


def _spread_curves(data: xr.Dataset, name: str, count: int) -> Samples:
    """A variable's curves for at most this many records, from the first to the last."""
    spread = np.unique(np.linspace(0, len(labels_of(data)) - 1, count).astype(int))
    return in_ticks(checked_curve(select_subjects(data, spread), name))


def _quiet_month(months: Array) -> int:
    """The month, from 0, whose start splits no season: January if it can be, else the middle of
    the longest stretch without any of these months.
    """
    used = np.unique(months)
    gaps = np.diff(used, append=used[0] + 12)
    if gaps[-1] == gaps.max():
        return 0
    return int(used[gaps.argmax()] + (gaps.max() + 1) // 2)
