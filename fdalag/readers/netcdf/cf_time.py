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
from fdalag.dataset.time.calendars import GREGORIAN
from fdalag.dataset.time.coverage import Coverage
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.netcdf.time_units import TimeUnits, counts_from_date
from fdalag.readers.options import Source
from fdalag.readers.tables import dates

_DIGITS = re.compile(r"(?:\w+as)?(?:yyyymm(?:dd(?:hh)?)?|ym(?:df?|f)?)")
_LATER_MONTHS = (31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_MONTH_LENGTHS = {
    (30,) * 12: "360_day",
    (31, 28, *_LATER_MONTHS): "noleap",
    (31, 29, *_LATER_MONTHS): "all_leap",
}


@dataclass(frozen=True)
class Axis:
    ticks: Array  # of the variable's shape; anything where not `known`
    known: Array
    calendar: str | None
    units: str = ""  # of plain numbers
    coverage: Coverage | None = None  # if the file says what each value covers


def has_time_units(variable: xr.Variable) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    counted = re.match(r"\s*\w+\s+(since|after)\s", units) or counts_from_date(units)
    digits = _DIGITS.fullmatch(names.plain(units)) or units == "yyyy"
    return bool(counted or digits) or holds_dates(variable)


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(slice(1),) * variable.ndim].values.flat[0], "calendar")
    return variable.dtype.kind == "M"


def bounds_name(data: xr.Dataset, name: str) -> str | None:
    time = data.variables[name]
    stated = {**time.encoding, **time.attrs}
    for candidate in (
        stated.get("climatology"),
        stated.get("bounds"),
        f"{name}_bnds",
        f"{name}_bounds",
    ):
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
    if "climatology" in inherited:
        source.warn(f"It is a climatology: the years of the stamps of {name!r} are only nominal.")
        return stamps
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
    # Older xarray keeps a time zone only in the index, and shows its dates as objects.
    typed = variable.to_index() if isinstance(variable, xr.IndexVariable) else variable
    if isinstance(typed.dtype, pd.DatetimeTZDtype):
        zoned = pd.DatetimeIndex(variable.to_index())
        source.local_days = bool((zoned == zoned.normalize()).all())
        variable = xr.Variable(variable.dims, zoned.tz_convert(None).to_numpy())
    stored = np.asarray(variable.values)
    if stored.dtype.kind not in "fiu":
        known = ~pd.isna(stored)
        given = stored[known].astype(str) if stored.dtype.kind == "S" else stored[known]
        stamps = as_stamps(given, f"{source.title}: the time {name!r}")
        ticks = np.zeros(stored.shape, calendars.to_ticks(stamps[:1]).dtype)
        ticks[known] = calendars.to_ticks(stamps)
        calendar = calendars.calendar_of(stamps)
        if calendar is None:
            return Axis(ticks, known, None, "days" * (stored.dtype.kind == "m"))
        monthly = len(given) and re.fullmatch(r"\d{4}-\d\d", str(given[0]))
        return Axis(ticks, known, calendar, coverage=Coverage(months=1) if monthly else None)
    amounts = unpack(variable.copy(data=stored))
    known = np.isfinite(amounts)
    if stored.dtype.kind in "iu" and not {"scale_factor", "add_offset", "_Unsigned"} & {
        *variable.attrs
    }:
        amounts = stored.astype(np.int64)  # floats would lose the last digits of microseconds
        known &= amounts != np.iinfo(np.int64).min  # xarray's NaT
    try:
        calendar = _calendar(attrs, source)
        found = _ticks(amounts[known], units.lower(), calendar, name, source)
    except (ValueError, OverflowError) as error:
        why = error if isinstance(error, DataError) else "Are its units and values right?"
        raise source.error(f"Cannot read the time {name!r} in {units!r}. {why}") from None
    if found is None:
        return Axis(amounts.astype(float), known, None, units)
    ticks = np.zeros(stored.shape, np.int64)
    ticks[known], names_months = found
    if calendar == "standard" and ticks.min(initial=0) >= calendars.REFORM:
        calendar = GREGORIAN
    return Axis(ticks, known, calendar, coverage=Coverage(months=1) if names_months else None)


def _calendar(attrs: dict, source: Source) -> str:
    stated = str(attrs.get("calendar") or "").strip().lower()
    if "month_lengths" in attrs and not calendars.is_calendar(stated):
        lengths = tuple(np.ravel(attrs["month_lengths"]).tolist())
        leap = np.ravel(attrs.get("leap_year", np.nan))[0] % 4, attrs.get("leap_month", 2)
        if lengths == (31, 28, *_LATER_MONTHS) and leap == (0, 2):
            return "julian"
        if "leap_year" in attrs or lengths not in _MONTH_LENGTHS:
            raise DataError(
                "Its month_lengths define a calendar of its own. Give the times as plain numbers, "
                "by changing their units to 'days'."
            )
        return _MONTH_LENGTHS[lengths]
    if stated in ("utc", "tai"):
        source.note(f"The {stated} calendar was read as the standard one, without leap seconds.")
    return calendars.calendar_named(stated or "standard")


def _ticks(
    amounts: Array, units: str, calendar: str, name: str, source: Source
) -> tuple[Array, bool] | None:
    """The ticks if these amounts are dates, and whether each names a month and no day of it."""
    if (since := TimeUnits.parse(units, calendar)) is not None:
        ticks = since.ticks(amounts, calendar)
        if not since.months:
            return ticks, False
        source.note(f"{units!r} was read as calendar {'months' if since.months < 12 else 'years'}.")
        steps = np.diff(np.unique(amounts)) * since.months
        return ticks, bool(len(steps)) and abs(steps.min() - 1) < 1e-3
    stated = _DIGITS.fullmatch(names.plain(units))
    if not stated and units not in ("", "1"):
        return None
    whole = np.floor(amounts) if stated else amounts
    found = dates.from_digits(whole, bool(stated), calendar)
    if found is None:
        if stated:
            raise DataError("Some of its values are not such dates.")
        return None
    source.note(f"The numbers in {name!r} were read as dates (year, month and so on).")
    clock = np.round((amounts - whole) * 86400).astype(np.int64) * 10**6
    return found + clock, bool(whole.max() < 1e6)
