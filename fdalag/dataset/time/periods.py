"""Cutting long dated records into years, quarters, months, weeks or days."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import DAY, YEAR_DAYS, from_ticks, month_of, month_start, show
from fdalag.errors import DataError

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_LONGEST_DAYS = {"year": 366, "quarter": 92, "month": 31, "week": 7, "day": 1}
_LONGEST_HISTORY = 1e7  # days; more would overflow a tick
_FIRST_MONDAY = 4  # 1970-01-05
_REMEDY = "Use a longer period, shorter lags or fewer subjects."


def month_number(text: str) -> int | None:
    """1 to 12 for an English month name, whole or cut to three letters or more."""
    text = text.strip().lower()
    found = [n for n, name in enumerate(MONTHS, 1) if len(text) >= 3 and name.startswith(text)]
    return found[0] if found else None


@dataclass(frozen=True)
class Period:
    kind: str
    first_month: int  # 0 is January
    calendar: str

    @classmethod
    def parse(cls, text: object, calendar: str) -> Period:
        kind, dash, start = str(text).strip().lower().partition("-")
        month = int(start) if start.isdecimal() else month_number(start)
        if kind in _LONGEST_DAYS and not dash:
            return cls(kind, 0, calendar)
        if kind == "year" and month and month <= 12:
            return cls(kind, month - 1, calendar)
        raise DataError(
            f"Unknown period {text!r}. Use 'year', 'quarter', 'month', 'week', 'day', or "
            "'year-oct' and so on for a year that starts in another month."
        )

    @property
    def name(self) -> str:
        return f"year-{MONTHS[self.first_month][:3]}" if self.first_month else self.kind

    @property
    def nominal_days(self) -> float:
        if self.kind in _MONTHS_IN:
            return YEAR_DAYS[self.calendar] * _MONTHS_IN[self.kind] / 12
        return float(_LONGEST_DAYS[self.kind])

    def starts(self, ticks: Array) -> Array:
        """The tick at which the period of each tick begins."""
        if self.kind in _MONTHS_IN:
            months = month_of(ticks, self.calendar)
            months -= (months - self.first_month) % _MONTHS_IN[self.kind]
            return month_start(months, self.calendar)
        days = ticks // DAY
        return (days - (days - _FIRST_MONDAY) % _LONGEST_DAYS[self.kind]) * DAY

    def numbers(self, starts: Array) -> Array:
        """A count for the period that begins at each tick: those that follow are 1 apart."""
        if self.kind in _MONTHS_IN:
            return month_of(starts, self.calendar) // _MONTHS_IN[self.kind]
        return starts // (DAY * _LONGEST_DAYS[self.kind])

    def labels(self, starts: Array) -> Array:
        distinct, inverse = np.unique(starts, return_inverse=True)
        if self.kind in _MONTHS_IN:
            texts = [self._label(*divmod(m, 12)) for m in month_of(distinct, self.calendar)]
        else:
            texts = [show(date) for date in from_ticks(distinct, self.calendar)]
        return np.array(texts, str)[inverse]

    def cut(
        self, record: Samples, sources: Array, starts: Array, history: float, latest: float = 0
    ) -> Samples:
        """Each period's stretch of a record in ticks, in days since the period's start.

        A stretch reaches one observation beyond `history` days before the start, and one beyond
        the end (or beyond day `latest`), so that everything between can be interpolated.
        """
        reach = (
            -int(np.ceil(min(history, _LONGEST_HISTORY) * DAY)),
            int(np.ceil(max(_LONGEST_DAYS[self.kind], latest) * DAY)),
        )
        if isinstance(record, Dense) and len(record.times) > 1 and len(starts):
            dense = _cut_dense(record, sources, starts, reach)
            if dense is not None:
                return dense
        return _cut_sparse(record.as_sparse(), sources, starts, reach)

    def _label(self, year: int, month: int) -> str:
        if self.kind == "year":
            return f"{year}/{(year + 1) % 100:02d}" if self.first_month else str(year)
        return f"{year}Q{month // 3 + 1}" if self.kind == "quarter" else f"{year}-{month + 1:02d}"


def _cut_dense(
    record: Dense, sources: Array, starts: Array, reach: tuple[int, int]
) -> Dense | None:
    axis = record.times
    distinct, period = np.unique(starts, return_inverse=True)
    first = (np.searchsorted(axis, distinct + reach[0], "right") - 1).clip(0)
    last = np.searchsorted(axis, distinct + reach[1]).clip(max=len(axis) - 1)
    inside = (distinct + reach[1] >= axis[0]) & (distinct + reach[0] <= axis[-1])
    if not inside.any():
        return None
    check_size(len(starts) * int((last - first + 1).max()), "The periods' histories", _REMEDY)
    begins, ends = axis[first] - distinct, axis[last] - distinct
    step = axis[1] - axis[0]
    if (np.diff(axis) == step).all():
        if np.ptp(begins[inside] % step):
            return None
        grid = np.arange(begins[inside].min(), ends[inside].max() + 1, step)
    else:
        counts = np.where(inside, last - first + 1, 0)
        grid = np.unique(axis[_runs(first, counts)] - np.repeat(distinct, counts))
        spans = np.searchsorted(grid, ends) - np.searchsorted(grid, begins)
        if (spans != last - first)[inside].any():
            return None
    columns = (first - np.searchsorted(grid, begins))[:, None] + np.arange(len(grid))
    known = inside[:, None] & (columns >= first[:, None]) & (columns <= last[:, None])
    values = record.values[sources[:, None], columns.clip(0, len(axis) - 1)[period]]
    values[~known[period]] = np.nan
    return Dense(grid / DAY, values)


def _cut_sparse(record: Sparse, sources: Array, starts: Array, reach: tuple[int, int]) -> Sparse:
    low = record.starts[sources]
    high = low + record.counts[sources]
    first = _bisect(record.times, starts + reach[0] + 1, low, high)
    last = _bisect(record.times, starts + reach[1], low, high)
    outside = (first == high) | (last == low)
    first, stop = np.maximum(first - 1, low), np.minimum(last + 1, high)
    # A neighbour on the far side of a long gap would stretch the time range of every period.
    if len(record.times):
        width, top = reach[1] - reach[0], len(record.times) - 1
        first += record.times[first.clip(max=top)] < starts + reach[0] - max(width, 31 * DAY)
        stop -= record.times[(stop - 1).clip(0)] > starts + reach[1] + max(width, 31 * DAY)
    counts = np.where(outside, 0, stop - first).clip(0)
    check_size(counts.sum(), "The periods' histories", _REMEDY)
    rows = _runs(first, counts)
    return Sparse(
        counts, (record.times[rows] - np.repeat(starts, counts)) / DAY, record.values[rows]
    )


def _runs(first: Array, counts: Array) -> Array:
    return np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)


def _bisect(times: Array, targets: Array, low: Array, high: Array) -> Array:
    """`searchsorted` of each target within its own sorted run `times[low:high]`."""
    while (open_ := low < high).any():
        middle = (low + high) // 2
        below = open_ & (times[middle.clip(max=len(times) - 1)] < targets)
        low, high = np.where(below, middle + 1, low), np.where(below | ~open_, high, middle)
    return low
