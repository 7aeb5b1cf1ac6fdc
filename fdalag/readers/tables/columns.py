"""Which columns of a table hold the subject and the time, and what they say."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import (
    DATES,
    DAY,
    GREGORIAN,
    calendar_of,
    from_ticks,
    month_of,
    to_ticks,
)
from fdalag.dataset.time.clock import seconds_in
from fdalag.dataset.time.periods import month_number
from fdalag.dataset.time.stamps import as_stamps
from fdalag.readers import vocabulary
from fdalag.readers.tables import dates
from fdalag.readers.tables.cells import Cells


@dataclass(frozen=True)
class Times:
    ticks: Array  # (rows,) anything where not `known`
    known: Array  # (rows,)
    calendar: str | None
    columns: tuple[str, ...]
    units: str = ""
    unread: Array | None = None  # (rows,) cells that hold something, but no time


def find_subject(cells: Cells) -> str | None:
    asked = vocabulary.given(cells.names, cells.options.subject)
    if asked is not None:
        return asked
    offered = [n for n in cells.names if not vocabulary.given([n], cells.options.time)]
    if sure := vocabulary.find(offered, vocabulary.SURE_SUBJECT):
        return sure[0]
    usual = vocabulary.find(offered, vocabulary.SUBJECT)
    levels = {name: len(cells.distinct(name)[1]) for name in usual}
    usual = [name for name in usual if levels[name] and not _holds_fractions(cells, name)]
    # A bare "id" may only number the rows.
    usual = [n for n in usual if names.bare(n) != "id" or levels[n] < len(cells.frame)] or usual
    if not usual:
        return None
    finest = max(usual, key=levels.__getitem__)
    cells.source.note(f"Column {finest!r} was taken as the subject.")
    return finest


def find_times(cells: Cells, subject: str | None) -> Times | None:
    offered = [name for name in cells.names if name != subject]
    asked = vocabulary.given(offered, cells.options.time)
    usual = vocabulary.find(offered, vocabulary.TIME)
    parts = {
        part: found[0]
        for part, spellings in vocabulary.PARTS.items()
        if (found := vocabulary.find(offered, spellings))
    }
    if {"year", "month"} <= parts.keys() and "day" not in parts:  # "date" may be the day's number
        for name in vocabulary.find(usual, ["date"]):
            if not _holds_dates(cells, name) and not (cells.numbers(name).values > 31).any():
                parts["day"] = usual.pop(usual.index(name))
    clocks = [name for name in (*usual, parts.get("hour")) if name and _holds_clock(cells, name)]
    dated = [name for name in usual if name not in clocks]
    if asked is not None and (asked not in clocks or not dated):
        times = read_times(cells, asked)
    elif dated:
        times = read_times(cells, _choose(cells, dated, subject))
    elif "year" in parts and parts.keys() & {"month", "day", "doy"}:
        times = _from_parts(cells, parts)
    else:
        guesses = [name for name in offered if _holds_dates(cells, name)]
        guesses = guesses or clocks or vocabulary.find(offered, vocabulary.WEAK_TIME)
        if not guesses and subject and len(cells.distinct(subject)[1]) < len(cells.frame):
            guesses = vocabulary.find(offered, ["age"])  # with one row a subject, it is a covariate
        if not guesses:
            return None
        if len(guesses) > 1:
            raise cells.source.error(
                f"The time may be {names.listing(guesses)}. Name it with time=."
            )
        times = read_times(cells, guesses[0])
    times = _with_time_of_day(cells, times, clocks, parts)
    if asked is None and times.columns != ("time",):
        cells.source.note(f"The time was taken from {names.listing(times.columns)}.")
    return times


def read_times(cells: Cells, name: str) -> Times:
    column, source = cells.frame[name], cells.source
    if isinstance(column.dtype, pd.PeriodDtype):
        source.months_named = {"M": 1, "Q": 3}.get(column.dt.freq.name[0], 0)
        column = column.dt.to_timestamp()
    if column.dtype.kind in "Mm":
        known = column.notna().to_numpy()
        if column.dtype.kind == "m":
            return Times(column.to_numpy() / np.timedelta64(1, "D"), known, None, (name,), "days")
        if column.dt.tz is not None:
            source.note(dates.UTC_NOTE)
            stamps = column.dt.tz_convert(None).to_numpy().astype(DATES)
        else:
            stamps = column.to_numpy().astype(DATES)
            if cells.options.timezone:
                unstated = np.full(known.sum(), np.nan)
                stamps[known] = dates.in_utc(stamps[known], unstated, source, cells.options)
        return Times(to_ticks(stamps), known, GREGORIAN, (name,))
    if _holds_clock(cells, name):
        hours = _clock_seconds(cells, name) / 3600
        return Times(hours, ~np.isnan(hours), None, (name,), "hours")
    if _holds_dates(cells, name):
        codes, distinct = cells.filled(name)
        if hasattr(distinct[0], "calendar"):
            stamps, valid = as_stamps(distinct, f"column {name!r}"), np.ones(len(distinct), bool)
        else:
            stamps, valid = dates.parse_dates(
                distinct, lambda place: cells.row(codes == place), source, cells.options
            )
        known = np.append(valid, False)[codes]
        unread = ~known & (codes >= 0)
        return Times(to_ticks(stamps)[codes], known, calendar_of(stamps), (name,), "", unread)
    numbers = cells.numbers(name)
    known = np.isfinite(numbers.values)
    unread = numbers.words | np.isinf(numbers.values)
    expected = names.bare(name) in vocabulary.DATE and names.bare(name) != "timestamp"
    digits = dates.from_digits(numbers.values[known][:50], expected)
    if digits is not None:
        digits = dates.from_digits(numbers.values[known], expected)
    if digits is not None:
        source.note(f"The numbers in {name!r} were read as dates (year, month and so on).")
        ticks = np.zeros(len(known), np.int64)
        ticks[known] = digits
        source.months_named = int(numbers.values[known].max() < 1e6)
        return Times(ticks, known, GREGORIAN, (name,), "", unread)
    if names.bare(name) in vocabulary.DATE and known.any():
        source.warn(
            f"Column {name!r} holds numbers such as {numbers.values[known][0]:.12g} that are not "
            "all dates, so they were kept as plain numbers."
        )
    stated = [cells.units.get(name, ""), *re.findall(r"[(\[](\w+)[)\]]$", name)]
    units = next((unit for unit in stated if seconds_in(unit)), "")
    return Times(numbers.values, known, None, (name,), units, unread)


def _choose(cells: Cells, candidates: list[str], subject: str | None) -> str:
    """Of several columns such as `time` and `date`, the one that varies within subjects."""
    if len(candidates) > 1 and subject is not None:
        groups = cells.frame[candidates].groupby(cells.distinct(subject)[0]).nunique().max()
        candidates = [name for name in candidates if groups[name] == groups.max()]
    if len(candidates) > 1:
        raise cells.source.error(
            f"The time may be {names.listing(candidates)}. Name it with time=."
        )
    return candidates[0]


def _sample(cells: Cells, name: str) -> list[object]:
    column = cells.frame[name]
    if column.dtype.kind not in "OM":
        return []
    spread = column.iloc[:: len(column) // 25 + 1].dropna()
    found = [cell.strip() if isinstance(cell, str) else cell for cell in spread]
    return [cell for cell in found if not cells.is_missing(cell)] or list(
        cells.filled(name)[1][:25]
    )


def _holds_dates(cells: Cells, name: str) -> bool:
    if isinstance(cells.frame[name].dtype, pd.PeriodDtype):
        return True
    sample = _sample(cells, name)
    return bool(sample) and 2 * sum(map(dates.looks_like_date, sample)) >= len(sample)


def _holds_clock(cells: Cells, name: str) -> bool:
    sample = _sample(cells, name)
    return 2 * sum(_seconds(cell) is not None for cell in sample) > len(sample)


def _holds_fractions(cells: Cells, name: str) -> bool:
    return any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", str(c)) for c in cells.distinct(name)[1][:20])


def _seconds(cell: object) -> float | None:
    if not isinstance(cell, str | datetime.time):
        return None
    found = re.fullmatch(dates.CLOCK, str(cell).lower())
    return dates.seconds_of(*found.groups()) if found else None


def _clock_seconds(cells: Cells, name: str) -> Array:
    codes, distinct = cells.filled(name)
    seconds = np.array([*map(_seconds, distinct), None], float)[codes]
    if (wrong := np.isnan(seconds) & (codes >= 0)).any():
        raise cells.source.error(
            f"{distinct[codes[wrong][0]]!r} in column {name!r}, {cells.row(wrong)}, is not a time "
            "of day."
        )
    return seconds


def _part(cells: Cells, name: str, lowest: int, highest: int) -> Array:
    numbers = cells.numbers(name)
    values = numbers.values
    if numbers.words.any() and highest == 12:
        codes, distinct = cells.filled(name)
        named = np.array([*(month_number(str(cell)) for cell in distinct), None], float)[codes]
        values = np.where(numbers.words, named, values)
    wrong = (numbers.words & np.isnan(values)) | (values < lowest) | (values > highest)
    if (wrong := wrong | ((values % 1 > 0) & (lowest > 0))).any():
        raise cells.source.error(
            f"{cells.frame[name].iloc[wrong.argmax()]} in column {name!r}, {cells.row(wrong)}, is "
            f"not a whole number from {lowest} to {highest}. Correct it, or pass time=."
        )
    return values


def _from_parts(cells: Cells, parts: dict[str, str]) -> Times:
    year = _part(cells, parts["year"], 1, 9999)
    by_month = "month" in parts and ("day" in parts or "doy" not in parts)
    if by_month:
        used = [parts[part] for part in ("year", "month", "day") if part in parts]
        month = _part(cells, parts["month"], 1, 12)
        day = _part(cells, parts["day"], 1, 31) if "day" in parts else np.ones(len(year))
        cells.source.months_named = int("day" not in parts)
    else:
        used = [parts["year"], parts.get("doy") or parts["day"]]
        month, day = np.ones(len(year)), _part(cells, used[1], 1, 366)
    known = ~np.isnan(year + month + day)
    year, month, day = (np.where(known, part, 1) for part in (year, month, day))
    stamps = dates.assemble(
        year,
        month,
        day if by_month else month,
        np.zeros(len(year)) if by_month else (day - 1) * 86400,
        lambda i: f"{year[i]:.0f}-{month[i]:02.0f}-{day[i]:02.0f} (row {cells.frame.index[i]})",
        cells.source,
        cells.options,
    )
    if not by_month:  # day 366 of a shorter year pads a table; it is not 1 January
        known &= month_of(to_ticks(stamps), str(calendar_of(stamps))) // 12 == year
    return Times(to_ticks(stamps), known, calendar_of(stamps), tuple(used))


def _with_time_of_day(
    cells: Cells, times: Times, clocks: list[str], parts: dict[str, str]
) -> Times:
    """Add the hour from its own columns to dates that have none."""
    if times.calendar is None or (times.ticks[times.known] % DAY).any():
        return times
    if clocks:
        used, seconds = clocks[:1], _clock_seconds(cells, clocks[0])
    elif "hour" in parts:
        sizes = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}
        used = [parts[part] for part in sizes if part in parts]
        seconds = np.sum(
            [
                _part(cells, parts[p], 0, top) * size
                for p, (size, top) in sizes.items()
                if p in parts
            ],
            axis=0,
        )
    else:
        return times
    known = times.known & ~np.isnan(seconds)
    ticks = times.ticks + np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64)
    stamps = from_ticks(ticks[known], times.calendar)
    unstated = np.full(len(stamps), np.nan)
    ticks[known] = to_ticks(dates.in_utc(stamps, unstated, cells.source, cells.options))
    return Times(ticks, known, times.calendar, (*times.columns, *used), "", times.unread)
