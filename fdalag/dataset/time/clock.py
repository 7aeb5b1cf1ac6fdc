"""The time that a model runs on, and how the stamps of any data map to it."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.curve import Curve
from fdalag.dataset.layout import is_value, labels_of, read_curve, select_subjects
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, YEAR_DAYS, calendar_of, spoken, to_ticks
from fdalag.dataset.time.periods import Period
from fdalag.errors import DataError

_SECONDS = {
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
    **dict.fromkeys(("w", "wk", "week"), 604800.0),
}
_YEARS = {"mo": 1 / 12, "mon": 1 / 12, "month": 1 / 12, "y": 1.0, "yr": 1.0, "year": 1.0}
_LAG = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*", re.IGNORECASE)
_SUBJECTS_ASKED = 10_000  # for the usual end of a record; chunked data are not read in full


def seconds_in(unit: str, calendar: str = calendars.GREGORIAN) -> float | None:
    """The length of a unit of time, or None if it is not one. A month is a twelfth of a year."""
    unit = unit.strip().lower()
    for spelling in (unit, unit.removesuffix("s")):
        if spelling in _SECONDS:
            return _SECONDS[spelling]
        if spelling in _YEARS:
            return _YEARS[spelling] * YEAR_DAYS[calendar] * 86400
    return None


def same_units(first: str, second: str) -> bool:
    """False only if both are stated, and differ."""
    if not first or not second:
        return True
    return (seconds_in(first) or first.lower()) == (seconds_in(second) or second.lower())


@dataclass(frozen=True)
class Clock:
    """Model time: numbers as they are, days since `origin`, or days since a period's start."""

    unit: str = ""
    calendar: str | None = None  # None for times that are plain numbers
    origin: int = 0  # days since 1970-01-01 on the calendar
    period: str | None = None
    timeless_response: bool = False  # the response is a per-subject value
    response_time: float | None = None  # where such a response sits, in undated data

    @classmethod
    def infer(
        cls,
        data: xr.Dataset,
        response: str | None,
        predictors: Iterable[str] = (),
        period: str | None = None,
    ) -> Clock:
        predictors = list(predictors)
        timeless = response is not None and bool(predictors) and is_value(data, response)
        timed = predictors if response is None or timeless else [response, *predictors]
        curves = {name: read_curve(data, name) for name in timed}
        filled = [curve for curve in curves.values() if len(curve.times)]
        if not filled:
            raise DataError(f"Variable {timed[0]!r} has no observations.")
        calendar = calendar_of(filled[0].times)
        if period is not None and (calendar is None or timeless):
            cause = f"{response!r} has one value a subject" if timeless else "the times are numbers"
            raise DataError(
                f"period={period!r} needs a dated response, but {cause}. Leave out period=, or "
                "give dates; for a column of years, read the data with reference_day='MM-DD'."
            )
        if calendar is None:
            clock = cls(next((curve.time_units for curve in filled if curve.time_units), ""))
        elif period is None:
            first = to_ticks(np.asarray(filled[0].times.min()).reshape(1))[0]
            clock = cls("days", calendar, int(first // DAY))
        else:
            clock = cls("days", calendar, period=Period.parse(period, calendar).name)
        if timeless and calendar is None:
            some = select_subjects(data, slice(_SUBJECTS_ASKED))
            clock = replace(clock, response_time=usual_end(some, predictors))
        return replace(clock, timeless_response=timeless)

    @property
    def dated(self) -> bool:
        return self.calendar is not None

    @property
    def period_length(self) -> float | None:
        """Nominal days in a period."""
        if self.period is None or self.calendar is None:
            return None
        return Period.parse(self.period, self.calendar).nominal_days

    def lag(self, value: object) -> float:
        """A number, a timedelta or text such as "6h", "90d" or "3 months", in `unit`."""
        calendar = self.calendar or calendars.GREGORIAN
        size: float | None = None
        if isinstance(value, datetime.timedelta | np.timedelta64):
            if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in "YM":
                return self.lag(f"{value.astype('timedelta64[M]').astype(int)} months")
            amount, size = pd.Timedelta(value) / pd.Timedelta(seconds=1), 1.0
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            amount = float(value)
        elif isinstance(value, str) and (found := _LAG.fullmatch(value)):
            amount, size = float(found[1]), seconds_in(found[2], calendar)
            if found[2] and size is None:
                amount = np.nan
        else:
            amount = np.nan
        if not np.isfinite(amount):
            raise DataError(
                f"Cannot read the lag {value!r}. Give a finite number, or text such as '30min', "
                "'6h', '90d', '2 weeks', '3 months' or '1 year'."
            )
        if size is None:
            return amount
        own = seconds_in(self.unit, calendar)
        if own is None:
            raise DataError(
                f"The lag {value!r} has a unit, but the data's times are plain numbers. "
                "Give the lag as a number in the unit of those times."
            )
        return amount * size / own

    def stamps(self, times: Array) -> Array:
        """Model times as real dates where they stand for dates, else unchanged."""
        if self.calendar is None or self.period is not None:
            return np.asarray(times)
        ticks = np.round(np.asarray(times, float) * (DAY / 1000)).astype(np.int64) * 1000
        return calendars.from_ticks(ticks + self.origin * DAY, self.calendar)

    def check(self, name: str, curve: Curve) -> str | None:
        """The calendar of a curve, once it is known that this clock can read its times."""
        calendar = calendar_of(curve.times) if len(curve.times) else self.calendar
        if (calendar is None) != (self.calendar is None):
            has, needs = ("dates", "plain numbers") if calendar else ("plain numbers", "dates")
            raise DataError(
                f"The times of {name!r} are {has}, but the model's times are {needs}. "
                f"Give {needs} here too."
            )
        if calendar is None or self.calendar is None:
            if not same_units(curve.time_units, self.unit):
                raise DataError(
                    f"The times of {name!r} are in {curve.time_units}, but the model's are in "
                    f"{self.unit}. Convert them."
                )
        elif not calendars.share_dates(calendar, self.calendar):
            raise DataError(
                f"{name!r} is on the {spoken(calendar)} calendar, but the model is on the "
                f"{spoken(self.calendar)} calendar. Read both with calendar='standard'."
            )
        return calendar

    def model_time(self, ticks: Array, calendar: str | None) -> Array:
        """Ticks of `calendar` as model time, when there is no period."""
        if calendar is None or self.calendar is None:
            return ticks.astype(float, copy=False)
        return (calendars.convert(ticks, calendar, self.calendar) - self.origin * DAY) / DAY


def record_ends(data: xr.Dataset, name: str) -> tuple[Array, Array]:
    """(n,) whether each subject has observations, and the last tick of those that have."""
    curve, n = read_curve(data, name).load(), len(labels_of(data))
    if curve.counts is None and len(curve.times):
        seen = np.atleast_2d(~np.isnan(curve.values))
        last = to_ticks(curve.times)[-1 - seen[:, ::-1].argmax(axis=1)]
        return np.broadcast_to(seen.any(axis=1), n), np.broadcast_to(last, n)
    rows = curve.rows(n)
    seen = rows.counts > 0
    ticks = to_ticks(rows.times[(rows.starts + rows.counts - 1)[seen]])
    last = np.zeros(n, ticks.dtype)
    last[seen] = ticks
    return seen, last


def usual_end(data: xr.Dataset, predictors: Iterable[str]) -> float:
    """The last time up to which every predictor is usually known, in undated data."""
    ends = []
    for name in predictors:
        seen, last = record_ends(data, name)
        if not seen.any():
            raise DataError(f"Variable {name!r} has no observations.")
        sparse = read_curve(data, name).counts is not None
        commonest, times = np.unique(last[seen], return_counts=True)
        scattered = sparse and times.max() < 0.5 * seen.sum()
        ends.append(commonest[-1] if scattered else np.quantile(last[seen], 0.5, method="lower"))
    return float(min(ends))
