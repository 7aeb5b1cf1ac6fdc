"""Bringing the times of several sources onto one footing."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from fdalag.dataset import names
from fdalag.dataset.curve import Curve
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import GREGORIAN, calendar_of, from_ticks, spoken, to_ticks
from fdalag.dataset.time.clock import same_units
from fdalag.dataset.time.coverage import FIRST_STAMP, INTERVAL, STAMP
from fdalag.errors import DataError
from fdalag.readers import vocabulary
from fdalag.readers.intervals import record_intervals
from fdalag.readers.options import Options, Source


def align_times(sources: list[Source], options: Options) -> dict[str, str]:
    """Date years and agree on a calendar. Returns what `stamped` meant for each variable."""
    stamped = record_intervals(sources, options.stamped)
    dated = _examples(sources, dated=True)
    for source in sources:
        day = options.reference_day
        if day is None and any(each is source for each, _, _ in dated):
            day = "01-01"  # one file with a yearly axis beside a dated one
        if day is not None:
            _date_years(source, day, str(calendar_of(dated[0][2].times) if dated else GREGORIAN))
    dated, undated = _examples(sources, dated=True), _examples(sources, dated=False)
    if dated and undated:
        source, name, curve = undated[0]
        remedy = (
            "Say on which day each year's value falls, with reference_day='MM-DD'."
            if _holds_years(source, curve)
            else "Give dates in both, or numbers in both."
        )
        raise DataError(
            f"The times of {name!r} in {source.title} are plain numbers, but those of "
            f"{dated[0][1]!r} in {dated[0][0].title} are dates. {remedy}"
        )
    stated = [(name, curve.time_units) for _, name, curve in undated if curve.time_units]
    for name, units in stated:
        if not same_units(units, stated[0][1]):
            raise DataError(
                f"The times of {name!r} are in {units}, but those of {stated[0][0]!r} are in "
                f"{stated[0][1]}. Convert one of them."
            )
    _align_calendars(dated, options.calendar)
    return stamped


def _examples(sources: list[Source], dated: bool) -> list[tuple[Source, str, Curve]]:
    return [
        (source, name, curve)
        for source in sources
        for name, curve in source.curves.items()
        if len(curve.times) and (calendar_of(curve.times) is not None) == dated
    ]


def _holds_years(source: Source, curve: Curve) -> bool:
    years = np.asarray(curve.times)
    if years.dtype.kind != "f" or not len(years) or (years % 1).any():
        return False
    named = names.bare(source.time_name) in vocabulary.PARTS["year"]
    return bool(years.min() >= (1 if named else 367) and years.max() < 3000)


def _date_years(source: Source, reference_day: str, calendar: str) -> None:
    found = re.fullmatch(r"(\d\d?)-(\d\d?)", str(reference_day).strip())
    month, day = (np.array([int(part)]) for part in (found.groups() if found else "00"))
    if not calendars.date_ticks(np.array([2001]), month, day, calendar)[1][0]:
        raise DataError(
            f"reference_day must be a month and a day that every year has, such as '09-30'; "
            f"got {reference_day!r}."
        )
    for name, curve in source.curves.items():
        if _holds_years(source, curve):
            source.note(f"The yearly values of {name!r} were placed on {reference_day}.")
            ticks, _ = calendars.date_ticks(curve.times, month, day, calendar)
            attrs = {
                k: v for k, v in curve.attrs.items() if k not in (INTERVAL, STAMP, FIRST_STAMP)
            }
            source.curves[name] = Curve(
                from_ticks(ticks, calendar), curve.values, curve.counts, attrs
            )


def _align_calendars(dated: list[tuple[Source, str, Curve]], asked: str | None) -> None:
    found = {str(calendar_of(curve.times)): source for source, _, curve in dated}
    if asked is None and len(found) < 2:
        return
    target = GREGORIAN if asked in (None, "standard") else str(asked)
    for calendar, source in found.items():
        if asked is None and not calendars.share_dates(calendar, target):
            other = next(each for each in found if each != calendar)
            raise DataError(
                f"{source.title} is on the {spoken(calendar)} calendar, but {found[other].title} "
                f"is on the {spoken(other)} calendar. Pass calendar='standard' to stretch each "
                "year onto the real one."
            )
    for source, name, curve in dated:
        calendar = str(calendar_of(curve.times))
        if calendar != target:
            ticks = calendars.convert(to_ticks(np.asarray(curve.times)), calendar, target)
            source.curves[name] = replace(curve, times=from_ticks(ticks, target))
            rule = "date" if calendars.share_dates(calendar, target) else "share of the year"
            source.note(
                f"Times were moved from the {calendar} to the {spoken(target)} calendar, by {rule}."
            )
