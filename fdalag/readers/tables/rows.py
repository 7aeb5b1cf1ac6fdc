"""The rows of a long or wide table that can be used, and the report of those that cannot."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import names
from fdalag.dataset.categories import replicated_curve
from fdalag.dataset.curve import Curve, curve_of, sorted_rows
from fdalag.dataset.time.calendars import from_ticks
from fdalag.readers.subjects import as_labels, label_text
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.dates import Times
from fdalag.readers.tables.table import is_unnamed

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
    codes = codes if len(rows) == len(codes) else codes[rows]
    used = np.bincount(codes, minlength=len(distinct)) > 0
    places = name_subjects(cells, distinct[used])
    cells.source.subject_name = subject
    return rows, places[np.cumsum(used) - 1][codes]


def sorted_frame(rows: Array, owners: Array, times: Times | None) -> Sparse:
    """The numbers of these rows as the values of curves, so sorted by subject and then time."""
    ticks = times.ticks if times else np.zeros(len(rows))
    ticks = ticks if len(ticks) == len(rows) else ticks[rows]
    order = sorted_rows(owners, ticks)
    return Sparse(np.bincount(owners), ticks[order], rows[order])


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
    if times is None and subject in cells.names and cells.from_text:  # a repeated header
        placed &= ~np.append(cells.distinct(subject)[1] == subject, False)[owners]
    if placed.all():
        return np.arange(len(placed))
    _check_captions(cells, placed)
    holding = np.zeros(len(placed), bool)
    for name in columns:
        holding |= ~np.isnan(cells.numbers(name).values)
    holding &= ~_repeats_header(cells, ~placed)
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


def _repeats_header(cells: Cells, candidates: Array) -> Array:
    """(rows,) the rows among `candidates` that spell the names of the columns again."""
    same = candidates & cells.from_text
    for name in cells.names:
        if same.any() and not is_unnamed(name):
            written = cells.frame[name][same].map(label_text)
            same[same] = (written.map(names.plain) == names.plain(name)).to_numpy(bool)
    return same


def _check_captions(cells: Cells, placed: Array) -> None:
    """Text between rows of data is a remark, a repeated header, or the start of another table."""
    if not cells.from_text or not placed.any():
        return
    inside = ~placed & cells.captions
    inside[: placed.argmax()] = False
    filled = np.flatnonzero(~cells.captions)
    inside[filled.max(initial=0) :] = False
    inside &= ~_repeats_header(cells, inside)
    for row in np.flatnonzero(inside)[:1000]:
        written = {n: label_text(c) for n, c in cells.frame.iloc[row].items() if not pd.isna(c)}
        words = [text for text in written.values() if not cells.is_missing(text)]
        known = all(cells.units.get(str(n), text) in text for n, text in written.items())
        if not words or words[0].startswith("#") or (cells.units and known):
            continue
        over_numbers = [
            name
            for name, text in written.items()
            if text in words and name != cells.names[0] and cells.numbers(str(name)).mostly
        ]
        if len(words) > 1 and over_numbers and written.get(cells.names[0]) in words:
            raise cells.source.error(
                f"Another table seems to start in row {cells.frame.index[row]}, with "
                f"{names.listing(words, 4)}. Give each table its own file, or delete that row."
            )
        if len(words) == 1 and words[0] not in _labels(cells, placed):
            cells.warn_once(
                "captions",
                f"The text {words[0][:60]!r} in row {cells.frame.index[row]} was skipped, and the "
                "rows below were read with those above. If they belong to something else, say "
                "so in a column.",
            )


def _labels(cells: Cells, placed: Array) -> Array:
    """The cells in the first column of the rows that are used."""
    codes, distinct = cells.distinct(cells.names[0])
    return distinct[pd.unique(codes[placed & (codes >= 0)])]


def checked_numbers(cells: Cells, name: str, rows: Array) -> Array:
    """A column's numbers in these rows; stray words are reported, and count as missing."""
    numbers = cells.numbers(name)
    if cells.options.missing and cells.frame[name].dtype.kind == "O":
        codes, distinct = cells.distinct(name)
        marks = {mark.strip().lower() for mark in cells.options.missing}
        declared = np.append([str(cell).lower() in marks for cell in distinct], False)
        cells.source.count_masked(name, int(declared.astype(bool)[codes[rows]].sum()), len(rows))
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
    """A curve with these values at the rows of `frame`. A `shared` one serves all subjects."""
    if shared:
        return Curve(from_ticks(frame.times, times.calendar), values, None, attrs, times.units)
    rows = Sparse(frame.counts, frame.times, values)
    made = replicated_curve(rows) if replicated else curve_of(rows)
    stamps = from_ticks(made.times, times.calendar)
    return Curve(stamps, made.values, made.counts, attrs, times.units)
