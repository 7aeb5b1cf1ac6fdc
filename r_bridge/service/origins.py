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
        try:
            with collecting_warnings():  # reading has given them already
                cells = Cells(table_of(frames[number]), Source(""), Options.of(**reading))
                subject = find_subject(cells)
                times = find_times(cells, subject)
        except DataError:  # a wide table
            continue
        if subject is not None:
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
