"""Giving a date to values that are known only by their year."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.curve import Curve
from fdalag.dataset.layout import PLACES
from fdalag.dataset.time.calendars import (
    DAY,
    GREGORIAN,
    calendar_of,
    date_ticks,
    from_ticks,
    month_of,
    month_start,
    to_ticks,
    year_fraction,
)
from fdalag.dataset.time.coverage import FIRST_STAMP, INTERVAL, STAMP, Coverage
from fdalag.errors import DataError
from fdalag.readers import vocabulary
from fdalag.readers.intervals import marked
from fdalag.readers.options import Source


def holds_years(source: Source, curve: Curve) -> bool:
    """Whether the curve's times are the numbers of years."""
    return _are_years(np.asarray(curve.times), source.time_name)


def date_years(sources: list[Source], reference_day: str | None, recorded: bool) -> str | None:
    """Place yearly values on `reference_day`; without it, only beside a source's own dates.

    Returns the day to record. It is written "--09-30", as in ISO 8601, if it moved dates or dated
    subjects. A `recorded` day does that only if so written, so models read later data as their own.
    """
    own = [[c for c in s.curves.values() if len(c.times) and calendar_of(c.times)] for s in sources]
    calendar = next((str(calendar_of(each[0].times)) for each in own if each), GREGORIAN)
    day, moved = str(reference_day or "01-01"), False
    _month_and_day(day, calendar)
    widely = reference_day is not None and (not recorded or day.startswith("--"))
    day = day.removeprefix("--")
    for source, dated in zip(sources, own, strict=True):
        for name, curve in source.curves.items():
            if holds_years(source, curve) and (reference_day or dated):
                _place(source, name, curve, np.asarray(curve.times), day, calendar)
            elif widely and (years := _years_of_yearly_axis(curve)) is not None:
                _place(source, name, curve, years, day, str(calendar_of(curve.times)))
                moved = True
    moved |= widely and _date_yearly_subjects(sources, day, calendar)
    return f"--{day}" if moved else reference_day


def check_reference_day(sources: list[Source], reference_day: str | None) -> None:
    """Warn if no value has come to stand on the day that the user gave."""
    curves = [curve for source in sources for curve in source.curves.values()]
    if reference_day is not None and not any(_is_on(curve, reference_day) for curve in curves):
        sources[0].warn(
            f"reference_day={reference_day!r} had no effect: no variable is given by year alone."
        )


def _is_on(curve: Curve, reference_day: str) -> bool:
    """Whether all the curve's stamps fall on this day of their year."""
    calendar = calendar_of(curve.times)
    if calendar is None or not len(curve.times):
        return False
    ticks = to_ticks(np.asarray(curve.times[:50]))
    days = date_ticks(
        month_of(ticks, calendar) // 12, *_month_and_day(reference_day, calendar), calendar
    )
    return bool((ticks == days[0]).all())


def _are_years(numbers: Array, title: str) -> bool:
    if numbers.dtype.kind not in "fi" or not len(numbers) or (numbers % 1).any():
        return False
    named = names.bare(title) in vocabulary.PARTS["year"]
    return bool(numbers.min() >= (1 if named else 367) and numbers.max() < 3000)


def _years_of_yearly_axis(curve: Curve) -> Array | None:
    """The years of stamps that only name one: those at the start, middle or end of every year."""
    calendar = calendar_of(curve.times)
    if calendar is None or len(curve.times) < 2:
        return None
    if np.ptp(year_fraction(to_ticks(np.asarray(curve.times[:50])), calendar)[1]) > 0.01:
        return None
    years, shares = year_fraction(to_ticks(np.asarray(curve.times)), calendar)
    nominal = np.abs(2 * shares - np.rint(2 * shares)).max() < 0.02 and np.ptp(shares) < 0.003
    return years if nominal and np.ptp(years) else None


def _month_and_day(reference_day: str, calendar: str) -> tuple[Array, Array]:
    found = re.fullmatch(r"(?:--)?(\d\d?)-(\d\d?)", str(reference_day).strip())
    month, day = (np.array([int(part)]) for part in (found.groups() if found else "00"))
    if not date_ticks(np.array([2001]), month, day, calendar)[1][0]:
        raise DataError(
            f"reference_day must be a month and a day that every year has, such as '09-30'; "
            f"got {reference_day!r}."
        )
    return month, day


def _place(
    source: Source, name: str, curve: Curve, years: Array, reference_day: str, calendar: str
) -> None:
    ticks, _ = date_ticks(years, *_month_and_day(reference_day, calendar), calendar)
    attrs = {k: v for k, v in curve.attrs.items() if k not in (INTERVAL, STAMP, FIRST_STAMP)}
    attrs.pop("cell_methods", None)
    source.curves[name] = Curve(from_ticks(ticks, calendar), curve.values, curve.counts, attrs)
    source.note(f"The yearly values of {name!r} were placed on {reference_day}.")


def _date_yearly_subjects(sources: list[Source], reference_day: str, calendar: str) -> bool:
    """Where the subjects are years, join their days or months into one dated record, if any."""
    yearly = [
        (source, source.labels)
        for source in sources
        if source.labels is not None
        and names.bare(source.subject_name) in vocabulary.PARTS["year"]
        and _are_years(source.labels, source.subject_name)
    ]
    records = {
        (place, name): _one_record(source, name, years, calendar)
        for place, (source, years) in enumerate(yearly)
        for name, curve in source.curves.items()
        if not calendar_of(curve.times)
    }
    if any(record is None for record in records.values()):
        return False
    for place, (source, years) in enumerate(yearly):
        source.curves.update({n: r for (at, n), r in records.items() if at == place and r})
        for name, value in list(source.values.items()):
            if value.dtype.kind == "f" and name not in PLACES:
                seen = ~np.isnan(source.values.pop(name).values)
                curve = Curve(years[seen], value.values[seen], seen.astype(np.int64), value.attrs)
                _place(source, name, curve, years[seen], reference_day, calendar)
    return bool(yearly)


def _one_record(source: Source, name: str, years: Array, calendar: str) -> Curve | None:
    """A year-by-day or year-by-month table as a dated series; None if it is neither."""
    curve = source.curves[name]
    rows = curve.rows(len(years))
    times, first = rows.times.astype(np.int64), 12 * years[rows.owners]
    if curve.shared or not len(times) or (times != rows.times).any() or times.min() < 1:
        return None
    if times.max() == 12:
        ticks, unit = month_start(first + times - 1, calendar), "months"
    elif 53 < times.max() <= 366:
        ticks, unit = month_start(first, calendar) + (times - 1) * DAY, "days"
    else:
        return None
    exists = ticks < month_start(first + 12, calendar)
    if not exists.all():
        source.warn(
            f"{np.count_nonzero(~exists):,} value(s) of {name!r} on day 366 of a shorter year "
            "were left out."
        )
    source.note(
        f"The times of {name!r} were read as {unit} of the year, and joined into one record."
    )
    record = replace(
        curve,
        times=from_ticks(ticks[exists], calendar),
        values=rows.values[exists],
        counts=None,
        time_units="",
    )
    return marked(record, Coverage(months=1) if unit == "months" else None)
