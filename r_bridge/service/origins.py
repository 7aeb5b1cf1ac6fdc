"""Where a result's rows came from, so that R can give them the order and types of its own data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.errors import DataError, collecting_warnings
from fdalag.readers.files import table_of
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import positions
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import Times, find_subject, find_times
from fdalag.readers.tables.rows import place_rows


def locate(
    sources: Sequence[Any],
    reading: Mapping[str, Any],
    name: str | None = None,
    table: pd.DataFrame | None = None,
) -> dict[str, Any]:
    """Positions in the R sources, from 1; each is absent if it cannot be told.

    `subject` and `time` are the source and the column that hold them, looked for first beside
    the variable `name`. `rows` are the rows of `source` that the rows of `table` stand for.
    """
    frames = {k: s for k, s in enumerate(sources, 1) if isinstance(s, pd.DataFrame)}
    holders = [k for k, frame in frames.items() if name and names.match(name, list(frame.columns))]
    found: dict[str, Any] = {}
    for number in sorted(frames, key=lambda k: k not in holders):
        if (keys := _keys(frames[number], reading)) is None:
            continue
        cells, subject, times = keys
        if subject is not None and subject in cells.names:
            found.setdefault("subject", np.array([number, cells.names.index(subject) + 1]))
        if times is not None and len(times.columns) == 1:
            found.setdefault("time", np.array([number, cells.names.index(times.columns[0]) + 1]))
        if table is not None and holders == [number] and (subject or times):
            rows = _rows(cells, subject, times, str(names.match(str(name), cells.names)), table)
            if rows is not None:
                found.update(source=number, rows=rows + 1)
        if found.keys() >= {"subject", "time"}:
            break
    return found


def key_columns(sources: Sequence[Any], reading: Mapping[str, Any]) -> set[str]:
    """The names of the columns that hold the data frames' subjects and times."""
    found = locate(sources, reading)
    return {sources[number - 1].columns[column - 1] for number, column in found.values()}


def is_timed(source: Any, reading: Mapping[str, Any]) -> bool:
    keys = _keys(source, reading) if isinstance(source, pd.DataFrame) else None
    return keys is not None and keys[2] is not None


def with_every_row(
    frame: pd.DataFrame, name: str, reading: Mapping[str, Any]
) -> pd.DataFrame | None:
    """The frame with numbers in the gaps of its response, as a row without one is not predicted.

    None if the response repeats one value for each subject, so that its rows are not the frame's.
    """
    values, keys = pd.Series(np.nan, frame.index), _keys(frame, reading)
    if keys is None:
        return None
    (cells, subject, _), column = keys, names.match(name, keys[0].names)
    if column is not None:
        with collecting_warnings():
            values[:] = cells.numbers(column).values
        marks = pd.to_numeric(pd.Series(cells.options.missing, dtype=object), errors="coerce")
        values = values.mask(values.isin(marks))
        name = frame.columns[cells.names.index(column)]
    if subject is not None:
        by_subject = values.groupby(cells.distinct(subject)[0])
        if by_subject.count().max() > 1 and by_subject.nunique().max() == 1 < values.nunique():
            return None
    # They differ from each other, lest they be read as one value a subject.
    return frame.assign(**{name: values.where(values.notna(), np.linspace(0.1, 0.9, len(frame)))})


def _keys(
    frame: pd.DataFrame, reading: Mapping[str, Any]
) -> tuple[Cells, str | None, Times | None] | None:
    """A long table's cells, subject column and times; None for a wide one."""
    try:
        with collecting_warnings():  # reading gives them
            cells = Cells(table_of(frame), Source(""), Options.of(**reading))
            subject = find_subject(cells)
            return cells, subject, find_times(cells, subject)
    except DataError:
        return None


def _rows(
    cells: Cells, subject: str | None, times: Times | None, name: str, table: pd.DataFrame
) -> Array | None:
    with collecting_warnings():
        placed, owners = place_rows(cells, [name], subject, times)
    ticks = np.zeros(len(placed)) if times is None else times.ticks[placed]
    rows = pd.DataFrame({"subject": owners, "time": ticks}, placed)
    rows = rows[~np.isnan(cells.numbers(name).values[placed])].sort_values("time", kind="stable")
    asked = pd.DataFrame({"subject": np.zeros(len(table), np.int64)})
    if cells.source.labels is not None:
        codes, distinct = pd.factorize(table["subject"].to_numpy())
        asked["subject"] = positions(distinct, cells.source.labels)[codes]
    # Reading may move times (a year becomes a day in it), but keeps their order. So the times
    # themselves are needed only when rows were left out.
    if len(rows) != len(asked):
        stamps = table["time"].to_numpy()
        if times is not None and (not len(stamps) or calendar_of(stamps) != times.calendar):
            return None
        asked["time"] = 0.0 if times is None else to_ticks(stamps)
    keys = list(asked)
    rows, asked = (side.assign(turn=side.groupby(keys).cumcount()) for side in (rows, asked))
    matched = asked.merge(rows.reset_index(), "left", [*keys, "turn"])["index"]
    return None if matched.isna().any() else matched.to_numpy(np.int64)
