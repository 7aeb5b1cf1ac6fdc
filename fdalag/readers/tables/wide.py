"""Wide tables: a column for each time, for each month of a year, or for each subject."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import names
from fdalag.dataset.curve import sorted_rows
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.dataset.time.periods import month_number
from fdalag.readers import vocabulary
from fdalag.readers.subjects import label_text
from fdalag.readers.tables import dates
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import Times, find_times, read_times
from fdalag.readers.tables.header import Table, is_unnamed
from fdalag.readers.tables.rows import checked_numbers, dated_curve, name_subjects, place_rows

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_STEPS_OF_A_PERIOD = (12, 24, 31, 48, 52, 53, 365, 366)


def read_wide(cells: Cells, subject: str | None, known: Collection[str]) -> bool:
    """Fill the source if the table is wide, and say whether it is."""
    others = [name for name in cells.names if name != subject]
    named = cells.options.wide_name(cells.source.title) is not None
    timed = vocabulary.given(others, cells.options.time) or vocabulary.find(others, vocabulary.TIME)
    years = vocabulary.find(others, vocabulary.PARTS["year"])
    months = [name for name in others if month_number(name)]
    if years and len(months) >= 3 and not timed:
        _read_month_columns(cells, subject, years[0], months)
        return True
    headings = _time_headings(others, any_prefix=named and subject is not None)
    if len(headings) < max(2, len(others) / 2):
        headings = {}
    if subject is not None:
        if headings and not timed:
            _read_time_columns(cells, subject, headings)
        return bool(headings) and not timed
    if headings and cells.names[0] in headings and not timed and cells.from_text:
        raise cells.source.error(
            "The first row holds numbers or dates. A table needs a header, and a wide table a "
            "first column that names its subjects or times."
        )
    matched = _are_subjects(others, known)
    if headings and not matched:
        rest = [name for name in others if name not in headings]
        if not rest:
            raise cells.source.error("A wide table needs a column that names subjects or times.")
        if not (timed or _holds_times(cells, rest)):
            _read_time_columns(cells, rest[0], headings)
            return True
        counted = all(map(str.isdecimal, headings.values())) and int(min(headings.values())) <= 1
        if counted and len(headings) in _STEPS_OF_A_PERIOD:
            raise cells.source.error(
                f"The columns {names.listing(headings, 3)} may be times within each {rest[0]!r}. "
                f"If so, pass subject={rest[0]!r}; if they are subjects, make the table long."
            )
    return (named or matched or bool(headings)) and _read_subject_columns(cells)


def _time_headings(columns: list[str], any_prefix: bool) -> dict[str, str]:
    """The time that heads each column. R puts an X before names that start with a digit."""
    prefix = r"^[^\W\d_]+[ _]?(?=-?\d)" if any_prefix else r"^X(?=\d)"
    headings, prefixes = {}, set()
    for name in columns:
        if dates.looks_like_date(name):
            headings[name] = name
        elif not is_unnamed(name):
            text = re.sub(prefix, "", name)
            if _NUMBER.fullmatch(text) or dates.looks_like_date(text):
                headings[name] = text
                prefixes.add(name.removesuffix(text))
    return headings if len(prefixes) <= 1 else {}


def _holds_times(cells: Cells, columns: list[str]) -> bool:
    first = cells.filled(columns[0])[1]
    dated = len(first) > 0 and dates.looks_like_date(first[0])
    return dated or bool(vocabulary.find(columns, vocabulary.WEAK_TIME))


def _are_subjects(columns: list[str], known: Collection[str]) -> bool:
    matching = sum(label_text(name) in known for name in columns)
    return matching >= 2 and 2 * matching >= len(columns) - 1


def _name(cells: Cells, layout: str) -> str:
    source = cells.source
    name = cells.options.wide_name(source.title)
    if name is None:
        name = Path(source.title).name.split(".")[0] if "." in source.title else "value"
        source.note(f"The variable was named {name!r}; wide= names it otherwise.")
    source.note(f"A wide table, with a column for each {layout}.")
    source.offered = [*source.offered, name]
    return name


def _read_time_columns(cells: Cells, subject: str, headings: dict[str, str]) -> None:
    source, columns = cells.source, list(headings)
    header = Table(pd.DataFrame({"header": list(headings.values())}, dtype=object), True)
    times = read_times(Cells(header, source, cells.options), "header")
    if not times.known.all():
        raise source.error(
            f"The heading {columns[times.known.argmin()]!r} is not a time like the others. "
            "Has the table a header?"
        )
    rows, owners = place_rows(cells, columns, subject, None)
    if len(rows) > owners.max(initial=-1) + 1:
        raise source.error(
            f"A wide table needs one row for each {subject!r}, but some have several. Name "
            "another column with subject=, or make the table long."
        )
    values = np.column_stack([checked_numbers(cells, name, rows) for name in columns])
    _fill(cells, _name(cells, "time"), owners[:, None], times.ticks, values, times)
    rows = rows[np.argsort(owners)]
    for name in cells.names:
        if name != subject and name not in headings and not is_unnamed(name):
            if cells.numbers(name).mostly:
                column = checked_numbers(cells, name, rows)
            else:
                codes, texts = cells.categories(name)
                column = np.array([*map(label_text, texts), ""], object)[codes[rows]]
            source.values[name] = xr.Variable(SUBJECT, column)


def _read_subject_columns(cells: Cells) -> bool:
    times = find_times(cells, None)
    if times is None and is_unnamed(cells.names[0]) and cells.numbers(cells.names[0]).mostly:
        times = read_times(cells, cells.names[0])  # row names, as in a table of ring widths
    if times is None:
        return False
    columns = [name for name in cells.names if name not in times.columns and not is_unnamed(name)]
    if texts := [name for name in columns if not cells.numbers(name).mostly]:
        cells.source.note(f"The text columns {names.listing(texts)} were left out.")
        columns = [name for name in columns if name not in texts]
    if not columns:
        raise cells.source.error("The wide table holds no numbers.")
    rows, _ = place_rows(cells, columns, None, times)
    owners = name_subjects(cells, np.array(columns, object))
    cells.source.time_name = times.columns[0]
    values = np.column_stack([checked_numbers(cells, name, rows) for name in columns])
    _fill(cells, _name(cells, "subject"), owners, times.ticks[rows, None], values, times)
    return True


def _read_month_columns(cells: Cells, subject: str | None, year: str, months: list[str]) -> None:
    years = read_times(cells, year)
    rows, owners = place_rows(cells, months, subject, years)
    numbers = np.array([month_number(name) for name in months])
    if (np.diff(numbers) <= 0).any() or years.calendar or (years.ticks[rows] % 1).any():
        raise cells.source.error(
            f"The months {names.listing(months, 12)} are not those of whole calendar years in "
            "order, so their dates are unclear. Make the table long, with a date column."
        )
    each_year, each_month = (
        a.ravel() for a in np.broadcast_arrays(years.ticks[rows, None], numbers)
    )
    ones, cells.source.months_named = np.ones(len(each_year)), 1
    stamps = dates.assemble(each_year, each_month, ones, 0 * ones, str, cells.source, cells.options)
    times = replace(years, calendar=calendar_of(stamps), units="")
    values = np.column_stack([checked_numbers(cells, name, rows) for name in months])
    ticks = to_ticks(stamps).reshape(values.shape)
    _fill(cells, _name(cells, "month"), owners[:, None], ticks, values, times)
    if rest := [name for name in cells.names if name not in (subject, year, *months)]:
        cells.source.note(f"The columns {names.listing(rest)} were left out.")


def _fill(
    cells: Cells, name: str, owners: Array, ticks: Array, values: Array, times: Times
) -> None:
    owners, ticks, values = (a.flatten() for a in np.broadcast_arrays(owners, ticks, values))
    order, labels = sorted_rows(owners, ticks), cells.source.labels
    counts = np.bincount(owners, minlength=1 if labels is None else len(labels))
    rows = Sparse(counts, ticks[order], values[order])
    cells.source.curves[name] = dated_curve(rows, rows.values, times, {}, labels is None)
