"""Bringing the times of several sources onto one footing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.dataset.curve import Curve
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import GREGORIAN, calendar_of, from_ticks, spoken, to_ticks
from fdalag.dataset.time.clock import same_units
from fdalag.errors import DataError
from fdalag.readers.intervals import record_intervals
from fdalag.readers.options import Options, Source
from fdalag.readers.years import date_years, holds_years


def align_times(sources: list[Source], options: Options, recorded: bool = False) -> Options:
    """Date years and agree on a calendar. Returns the options with which to read later data alike.

    `recorded` says that the options are such a result, and not the user's own.
    """
    stamped = record_intervals(sources, options.stamped)
    reference_day = date_years(sources, options.reference_day, recorded)
    dated, undated = _examples(sources, dated=True), _examples(sources, dated=False)
    if dated and undated:
        source, name, curve = undated[0]
        remedy = (
            "Say on which day each year's value falls, with reference_day='MM-DD'."
            if holds_years(source, curve)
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
    return replace(options, stamped=stamped, reference_day=reference_day)


def _examples(sources: list[Source], dated: bool) -> list[tuple[Source, str, Curve]]:
    return [
        (source, name, curve)
        for source in sources
        for name, curve in source.curves.items()
        if len(curve.times) and (calendar_of(curve.times) is not None) == dated
    ]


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
