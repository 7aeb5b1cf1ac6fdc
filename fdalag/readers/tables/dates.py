"""Dates and times of day as people and loggers write them, before any zone is applied."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset.time.calendars import DAY, GREGORIAN, date_ticks, month_start, to_ticks
from fdalag.dataset.time.periods import month_number
from fdalag.readers.options import Options, Source

SECOND = 1_000_000  # in ticks
_CLOCK = r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\b\.?)?|\s*([ap]\.?m\b\.?))"
_ZONE = r"[a-z]{1,5}|\([a-z]{1,5}\)|(?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?(?:\s*\(?[a-z ]+\)?)?"
_CLOCK_AND_ZONE = re.compile(rf"{_CLOCK}\s*({_ZONE}|[a-z]+/[a-z_/]+)?")
_CLOCK_START = re.compile(rf"(?:t|[_-](?=\d\d:)|,?\s+(?:at\s+)?|(?<=[a-z]\d{{4}}):)(?={_CLOCK})")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_COMPACT = re.compile(
    r"(\d{4})(\d\d)(\d\d)(?:[t_ -]?(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?\s*(z|utc|[-+][\d:]{2,5})?)?"
)
_WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,?")


@dataclass(frozen=True)
class Times:
    """The time of each row of a table."""

    ticks: Array  # (rows,) anything where not `known`
    known: Array  # (rows,)
    calendar: str | None  # None for plain numbers
    columns: tuple[str, ...] = ()  # where they were read from
    units: str = ""  # of plain numbers
    unread: Array | None = None  # (rows,) cells that hold something, but no time
    clock: bool = False  # whether times of day were written, if only midnights
    zones: pd.Categorical | None = None  # (rows,) the zone written with a time, or ""

    def take(self, places: Array) -> Times:
        """The times of rows that each point to one of these; -1 stands for a blank cell."""
        known = places >= 0 if self.known.all() else np.append(self.known, False)[places]
        return replace(
            self,
            ticks=np.append(self.ticks, 0)[places],
            known=known,
            unread=~known & (places >= 0),
            zones=None if self.zones is None else self.zones.take(np.maximum(places, 0)),
        )


class Clock(NamedTuple):
    """A time of day."""

    seconds: float
    zone: str = ""


class Written(NamedTuple):
    """A date as it was written, which may leave open whether the day or the month comes first."""

    year: int
    first: int  # the month, or if `order_open`, whichever of day and month came first
    second: int
    order_open: bool = False
    short_year: bool = False
    months: int = 0  # that it names as a whole, if it has no day
    clock: Clock | None = None


def looks_like_date(cell: object) -> bool:
    """Whether a cell is a date, or text that spells one. Bare digits do not count."""
    if isinstance(cell, str):
        return not re.fullmatch(r"[-+]?\d*(?:[.,]\d*)?", cell) and _read(cell) is not None
    return isinstance(cell, datetime.date | np.datetime64) or hasattr(cell, "calendar")


def read_clock(cell: object) -> Clock | None:
    """A time of day such as 13:30, 1:30 PM or 13:30+01:00."""
    if not isinstance(cell, str | datetime.time):
        return None
    if not (found := _CLOCK_AND_ZONE.fullmatch(str(cell).strip().lower())):
        return None
    hour, minute, second, half, bare_half, zone = found.groups()
    hours, minutes, seconds = int(hour), int(minute or 0), float((second or "0").replace(",", "."))
    half = half or bare_half
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    if half:
        hours = hours % 12 + 12 * half.startswith("p")
    return Clock((hours * 60 + minutes) * 60 + seconds, (zone or "").strip("()"))


def clock_times(clocks: list[Clock | None]) -> Times:
    """Times of day as ticks since midnight."""
    seconds, zones = zip(*(each or Clock(0.0) for each in clocks), strict=True)
    known = np.array([each is not None for each in clocks])
    ticks = np.round(np.array(seconds) * SECOND).astype(np.int64)
    stated = pd.Categorical(zones) if any(zones) else None
    return Times(ticks, known, None, clock=bool(known.any()), zones=stated)


def parse_dates(
    cells: Array, where: Callable[[int], str], source: Source, options: Options
) -> Times:
    """The times that distinct cells spell. `where` names the row of a cell, for messages."""
    if options.calendar is None and (quick := parse_iso(cells)) is not None:
        return quick
    written = [_read(str(cell)) for cell in cells]
    valid = np.array([each is not None for each in written], bool)
    filler = next((each for each in written if each), Written(1970, 1, 1))
    year, month, day, order_open, short, months = np.array([(w or filler)[:6] for w in written]).T
    source.months_named = int(months.min())
    if (order_open := order_open > 0).any():
        source.used.add("dayfirst")
        dayfirst = options.dayfirst
        if dayfirst is None:
            unsure_year = short[order_open].all() and year[order_open].max() <= 31
            orders = [(part[order_open] > 12).any() for part in (month, day)]
            if orders[0] == orders[1] or unsure_year:
                example = np.flatnonzero(order_open & valid)[0]
                cause = "mix two orders" if all(orders) else "do not show their order"
                raise source.error(
                    f"Dates such as {cells[example]!r} ({where(example)}) are ambiguous: they "
                    f"{cause}. Pass dayfirst=True for day/month/year, or dayfirst=False for "
                    "month/day/year."
                )
            dayfirst = bool(orders[0])
            source.note(f"Dates were read with the {'day' if dayfirst else 'month'} first.")
        if dayfirst:
            month, day = np.where(order_open, day, month), np.where(order_open, month, day)
    if short.any():
        year = np.where(short, with_century(year, short > 0, source), year)
    ticks, calendar = assemble(
        year, month, day, lambda i: f"{cells[i]!r} ({where(i)})", source, options
    )
    of_day = clock_times([each and each.clock for each in written])
    return replace(of_day, ticks=ticks + of_day.ticks, known=valid, calendar=calendar)


def parse_iso(cells: Array) -> Times | None:
    """The quick way, if every cell is ISO 8601 text without a zone."""
    if not all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in cells[[0, -1]]):
        return None
    try:
        lengths = set(map(len, cells))
        if min(lengths) < 10:
            return None
        stamps = pd.to_datetime(cells, format="ISO8601", cache=False)
    except (ValueError, TypeError):
        return None
    if stamps.dtype.kind != "M" or stamps.tz is not None or stamps.hasnans:
        return None
    ticks = to_ticks(stamps.to_numpy())
    return Times(ticks, np.ones(len(cells), bool), GREGORIAN, clock=max(lengths) > 10)


def with_century(year: Array, short: Array, source: Source) -> Array:
    """Two-digit years as the latest ones that are not in the future, next year aside."""
    latest = datetime.date.today().year + 1
    full = latest - (latest - year) % 100
    span = f"{full[short].min():.0f} to {full[short].max():.0f}"
    source.warn(f"Years of two digits were read as {span}.")
    return full


def assemble(
    year: Array,
    month: Array,
    day: Array,
    describe: Callable[[int], str],
    source: Source,
    options: Options,
) -> tuple[Array, str]:
    """Ticks and their calendar: the user's if it has all these dates, else the standard one."""
    for calendar in calendars_tried(options):
        if calendar == GREGORIAN or np.min(year, initial=1) >= 1:
            ticks, exists = date_ticks(year, month, day, calendar)
            if exists.all():
                return ticks, calendar
    raise source.error(
        f"The date {describe(int(exists.argmin()))} does not exist. Correct it, or if the "
        "dates come from a climate model, name its calendar, as in calendar='360_day'."
    )


def from_digits(numbers: Array, expected: bool, calendar: str = GREGORIAN) -> Array | None:
    """The ticks of `digit_times`, on one calendar."""
    times = digit_times(numbers, expected, [calendar])
    return None if times is None else times.ticks


def digit_times(numbers: Array, expected: bool, calendars: Sequence[str]) -> Times | None:
    """The times, if all these numbers are dates such as YYYYMM, YYYYDDD or YYYYMMDDHHMM.

    Counts of seconds can look like that by chance, so unless dates are `expected`, only recent
    ones pass. A fraction after YYYYMMDD is part of the day, and one after seconds part of those.
    """
    if not len(numbers) or not 1e5 <= numbers.min() <= numbers.max() < 1e17:
        return None
    whole = numbers.astype(np.int64)
    digits, fraction = len(str(whole.max())), numbers - whole
    if digits in (9, 11, 13) or whole.min() < 10 ** (digits - 1):
        return None
    if fraction.any() and digits not in (8, 14):
        return None
    if digits > 14:
        whole, fraction = np.divmod(whole, 10 ** (digits - 14))
        fraction, digits = fraction / 10 ** (digits - 14), 14
    year, rest = np.divmod(whole, 10 ** (digits - 4))
    full = rest * 10 ** (14 - digits) + (digits == 6) * 10**6
    month, day, hour, minute, second = (full // 10**power % 100 for power in (8, 6, 4, 2, 0))
    if year.max() > 2500:
        return None
    # Ten digits from 19 on would be seconds since 1970 that lie in the future.
    earliest = 1900 if digits == 10 and len(np.unique(whole // 100)) < 4 else 1700
    if not expected and (digits == 7 or year.min() < earliest or year.max() > 2300):
        return None
    for tried in calendars:
        if digits == 7:
            starts, ends = (month_start(12 * (year + k), tried) for k in (0, 1))
            ticks = starts + (rest - 1) * DAY
            exists = (rest >= 1) & (ticks < ends)
        else:
            ticks, exists = date_ticks(year, month, day, tried)
            ticks += ((hour * 60 + minute) * 60 + second) * SECOND
            seconds = np.round(fraction * 86400) if digits == 8 else np.round(fraction, 3)
            ticks += np.round(seconds * SECOND).astype(np.int64)
            exists &= (hour <= 24) & (minute < 60) & (second < 60)
        if exists.all():
            return Times(ticks, exists, tried, clock=digits > 8 or bool(fraction.any()))
    return None


def calendars_tried(options: Options) -> tuple[str, ...]:
    """The user's calendar, and then the standard one."""
    asked = options.calendar
    return (GREGORIAN,) if asked is None or asked == "standard" else (asked, GREGORIAN)


def _read(text: str) -> Written | None:
    text = _WEEKDAY.sub("", " ".join(text[:80].lower().removeprefix("'").split())).strip()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups()
        clock = read_clock(f"{hour}:{minute or '00'}:{second or '00'}{zone or ''}")
        return None if hour and not clock else Written(int(year), int(month), int(day), clock=clock)
    if not (start := _CLOCK_START.search(text)):
        return _read_date(text)
    text, of_day = text[: start.start()], text[start.end() :]
    if late_year := re.search(r"\s(\d{4})$", of_day):  # Mar 4 10:00:00 UTC 2001
        text, of_day = f"{text} {late_year[1]}", of_day[: late_year.start()]
    date, clock = _read(text) if text.isdecimal() else _read_date(text), read_clock(of_day)
    return date._replace(clock=clock) if date and clock else None


def _read_date(text: str) -> Written | None:
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return Written(int(quarter[1]), 3 * int(quarter[2]) - 2, 1, months=3)
    if week := re.fullmatch(r"([12]\d{3})[- ]?w(\d\d?)", text):  # ISO 8601: its Monday
        try:
            return Written(
                *datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1).timetuple()[:3]
            )
        except ValueError:
            return None
    text = re.sub(
        r"(?<=^\d{4})m(?=\d\d$)|(?<=\d)(?:st|nd|rd|th)\b|\bof\b|[\u5e74\u6708\u65e5]", " ", text
    )
    tokens = re.findall(r"\d+|[^\d\s\-/.,_\u2013]+", text)
    digits = [token for token in tokens if token.isdecimal()]
    months = [month_number(token) for token in tokens if not token.isdecimal()]
    sizes, parts = [len(token) for token in digits], [int(token[:9]) for token in digits]
    if not digits or max(sizes) > 4 or len(months) > 1 or None in months:
        return None
    if months and len(parts) == 1:
        return Written(parts[0], months[0] or 0, 1, months=1) if sizes[0] == 4 else None
    if months and len(parts) == 2:
        year, day = parts if sizes[0] > 2 else parts[::-1]
        return Written(year, months[0] or 0, day, short_year=max(sizes) <= 2)
    if len(parts) == 2 and not months and sorted(sizes)[1] == 4 and 1 <= min(parts) <= 12:
        return Written(max(parts), min(parts), 1, months=1) if min(sizes) <= 2 else None
    if len(parts) != 3 or months or sizes[1] > 2:
        return None
    if sizes[0] > 2 or parts[0] > 31:
        return Written(parts[0], parts[1], parts[2], short_year=sizes[0] <= 2)
    return Written(parts[2], parts[0], parts[1], order_open=True, short_year=sizes[2] <= 2)
