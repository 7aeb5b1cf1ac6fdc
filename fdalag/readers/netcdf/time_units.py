"""Units such as "days since 1950-01-01", in the grammar of UDUNITS, and the ticks that they count.

The arithmetic is done here because `cftime.num2date` makes an object of every date, reads only
part of the grammar, and has no calendar months.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, GREGORIAN, month_of, month_start
from fdalag.dataset.time.clock import seconds_in
from fdalag.dataset.time.periods import month_number
from fdalag.errors import DataError

SINCE = re.compile(r"\s*(\d+(?:\.\d+)?\s*)?([^\W\d]+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)")
_DATES = (
    r"(?P<year>[-+]?\d{1,5})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)?",
    r"(?P<year>[-+]?\d{1,4})",
    r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})[- ](?P<year>\d{4})",
)
_CLOCKS = (
    r"[t\s_]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?",
    r"(?:[t\s_]+|(?<=\d{8}))(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d(?:\.\d*)?)?",
)
_ZONE = r"\s*(?:z|utc|gmt)?(?:(?:\s*(?P<sign>[-+])|\s+)(?P<hours>\d\d??):?(?P<minutes>\d\d)?)?"
_SECONDS = {
    **dict.fromkeys(("ns", "nsec", "nanosec", "nanosecond"), 1e-9),
    **dict.fromkeys(("usec", "microsec", "\u00b5s"), 1e-6),
    "millisec": 1e-3,
    "fortnight": 14 * 86400.0,
    "common_year": 365 * 86400.0,
    "leap_year": 366 * 86400.0,
    "julian_year": 365.25 * 86400,
}


@dataclass(frozen=True)
class TimeUnits:
    seconds: float  # in one unit; 0 if it is counted in calendar months
    months: float
    origin: int  # the tick of the reference date

    @classmethod
    def parse(cls, text: str, calendar: str) -> TimeUnits | None:
        """None if the units have no reference date, as "days" and "days since sowing" do."""
        head = SINCE.match(text := text.lower().strip())
        if head is None or not re.match(r"[-+]?\d", text[head.end() :]):
            return None
        origin = _reference(text[head.end() :], calendar)
        factor, unit = float(head[1] or 1), head[2].removeprefix("calendar_")
        if factor and (fixed := _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))):
            return cls(factor * fixed, 0, origin)
        size = seconds_in(unit, calendar)
        if size is None or not factor:
            raise DataError(f"{(head[1] or '') + unit!r} is not a unit of time.")
        if size > 27 * 86400:
            return cls(0, factor * (12 if size > 32 * 86400 else 1), origin)
        return cls(factor * size, 0, origin)

    def ticks(self, amounts: Array, calendar: str) -> Array:
        if float(np.abs(amounts).max(initial=0)) * (self.seconds or self.months * 2.7e6) > 4e12:
            raise DataError("It reaches more than 100,000 years from its reference date.")
        if self.months:
            months = amounts.astype(float) * self.months
            return months_after(months, np.array([self.origin]), calendar)
        size = self.seconds * 1e6
        if amounts.dtype.kind == "f":
            return self.origin + _snap(amounts, size)
        if size < 1:
            return self.origin + (amounts + round(0.5 / size)) // round(1 / size)
        return self.origin + amounts * round(size)


def counts_from_date(units: object) -> bool:
    """Whether these units count from a date that can be read."""
    head = SINCE.match(text := str(units).lower().strip())
    return head is not None and _parts(text[head.end() :]) is not None


def _parts(text: str) -> dict[str, str] | None:
    for clock in (*_CLOCKS, ""):
        for date in _DATES:
            found = re.fullmatch(date + clock + _ZONE, text)
            if found and (
                clock or not found["hours"] or (found["sign"] and found.groupdict().get("day"))
            ):
                return {name: part for name, part in found.groupdict().items() if part}
    return None


def _reference(text: str, calendar: str) -> int:
    parts = _parts(text)
    if parts is None:
        raise DataError("Write the units like 'days since 1950-01-01'.")
    month = parts.get("month", "1")
    date = int(parts["year"]), int(month if month.isdecimal() else month_number(month) or 0)
    day = int(parts.get("day", 1))
    hour, minute, second, hours, minutes = (
        float(parts.get(name, 0)) for name in ("hour", "minute", "second", "hours", "minutes")
    )
    if max(hour, hours) > 24 or max(minute, minutes) > 59 or second >= 61:
        raise DataError("Its reference has no such time of day.")
    east = (hours * 60 + minutes) * (-1 if parts.get("sign") == "-" else 1)
    return _day_start(*date, day, calendar) + round(
        ((hour * 60 + minute - east) * 60 + second) * 1e6
    )


def _day_start(year: int, month: int, day: int, calendar: str) -> int:
    if year == 0 and calendar == "standard":  # it has no such year; MATLAB's day numbers do
        calendar = GREGORIAN
    try:
        if calendar == GREGORIAN or (calendar == "standard" and year > 1582):
            parts = np.array([[year], [month], [day]])
            ticks, exists = calendars.date_ticks(parts[0], parts[1], parts[2], GREGORIAN)
            if exists[0]:
                return int(ticks[0])
        import cftime

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)  # about years before 1
            date = cftime.datetime(year, month, day, calendar=calendar)
            return (date.toordinal() - date.replace(year=1970, month=1, day=1).toordinal()) * DAY
    except ValueError:
        raise DataError(f"The {calendar} calendar has no such reference date.") from None


def months_after(months: Array, start: Array, calendar: str) -> Array:
    """The ticks so many calendar months after `start`; a fraction is a share of its month."""
    whole = np.floor(months + 1e-3)
    share = np.where(np.abs(months - whole) < 1e-3, 0, months - whole)
    first = month_of(start, calendar)
    into = start - month_start(first, calendar)
    begins, ends = (month_start(first + whole + ahead, calendar) for ahead in (0, 1))
    into = np.minimum(into // DAY, (ends - begins) // DAY - 1) * DAY + into % DAY
    return begins + into + np.round(share * (ends - begins) / 1e6).astype(np.int64) * 10**6


def _snap(amounts: Array, size: float) -> Array:
    """Ticks from floats, without the rounding noise that would make a regular axis irregular."""
    exact = amounts.astype(float) * size
    noise = max(float(np.spacing(np.abs(amounts).max(initial=0))), 1e-6) * size
    for step in (3600e6, 60e6, 1e6, 1e3):
        snapped = np.round(exact / step)
        if noise < step / 2 and (np.abs(snapped * step - exact) <= noise).all():
            return snapped.astype(np.int64) * int(step)
    return np.round(exact).astype(np.int64)
