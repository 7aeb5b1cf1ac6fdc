"""Dates on any CF calendar as ticks: whole microseconds since 1970-01-01 of that calendar."""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from fdalag.core.samples import Array
from fdalag.errors import DataError

DAY = 86_400_000_000
DATES = "datetime64[us]"
GREGORIAN = "proleptic_gregorian"
YEAR_DAYS = {
    GREGORIAN: 365.25,
    "standard": 365.25,
    "julian": 365.25,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
}
_ALIASES = {
    **dict.fromkeys(("gregorian", "utc", "tai"), "standard"),
    **dict.fromkeys(("365_day", "365_days", "no_leap"), "noleap"),
    **dict.fromkeys(("360", "360_days"), "360_day"),
    "366_day": "all_leap",
}
_FEW_TICKS = 1000  # more are sorted first, since many may share a day
_FIELDS = attrgetter("year", "month", "day", "hour", "minute", "second", "microsecond")
_TICKS = "microseconds since 1970-01-01"
REFORM = int(np.datetime64("1582-10-15", "us").astype(np.int64))


def is_calendar(name: str) -> bool:
    return name in YEAR_DAYS or name in _ALIASES


def calendar_named(name: object) -> str:
    """The one name we use for a CF calendar."""
    text = str(name).strip().lower()
    if not is_calendar(text):
        raise DataError(f"Unknown calendar {name!r}. The calendars are {', '.join(YEAR_DAYS)}.")
    return _ALIASES.get(text, text)


def calendar_of(times: Array) -> str | None:
    """The calendar of these stamps, or None if they are plain numbers."""
    if times.dtype.kind == "O" and times.size:
        return str(np.asarray(times[:1]).flat[0].calendar)
    return GREGORIAN if times.dtype.kind in "MO" else None


def spoken(calendar: str) -> str:
    """A calendar's name for messages."""
    return "standard" if calendar == GREGORIAN else calendar


def to_ticks(times: Array) -> Array:
    """Dates as int64 ticks, and numbers as float64: either way, something quick to sort."""
    if times.dtype.kind == "M":
        return times.astype(DATES, copy=False).view(np.int64)
    if times.dtype.kind != "O":
        return times.astype(float, copy=False)
    if not times.size:
        return np.zeros(times.shape, np.int64)
    # `cftime.date2num` is slow, so it is asked only about the start of each month.
    year, month, day, hour, minute, second, micro = np.array(list(map(_FIELDS, times.flat))).T
    clock = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    ticks = month_start(12 * year + month - 1, str(calendar_of(times))) + clock * 10**6 + micro
    if calendar_of(times) == "standard":  # October 1582 lost ten days
        ticks -= 10 * DAY * ((year == 1582) & (month == 10) & (day >= 15))
    return ticks.reshape(times.shape)


def from_ticks(ticks: Array, calendar: str | None) -> Array:
    """The inverse of `to_ticks`: datetime64 where that can hold the dates, else cftime objects."""
    if calendar is None:
        return ticks
    ticks = np.asarray(ticks, np.int64)
    modern = calendar == "standard" and ticks.min(initial=0) >= REFORM
    if calendar == GREGORIAN or modern or not ticks.size:
        return ticks.view(DATES)
    import cftime

    distinct, inverse = np.unique(ticks, return_inverse=True)
    return np.asarray(cftime.num2date(distinct, _TICKS, calendar))[inverse].reshape(ticks.shape)


def month_of(ticks: Array, calendar: str) -> Array:
    """12 * year + month - 1 of each tick."""
    if calendar == GREGORIAN and ticks.size < _FEW_TICKS:
        return from_ticks(ticks, calendar).astype("datetime64[M]").astype(np.int64) + 1970 * 12
    days, inverse = np.unique(ticks // DAY, return_inverse=True)
    dates = from_ticks(days * DAY, calendar)
    if dates.dtype.kind == "M":
        return (dates.astype("datetime64[M]").astype(np.int64) + 1970 * 12)[inverse]
    return np.array([12 * date.year + date.month - 1 for date in dates], np.int64)[inverse]


def month_start(months: Array, calendar: str) -> Array:
    """The tick at which each month of `month_of` begins."""
    months = np.asarray(months, np.int64)
    if calendar == GREGORIAN:
        return to_ticks((months - 1970 * 12).astype("datetime64[M]"))
    import cftime

    distinct, inverse = np.unique(months, return_inverse=True)
    dates = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in distinct.tolist()]
    return np.asarray(cftime.date2num(dates, _TICKS, calendar) if dates else [], np.int64)[inverse]


def date_ticks(year: Array, month: Array, day: Array, calendar: str) -> tuple[Array, Array]:
    """The ticks of these dates, and whether the calendar has each of them."""
    year, month, day = (np.asarray(part, np.int64) for part in (year, month, day))
    months = 12 * year + month - 1
    ticks = month_start(months, calendar) + (day - 1) * DAY
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (ticks < month_start(months + 1, calendar))
    return ticks, exists


def year_fraction(ticks: Array, calendar: str) -> tuple[Array, Array]:
    """The year of each tick, and the share of that year that has passed."""
    years = month_of(ticks, calendar) // 12
    start, end = month_start(12 * years, calendar), month_start(12 * years + 12, calendar)
    return years, (ticks - start) / (end - start)


def share_dates(source: str, target: str) -> bool:
    """Whether a date of `source` means the same time of year in `target`."""
    return source == target or {source, target} <= {GREGORIAN, "standard", "noleap"}


def convert(ticks: Array, source: str, target: str) -> Array:
    """Move ticks to another calendar: by date if `share_dates`, else by share of the year."""
    if source == target or not ticks.size:
        return ticks
    if not share_dates(source, target):
        years, share = year_fraction(ticks, source)
        start, end = month_start(12 * years, target), month_start(12 * years + 12, target)
        return start + np.round(share * (end - start) / 1e6).astype(np.int64) * 1_000_000
    months = month_of(ticks, source)
    moved = ticks - month_start(months, source) + month_start(months, target)
    lacking = moved >= month_start(months + 1, target)
    if lacking.any():
        raise DataError(
            f"The {spoken(source)} calendar's date {show(from_ticks(ticks[lacking], source)[0])} "
            f"does not exist in the {spoken(target)} calendar. Read all data with "
            "calendar='standard', or leave out that day."
        )
    return moved


def show(time: object) -> str:
    """A time stamp as short text."""
    if isinstance(time, float | np.floating):
        return f"{time:.10g}"
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[s]")
    return str(time).replace("T", " ").removesuffix(" 00:00:00")
