"""A table as curves and per-subject values. A long table has a row for each subject and time."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, names
from fdalag.dataset.curve import repeats
from fdalag.dataset.layout import SUBJECT
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables import pooling
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.columns import find_subject, find_times, find_variable, row_names
from fdalag.readers.tables.dates import Times
from fdalag.readers.tables.rows import checked_numbers, dated_curve, place_rows, sorted_frame
from fdalag.readers.tables.stamps import holds_dates
from fdalag.readers.tables.table import Table, is_unnamed
from fdalag.readers.tables.wide import read_wide, variable_name


def read_cells(table: Table, source: Source, options: Options, known: Collection[str]) -> None:
    """Fill `source` from a table. `known` holds the subject labels of other sources."""
    if table.frame.empty:
        raise source.error("The table has no rows.")
    cells = Cells(pooling.select_rows(table, source, options), source, options)
    source.offered = cells.names
    for name in cells.names:
        twin = re.fullmatch(r"(.*) #\d+", name)
        if twin and twin[1] in cells.names and not vocabulary.is_flag(twin[1]):
            raise source.error(f"Two columns are named {twin[1]!r}. Rename one.")
    subject = find_subject(cells)
    if not read_wide(cells, subject, known):
        _read_long(cells, subject, find_times(cells, subject))


def _read_long(cells: Cells, subject: str | None, times: Times | None) -> None:
    source = cells.source
    if not cells.has_header:
        _report_no_header(cells, times)
    if subject is None and times is None:
        subject = _labelled_rows(cells)
    keys = {subject, *(times.columns if times else ())}
    columns = [name for name in cells.names if name not in keys and _is_data(cells, name)]
    frame = sorted_frame(*place_rows(cells, columns, subject, times), times)
    variable = None
    if times is not None:
        source.time_name = times.columns[0]
        variable = find_variable(cells, subject)
    # Beside columns that are named for what they hold, "measure" may only say how it was taken.
    if variable and not vocabulary.find(columns, vocabulary.VALUE):
        again = repeats(frame)
        variable = (
            variable if again.any() and pooling.divides(cells, variable, frame, again) else None
        )
    parts = pooling.split_variables(cells, variable, frame)
    if "" not in parts:
        assert times is not None
        _read_variables(cells, frame, parts, [n for n in columns if n != variable], subject, times)
        return
    if times is not None:
        pooling.check_repeats(cells, frame, columns, subject)
        _describe(cells, frame, columns, variable)
    _read_columns(cells, frame, columns, times)
    if list(source.curves) == ["0"]:  # how pandas writes a Series without a name
        source.curves = {variable_name(cells): source.curves["0"]}


def _report_no_header(cells: Cells, times: Times | None) -> None:
    if times is None or (times.calendar is None and not cells.options.time):
        raise cells.source.error(
            "The table has no header: its first row holds numbers or dates. Add a row of names, "
            "or name columns by their place, as in time='column 1'."
        )
    cells.source.warn(
        f"The table has no header, so its columns are called {names.listing(cells.names, 2)}. Add "
        "a row of names to tell them apart."
    )


def _labelled_rows(cells: Cells) -> str:
    """Row names as the subjects of a table that has nothing else to go by."""
    first = row_names(cells)
    if first and not cells.numbers(first).mostly:
        cells.source.note("The row names were taken as the subjects.")
        return first
    hint = f" For the row names, pass time={first!r} or subject={first!r}." * bool(first)
    raise cells.source.error(
        f"No subject or time column was found among {names.listing(cells.names)}. "
        f"Name them with subject= and time=.{hint}"
    )


def _is_data(cells: Cells, name: str) -> bool:
    """A column without a heading counts if it holds numbers, other than those of the rows."""
    if not is_unnamed(name) or (not cells.has_header and not cells.numbers(name).mostly):
        return True
    values = cells.numbers(name).values
    values = values[np.isfinite(values)]
    row_numbers = name == row_names(cells) and not (values % 1).any()
    return len(values) > 0 and not row_numbers


def _describe(cells: Cells, frame: Sparse, columns: list[str], variable: str | None) -> None:
    """Record the quantity or the depth of the whole table, which other files may not share."""
    # One row cannot show that "level" is a label and not the measurement.
    labels = vocabulary.find(columns, vocabulary.LEVEL) if len(frame.values) > 2 else []
    for name in (*labels, *filter(None, [variable])):
        codes, distinct = cells.filled(name)
        own = codes[frame.values]
        if own.min() == own.max() >= 0 and len(columns) > 1:
            cells.source.scalars[name] = label_text(distinct[own[0]])


def _read_variables(
    cells: Cells,
    frame: Sparse,
    parts: dict[str, Sparse],
    columns: list[str],
    subject: str | None,
    times: Times,
) -> None:
    """A table in which each row says what it measures: a curve for each quantity."""
    source, shared = cells.source, cells.source.labels is None
    fixed = [name for name in columns if not shared and _texts(cells, name, frame) is not None]
    numeric = [name for name in columns if not _is_text(cells, name, frame)]
    values = vocabulary.find(numeric, vocabulary.VALUE)[:1]
    values = values or [name for name in numeric if name not in fixed] or numeric
    fixed = [name for name in fixed if name not in values]
    numbers = {name: np.full(len(cells.frame), np.nan) for name in values}
    for name in values:
        numbers[name][frame.values] = checked_numbers(cells, name, frame.values)
    for label, rows in parts.items():
        for name in values:
            key = label if len(values) == 1 else f"{label}_{name}"
            source.offered = [*source.offered, key]
            if cells.options.wanted(key):
                pooling.check_repeats(cells, rows, [n for n in columns if n != name], subject)
                attrs = _attrs(cells, name, rows.values)
                own = numbers[name][rows.values]
                source.curves[key] = dated_curve(rows, own, times, attrs, shared)
    _read_columns(cells, frame, fixed, None)
    units = vocabulary.find(columns, vocabulary.UNIT)
    if rest := [name for name in columns if name not in (*values, *fixed, *units)]:
        source.note(f"The columns {names.listing(rest, 4)} were left out.")


def _read_columns(cells: Cells, frame: Sparse, columns: list[str], times: Times | None) -> None:
    source, rows, shared = cells.source, frame.values, cells.source.labels is None
    numeric: dict[str, tuple[Array, dict[str, str]]] = {}
    coded: dict[str, tuple[Array, dict[str, str]]] = {}
    flags = []
    for name in filter(cells.options.wanted, columns):
        if not _is_text(cells, name, frame):
            numeric[name] = checked_numbers(cells, name, rows), _attrs(cells, name, rows)
        elif not shared and (texts := _texts(cells, name, frame)) is not None:
            source.values[name] = xr.Variable(SUBJECT, texts, _levels(cells, name))
        elif times is None:
            raise _needs_time(cells, name)
        elif vocabulary.is_flag(name.partition(" #")[0]) and not cells.options.variables:
            flags.append(name)
        elif (category := _coded(cells, name, rows)) is not None:
            coded[name] = category
    if flags:
        source.note(f"The flags in {names.listing(flags, 3)} were left out, and not applied.")
    varying = numeric if shared else _set_aside_constants(cells, frame, numeric, times is not None)
    if times is None:
        for name in varying:
            raise _needs_time(cells, name)
        return
    curves = varying | coded
    replicated = bool(repeats(frame).any()) and any(
        repeats(frame.where(~np.isnan(values))).any() for values, _ in curves.values()
    )
    for name, (values, attrs) in curves.items():
        source.curves[name] = dated_curve(frame, values, times, attrs, shared, replicated)


def _set_aside_constants(
    cells: Cells, frame: Sparse, numeric: dict[str, tuple[Array, dict[str, str]]], timed: bool
) -> dict[str, tuple[Array, dict[str, str]]]:
    """Store the columns that hold one number for each subject, and return the others."""
    places = {
        found[0]: short
        for short, usual in (("lat", vocabulary.LATITUDE), ("lon", vocabulary.LONGITUDE))
        if (found := vocabulary.find(numeric, usual))
    }
    places = places if len(places) == 2 else {}
    constants = {name: _constant(values, frame) for name, (values, _) in numeric.items()}
    anything_varies = any(constant is None for constant in constants.values())
    varying = dict(numeric)
    for name, constant in constants.items():
        if constant is not None:
            # With one value a subject, or one value in all, the times may still matter.
            (values, attrs), known = numeric[name], constant[~np.isnan(constant)]
            repeated = np.count_nonzero(~np.isnan(values)) > len(known)
            telling = repeated and anything_varies and known.min() < known.max()
            if not timed or telling or name in places:
                cells.source.values[places.get(name, name)] = xr.Variable(SUBJECT, constant, attrs)
                del varying[name]
    return varying


def _coded(cells: Cells, name: str, rows: Array) -> tuple[Array, dict[str, str]] | None:
    """A text column as codes and the attribute that lists its levels, if it holds categories."""
    codes, distinct = cells.filled(name)
    words = cells.numbers(name).words
    word = str(distinct[codes[words.argmax()]])[:60] if words.any() else ""
    stated = categories.levels_in(_levels(cells, name))
    if not stated and len(distinct) > 1 and re.fullmatch(r"[-+(<>$]?\s*[\d.,]+\s*[^\d]{0,8}", word):
        cells.source.warn(
            f"Column {name!r} was left out: most of it, like {word!r} in {cells.row(words)}, is "
            "not plain numbers. Remove units and brackets from its cells."
        )
        return None
    codes, distinct = cells.categories(name)
    codes, texts = codes[rows], [label_text(cell) for cell in distinct]
    used = {texts[code] for code in pd.unique(codes) if code >= 0}
    if not categories.are_few(len(used), int(np.sum(codes >= 0))) or holds_dates(cells, name):
        cells.source.note(f"Column {name!r} was left out: it holds neither numbers nor categories.")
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
    """Whether a column holds categories or labels, even if some are written in digits."""
    if cells.frame[name].dtype.kind in "fiub":
        return False
    numbers = cells.numbers(name)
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
    """(subjects,) each subject's only value, or None if any has two."""
    lowest, highest = (way.reduceat(values, frame.starts) for way in (np.fmin, np.fmax))
    return lowest if np.array_equal(lowest, highest, equal_nan=True) else None


def _attrs(cells: Cells, name: str, rows: Array) -> dict[str, str]:
    """The unit, from the row of units, from brackets in the heading, or from a column of units."""
    stated = [cells.units.get(name, ""), *re.findall(r".\s*[(\[]([^()\[\]]+)[)\]]$", name)]
    if names.bare(name) in vocabulary.VALUE:
        stated.append(pooling.stated_unit(cells, rows))
    return next(({"units": units} for units in stated if units), {})
