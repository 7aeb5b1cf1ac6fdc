"""Local times as UTC, by the zone in their cell, in a column, in the heading or above the table."""

from __future__ import annotations

import functools
import re
import zoneinfo
from dataclasses import replace

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import DATES, DAY, GREGORIAN, show, to_ticks
from fdalag.readers import vocabulary
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.dates import SECOND, Times

_HOURS_EAST = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "adt": -3, "jst": 9, "awst": 8, "sast": 2},
    **{"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
# Each of these has several meanings, unless its partner for the other season is there too.
_WITH_PARTNER = {"cst": ("cdt", -6), "ast": ("adt", -4), "bst": ("gmt", 1), "ist": ("", 0)}
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])\s*(\d\d?)(?::?(\d\d)|(\.\d+))?(?:\s*\(?[a-z ]+\)?)?")
_IN_TEXT = re.compile(
    r"(?i:utc|gmt) ?[-+] ?\d[\d:.]*(?<![:.])|[A-Z][a-z]+/[A-Za-z_/]+|[A-Za-z]{3,4}"
)
_EXAMPLES = "timezone='Europe/Berlin', or timezone='+01:00' for a clock that never changes"


def in_utc(cells: Cells, times: Times, records: Array | None = None) -> Times:
    """Times of day moved to UTC. `records` numbers the series that each row belongs to."""
    if times.calendar is None or not times.clock:
        return times
    zones = times.zones
    if zones is None and (column := _zone_column(cells, times)) is not None:
        codes, distinct = cells.filled(column)
        zones = pd.Categorical([*map(_from_column, distinct), ""]).take(codes)
        times = replace(times, columns=(*times.columns, column))
    stated = [] if zones is None else list(zones.categories)
    ticks, unstated = times.ticks.copy(), times.known.copy()
    for code, zone in enumerate(stated):
        assert zones is not None
        rows = times.known & (zones.codes == code)
        if (offset := _offset(zone, stated)) is not None:
            ticks[rows] -= offset
        elif place := _place(zone):
            ticks[rows] = _from_local(cells, times, rows, place, records)
        elif zone and rows.any() and not (cells.options.timezone and zone in _WITH_PARTNER):
            raise cells.source.error(
                f"The time zone {zone.upper()!r} in {cells.row(rows)} is unknown or has several "
                f"meanings. Write an offset such as +01:00, or leave it out and pass {_EXAMPLES}."
            )
        else:
            continue
        unstated &= ~rows
    if unstated.any() and (zone := _table_zone(cells, times)):
        if (offset := _offset(zone.lower())) is not None:
            ticks[unstated] -= offset
        else:
            ticks[unstated] = _from_local(cells, times, unstated, _place(zone) or zone, records)
    elif unstated.any() and (ticks != times.ticks).any():
        raise cells.source.error(
            "Some times state a zone and some do not. Name theirs with timezone=."
        )
    if (ticks != times.ticks).any():
        note_utc(cells, times.ticks[times.known])
    return replace(times, ticks=ticks, zones=None)


def note_utc(cells: Cells, local: Array) -> None:
    """Record that these ticks of a local clock were moved."""
    cells.source.local_days = not (local % DAY).any()
    cells.source.note("Times with a zone were converted to UTC; times without one count as UTC.")


def _offset(zone: str, beside: list[str] | None = None) -> int | None:
    """The ticks east of Greenwich of a zone that never changes."""
    hours = _HOURS_EAST.get(zone)
    if zone in _WITH_PARTNER and _WITH_PARTNER[zone][0] in filter(None, beside or ()):
        hours = _WITH_PARTNER[zone][1]
    if (found := _OFFSET.fullmatch(zone)) and int(found[2]) <= 14:
        size = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        hours = -size if found[1] == "-" else size
    return None if hours is None else round(hours * 3600) * SECOND


@functools.cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones() if "/" in name}


def _place(zone: str) -> str | None:
    """The name of a zone such as Europe/Berlin, whose clocks may change."""
    return _places().get(zone.lower()) if "/" in zone else None


def _is_zone(text: str) -> bool:
    zone = text.lower()
    return _offset(zone) is not None or zone in _WITH_PARTNER or _place(zone) is not None


def _from_column(cell: object) -> str:
    """A bare number is an offset, in hours, minutes or seconds as its size shows."""
    text = label_text(cell).lower()
    if not re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text):
        return text
    size = abs(float(text))
    return f"{float(text) / (1 if size <= 14 else 60 if size <= 840 else 3600):+.4f}"


def _zone_column(cells: Cells, times: Times) -> str | None:
    """A column that is named as one of zones, or that holds zones and follows the time."""
    if named := vocabulary.find(cells.names, vocabulary.ZONE):
        return named[0] if len(cells.filled(named[0])[1]) else None
    last = max((cells.names.index(name) for name in times.columns), default=len(cells.names))
    for name in (*cells.names[last + 1 : last + 2], *vocabulary.find(cells.names, ["zone"])):
        first = cells.frame[name].iloc[times.known.argmax()]
        if isinstance(first, str) and _is_zone(first.strip()):
            written = {label_text(cell) for cell in cells.filled(name)[1]}
            if all(map(_is_zone, written)) and written - {"Z", "z"} and _zones_in(first):
                return name
    return None


def _zones_in(text: str, heading: bool = False) -> list[str]:
    """The zones named in free text. Except in a heading, only capitals count: West is no zone."""
    pieces = _IN_TEXT.finditer(text)
    whole = (p[0] for p in pieces if not re.search(r"[A-Za-z]", text[p.end() : p.end() + 1]))
    found = [zone for zone in whole if re.search(rf"(?<![A-Za-z]){re.escape(zone)}", text)]
    capitals = [zone for zone in found if heading or zone.isupper() or not zone.isalpha()]
    return [zone for zone in capitals if _is_zone(zone) and zone.lower() not in ("west", "wet")]


def _table_zone(cells: Cells, times: Times) -> str | None:
    """The zone of times that state none themselves."""
    source, asked = cells.source, cells.options.timezone
    headings = " ; ".join(f"{name} {cells.units.get(name, '')}" for name in times.columns)
    # An abbreviation such as CET often stands for the local clock, so the user's word overrides it.
    stated = _zones_in(headings, heading=True)[:1]
    if asked and not (stated and stated[0].lower().startswith(("utc", "gmt"))):
        source.used.add("timezone")
        return str(asked)
    stated = stated or _declared(cells)
    if stated and stated[0].lower() not in _WITH_PARTNER:
        source.note(f"The times were taken to be in the zone {stated[0]!r}, as the file says.")
        return stated[0]
    mentioned = stated or _zones_in(" ".join(" ".join(row) for row in cells.preamble))
    if doubtful := [zone for zone in mentioned if _offset(zone.lower()) != 0]:
        source.warn(
            f"The file mentions the zone {doubtful[0]!r}, but its times were taken as UTC. If they "
            f"are local, pass a zone such as {_EXAMPLES}."
        )
    return None


def _declared(cells: Cells) -> list[str]:
    """The zone after a label such as "Time zone:" above the table, or under such a heading."""
    rows = [list(row) for row in cells.preamble]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for place, cell in enumerate(row):
            if names.plain(cell) == "utcoffsetseconds" and place < len(below):
                return [_from_column(below[place])]
        if label := re.search(r"(?i)time[ _]?zone\W+(.*)", " ".join(row)):
            found = _zones_in(label[1]) or re.findall(r"^[-+]\d\d:?\d\d", label[1])
            offsets = [zone for zone in found if not zone.isalpha()]
            if len(found) == 1 or len(offsets) == 1:
                return offsets or found
    return []


def _from_local(cells: Cells, times: Times, rows: Array, zone: str, records: Array | None) -> Array:
    """The UTC ticks of some rows, from the clock of a place."""
    local = times.ticks[rows]
    if times.calendar != GREGORIAN:
        raise cells.source.error(
            f"The clocks of {zone!r} have no meaning on the {times.calendar} calendar. Give an "
            "offset, as in timezone='+01:00'."
        )
    try:
        summer, winter = (
            pd.DatetimeIndex(local.view(DATES))
            .tz_localize(zone, ambiguous=np.full(len(local), dst), nonexistent="NaT")
            .tz_convert(None)
            for dst in (True, False)
        )
    except Exception:  # zoneinfo, pytz and pandas each have their own types
        raise cells.source.error(
            f"Cannot place the times in the zone {zone!r}. Give one such as {_EXAMPLES}."
        ) from None
    if summer.hasnans:
        skipped = summer.isna().argmax()
        raise cells.source.error(
            f"{show(local.view(DATES)[skipped])} (row {cells.frame.index[rows][skipped]}) does not "
            f"exist in {zone!r}: the clocks skip it in spring. If the logger's clock never "
            "changes, give its offset, as in timezone='+01:00'."
        )
    earlier, later = np.sort([to_ticks(summer.to_numpy()), to_ticks(winter.to_numpy())], axis=0)
    series = np.zeros(len(local), np.int64) if records is None else records[rows]
    twice = np.flatnonzero(earlier != later)
    nights = pd.Series(twice).groupby([series[twice], (local[twice] + DAY // 2) // DAY])
    order = np.argsort(series, kind="stable")
    for _, night in nights:
        places = night.to_numpy()
        ends = np.searchsorted(series, series[places[0]] + np.arange(2), sorter=order)
        second = _second_pass(local, places, order[slice(*ends)])
        when = f"{show(local.view(DATES)[places[0]])} (row {cells.frame.index[rows][places[0]]})"
        if second is None:
            raise cells.source.error(
                f"{when} occurs twice in {zone!r}, as the clocks go back, and the order of the "
                "rows does not show which is meant. Put them in the order of recording, or write "
                "the offset with each time."
            )
        if not second.any():
            cells.warn_once(
                "autumn",
                f"{when} occurs twice in {zone!r}, as the clocks go back, but only once here. The "
                "earlier was taken, also in other such nights.",
            )
        earlier[places[second]] = later[places[second]]
    return earlier


def _second_pass(local: Array, places: Array, series: Array) -> Array | None:
    """Which rows of the hour that occurs twice are the later ones, from the order of the rows.

    `places` are those rows, and `series` all rows of their record. None if it cannot be told.
    """
    stamps = local[places]
    near = series[np.abs(local[series] - stamps[0]) < 2 * DAY]
    steps = np.diff(local[np.setdiff1d(near, places)])
    backwards = bool((steps < 0).any())
    if (backwards and (steps > 0).any()) or len(stamps) > 2 * len(set(stamps)):
        return None
    position = np.searchsorted(near, places)
    if (np.diff(position) != 1).any():
        return None
    stamps = stamps[::-1] if backwards else stamps
    back = np.diff(stamps, prepend=stamps[0] - 1) <= 0
    if back.sum() <= 1:
        second = np.cumsum(back) > 0
    elif (np.diff(stamps) >= 0).all():  # sorted by the clock: the second of each pair is later
        second = back
    else:
        return None
    return second[::-1] if backwards else second
