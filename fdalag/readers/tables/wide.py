"""Wide tables: a column for each time, for each month or day, or for each subject."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, names
from fdalag.dataset.curve import repeats, sorted_rows
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.time.calendars import DAY, month_of, month_start
from fdalag.dataset.time.periods import month_number
from fdalag.readers import vocabulary
from fdalag.readers.subjects import label_text
from fdalag.readers.tables import dates, parts, pooling
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import find_times, find_variable, row_names
from fdalag.readers.tables.dates import Times
from fdalag.readers.tables.rows import (
    checked_numbers,
    dated_curve,
    name_subjects,
    place_rows,
    sorted_frame,
)
from fdalag.readers.tables.stamps import holds_dates, read_times
from fdalag.readers.tables.table import Table, is_unnamed
from fdalag.readers.tables.zones import in_utc

Headings = dict[str, str]  # the time, as text, that heads each column
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_PREFIXES = (r"X(?=\d)", r"[^\W\d_]+[ _.]?(?=-?\d)", r"[^\W\d_].*?[ _.](?=-?\d[^_ ]*$)")
_PLAIN = {"", "x", "h", "hr", "hour"}  # prefixes that do not suggest subjects
_STEPS_OF_A_PERIOD = (12, 24, 31, 48, 52, 53)


def read_wide(cells: Cells, subject: str | None, known: Collection[str]) -> bool:
    """Fill the source if the table is wide, and say whether it is."""
    others = [name for name in cells.names if name not in cells.made_of(subject)]
    if not cells.has_header or not others:
        return False
    named = cells.options.wide_name(cells.source.title) is not None
    matched = subject is None and _are_subjects(others, known)
    if not matched and _read_calendar(cells, subject, others):
        return True
    timed = vocabulary.given(others, cells.options.time) or vocabulary.find(others, vocabulary.TIME)
    families = _time_headings(others, any_prefix=named and not timed)
    headings = {name: text for family in families.values() for name, text in family.items()}
    rest = [name for name in others if name not in headings]
    if subject is not None:
        if headings and not timed:
            _read_time_columns(cells, subject, families)
        return bool(headings) and not timed
    if headings and not matched:
        if not rest or (cells.names[0] in headings and cells.from_text and not timed):
            raise cells.source.error(
                "The first row holds numbers or dates. A table needs a header, and a wide table a "
                "first column that names its subjects or times."
            )
        if not (timed or _holds_times(cells, rest, prefixed=set(families) - {"", "X"} != set())):
            _read_time_columns(cells, rest[0], families)
            return True
        counted = all(map(str.isdecimal, headings.values())) and int(min(headings.values())) <= 1
        if (
            counted
            and len(headings) in _STEPS_OF_A_PERIOD
            and set(map(names.plain, families)) <= _PLAIN
        ):
            raise cells.source.error(
                f"The columns {names.listing(headings, 3)} may be times within each {rest[0]!r}. "
                f"If so, pass subject={rest[0]!r}; if they are subjects, make the table long."
            )
    unnamed_series = others[1:] == ["0"]
    return (named or matched or bool(headings)) and not unnamed_series and _by_subject(cells)


def variable_name(cells: Cells) -> str:
    """The name of a table's only variable: as `wide=` says, or else the file's."""
    source = cells.source
    name = cells.options.wide_name(source.title)
    if name is None:
        name = Path(source.title).name.split(".")[0] if "." in source.title else ""
        name = name or "value"
        source.note(f"The variable was named {name!r}; wide= names it otherwise.")
    else:
        source.used.add("wide")
    return name


def _time_headings(columns: list[str], any_prefix: bool) -> dict[str, Headings]:
    """Columns that are headed by times, by the prefix before those, as in X2001 or pm25_1."""
    for pattern in _PREFIXES if any_prefix else _PREFIXES[:1]:
        families: dict[str, Headings] = {}
        for name in columns:
            prefix = None if dates.looks_like_date(name) else re.match(pattern, name)
            text = name[prefix.end() if prefix else 0 :]
            if not is_unnamed(name) and (_NUMBER.fullmatch(text) or dates.looks_like_date(text)):
                families.setdefault(prefix[0] if prefix else "", {})[name] = text
        families = {prefix: family for prefix, family in families.items() if len(family) > 1}
        # A prefix is only looked for on the user's word, so other columns may then be many.
        many = len(families) == 1 and 2 * sum(map(len, families.values())) >= len(columns)
        if families and (any_prefix or many):
            return families
    return {}


def _holds_times(cells: Cells, columns: list[str], prefixed: bool) -> bool:
    """Whether the rows are times. Headings such as T1 and T2 are subjects unless rows are."""
    numbers = cells.numbers(columns[0])
    counted = prefixed and numbers.mostly and columns[0] == row_names(cells)
    usual = vocabulary.find(columns, vocabulary.WEAK_TIME)
    return counted or holds_dates(cells, columns[0]) or bool(usual)


def _are_subjects(columns: list[str], known: Collection[str]) -> bool:
    matching = sum(label_text(name) in known for name in columns)
    return matching >= 2 and 2 * matching >= len(columns) - 1


def _read_time_columns(cells: Cells, subject: str, families: dict[str, Headings]) -> None:
    """A row for each subject. Several prefixes, as in rain_1 and temp_1, are several variables."""
    source = cells.source
    columns = [name for family in families.values() for name in family]
    rest = [n for n in cells.names if n != subject and n not in columns and not is_unnamed(n)]
    frame = sorted_frame(*place_rows(cells, columns, subject, None), None)
    variable = find_variable(cells, subject) if repeats(frame).any() else None
    source.note("A wide table, with a column for each time.")
    for label, rows in pooling.split_variables(cells, variable, frame).items():
        if repeats(rows).any():
            raise source.error(
                f"A wide table needs one row for each {subject!r}, but some have several. Name "
                f"another column, or more than one, with subject=, or choose rows with select=. "
                f"The other columns are {names.listing(rest)}."
            )
        for prefix, headings in families.items():
            header = Table(pd.DataFrame({"header": list(headings.values())}, dtype=object), True)
            of_header = Cells(header, source, cells.options)
            times = in_utc(of_header, read_times(of_header, "header"))
            if not times.known.all():
                raise source.error(
                    f"The heading {list(headings)[times.known.argmin()]!r} is not a time like the "
                    "others. Has the table a header?"
                )
            name = "_".join(filter(None, [label, prefix.strip(" _.") * (len(families) > 1)]))
            if len(families) > 1:
                source.used.add("wide")
            values = _matrix(cells, list(headings), rows.values)
            _fill(cells, name, rows.owners[:, None], times.ticks, values, times)
    for name in rest if not repeats(frame).any() else ():
        if not cells.options.wanted(name):
            continue
        if cells.numbers(name).mostly:
            column = checked_numbers(cells, name, frame.values)
        else:
            codes, texts = cells.categories(name)
            known = np.where(codes < 0, np.nan, codes)[frame.values]
            column = categories.texts_of(known, list(map(label_text, texts)))
        source.values[name] = xr.Variable(SUBJECT, column)


def _by_subject(cells: Cells) -> bool:
    """A column for each subject, if the rows have times."""
    times, first = find_times(cells, None), row_names(cells)
    if times is None and first and cells.numbers(first).mostly:
        times = read_times(cells, first)
    if times is None:
        return False
    rest = [name for name in cells.names if name not in times.columns and not is_unnamed(name)]
    columns = [name for name in rest if cells.numbers(name).mostly]
    if not columns:
        raise cells.source.error("The wide table holds no numbers.")
    frame = sorted_frame(*place_rows(cells, columns, None, times), times)
    owners = name_subjects(cells, np.array(columns, object))
    cells.source.time_name = times.columns[0]
    cells.source.note("A wide table, with a column for each subject.")
    for name, rows in _blocks(cells, frame, None, [n for n in rest if n not in columns]).items():
        _fill(cells, name, owners, rows.times[:, None], _matrix(cells, columns, rows.values), times)
    return True


def _read_calendar(cells: Cells, subject: str | None, others: list[str]) -> bool:
    """A row a year with a column for each month or day, or a row a month with one for each day."""
    asked = vocabulary.every_given(others, cells.options.time)
    months = [name for name in others if month_number(name)]
    counted = next(iter(_time_headings(others, any_prefix=True).values()), {})
    days = list(counted) if all(map(str.isdecimal, counted.values())) else []
    days = days if [int(counted[name]) for name in days] == [*range(1, len(days) + 1)] else []
    if len(months) < 3 and len(days) not in (31, 365, 366):
        return False
    rest = [name for name in others if name not in (*months, *days)]
    found = parts.find_parts(cells, rest)
    for name in asked[:1] or filter(None, [row_names(cells)]):  # "YEAR" may be the annual mean
        years = cells.numbers(name).values
        dated = vocabulary.are_years(years[~np.isnan(years)]) or (asked and "year" not in found)
        if name in rest and dated:
            found["year"] = name
    by_month = len(days) == 31
    others_given = set(asked) - set(found.values()) or vocabulary.find(rest, vocabulary.TIME)
    if "year" not in found or others_given or by_month != ("month" in found):
        return False
    keys: parts.Parts = {part: found[part] for part in ("year", "month") if part in found}
    _read_periods(cells, subject, keys, days if len(days) > 30 else months, rest)
    return True


def _read_periods(
    cells: Cells, subject: str | None, keys: parts.Parts, columns: list[str], rest: list[str]
) -> None:
    source, monthly = cells.source, len(columns) < 31
    numbers = np.array([month_number(name) or 0 for name in columns])
    if monthly and (np.diff(numbers) <= 0).any():
        raise source.error(
            f"The months {names.listing(columns, 12)} are not those of whole calendar years in "
            "order, so their dates are unclear. Make the table long, with a date column."
        )
    starts = parts.from_parts(cells, keys)
    calendar = str(starts.calendar)
    frame = sorted_frame(*place_rows(cells, columns, subject, starts), starts)
    source.keys += starts.columns
    source.months_named = int(monthly)
    source.note(f"A wide table, with a column for each {'month' if monthly else 'day'}.")
    rest = [name for name in rest if name not in starts.columns and not is_unnamed(name)]
    for name, rows in _blocks(cells, frame, subject, rest).items():
        values, first = (
            _matrix(cells, columns, rows.values),
            month_of(rows.times, calendar)[:, None],
        )
        if monthly:
            ticks = month_start((first + numbers - 1).ravel(), calendar).reshape(values.shape)
            _fill(cells, name, rows.owners[:, None], ticks, values, starts)
            continue
        ends = month_start(first.ravel() + (1 if "month" in keys else 12), calendar)[:, None]
        ticks = rows.times[:, None] + np.arange(len(columns)) * DAY
        beyond = ticks >= ends
        if len(columns) == 366 and beyond.any() and np.isnan(values[beyond[:, -1], 59]).all():
            ticks[beyond[:, -1], 60:] -= DAY  # column 60 is 29 February in every year
            beyond = beyond[:, -1:] & (np.arange(366) == 59)
        padding = pd.unique(values[beyond & ~np.isnan(values)])
        if len(padding) > 1:
            raise source.error(
                f"Days that do not exist hold values, such as {padding[0]:g} and {padding[1]:g}. "
                "If the dates come from a climate model, name its calendar=."
            )
        if len(padding):
            source.note(f"The value {padding[0]:g} on days that do not exist was left out.")
        owners = np.broadcast_to(rows.owners[:, None], values.shape)
        _fill(cells, name, owners[~beyond], ticks[~beyond], values[~beyond], starts)


def _blocks(cells: Cells, frame: Sparse, subject: str | None, rest: list[str]) -> dict[str, Sparse]:
    """The rows of each variable, checked against the columns that are neither keys nor values."""
    variable = find_variable(cells, subject)
    blocks = pooling.split_variables(cells, variable, frame)
    rest = [name for name in rest if name != variable or "" in blocks]
    for rows in blocks.values():
        pooling.check_repeats(cells, rows, rest, subject)
    if rest:
        cells.source.note(f"The columns {names.listing(rest, 4)} were left out.")
    return blocks


def _matrix(cells: Cells, columns: list[str], rows: Array) -> Array:
    return np.column_stack([checked_numbers(cells, name, rows) for name in columns])


def _fill(
    cells: Cells, name: str, owners: Array, ticks: Array, values: Array, times: Times
) -> None:
    """Store one curve from arrays that broadcast to one shape. "" is the table's only variable."""
    source = cells.source
    name = name or variable_name(cells)
    source.offered = [*source.offered, name]
    if not cells.options.wanted(name):
        return
    owners, ticks, values = (a.flatten() for a in np.broadcast_arrays(owners, ticks, values))
    order, labels = sorted_rows(owners, ticks), source.labels
    counts = np.bincount(owners, minlength=1 if labels is None else len(labels))
    rows = Sparse(counts, ticks[order], values[order])
    source.curves[name] = dated_curve(rows, rows.values, times, {}, labels is None)
