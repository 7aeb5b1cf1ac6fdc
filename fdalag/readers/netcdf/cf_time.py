"""The time variables of NetCDF files: units, calendars and bounds."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, GREGORIAN, month_of, month_start
from fdalag.dataset.time.clock import seconds_in
from fdalag.dataset.time.coverage import Coverage
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.options import Source
from fdalag.readers.tables import dates

_SINCE = re.compile(
    r"\s*(\w+)\s+(?:since|after|from)\s+(-?\d{1,5})(?:-(\d\d?)(?:-(\d\d?))?)?"
    r"(?:[t\s_]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([-+]?)(\d\d?):?(\d\d)?)?\s*"
)
_DIGITS = re.compile(r"(?:\w+as)?(?:yyyymm(?:dd(?:hh)?)?|ym(?:df?|f)?)")


@dataclass(frozen=True)
class Axis:
    ticks: Array  # of the variable's shape; anything where not `known`
    known: Array
    calendar: str | None
    units: str = ""  # of plain numbers
    coverage: Coverage | None = None  # if the file says what each value covers


def has_time_units(variable: xr.Variable) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    dated = re.match(r"\s*\w+\s+(since|after)\s", units) or _DIGITS.fullmatch(names.plain(units))
    return bool(dated) or units == "yyyy" or holds_dates(variable)


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(slice(1),) * variable.ndim].values.flat[0], "calendar")
    return variable.dtype.kind == "M"


def bounds_name(data: xr.Dataset, name: str) -> str | None:
    time = data.variables[name]
    stated = time.attrs.get("bounds", time.encoding.get("bounds"))
    for candidate in (stated, f"{name}_bnds", f"{name}_bounds"):
        bounds = data.variables.get(candidate)
        if (
            bounds is not None
            and bounds.size == 2 * time.size
            and set(time.dims) < set(bounds.dims)
        ):
            return str(candidate)
    return None


def read_axis(data: xr.Dataset, name: str, source: Source, at_stamps: bool = False) -> Axis:
    """Where values sit: in the middle of their bounds if there are any, unless `at_stamps`."""
    time = data.variables[name]
    stamps = _decode(time, name, {}, source)
    if at_stamps:
        return replace(stamps, coverage=Coverage())
    if (found := bounds_name(data, name)) is None:
        return stamps
    inherited = {**time.encoding, **time.attrs}
    edges = _decode(data.variables[found].transpose(*time.dims, ...), found, inherited, source)
    if edges.calendar != stamps.calendar and None in (edges.calendar, stamps.calendar):
        raise source.error(f"The bounds {found!r} are not in the units of {name!r}.")
    if not edges.known[stamps.known].all():
        source.warn(f"The time bounds {found!r} have gaps, so the time stamps were used.")
        return stamps
    low, high = edges.ticks.min(axis=-1), edges.ticks.max(axis=-1)
    width = high - low
    if ((stamps.ticks < low - width) | (stamps.ticks > high + width))[
        stamps.known & (width > 0)
    ].any():
        source.warn(
            f"Stamps of {name!r} lie far outside their bounds {found!r}. The bounds were used; "
            "drop them if they are wrong."
        )
    middle = low + (width // 2 if edges.calendar else width / 2)
    if (middle != stamps.ticks)[stamps.known].any():
        source.note(f"Values were placed in the middle of their time bounds {found!r}.")
    known = stamps.known
    coverage = Coverage.between(low[known], high[known], stamps.ticks[known], edges.calendar)
    return Axis(middle, known, edges.calendar, stamps.units, coverage)


def _decode(variable: xr.Variable, name: str, inherited: dict, source: Source) -> Axis:
    attrs = {**inherited, **variable.attrs}
    units = str(attrs.get("units", "")).strip()
    stored = np.asarray(variable.values)
    if stored.dtype.kind not in "fiu":
        known = ~pd.isna(stored)
        given = stored[known].astype(str) if stored.dtype.kind == "S" else stored[known]
        stamps = as_stamps(given, f"{source.title}: the time {name!r}")
        ticks = np.zeros(stored.shape, calendars.to_ticks(stamps[:1]).dtype)
        ticks[known] = calendars.to_ticks(stamps)
        calendar = calendars.calendar_of(stamps)
        return Axis(ticks, known, calendar, "" if calendar else "days" * (stored.dtype.kind == "m"))
    amounts = unpack(variable.copy(data=stored))
    known = np.isfinite(amounts)
    if stored.dtype.kind == "i" and "scale_factor" not in attrs:
        known &= stored != np.iinfo(np.int64).min  # xarray's NaT
        amounts = stored.astype(np.int64)  # floats would lose the last digits of microseconds
    try:
        calendar = calendars.calendar_named(attrs.get("calendar") or "standard")
        found = _ticks(amounts[known], units.lower(), calendar, name, source)
    except (ValueError, OverflowError) as error:
        why = error if isinstance(error, DataError) else "Are its units and values right?"
        raise source.error(f"Cannot read the time {name!r} in {units!r}. {why}") from None
    if found is None:
        return Axis(amounts.astype(float), known, None, units)
    ticks = np.zeros(stored.shape, np.int64)
    ticks[known] = found
    if (
        calendar == "standard"
        and calendars.from_ticks(found.min(initial=0)[None], calendar).dtype.kind == "M"
    ):
        calendar = GREGORIAN
    monthly = re.fullmatch(r"(\w+as)?(yyyymm|ym)", names.plain(units))
    if monthly or (units in ("", "1") and amounts[known].max(initial=0) < 1e6):
        return Axis(ticks, known, calendar, coverage=Coverage(months=1))
    return Axis(ticks, known, calendar)


def _ticks(amounts: Array, units: str, calendar: str, name: str, source: Source) -> Array | None:
    if since := _SINCE.fullmatch(units):
        return _elapsed(amounts, since, calendar, source)
    if re.search(r"\s(since|after)\s+-?\d", units):
        raise DataError("Write the units like 'days since 1950-01-01'.")
    stated = _DIGITS.fullmatch(names.plain(units))
    if not stated and units not in ("", "1"):
        return None
    whole = np.floor(amounts) if stated else amounts
    ticks = dates.from_digits(whole, bool(stated), calendar)
    if ticks is None:
        if stated:
            raise DataError("Some of its values are not such dates.")
        return None
    source.note(f"The numbers in {name!r} were read as dates (year, month and so on).")
    return ticks + np.round((amounts - whole) * 86400).astype(np.int64) * 10**6


def _elapsed(amounts: Array, since: re.Match[str], calendar: str, source: Source) -> Array:
    unit = since[1].removeprefix("calendar_").removeprefix("common_")
    year, month, day = (int(part or 1) for part in since.groups()[1:4])
    hour, minute, second = (float(part or 0) for part in since.groups()[4:7])
    east = (int(since[9] or 0) * 60 + int(since[10] or 0)) * (-1 if since[8] == "-" else 1)
    clock = round(((hour * 60 + minute - east) * 60 + second) * 1e6)
    own = GREGORIAN if year < 1 and calendar == "standard" else calendar
    start, exists = calendars.date_ticks(np.array([year]), np.array([month]), np.array([day]), own)
    if not exists[0]:
        raise DataError(f"The {calendar} calendar has no such reference date.")
    size = 1e-9 if unit in ("ns", "nanosecond", "nanoseconds") else seconds_in(unit, calendar)
    if size is None:
        raise DataError(f"{unit!r} is not a unit of time.")
    if np.abs(amounts).max(initial=0) * size > 4e12:
        raise DataError("It reaches more than 100,000 years from its reference date.")
    if size > 27 * 86400:
        source.note(f"{since[0].strip()!r} was read as calendar {unit}.")
        months = amounts.astype(float) * (12 if size > 32 * 86400 else 1)
        return _months_after(months, start[0] + clock, calendar)
    if amounts.dtype.kind == "i":
        elapsed = amounts * round(size * 1e6) if size >= 1e-6 else amounts // 1000
    else:
        elapsed = _snap(amounts, size * 1e6)
    return start[0] + clock + elapsed


def _months_after(months: Array, start: int, calendar: str) -> Array:
    whole = np.floor(months + 1e-3)
    share = np.where(np.abs(months - whole) < 1e-3, 0, months - whole)
    first = month_of(np.array([start]), calendar)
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
