"""One column as times: dates, dates in digits, times of day or plain numbers."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import DATES, DAY, GREGORIAN, calendar_of, to_ticks
from fdalag.dataset.time.clock import seconds_in
from fdalag.dataset.time.stamps import as_stamps
from fdalag.readers import vocabulary
from fdalag.readers.tables import dates, zones
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.dates import SECOND, Times

_MANY_ROWS = 2000
_DATE_WORDS = frozenset((*vocabulary.DATE, "yyyymmddhh", "yyyymmddhhmm", "yyyyddd", "yyyydoy"))


def read_times(cells: Cells, name: str) -> Times:
    """A column's times, still in their own zones."""
    column = cells.frame[name]
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind in "Mm":
        times = _typed(cells, name)
    elif holds_clock(cells, name):
        of_day = read_clocks(cells, name)
        times = Times(of_day.ticks / (3600 * SECOND), of_day.known, None, units="hours")
    elif holds_dates(cells, name):
        times = _written(cells, name)
    else:
        times = _numbered(cells, name)
    return replace(times, columns=(name,))


def read_clocks(cells: Cells, name: str) -> Times:
    """A column of times of day, as ticks since midnight."""
    if cells.frame[name].dtype.kind == "m":
        spans = cells.frame[name].to_numpy().astype("timedelta64[us]")
        return Times(spans.view(np.int64), ~np.isnat(spans), None, (name,), clock=True)
    codes, distinct = cells.filled(name)
    times = dates.clock_times([*map(dates.read_clock, distinct), None]).take(codes)
    assert times.unread is not None
    if (wrong := times.unread & ~cells.captions).any():
        raise cells.source.error(
            f"{str(distinct[codes[wrong][0]])[:60]!r} in column {name!r}, {cells.row(wrong)}, is "
            "not a time of day."
        )
    return replace(times, columns=(name,))


def holds_dates(cells: Cells, name: str) -> bool:
    """Whether a column holds dates, other than in bare digits."""
    if isinstance(cells.frame[name].dtype, pd.PeriodDtype):
        return True
    sample = _sample(cells, name)
    return bool(sample) and 2 * sum(map(dates.looks_like_date, sample)) >= len(sample)


def holds_clock(cells: Cells, name: str) -> bool:
    """Whether a column holds times of day such as 13:30."""
    sample = _sample(cells, name)
    return 2 * sum(dates.read_clock(cell) is not None for cell in sample) > len(sample)


def holds_digit_dates(cells: Cells, name: str) -> bool:
    """Whether a column is named as dates or times are, and holds stamps such as 2001030410."""
    hinted = {*vocabulary.words(name), names.bare(name)} & {*_DATE_WORDS, "time"}
    return bool(hinted) and _digit_times(cells, name, 50) is not None


def _sample(cells: Cells, name: str) -> list[object]:
    column = cells.frame[name]
    if column.dtype.kind not in "OM":
        return []
    spread = column.iloc[:: len(column) // 25 + 1].dropna()
    found = [cell.strip() if isinstance(cell, str) else cell for cell in spread]
    return [cell for cell in found if not cells.is_missing(cell)] or list(
        cells.filled(name)[1][:25]
    )


def _typed(cells: Cells, name: str) -> Times:
    column = cells.frame[name]
    known = column.notna().to_numpy()
    if column.dtype.kind == "m":
        return Times(column.to_numpy() / np.timedelta64(1, "D"), known, None, units="days")
    periods = isinstance(column.dtype, pd.PeriodDtype)
    if periods:
        cells.source.months_named = {"M": 1, "Q": 3}.get(column.dt.freq.rule_code[0], 0)
        column = column.dt.to_timestamp()
    if column.dt.tz is not None:
        if str(column.dt.tz) != "UTC":
            zones.note_utc(cells, to_ticks(column.dt.tz_localize(None).to_numpy())[known])
        return Times(to_ticks(column.dt.tz_convert(None).to_numpy()), known, GREGORIAN)
    ticks = to_ticks(column.to_numpy())
    if not cells.options.timezone and not vocabulary.find(cells.names, vocabulary.ZONE):
        return Times(ticks, known, GREGORIAN, clock=bool((ticks[known] % DAY).any()))
    # This type cannot tell a date from a midnight. The column's name or a daily series can.
    days = np.unique(ticks[known])
    daily = len(days) >= 28 and np.median(np.diff(days)) == DAY
    plain_dates = periods or daily or names.bare(name) in ("date", "dates", "datum", "day")
    return Times(ticks, known, GREGORIAN, clock=bool((days % DAY).any()) or not plain_dates)


def _written(cells: Cells, name: str) -> Times:
    if (times := _in_two_pieces(cells, name)) is not None:
        return times
    codes, distinct = cells.filled(name)
    if hasattr(distinct[0], "calendar"):
        stamps = as_stamps(distinct, f"column {name!r}")
        return Times(to_ticks(stamps), np.ones(len(stamps), bool), calendar_of(stamps)).take(codes)
    source, options = cells.source, cells.options
    return dates.parse_dates(distinct, lambda k: cells.row(codes == k), source, options).take(codes)


def _in_two_pieces(cells: Cells, name: str) -> Times | None:
    """The quick way for a long record: its stamps all differ, but its days and clocks repeat."""
    head = cells.frame[name].iloc[:_MANY_ROWS]
    first = head.iloc[0]
    if len(head) < _MANY_ROWS or not isinstance(first, str) or 2 * head.nunique() < len(head):
        return None
    if not re.match(r"[-/.\d]+[ T]\d\d?:\d\d", first):
        return None
    if getattr(head.dtype, "storage", "") == "pyarrow" and cells.options.calendar is None:
        with contextlib.suppress(ValueError):  # Arrow parses only ISO 8601 without a zone
            stamps = cells.frame[name].astype("timestamp[us][pyarrow]").astype(DATES).to_numpy()
            return Times(to_ticks(stamps), ~np.isnat(stamps), GREGORIAN, clock=True)
    try:
        text = np.asarray(cells.frame[name].array, object).astype("S41")
    except (UnicodeError, ValueError, TypeError):
        return None
    letters = text.view(np.uint8).reshape(len(text), -1)
    if letters[:, -1].any():
        return None
    width = next((k for k in (16, 24, 32) if not letters[:, k].any()), 40)
    cut = ((letters[:, :12] == ord(" ")) | (letters[:, :12] == ord("T"))).argmax(axis=1)
    if not cut.all():
        return None
    if cut.min() == cut.max():
        pieces = letters[:, : cut[0]], letters[:, cut[0] + 1 : width]
    else:
        place, cut = np.arange(width, dtype=np.uint8), cut.astype(np.uint8)[:, None]
        pieces = letters[:, :12] * (place[:12] < cut), letters[:, :width] * (place > cut)
    (day_codes, days), (clock_codes, clocks) = map(_distinct_rows, pieces)
    of_day = dates.clock_times(list(map(dates.read_clock, clocks)))
    source, options = cells.source, cells.options
    dated = dates.parse_dates(days, lambda k: cells.row(day_codes == k), source, options)
    if not (dated.known.all() and of_day.known.all()):
        return None
    of_day = of_day.take(clock_codes)
    return replace(of_day, ticks=dated.ticks[day_codes] + of_day.ticks, calendar=dated.calendar)


def _distinct_rows(letters: Array) -> tuple[Array, Array]:
    """Each row's index into the distinct rows of a matrix of letters, and those rows as text."""
    padded = np.zeros((len(letters), -(-letters.shape[1] // 8) * 8), np.uint8)
    padded[:, : letters.shape[1]] = letters
    codes = np.zeros(len(letters), np.int64)
    for word in padded.view(np.uint64).T:
        if (word != word[0]).any():
            own, distinct = pd.factorize(word)
            codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
    examples = np.empty(codes.max() + 1, np.int64)
    examples[codes] = np.arange(len(codes))
    return codes, np.array(
        [row.tobytes().strip(b"\0").decode() for row in padded[examples]], object
    )


def _digit_times(cells: Cells, name: str, most: int | None = None) -> Times | None:
    """The column's numbers as dates, if they all are. `most` limits how many are looked at."""
    if (
        most
        and cells.frame[name].dtype.kind == "O"
        and not any(
            str(cell).isdecimal() or isinstance(cell, float) for cell in _sample(cells, name)
        )
    ):
        return None
    column, numbers = cells.frame[name], cells.numbers(name)
    known = np.isfinite(numbers.values)
    # Beyond 15 digits, floats are not exact.
    exact = column.to_numpy() if column.dtype == np.int64 else numbers.values
    expected = bool({*vocabulary.words(name), names.bare(name)} & _DATE_WORDS - {"timestamp"})
    step = len(known) // most + 1 if most else 1
    codes, distinct = pd.factorize(exact[known][::step])
    times = dates.digit_times(distinct, expected, dates.calendars_tried(cells.options))
    if times is None or most:
        return times
    places = np.full(len(known), -1)
    places[known] = codes
    return replace(times.take(places), unread=numbers.words | np.isinf(numbers.values))


def _year_last(cells: Cells, name: str) -> Times | None:
    """Dates such as 14032001, which have lost any leading zero."""
    codes, distinct = pd.factorize(cells.numbers(name).values)
    found = [re.fullmatch(r"([0-3]\d)([0-3]\d)((?:18|19|20)\d\d)", f"{x:08.10g}") for x in distinct]
    if not all(found) or cells.numbers(name).words.any():
        return None
    texts = np.array(["/".join(each.groups()) for each in filter(None, found)], object)
    source, options = cells.source, cells.options
    return dates.parse_dates(texts, lambda k: cells.row(codes == k), source, options).take(codes)


def _numbered(cells: Cells, name: str) -> Times:
    source, numbers = cells.source, cells.numbers(name)
    known = np.isfinite(numbers.values)
    if numbers.values[known.argmax()] >= 1e5 and (times := _digit_times(cells, name)):
        source.note(f"The numbers in {name!r} were read as dates (year, month and so on).")
        source.months_named = int(numbers.values[known].max() < 1e6)
        return times
    if names.bare(name) in vocabulary.DATE and known.any():
        if (times := _year_last(cells, name)) is not None:
            return times
        source.warn(
            f"Column {name!r} holds numbers such as {numbers.values[known][0]:.12g} that are not "
            "all dates, so they were kept as plain numbers."
        )
    stated = [cells.units.get(name, ""), *re.findall(r"[(\[](\w+)[)\]]$", name)]
    units = next((unit for unit in stated if seconds_in(unit)), "")
    unread = numbers.words | np.isinf(numbers.values)
    return Times(numbers.values, known, None, units=units, unread=unread)
