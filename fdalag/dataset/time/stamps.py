"""Times that a program hands over, as float64, datetime64 or cftime stamps."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset.time.calendars import DATES, calendar_of, date_ticks, from_ticks, to_ticks
from fdalag.errors import DataError

_ISO = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)?")


def as_stamps(times: object, what: str, calendar: str | None = None) -> Array:
    """Numbers, dates, or ISO 8601 text on `calendar`. Dates with a zone become UTC."""
    if isinstance(times, pd.Series | pd.Index) and isinstance(times.dtype, pd.DatetimeTZDtype):
        times = pd.DatetimeIndex(times).tz_convert(None)
    array = np.atleast_1d(np.asarray(times))
    if array.ndim != 1:
        raise DataError(f"{what} must be one-dimensional, but has shape {array.shape}.")
    if pd.isna(array).any() or (array.dtype.kind == "f" and np.isinf(array).any()):
        raise DataError(f"{what} holds a missing or infinite time. Leave those out.")
    try:
        return _convert(array, calendar)
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(
            f"Cannot read {what} as numbers or as dates such as '2001-03-04': "
            f"{str(error).splitlines()[0].partition('. You might')[0]}."
        ) from None


def _convert(array: Array, calendar: str | None) -> Array:
    if array.dtype.kind == "M":
        return array.astype(DATES, copy=False)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")
    if array.dtype.kind in "fiu" or not len(array):
        return array.astype(float, copy=False)
    first = array[0]
    if hasattr(first, "calendar"):
        return from_ticks(to_ticks(array), calendar_of(array))
    if isinstance(first, pd.Period):
        return _convert(pd.PeriodIndex(array).to_timestamp().to_numpy(), calendar)
    if isinstance(first, str):
        array = np.char.replace(array.astype(str), "_", "T")  # as the WRF model writes times
    if isinstance(first, datetime.timedelta):
        return _convert(pd.to_timedelta(array).to_numpy(), calendar)
    if isinstance(first, str) and calendar and all(map(_ISO.fullmatch, array)):
        parts = np.array([_ISO.findall(text)[0] for text in array])
        year, month, day, hour, minute, second = np.where(parts == "", "0", parts).astype(float).T
        ticks, exists = date_ticks(year, month, day, calendar)
        if not exists.all():
            raise ValueError(f"{array[~exists][0]} is not a date of the {calendar} calendar.")
        clock = np.round(((hour * 60 + minute) * 60 + second) * 1e6).astype(np.int64)
        return from_ticks(ticks + clock, calendar)
    if isinstance(first, str | datetime.date | np.datetime64):
        dates = pd.to_datetime(array.tolist(), utc=True, format="ISO8601")
        return dates.tz_convert(None).to_numpy().astype(DATES)
    return array.astype(float)
