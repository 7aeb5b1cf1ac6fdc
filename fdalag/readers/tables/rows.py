"""The rows of a long or wide table that can be used, and the report of those that cannot."""

from __future__ import annotations

import numpy as np

from fdalag.core.samples import Array, Sparse
from fdalag.dataset.categories import replicated_curve
from fdalag.dataset.curve import Curve, curve_of
from fdalag.dataset.time.calendars import from_ticks
from fdalag.readers.subjects import as_labels
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import Times

_SUMMARIES = ("total", "totals", "grandtotal", "sum", "mean", "average")


def place_rows(
    cells: Cells, columns: list[str], subject: str | None, times: Times | None
) -> tuple[Array, Array]:
    """The rows that can be used, and the subject of each. This names the source's subjects."""
    if subject is None:
        rows = _usable_rows(cells, columns, subject, np.zeros(len(cells.frame)), times)
        return rows, np.zeros(len(rows), np.int64)
    codes, distinct = cells.distinct(subject)
    rows = _usable_rows(cells, columns, subject, codes, times)
    used = np.bincount(codes[rows], minlength=len(distinct)) > 0
    owners = name_subjects(cells, distinct[used])
    cells.source.subject_name = subject
    return rows, owners[(np.cumsum(used) - 1)[codes[rows]]]


def name_subjects(cells: Cells, written: Array) -> Array:
    """Give the source its sorted labels, and return the place of each written one among them."""
    labels, places = np.unique(as_labels(written, cells.from_text), return_inverse=True)
    cells.source.labels = labels
    seen: dict[str, str] = {}
    for label in labels if labels.dtype.kind == "O" else ():
        folded = "".join(label.casefold().split())
        if folded in _SUMMARIES:
            cells.source.warn(f"{label!r} was read as a subject. If it sums up others, delete it.")
        if seen.setdefault(folded, label) != label:
            cells.source.warn(
                f"The subjects {seen[folded]!r} and {label!r} differ only in case or spaces, and "
                "were kept apart. If they are one subject, spell them alike."
            )
            break
    return places


def _usable_rows(
    cells: Cells, columns: list[str], subject: str | None, owners: Array, times: Times | None
) -> Array:
    """The rows with a subject and a time. Others are reported if they hold numbers."""
    placed = (owners >= 0) & (True if times is None else times.known)
    if placed.all():
        return np.arange(len(placed))
    holding = np.zeros(len(placed), bool)
    for name in columns:
        holding |= ~np.isnan(cells.numbers(name).values)
    if times is not None and times.unread is not None and (wrong := times.unread & holding).any():
        cell = cells.frame[times.columns[0]].iloc[wrong.argmax()]
        raise cells.source.error(
            f"{str(cell)[:60]!r} in column {times.columns[0]!r}, {cells.row(wrong)}, is not a "
            "time. Write a number, or a date such as 2001-03-04 or 2001-03-04 10:30+01:00."
        )
    for lacking, what in ((owners < 0, subject), (owners >= 0, times and times.columns[-1])):
        if (lost := ~placed & holding & lacking).any():
            cells.source.warn(
                f"{lost.sum():,} row(s) with values but no {what!r} were left out; the first is "
                f"{cells.row(lost)}. Fill in every row's subject and time."
            )
    if not placed.any():
        raise cells.source.error("No row has both a subject and a time.")
    return np.flatnonzero(placed)


def checked_numbers(cells: Cells, name: str, rows: Array) -> Array:
    """A column's numbers in these rows; stray words are reported, and count as missing."""
    numbers = cells.numbers(name)
    if numbers.words.any() and numbers.words[rows].any():
        stray = np.zeros(len(numbers.words), bool)
        stray[rows] = numbers.words[rows]
        word = str(cells.frame[name].iloc[stray.argmax()])[:60]
        cells.source.warn(
            f"{word!r} in column {name!r}, {cells.row(stray)}, is not a number and was read as "
            f"missing ({stray.sum():,} in all). Correct it, or pass missing=[{word!r}]."
        )
    return numbers.values[rows]


def dated_curve(
    frame: Sparse,
    values: Array,
    times: Times,
    attrs: dict[str, str],
    shared: bool,
    replicated: bool = False,
) -> Curve:
    if shared:
        return Curve(from_ticks(frame.times, times.calendar), values, None, attrs, times.units)
    rows = Sparse(frame.counts, frame.times, values)
    made = replicated_curve(rows) if replicated else curve_of(rows)
    stamps = from_ticks(made.times, times.calendar)
    return Curve(stamps, made.values, made.counts, attrs, times.units)
