"""Which columns of a table hold the subject and the time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import DAY, GREGORIAN
from fdalag.readers import vocabulary
from fdalag.readers.tables import parts as time_parts
from fdalag.readers.tables.cells import Cells, tells_apart
from fdalag.readers.tables.dates import Times
from fdalag.readers.tables.parts import Parts
from fdalag.readers.tables.stamps import (
    holds_clock,
    holds_dates,
    holds_digit_dates,
    read_clocks,
    read_times,
)
from fdalag.readers.tables.table import is_unnamed
from fdalag.readers.tables.zones import in_utc

__all__ = ["Times", "find_subject", "find_times", "find_variable", "row_names"]

_YEAR_9999 = int(np.datetime64("9999-01-01", "us").astype(np.int64))


def find_subject(cells: Cells) -> str | None:
    """The column of subjects. It may be made of several, as when trees are numbered by plot."""
    if asked := vocabulary.every_given(cells.names, cells.options.subject):
        return _combined(cells, asked)
    offered = [n for n in cells.names if not vocabulary.given([n], cells.options.time)]
    if sure := vocabulary.find(offered, vocabulary.SURE_SUBJECT):
        return sure[0]
    usual = vocabulary.find(offered, vocabulary.SUBJECT)
    levels = {name: len(cells.distinct(name)[1]) for name in usual}
    usual = [name for name in usual if levels[name] and not _holds_fractions(cells, name)]
    # A bare "id" may only number the rows.
    usual = [n for n in usual if names.bare(n) != "id" or levels[n] < len(cells.frame)] or usual
    if len(usual) > 1 and (variable := _named_variable(cells, usual)):
        usual.remove(variable)
    if not usual:
        return None
    finest = max(usual, key=levels.__getitem__)
    chosen = [finest]
    for other in usual:
        if other != finest and _changes_within(cells, other, chosen):
            keys = vocabulary.find(offered, (*vocabulary.TIME, *vocabulary.WEAK_TIME))
            keys += vocabulary.every_given(cells.names, cells.options.time)
            keys = keys or [name for name in offered if holds_dates(cells, name)]
            if tells_apart(cells.keys([*chosen, *keys]), cells.keys([other])):
                chosen.insert(0, other)
            else:
                cells.source.warn(
                    f"A {finest!r} has more than one {other!r}, and was taken as one subject. If "
                    f"the same label serves different ones, pass subject={[other, finest]}."
                )
    cells.source.note(f"Column {' with '.join(map(repr, chosen))} was taken as the subject.")
    return _combined(cells, chosen)


def find_variable(cells: Cells, subject: str | None) -> str | None:
    """The column in which each row says what it measures, such as `parameter`."""
    offered = [name for name in cells.names if name != subject]
    found = [*vocabulary.find(offered, vocabulary.VARIABLE), _named_variable(cells, offered)]
    has_values = bool(vocabulary.find(offered, vocabulary.VALUE))
    for name in filter(None, found):
        numbers = cells.numbers(name)
        codes = has_values and not (np.floor(numbers.values) < numbers.values).any()
        if len(cells.filled(name)[1]) and (codes or not numbers.mostly):
            return name
    return None


def find_times(cells: Cells, subject: str | None) -> Times | None:
    """The time of each row, in UTC, from all the columns that hold a part of it."""
    offered = [name for name in cells.names if name not in cells.made_of(subject)]
    asked = vocabulary.every_given(offered, cells.options.time)
    parts = time_parts.find_parts(cells, offered)
    usual = [n for n in vocabulary.find(offered, vocabulary.TIME) if n not in parts.values()]
    records = cells.keys(filter(None, [subject, find_variable(cells, subject)]))
    named = [*asked, *usual, *vocabulary.find(offered, ["timeofday"]), parts.get("hour")]
    clocks = [name for name in named if name and _is_clock(cells, name)]
    dated = [name for name in usual if name not in clocks]
    explicit = [name for name in asked if name not in clocks]
    if len(explicit) > 1 and not any(_is_date(cells, name) for name in explicit):
        own = time_parts.named_parts(cells, explicit)
        years = "year" in own and not (cells.numbers(own["year"]).values % 1 > 0).any()
        if years and time_parts.make_a_date(own):
            times, parts = time_parts.from_parts(cells, own, guessed=False), parts | own
        else:
            times = read_times(cells, explicit[0])
    elif explicit:
        times = read_times(cells, explicit[0])
        for name in explicit[1:2]:
            if name not in parts.values() and time_parts.is_hhmm(cells.numbers(name).values):
                days = cells.keys(filter(None, [subject, explicit[0]]))
                parts |= {"hour": name} if tells_apart(days, cells.keys([name])) else {}
    elif (guess := _guess(cells, offered, dated, parts, subject, records)) is not None:
        times = guess
    elif clocks:
        times = read_times(cells, clocks[0])
    else:
        return None
    times = _with_time_of_day(cells, times, offered, clocks, parts, records)
    times = _without_end_of_time(cells, in_utc(cells, times, records))
    if not asked and times.columns != ("time",):
        cells.source.note(f"The time was taken from {names.listing(times.columns)}.")
    cells.source.keys += times.columns
    return times


def row_names(cells: Cells) -> str | None:
    """The first column, if it has no heading, as R and pandas write their row names."""
    return cells.names[0] if is_unnamed(cells.names[0]) and cells.has_header else None


def _combined(cells: Cells, columns: list[str]) -> str:
    """One column of labels from several. Those that add nothing are left out."""
    cells.source.keys += columns
    for name in reversed(columns.copy()):
        others = [other for other in columns if other != name]
        if others and not _changes_within(cells, name, others):
            columns = others
    return columns[0] if len(columns) == 1 else cells.combine(columns)


def _changes_within(cells: Cells, name: str, others: list[str]) -> bool:
    filled = cells.distinct(name)[0] >= 0
    keys, with_it = cells.keys(others)[filled], cells.keys([*others, name])[filled]
    return len(pd.unique(with_it)) > len(pd.unique(keys))


def _named_variable(cells: Cells, offered: Iterable[str]) -> str | None:
    """`name` beside `value`, as tidyr writes them."""
    found = vocabulary.find(offered, ["name"])
    if found and vocabulary.find(cells.names, vocabulary.VALUE):
        others = [n for n in vocabulary.find(cells.names, vocabulary.SUBJECT) if n != found[0]]
        if others and _changes_within(cells, found[0], others):
            return found[0]
    return None


def _holds_fractions(cells: Cells, name: str) -> bool:
    return any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", str(c)) for c in cells.distinct(name)[1][:20])


def _is_date(cells: Cells, name: str) -> bool:
    return holds_dates(cells, name) or holds_digit_dates(cells, name)


def _is_clock(cells: Cells, name: str) -> bool:
    """Whether a column holds times of day, as text or as durations within a day beside dates."""
    column = cells.frame[name]
    if column.dtype.kind != "m":
        return holds_clock(cells, name)
    within = pd.Timedelta(0) <= column.min() and column.max() <= pd.Timedelta(days=1)
    return bool(within) and any(holds_dates(cells, other) for other in cells.names)


def _guess(
    cells: Cells,
    offered: list[str],
    dated: list[str],
    parts: Parts,
    subject: str | None,
    records: Array,
) -> Times | None:
    """The time when the user has not named it: by usual names first, then by content."""
    # Numbers called "time" that start again every day are the time of day.
    daily = [name for name in dated if _restarts(cells, name, records)]
    if daily and (time_parts.make_a_date(parts) or any(_is_date(cells, n) for n in dated)):
        dated = [name for name in dated if name not in daily]
        parts.setdefault("hour", daily[0])
    if dated:
        return read_times(cells, _most_varied(cells, dated, subject))
    if time_parts.make_a_date(parts):
        return time_parts.from_parts(cells, parts)
    guesses = [name for name in offered if _is_date(cells, name)]
    if len(guesses) > 1:
        guesses = [_most_varied(cells, guesses, subject)]
    elif not guesses and not any(holds_clock(cells, n) for n in vocabulary.find(offered, ["time"])):
        guesses = vocabulary.find(offered, vocabulary.WEAK_TIME)
        guesses += [name for name in parts.values() if name not in guesses]
        if not guesses and subject and len(cells.distinct(subject)[1]) < len(cells.frame):
            guesses = vocabulary.find(offered, ["age"])  # with one row a subject, it is a covariate
        if not guesses and (first := row_names(cells)) and first in offered and not subject:
            numbers = cells.numbers(first).values
            guesses = [first] if vocabulary.are_years(numbers[~np.isnan(numbers)]) else []
    if len(guesses) > 1:
        raise cells.source.error(f"The time may be {names.listing(guesses)}. Name it with time=.")
    return read_times(cells, guesses[0]) if guesses else None


def _restarts(cells: Cells, name: str, records: Array) -> bool:
    """Whether numbers could be hours or HHMM, and come again and again within a record."""
    if cells.frame[name].dtype.kind == "M" or holds_dates(cells, name):
        return False
    values = cells.numbers(name).values
    if not 0 <= np.fmin.reduce(values) <= np.fmax.reduce(values) <= 2400:
        return False
    others = set(vocabulary.find(cells.names, (*vocabulary.TIME, *vocabulary.WEAK_TIME))) - {name}
    if not others or not (np.fmax.reduce(values) <= 24 or time_parts.is_hhmm(values)):
        return False
    own = cells.keys([name])
    days = pd.factorize(records * len(records) + cells.keys(others))[0]
    again = len(pd.unique(records * len(records) + own)) < len(records)
    return tells_apart(days, own) and (again or days.max() <= records.max())


def _most_varied(cells: Cells, candidates: list[str], subject: str | None) -> str:
    """Of several columns such as `time` and `date`, the one that varies most within subjects."""
    if len(candidates) > 1:
        counts = {name: cells.keys(filter(None, [subject, name])).max() for name in candidates}
        candidates = [name for name in candidates if counts[name] == max(counts.values())]
    if len(candidates) > 1:
        raise cells.source.error(
            f"The time may be {names.listing(candidates)}. Name it with time=."
        )
    return candidates[0]


def _with_time_of_day(
    cells: Cells, times: Times, offered: list[str], clocks: list[str], parts: Parts, records: Array
) -> Times:
    """Add the day and the time of day from their own columns to dates that lack them."""
    free = [name for name in offered if name not in times.columns]
    if times.calendar is None or not times.known.any():
        return times
    if not (clocks or parts.keys() & {"day", "hour"} or any(holds_clock(cells, n) for n in free)):
        return times
    ticks = np.where(times.known, times.ticks, times.ticks[times.known][0])
    times = replace(times, ticks=ticks)
    if (ticks % DAY).any():
        return times
    keys = pd.factorize(records * len(ticks) + pd.factorize(ticks)[0])[0]
    by_month = cells.source.months_named == 1 and parts.get("day") in free
    if by_month and cells.numbers(parts["day"]).mostly:
        times = time_parts.with_day(cells, times, parts["day"])
    # Any other column of clocks, such as the time of sunrise, counts if the dates need it.
    clocks = clocks or [
        name
        for name in free
        if holds_clock(cells, name) and (is_unnamed(name) or tells_apart(keys, cells.keys([name])))
    ]
    if clocks:
        of_day = read_clocks(cells, clocks[0])
    elif parts.get("hour") in free and cells.numbers(parts["hour"]).mostly:
        of_day = time_parts.hours_of_day(cells, parts)
    else:
        return times
    return replace(
        times,
        ticks=times.ticks + of_day.ticks,
        known=times.known & of_day.known,
        columns=(*times.columns, *of_day.columns),
        clock=True,
        zones=times.zones if of_day.zones is None else of_day.zones,
    )


def _without_end_of_time(cells: Cells, times: Times) -> Times:
    """Databases write 9999-12-31 for an unknown date. Such rows count as having no time."""
    if times.calendar != GREGORIAN or times.ticks.max() < _YEAR_9999:
        return times
    real = times.known & (times.ticks < _YEAR_9999)
    if not real.any() or times.ticks[real].max() > _YEAR_9999 / 2:
        return times
    cells.source.note(
        f"The year 9999, as in {cells.row(times.known & ~real)}, was read as missing."
    )
    return replace(times, known=real)
