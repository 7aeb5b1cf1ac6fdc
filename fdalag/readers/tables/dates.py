"""Dates written as text, in the usual spellings."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset.time.calendars import DATES, GREGORIAN, date_ticks, from_ticks, to_ticks
from fdalag.dataset.time.periods import month_number
from fdalag.readers.options import Options, Source

UTC_NOTE = "Times with a zone were converted to UTC; times without one count as UTC."
CLOCK = r"(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]\.?m\b\.?)?|\s*([ap]\.?m\b\.?))"
_CLOCK_AND_ZONE = re.compile(rf"(?:t|,?\s+(?:at\s+)?){CLOCK}\s*(.*)$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)?(\d\d)?(z?))?")
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?(?:\s*\(?[a-z ]+\)?)?")
_WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,?")
# Hours east of Greenwich. CST, IST and BST each have several meanings, so they are absent.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}


class Written(NamedTuple):
    year: int
    first: int  # the month, or if `order_open`, whichever of day and month came first
    second: int
    seconds: float = 0.0
    offset: float = np.nan  # seconds east of Greenwich, if stated
    order_open: bool = False
    short_year: bool = False
    months: int = 0  # that it names as a whole, if it has no day


def looks_like_date(cell: object) -> bool:
    if isinstance(cell, str):
        return not re.fullmatch(r"[-+]?[\d]*[.,]?\d*", cell) and _read(cell) is not None
    return isinstance(cell, datetime.date | np.datetime64) or hasattr(cell, "calendar")


def parse_dates(
    cells: Array, where: Callable[[int], str], source: Source, options: Options
) -> tuple[Array, Array]:
    """Stamps for distinct cells, and whether each cell is a date at all."""
    plain_iso = options.calendar is None and options.timezone is None
    if plain_iso and (quick := _parse_iso(cells, source)) is not None:
        return quick, np.ones(len(cells), bool)
    written = [_read(str(cell)) for cell in cells]
    valid = np.array([each is not None for each in written], bool)
    filler = next((each for each in written if each), Written(1970, 1, 1))
    year, month, day, seconds, offset, order_open, short, months = np.array(
        [each or filler for each in written], float
    ).T
    source.months_named = int(months.min())
    if (order_open := order_open > 0).any():
        unsure_year = short[order_open].all() and year[order_open].max() <= 31
        example = np.flatnonzero(order_open & valid)[0]
        dayfirst = options.dayfirst
        if dayfirst is None:
            orders = [(part[order_open] > 12).any() for part in (month, day)]
            if orders[0] == orders[1] or unsure_year:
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
        latest = datetime.date.today().year + 1
        year = np.where(short, latest - (latest - year) % 100, year)
        source.warn(f"Years of two digits were read as {year.min():.0f} to {year.max():.0f}.")
    stamps = assemble(
        year, month, day, seconds, lambda i: f"{cells[i]!r} ({where(i)})", source, options
    )
    return in_utc(stamps, offset, source, options), valid


def assemble(
    year: Array,
    month: Array,
    day: Array,
    seconds: Array,
    describe: Callable[[int], str],
    source: Source,
    options: Options,
) -> Array:
    """Stamps on the user's calendar if it has all these dates, else on the standard one."""
    own = [options.calendar] if options.calendar not in (None, "standard") else []
    for calendar in (*own, GREGORIAN):
        ticks, exists = date_ticks(year, month, day, str(calendar))
        if exists.all():
            return from_ticks(ticks + np.round(seconds * 1e6).astype(np.int64), calendar)
    raise source.error(
        f"The date {describe(int(exists.argmin()))} does not exist. Correct it, or if the "
        "dates come from a climate model, name its calendar=, such as '360_day'."
    )


def in_utc(stamps: Array, offset: Array, source: Source, options: Options) -> Array:
    """Apply stated offsets, and `timezone` to times of day that state none."""
    stated = ~np.isnan(offset)
    if stamps.dtype.kind != "M" or not (stated.any() or options.timezone):
        return stamps
    moved = stamps - np.nan_to_num(offset).astype("timedelta64[s]")
    if options.timezone and (stated.any() or (stamps != stamps.astype("datetime64[D]")).any()):
        try:
            local = pd.DatetimeIndex(stamps[~stated]).tz_localize(options.timezone)
        except Exception as error:  # zoneinfo, pytz and pandas each have their own types
            raise source.error(
                f"Cannot place the times in the zone {options.timezone!r}: "
                f"{str(error).split(', try')[0].split('. Try')[0]}. Give a zone such as "
                "'Europe/Berlin', or an offset such as '+01:00' for a clock that never changes."
            ) from None
        moved[~stated] = local.tz_convert(None).to_numpy()
    elif stated.any() and not stated.all() and np.nansum(np.abs(offset)):
        raise source.error("Some times state a zone and some do not. Name theirs with timezone=.")
    if (moved != stamps).any():
        source.note(UTC_NOTE)
    return moved


def seconds_of(hour: str, minute: str, second: str, *halves: str) -> float | None:
    """The seconds since midnight of the groups of `CLOCK`."""
    hours, minutes, seconds = int(hour), int(minute or 0), float((second or "0").replace(",", "."))
    half = "".join(each or "" for each in halves)
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    if half:
        hours = hours % 12 + 12 * half.startswith("p")
    return (hours * 60 + minutes) * 60 + seconds


def from_digits(values: Array, expected: bool, calendar: str = GREGORIAN) -> Array | None:
    """Ticks if all these numbers are dates written as YYYYMM, YYYYMMDD, YYYYMMDDHH and so on.

    Counts of seconds can look like that by chance, so unless dates are `expected`, only recent
    months and days pass.
    """
    if not len(values) or not np.isfinite(values).all() or (values % 1).any():
        return None
    digits = len(str(int(values.max())))
    if digits not in (6, 8, 10, 12, 14) or values.min() < 10 ** (digits - 1):
        return None
    full = values.astype(np.int64) * 10 ** (14 - digits) + (digits == 6) * 10**6
    year = full // 10**10
    month, day, hour, minute, second = (full // 10**power % 100 for power in (8, 6, 4, 2, 0))
    if year.max() > 2500 or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    if not expected and (digits == 10 or year.min() < 1800 or year.max() > 2300):
        return None
    ticks, exists = date_ticks(year, month, day, calendar)
    return ticks + ((hour * 60 + minute) * 60 + second) * 10**6 if exists.all() else None


def _parse_iso(cells: Array, source: Source) -> Array | None:
    if not all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in cells[[0, -1]]):
        return None
    try:
        if min(map(len, cells)) < 10:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            dates = pd.to_datetime(cells, format="ISO8601")
    except (ValueError, TypeError, Warning):
        return None
    if dates.tz is not None:
        if dates[0].utcoffset():
            source.note(UTC_NOTE)
        dates = dates.tz_convert(None)
    return from_ticks(to_ticks(dates.to_numpy().astype(DATES)), GREGORIAN)


def _read(text: str) -> Written | None:
    text = _WEEKDAY.sub("", " ".join(text.lower().removeprefix("'").split())).strip()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups()[:6])
        offset = 0.0 if compact[7] else np.nan
        return Written(year, month, day, (hour * 60 + minute) * 60 + second, offset)
    seconds: float | None = 0.0
    offset = np.nan
    if clock := _CLOCK_AND_ZONE.search(text):
        text, zone = text[: clock.start()], clock[6]
        if late_year := re.search(r"(?:^|\s)(\d{4})$", zone):  # Mar 4 10:00:00 UTC 2001
            text, zone = f"{text} {late_year[1]}", zone[: late_year.start()]
        seconds = seconds_of(*clock.groups()[:5])
        if shift := _OFFSET.fullmatch(zone):
            offset = int(f"{shift[1]}1") * (int(shift[2]) * 3600 + int(shift[3] or 0) * 60)
        elif zone.strip("()") in _ZONES:
            offset = _ZONES[zone.strip("()")] * 3600
        elif zone:
            return None
    date = _read_date(text)
    if date is None or seconds is None:
        return None
    return date._replace(seconds=seconds, offset=offset)


def _read_date(text: str) -> Written | None:
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return Written(int(quarter[1]), 3 * int(quarter[2]) - 2, 1, months=3)
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b|[\u5e74\u6708\u65e5]", " ", text)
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
