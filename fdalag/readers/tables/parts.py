"""Times that are spread over several columns: year, month, day, hour and so on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import DAY, month_of
from fdalag.dataset.time.periods import month_number
from fdalag.readers import vocabulary
from fdalag.readers.tables import dates
from fdalag.readers.tables.cells import Cells, tells_apart
from fdalag.readers.tables.dates import SECOND, Times

Parts = dict[str, str]  # the column that holds each part
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
# These mean a part only right after the part before it: alone, min is a minimum and mm is rain.
_AFTER = {
    "hour": ("day", ("h",)),
    "minute": ("hour", ("min", "mm", "mn", "mi", "m", "minutes")),
    "second": ("minute", ("sec", "ss", "s", "seconds")),
}
_ALSO_UNITS = ("h", "m", "mm", "s")


def find_parts(cells: Cells, offered: list[str]) -> Parts:
    """The columns that hold parts of a time, by their names, their places and their values."""
    parts = _by_name(offered)
    free = [name for name in offered if name not in parts.values()]
    if "month" not in parts and parts.keys() & {"year", "day"}:
        parts |= _month(cells, offered, parts)
    if {"year", "month"} <= parts.keys() and parts.keys().isdisjoint({"day", "doy"}):
        parts |= _day(cells, offered, parts)
    for part, (before, spellings) in _AFTER.items():
        following = offered[offered.index(parts[before]) + 1 :] if before in parts else []
        for name in vocabulary.find(following[:1], spellings):
            # As hh and mm, or d and h, are spelt alike.
            short, alike = names.bare(name) in _ALSO_UNITS, len(name) == len(parts[before])
            needed = not short or alike or _completes(cells, offered, parts, name)
            if needed and _share_within(cells, name, 0, 60) == 1:
                parts.setdefault(part, name)
    if parts.keys().isdisjoint({"month", "day", "doy"}):
        for name in vocabulary.find(free, ["quarter", "qtr"]):
            if _share_within(cells, name, 1, 4) == 1:
                parts["quarter"] = name
    return parts


def named_parts(cells: Cells, asked: list[str]) -> Parts:
    """The parts in columns that the user listed: by name, or else from the year down."""
    parts = _by_name(asked)
    if len(parts) == len(asked):
        return parts
    by_day = "month" not in parts and _share_within(cells, asked[1], 1, 12) < 1
    by_day = (by_day and not _holds_month_names(cells, asked[1])) or "doy" in parts
    return dict(zip(("year", "doy", *_IN_ORDER[3:]) if by_day else _IN_ORDER, asked, strict=False))


def make_a_date(parts: Parts) -> bool:
    """Whether there is a year, and something finer."""
    return "year" in parts and bool(parts.keys() & {"quarter", "month", "day", "doy"})


def from_parts(cells: Cells, parts: Parts, guessed: bool = True) -> Times:
    """Dates from a year, alone or with a quarter, a month and a day, or a day of the year."""
    year = years_in(cells, parts["year"])
    ones, later = np.ones(len(year)), np.zeros(len(year))
    month, day, used = ones, ones, []
    if "month" in parts and ("day" in parts or "doy" not in parts):
        used = [parts[part] for part in ("month", "day") if part in parts]
        month = whole_numbers(cells, parts["month"], 1, 12)
        day = whole_numbers(cells, parts["day"], 1, 31) if "day" in parts else ones
        cells.source.months_named = int("day" not in parts)
    elif "quarter" in parts:
        used, month = [parts["quarter"]], 3 * whole_numbers(cells, parts["quarter"], 1, 4) - 2
        cells.source.months_named = 3
    elif parts.keys() & {"doy", "day"}:
        used = [parts.get("doy") or parts["day"]]
        later = whole_numbers(cells, used[0], 1, 366) - 1
        if guessed and "doy" not in parts and not (later > 30).any():
            _refuse_unnamed_month(cells, parts)
    known = ~np.isnan(year + month + day + later)
    year, month, day, later = (np.where(known, part, 1) for part in (year, month, day, later))
    ticks, calendar = dates.assemble(
        year,
        month,
        day,
        lambda i: f"{year[i]:.0f}-{month[i]:02.0f}-{day[i]:02.0f} (row {cells.frame.index[i]})",
        cells.source,
        cells.options,
    )
    ticks = ticks + later.astype(np.int64) * DAY
    if later.max(initial=0) >= 360:  # day 366 of a shorter year pads a table; it is not 1 January
        known &= month_of(ticks, calendar) // 12 == year
    return Times(ticks, known, calendar, (parts["year"], *used))


def years_in(cells: Cells, name: str) -> Array:
    """A column of years, with the century that two digits leave out."""
    year = whole_numbers(cells, name, 0, 9999)
    seen = ~np.isnan(year)
    if not seen.any() or year[seen].max() >= 100:
        return year
    simulated = 1 <= year[seen].min() <= 31 and names.bare(name) != "yy"  # counted from 1
    return year if simulated else dates.with_century(year, seen, cells.source)


def with_day(cells: Cells, times: Times, name: str) -> Times:
    """Months such as 2001-03, completed by a column of days."""
    day = whole_numbers(cells, name, 1, 31)
    known = times.known & ~np.isnan(day)
    year, month = np.divmod(month_of(times.ticks, str(times.calendar)), 12)
    ticks, calendar = dates.assemble(
        year,
        month + 1,
        np.where(known, day, 1),
        lambda i: f"in row {cells.frame.index[i]}",
        cells.source,
        cells.options,
    )
    columns, cells.source.months_named = (*times.columns, name), 0
    return replace(times, ticks=ticks, known=known, calendar=calendar, columns=columns)


def hours_of_day(cells: Cells, parts: Parts) -> Times:
    """Ticks since midnight from an hour, which may be written HHMM, a minute and a second."""
    hour = cells.numbers(parts["hour"]).values
    if (hour > 24).any() or names.bare(parts["hour"]) in ("hhmm", "hrmn"):
        if not is_hhmm(hour) or "minute" in parts:
            whole_numbers(cells, parts["hour"], 0, 24)
        seconds = hour // 100 * 3600 + hour % 100 * 60
    else:
        seconds = whole_numbers(cells, parts["hour"], 0, 24) * 3600
    for part, size, highest in (("minute", 60, 59), ("second", 1, 60)):
        if part in parts:
            seconds = seconds + whole_numbers(cells, parts[part], 0, highest) * size
    ticks = np.round(np.nan_to_num(seconds) * SECOND).astype(np.int64)
    used = tuple(parts[part] for part in _IN_ORDER[3:] if part in parts)
    return Times(ticks, ~np.isnan(seconds), None, used, clock=True)


def is_hhmm(values: Array) -> bool:
    """Whether all these numbers are times of day such as 930 and 2400."""
    seen = values[~np.isnan(values)]
    if not len(seen) or not 0 <= seen.min() <= seen.max() <= 2400:
        return False
    return not (seen % 1).any() and (seen % 100).max() < 60 and not 24 < seen.max() < 30


def whole_numbers(cells: Cells, name: str, lowest: int, highest: int) -> Array:
    """A part's values, checked. Parts that start at 0, such as hours, may have fractions."""
    numbers = cells.numbers(name)
    values = numbers.values
    if numbers.words.any() and highest == 12:
        codes, distinct = cells.filled(name)
        named = np.array([*(month_number(str(cell)) for cell in distinct), None], float)[codes]
        values = np.where(numbers.words, named, values)
    wrong = (numbers.words & np.isnan(values)) | (values < lowest) | (values > highest)
    if lowest > 0 or highest > 60:
        wrong |= np.floor(values) < values
    if (wrong := wrong & ~cells.captions).any():
        raise cells.source.error(
            f"{str(cells.frame[name].iloc[wrong.argmax()])[:60]} in column {name!r}, "
            f"{cells.row(wrong)}, is not a whole number from {lowest} to {highest}. Correct it, "
            "or pass time=."
        )
    return np.where(cells.captions, np.nan, values)


def _by_name(offered: Sequence[str]) -> Parts:
    """Usual names, also with a word in common, as in obs_year and obs_month."""
    parts = {
        part: found[0]
        for part, spellings in vocabulary.PARTS.items()
        if (found := vocabulary.find(offered, spellings))
    }
    letters = [names.bare(name) for name in offered]
    letters = [
        {parts.get("month"): "m", parts.get("day"): "d"}.get(name, letter)
        for name, letter in zip(offered, letters, strict=True)
    ]
    for place in range(len(letters) - 2):
        if sorted(letters[place : place + 3]) == ["d", "m", "y"] and "year" not in parts:
            found_at = {letter: offered[letters.index(letter, place)] for letter in "ymd"}
            parts |= dict(zip(_IN_ORDER, found_at.values(), strict=False))
    if make_a_date(parts):
        return parts
    families: dict[tuple[str, ...], Parts] = {}
    for name in offered:
        words = vocabulary.words(name)
        for part, spellings in vocabulary.PARTS.items():
            if len(others := tuple(w for w in words if w not in spellings)) == len(words) - 1:
                families.setdefault(others, {}).setdefault(part, name)
    dated = [family for family in families.values() if {"year", "month"} <= family.keys()]
    return dated[0] if len(dated) == 1 and "year" not in parts else parts


def _month(cells: Cells, offered: list[str], parts: Parts) -> Parts:
    """A column of months that is called MM, holds their names, or lies between year and day."""
    free = [name for name in offered if name not in parts.values()]
    places = sorted(offered.index(parts[part]) for part in ("year", "day") if part in parts)
    between = offered[places[0] + 1 : places[-1]] if places[-1] - places[0] == 2 else []
    if between and _share_within(cells, parts["day"], 1, 31) < 1:
        between = []
    beside = [name for name in free if any(abs(offered.index(name) - p) == 1 for p in places)]
    for name in (*vocabulary.find(free, ["mm"]), *vocabulary.find(beside, ["m", "mn"]), *between):
        if name in free and _share_within(cells, name, 1, 12) > 0.8:
            return {"month": name}
    named = [name for name in beside if _holds_month_names(cells, name)]
    return {"month": named[0]} if named and "year" in parts else {}


def _day(cells: Cells, offered: list[str], parts: Parts) -> Parts:
    """A column of days that is called "date", or adjoins the month and tells its rows apart."""
    year, month = (offered.index(parts[part]) for part in ("year", "month"))
    beside = 2 * month - year if abs(month - year) == 1 else -1
    for name in offered:
        usual = names.bare(name) in ("date", "d") or offered.index(name) == beside
        if not usual or name in parts.values() or _share_within(cells, name, 1, 31) < 1:
            continue
        # Days run up to the end of the month; dekads and the numbers of replicates do not.
        daily = np.nanmax(cells.numbers(name).values) > 12 and _completes(
            cells, offered, parts, name
        )
        if daily or names.bare(name) in ("date", "d", "tag"):
            return {"day": name}
    return {}


def _completes(cells: Cells, offered: list[str], parts: Parts, name: str) -> bool:
    """Whether rows share their subject and the parts found so far, but none shares this too."""
    keys = [n for n in cells.names if n not in offered] + vocabulary.find(offered, vocabulary.TIME)
    keys += parts.values()
    with_it = cells.keys([*keys, name])
    return tells_apart(cells.keys(keys), with_it) and with_it.max() + 1 == len(with_it)


def _holds_month_names(cells: Cells, name: str) -> bool:
    if cells.frame[name].dtype.kind != "O":
        return False
    distinct = cells.filled(name)[1][:13]
    return len(distinct) > 0 and all(month_number(str(cell)) for cell in distinct)


def _share_within(cells: Cells, name: str, lowest: int, highest: int) -> float:
    """The share of a column's numbers that are whole and in this range."""
    numbers = cells.numbers(name)
    seen = numbers.values[np.isfinite(numbers.values)]
    if not len(seen) or not numbers.mostly:
        return 0.0
    return float(np.mean((seen >= lowest) & (seen <= highest) & (seen == np.floor(seen))))


def _refuse_unnamed_month(cells: Cells, parts: Parts) -> None:
    """Days that never pass 31 are days of the month, if some column may be the month."""
    for name in cells.names:
        if name in parts.values() or names.bare(name) in vocabulary.SUBJECT:
            continue
        beside = any(
            abs(cells.names.index(name) - cells.names.index(p)) == 1 for p in parts.values()
        )
        if beside and (_share_within(cells, name, 1, 12) == 1 or _holds_month_names(cells, name)):
            raise cells.source.error(
                f"Column {name!r} may be the month. If so, pass "
                f"time={[parts['year'], name, parts['day']]}; if {parts['day']!r} is the day of "
                f"the year, pass time={[parts['year'], parts['day']]}."
            )
