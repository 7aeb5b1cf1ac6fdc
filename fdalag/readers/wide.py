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
from fdalag.dataset.calendars import calendar_of, to_ticks
from fdalag.dataset.curve import sorted_rows
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.periods import month_number
from fdalag.readers import dates, vocabulary
from fdalag.readers.cells import Cells
from fdalag.readers.columns import Times, find_times, read_subjects, read_times
from fdalag.readers.header import Table, is_unnamed
from fdalag.readers.rows import checked_numbers, dated_curve, usable_rows
from fdalag.readers.subjects import as_labels, label_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


def read_wide(cells: Cells, subject: str | None, known: Collection[str]) -> bool:
    """Fill the source if the table is wide, and say whether it is."""
    others = [name for name in cells.names if name != subject]
    named = cells.options.wide_name(cells.source.title)
    timed = vocabulary.given(others, cells.options.time) or vocabulary.find(others, vocabulary.TIME)
    years = vocabulary.find(others, vocabulary.PARTS["year"])
    months = [name for name in others if month_number(name)]
    headings = {name: text for name in others if (text := _time_heading(name))}
    if subject is not None and timed:
        return False
    if years and len(months) >= 3 and not timed:
        _read_month_columns(cells, subject, years[0], months)
    elif (
        len(headings) >= max(2, len(others) / 2)
        and not timed
        and _rows_are_subjects(cells, subject, headings, known)
    ):
        _read_time_columns(cells, subject or cells.names[0], headings)
    elif subject is None and (named or len(headings) > 1 or _are_subjects(others, known)):
        return _read_subject_columns(cells)
    else:
        return False
    return True


def _time_heading(name: str) -> str | None:
    """The time that heads a column. R puts an X before names that start with a digit."""
    text = re.sub(r"^X(?=\d)", "", name)
    return text if _NUMBER.fullmatch(text) or dates.looks_like_date(text) else None


def _rows_are_subjects(
    cells: Cells, subject: str | None, headings: dict[str, str], known: Collection[str]
) -> bool:
    """Numbers in the header may also be subjects, beside a column of times."""
    if subject is not None:
        return True
    rest = [name for name in cells.names if name not in headings]
    if not rest:
        raise cells.source.error(
            "The first row holds only numbers or dates. A table needs a header, and a wide table "
            "a column that names its subjects or times."
        )
    if vocabulary.find(rest, vocabulary.WEAK_TIME):
        if (
            not _are_subjects(list(headings), known)
            and not cells.options.wide
            and len(headings) > 300
        ):
            raise cells.source.error(
                f"The columns may be times or subjects. Pass subject={rest[0]!r} if they are "
                "times, or wide='name' if they are subjects."
            )
        return False
    first = cells.filled(cells.names[0])[1]
    dated_rows = len(first) > 0 and dates.looks_like_date(first[0])
    if cells.names[0] in headings:
        raise cells.source.error("The table seems to have no header. Add one.")
    return not dated_rows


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


def _subjects(cells: Cells, subject: str, columns: list[str]) -> tuple[Array, Array]:
    """The rows that have a subject, and the subject of each."""
    labels, owners = read_subjects(cells, subject)
    rows = usable_rows(cells, columns, subject, owners, None)
    used, owners = np.unique(owners[rows], return_inverse=True)
    cells.source.labels, cells.source.subject_name = labels[used], subject
    return rows, owners


def _read_time_columns(cells: Cells, subject: str, headings: dict[str, str]) -> None:
    source, columns = cells.source, list(headings)
    header = Table(pd.DataFrame({"header": list(headings.values())}, dtype=object), True)
    times = read_times(Cells(header, source, cells.options), "header")
    if not times.known.all():
        raise source.error(f"The heading {columns[times.known.argmin()]!r} is not like the others.")
    rows, owners = _subjects(cells, subject, columns)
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
    if times is None:
        return False
    columns = [name for name in cells.names if name not in times.columns and not is_unnamed(name)]
    rows = usable_rows(cells, columns, None, np.zeros(len(cells.frame), np.int64), times)
    if not columns or not len(rows):
        raise cells.source.error("The wide table holds no values.")
    labels = as_labels(np.array(columns, object), from_text=True)
    cells.source.labels, owners = np.unique(labels, return_inverse=True)
    cells.source.time_name = times.columns[0]
    values = np.column_stack([checked_numbers(cells, name, rows) for name in columns])
    _fill(cells, _name(cells, "subject"), owners, times.ticks[rows, None], values, times)
    return True


def _read_month_columns(cells: Cells, subject: str | None, year: str, months: list[str]) -> None:
    years = read_times(cells, year)
    owners = np.zeros(len(cells.frame), np.int64)
    if subject is not None:
        cells.source.labels, owners = read_subjects(cells, subject)
        cells.source.subject_name = subject
    rows = usable_rows(cells, months, subject, owners, years)
    numbers = np.array([month_number(name) for name in months])
    if (np.diff(numbers) <= 0).any() or years.calendar or (years.ticks[rows] % 1).any():
        raise cells.source.error(
            f"The months {names.listing(months, 12)} are not those of whole calendar years in "
            "order, so their dates are unclear. Make the table long, with a date column."
        )
    each_year, each_month = (
        a.ravel() for a in np.broadcast_arrays(years.ticks[rows, None], numbers)
    )
    ones = np.ones(len(each_year))
    stamps = dates.assemble(each_year, each_month, ones, 0 * ones, str, cells.source, cells.options)
    times = replace(years, calendar=calendar_of(stamps), units="")
    values = np.column_stack([checked_numbers(cells, name, rows) for name in months])
    ticks = to_ticks(stamps).reshape(values.shape)
    _fill(cells, _name(cells, "month"), owners[rows, None], ticks, values, times)
    if rest := [name for name in cells.names if name not in (subject, year, *months)]:
        cells.source.note(f"The columns {names.listing(rest)} were left out.")


def _fill(
    cells: Cells, name: str, owners: Array, ticks: Array, values: Array, times: Times
) -> None:
    owners, ticks, values = (a.ravel() for a in np.broadcast_arrays(owners, ticks, values))
    order, labels = sorted_rows(owners, ticks), cells.source.labels
    counts = np.bincount(owners, minlength=1 if labels is None else len(labels))
    rows = Sparse(counts, ticks[order], values[order])
    cells.source.curves[name] = dated_curve(rows, rows.values, times, {}, labels is None)
