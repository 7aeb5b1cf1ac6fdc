"""Options that had nothing to act on. None is ignored in silence.

One is refused if the data were then read otherwise than the user believes. If it is merely
superfluous, as `dayfirst` is beside ISO dates, it is warned of.
"""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from fdalag.dataset import names
from fdalag.dataset.layout import PLACES
from fdalag.dataset.time.calendars import DAY, calendar_of, to_ticks
from fdalag.errors import DataError, warn
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source

_WHY_UNUSED = {
    "sheet": "no source is a workbook, or an R file with that data frame",
    "dayfirst": "no source has dates such as 03/04/2001",
    "decimal": "no source has numbers written as text",
    "encoding": "no source is a text file",
    "timezone": "no table has times of day that lack a zone",
    "wide": "the data have been read already",
    "calendar": "no source has dates",
    "chunks": "tables, and curves that are in memory, are not read in pieces",
    "splice": "there is only one source",
    "site_method": "no sites= were given",
}


def check_options(sources: list[Source], options: Options) -> None:
    """Refuse names that no source has, and report options that no source has used."""
    _check_names(sources, options)
    _check_keys(sources, options)
    curves = [curve for source in sources for curve in source.curves.values()]
    unread = any(not (source.curves or source.values) for source in sources)  # a map's grid
    used = {name for source in sources for name in source.used}
    needed = {
        "calendar": unread or any(calendar_of(curve.times) for curve in curves),
        "chunks": "chunks" in used or any(curve.lazy for curve in curves),
        "splice": len(sources) > 1,
        "site_method": options.sites is not None or options.site_method == "nearest",
    }
    fresh = [source for source in sources if not source.settled]
    if options.wide is not None and fresh:
        _check_wide(fresh, options)
    if options.timezone and "timezone" not in used and any(map(_has_clock_of_its_own, fresh)):
        raise DataError(
            "timezone= is for tables. The times of NetCDF and xarray sources are in UTC, unless "
            "their units state an offset. Leave it out, or correct the units."
        )
    for name, why in _WHY_UNUSED.items():
        if getattr(options, name) is not None and not needed.get(name, name in used):
            _report(sources, f"{name}={getattr(options, name)!r} had no effect: {why}.")


def _report(sources: list[Source], text: str) -> None:
    sources[0].notes.append(text)
    warn(text)


def _check_names(sources: list[Source], options: Options) -> None:
    offered = list(dict.fromkeys(name for source in sources for name in source.offered))
    asked = [("subject", options.subject), ("time", options.time)]
    if all(source.settled for source in sources):
        asked = []  # their columns have been renamed already
    asked += [("variables", (name,)) for name in options.variables]
    asked += [("select", (name,)) for name in options.select]
    if isinstance(options.stamped, Mapping):
        asked += [("stamped", (name,)) for name in options.stamped]
    for option, given in asked:
        if given and not any(vocabulary.given(source.offered, given) for source in sources):
            raise DataError(
                f"{option}= names {given[0]!r}, which no source has. "
                f"{names.suggestion(given[0], offered)}"
            )
    for name in options.select:
        if not any(vocabulary.given(s.offered, [name]) for s in sources if not s.settled):
            raise DataError(
                f"select= cannot choose by {name!r} in data that have been read already. Pass it "
                "when the files are read."
            )


def _check_keys(sources: list[Source], options: Options) -> None:
    """Each name in `subject` and `time` must have that role in some source."""
    for option, given in (("subject", options.subject), ("time", options.time)):
        roles = [key for source in sources for key in _keys(source)]
        for name in given:
            if vocabulary.given([*roles, option], [name]):
                continue
            holders = [source for source in sources if vocabulary.given(source.offered, [name])]
            if holders and (holders[0].settled or not holders[0].keys):
                why = "have been read already" if holders[0].settled else "are not a table"
                raise holders[0].error(
                    f"{option}= cannot use {name!r}: these data {why}, and have their {option}. "
                    "Leave it out."
                )
            if holders:
                raise holders[0].error(
                    f"{option}= names {name!r}, but that does not combine with "
                    f"{names.listing(holders[0].keys)}. Leave it out."
                )
            _report(sources, f"{option}={name!r} had no effect: no source has that name.")


def _keys(source: Source) -> list[str]:
    """The names that a source may have taken its subjects and times from."""
    if source.keys or source.settled:
        return source.keys
    data = {*source.curves, *source.values} - {*PLACES, source.subject_name, source.time_name}
    return [name for name in source.offered if name not in data]


def _check_wide(sources: list[Source], options: Options) -> None:
    wide = [os.path.basename(source.title) for source in sources if "wide" in source.used]
    named = options.wide if isinstance(options.wide, Mapping) else {}
    for file in named:
        if os.path.basename(file) not in wide:
            raise DataError(f"wide= names {file!r}, which is not a wide table among the sources.")
    if not wide:
        raise DataError(
            "wide= was given, but no source is a wide table, with a column for each time or each "
            "subject. Leave it out, or name the columns as in day_1, day_2."
        )


def _has_clock_of_its_own(source: Source) -> bool:
    """Whether a source that is not a table has times of day."""
    stamps = (np.asarray(c.times[:100]) for c in source.curves.values() if calendar_of(c.times))
    return not source.keys and any((to_ticks(each) % DAY).any() for each in stamps)
