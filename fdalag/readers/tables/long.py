"""A long table as curves and per-subject values."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, names
from fdalag.dataset.curve import repeats, sorted_rows
from fdalag.dataset.layout import SUBJECT
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import Times, find_subject, find_times
from fdalag.readers.tables.header import Table, is_unnamed
from fdalag.readers.tables.rows import checked_numbers, dated_curve, place_rows
from fdalag.readers.tables.wide import read_wide


def read_cells(table: Table, source: Source, options: Options, known: Collection[str]) -> None:
    """Fill `source` from a table. `known` holds the subject labels of other sources."""
    if table.frame.empty:
        raise source.error("The table has no rows.")
    cells = Cells(table, source, options)
    source.offered = cells.names
    for name in cells.names:
        if (twin := re.fullmatch(r"(.*) #\d+", name)) and twin[1] in cells.names:
            raise source.error(f"Two columns are named {twin[1]!r}. Rename one.")
    subject = find_subject(cells)
    if not read_wide(cells, subject, known):
        _read_long(cells, subject, find_times(cells, subject))


def _read_long(cells: Cells, subject: str | None, times: Times | None) -> None:
    source = cells.source
    if subject is None and times is None:
        raise source.error(
            f"No subject or time column was found among {names.listing(cells.names)}. "
            "Name them with subject= and time=."
        )
    keys = {subject, *(times.columns if times else ())}
    columns = [name for name in cells.names if name not in keys and _is_data(cells, name)]
    rows, owners = place_rows(cells, columns, subject, times)
    ticks = times.ticks[rows] if times else np.zeros(len(rows))
    order = sorted_rows(owners, ticks)
    frame = Sparse(np.bincount(owners), ticks[order], rows[order])  # its values are row numbers
    if times is not None:
        source.time_name = times.columns[0]
        _check_repeats(cells, frame, columns, subject)
    columns = [name for name in columns if cells.options.wanted(name)]
    _read_columns(cells, frame, columns, times)


def _is_data(cells: Cells, name: str) -> bool:
    if not is_unnamed(name):
        return True
    values = cells.numbers(name).values
    values = values[~np.isnan(values)]
    row_numbers = name == cells.names[0] and not (values % 1).any()
    return len(values) > 0 and not row_numbers


def _check_repeats(cells: Cells, frame: Sparse, columns: list[str], subject: str | None) -> None:
    """Repeated times are ordinary, unless a column that was not named tells them apart."""
    again = repeats(frame)
    if not again.any():
        return
    source, group = cells.source, np.cumsum(~again)
    for name in columns if again.mean() > 0.2 else ():
        codes, distinct = cells.distinct(name)
        numbers = cells.numbers(name)
        labels = not numbers.mostly or not (numbers.values % 1 > 0).any()
        if not labels or 2 * len(distinct) > len(codes):
            continue
        pairs = pd.unique(group * (len(distinct) + 1) + codes[frame.values])
        if len(pairs) - group[-1] >= 0.95 * again.sum():
            if subject is None:
                raise source.error(
                    f"Times repeat, and no subject column was found. If {name!r} names the "
                    f"subjects, pass subject={name!r}."
                )
            source.warn(
                f"Times repeat within a {subject!r}, and column {name!r} tells the repeats apart. "
                "They were pooled; if they are different curves, give each its own label or column."
            )
            return
    text = f"{again.sum():,} row(s) repeat an earlier row's time; all were kept."
    if subject is None and again.mean() > 0.2:
        source.warn(f"{text} No subject column was found; if there is one, name it with subject=.")
    else:
        source.note(text)


def _read_columns(cells: Cells, frame: Sparse, columns: list[str], times: Times | None) -> None:
    source, rows = cells.source, frame.values
    places = {
        found[0]: short
        for short, usual in (("lat", vocabulary.LATITUDE), ("lon", vocabulary.LONGITUDE))
        if (found := vocabulary.find(columns, usual))
    }
    numeric: dict[str, Array] = {}
    coded: dict[str, tuple[Array, dict[str, str]]] = {}
    for name in columns:
        if not _is_text(cells, name, frame):
            numeric[name] = checked_numbers(cells, name, rows)
        elif source.labels is not None and (texts := _texts(cells, name, frame)) is not None:
            source.values[name] = xr.Variable(SUBJECT, texts, _levels(cells, name))
        elif times is None:
            raise _needs_time(cells, name)
        elif (category := _coded(cells, name, rows)) is not None:
            coded[name] = category
    replicated = bool(repeats(frame).any()) and any(
        repeats(frame.where(~np.isnan(values))).any()
        for values in (*numeric.values(), *(codes for codes, _ in coded.values()))
    )
    shared = source.labels is None
    constants = {name: _constant(values, frame) for name, values in numeric.items()}
    anything_varies = any(constant is None for constant in constants.values())
    for name, values in numeric.items():
        attrs = _attrs(cells, name)
        constant = constants[name]
        if source.labels is not None and constant is not None:
            # With one value a subject, or one value in all, the times may still matter.
            known = constant[~np.isnan(constant)]
            repeated = np.count_nonzero(~np.isnan(values)) > len(known)
            telling = repeated and anything_varies and np.ptp(known) > 0
            if times is None or telling or (name in places and len(places) == 2):
                key = places[name] if name in places and len(places) == 2 else name
                source.values[key] = xr.Variable(SUBJECT, constant, attrs)
                continue
        if times is None:
            raise _needs_time(cells, name)
        source.curves[name] = dated_curve(frame, values, times, attrs, shared, replicated)
    for name, (codes, attrs) in coded.items():
        assert times is not None
        source.curves[name] = dated_curve(frame, codes, times, attrs, shared, replicated)


def _coded(cells: Cells, name: str, rows: Array) -> tuple[Array, dict[str, str]] | None:
    """A text column as codes and the attribute that lists its levels, if it holds categories."""
    codes, distinct = cells.filled(name)
    words = cells.numbers(name).words
    word = str(distinct[codes[words.argmax()]])[:60] if words.any() else ""
    stated = categories.levels_in(_levels(cells, name))
    if not stated and re.fullmatch(r"[-+(<>$]?\s*[\d.,]+\s*[^\d]{0,8}", word):
        cells.source.warn(
            f"Column {name!r} was left out: most of it, like {word!r} in {cells.row(words)}, is "
            "not plain numbers. Remove units and brackets from its cells."
        )
        return None
    codes, distinct = cells.categories(name)
    codes, texts = codes[rows], [label_text(cell) for cell in distinct]
    used = {texts[code] for code in pd.unique(codes) if code >= 0}
    if len(used) < 2 or len(used) > max(100, np.count_nonzero(codes >= 0) / 2):
        why = "never changes" if len(used) < 2 else "is different in most rows"
        cells.source.note(f"Column {name!r} was left out: its text {why}.")
        return None
    levels = [*(level for level in stated if level in used), *sorted(used - set(stated))]
    places = pd.Index(levels).get_indexer(pd.Index(texts))
    return np.append(places, np.nan)[codes], categories.listed(levels)


def _needs_time(cells: Cells, name: str) -> Exception:
    return cells.source.error(
        f"Subjects have several values of {name!r}, but no time column was found among "
        f"{names.listing(cells.names)}. Name it with time=."
    )


def _is_text(cells: Cells, name: str, frame: Sparse) -> bool:
    numbers = cells.numbers(name)
    if cells.frame[name].dtype.kind in "fiub":
        return False
    if not numbers.mostly:
        return True
    if not cells.from_text and isinstance(cells.frame[name].dtype, pd.CategoricalDtype):
        return True
    if names.bare(name) in vocabulary.SUBJECT:  # labels such as "007" or "3a"
        distinct = cells.filled(name)[1]
        if numbers.words.any() or any(re.fullmatch(r"0\d+", str(cell)) for cell in distinct):
            return _texts(cells, name, frame) is not None
    # A word that a subject has in all its rows is a category, not a slip.
    several = numbers.words.any() and frame.counts[frame.owners[numbers.words[frame.values]]] > 1
    return bool(np.any(several)) and _texts(cells, name, frame) is not None


def _texts(cells: Cells, name: str, frame: Sparse) -> Array | None:
    """(subjects,) a column's text, if no subject changes it; "" where missing."""
    is_label = names.bare(name) in vocabulary.SUBJECT
    codes, distinct = cells.distinct(name) if is_label else cells.categories(name)
    constant = _constant(np.where(codes < 0, np.nan, codes)[frame.values], frame)
    if constant is None:
        return None
    texts = np.array([*map(label_text, distinct), ""], object)
    return texts[np.nan_to_num(constant, nan=-1).astype(np.int64)]


def _levels(cells: Cells, name: str) -> dict[str, str]:
    """The order of a categorical's levels, one a line: the first is a model's reference."""
    dtype = cells.frame[name].dtype
    if cells.from_text or not isinstance(dtype, pd.CategoricalDtype):
        return {}
    return categories.listed([label_text(level) for level in dtype.categories])


def _constant(values: Array, frame: Sparse) -> Array | None:
    lowest, highest = (way.reduceat(values, frame.starts) for way in (np.fmin, np.fmax))
    return lowest if np.array_equal(lowest, highest, equal_nan=True) else None


def _attrs(cells: Cells, name: str) -> dict[str, str]:
    stated = [cells.units.get(name, ""), *re.findall(r".\s*[(\[]([^()\[\]]+)[)\]]$", name)]
    return next(({"units": units} for units in stated if units), {})
