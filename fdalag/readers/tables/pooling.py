"""Rows that are different things: whatever tells them apart is used, or named in a message."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import names
from fdalag.dataset.curve import repeats
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.cells import Cells
from fdalag.readers.tables.table import Table

_MOST_VARIABLES = 1000
_SEASONS = frozenset(("month", "quarter", "season"))
_TIME_PARTS = {*vocabulary.WEAK_TIME, *_SEASONS, "epiweek", "isoweek", "dekad", "pentad"} - {"t"}
_REPLICATES = frozenset(("observer", "operator", "by", "rep", "replicate", "sample", "run", "lab"))


def select_rows(table: Table, source: Source, options: Options) -> Table:
    """Only the rows that have the labels given in `select`."""
    for asked, wanted in options.select.items():
        if (name := names.match(asked, table.frame.columns)) is None:
            continue
        cells = Cells(table, source, options)
        codes, distinct = cells.distinct(name)
        hits = np.append([label_text(cell) == label_text(wanted) for cell in distinct], False)
        kept = hits.astype(bool)[codes]
        if not kept.any():
            with contextlib.suppress(TypeError, ValueError):
                kept = np.isclose(cells.numbers(name).values, float(wanted), rtol=1e-6, atol=0)
        if not kept.any():
            offered = names.listing(map(label_text, distinct), 20)
            raise source.error(f"{name!r} has no value {wanted!r}. It has {offered}.")
        table = replace(table, frame=table.frame[kept])
    return table


def split_variables(cells: Cells, variable: str | None, frame: Sparse) -> dict[str, Sparse]:
    """The rows of each quantity that the column `variable` names; under "" if there is only one.

    The values of `frame` are the numbers of the table's rows.
    """
    if variable is None:
        return {"": frame}
    codes, distinct = cells.filled(variable)
    own = codes[frame.values]
    present = pd.unique(own[own >= 0])
    if len(present) < 2 and not vocabulary.given([variable], cells.options.select):
        return {"": frame}
    if len(present) > _MOST_VARIABLES or not len(present):
        return {"": frame}
    if (own < 0).any():
        blank = np.isin(np.arange(len(codes)), frame.values[own < 0])
        raise cells.source.error(
            f"Column {variable!r} says what each row measures, but is empty in "
            f"{cells.row(blank)}. Fill it in."
        )
    cells.source.note(f"Each {variable!r} was read as a variable of its own.")
    return {label_text(distinct[code]): frame.where(own == code) for code in present}


def stated_unit(cells: Cells, rows: Array) -> str:
    """The unit that a column of units gives to these rows."""
    for name in vocabulary.find(cells.names, vocabulary.UNIT):
        if not vocabulary.find(cells.names, vocabulary.VALUE) or cells.numbers(name).mostly:
            continue
        codes, distinct = cells.filled(name)
        units = [label_text(distinct[code]) for code in pd.unique(codes[rows]) if code >= 0]
        if len(units) > 1:
            raise cells.source.error(
                f"The values have different units in column {name!r}: {names.listing(units)}. "
                f"Convert them, or choose some rows, as with select={{{name!r}: {units[0]!r}}}."
            )
        return "".join(units)
    return ""


def check_repeats(cells: Cells, frame: Sparse, columns: list[str], subject: str | None) -> None:
    """Repeated times are ordinary replicates, unless one of `columns` shows that they are not."""
    again = repeats(frame)
    if not again.any():
        return
    source = cells.source
    dividers = [name for name in columns if divides(cells, name, frame, again)]
    # Parts of the time, depths and kinds of a "value" are never replicates. Observers may be.
    sure = [name for name in dividers if _is_part_of_time(cells, name)]
    sure += vocabulary.find(dividers, (*vocabulary.LEVEL, *vocabulary.UNIT))
    if vocabulary.find(cells.names, vocabulary.VALUE) and again.mean() > 0.2:
        texts = [name for name in dividers if not cells.numbers(name).mostly]
        sure += [name for name in texts if _REPLICATES.isdisjoint(vocabulary.words(name))]
    sure += vocabulary.find(dividers, (*vocabulary.LATITUDE, *vocabulary.LONGITUDE))
    if not sure and (not dividers or again.mean() <= 0.2):
        text = f"{again.sum():,} row(s) repeat an earlier row's time; all were kept."
        if subject is None and again.mean() > 0.2:
            source.warn(
                f"{text} No subject column was found; if there is one, name it with subject=."
            )
        else:
            source.note(text)
        return
    name = (sure or dividers)[0]
    label = label_text(cells.frame[name].iloc[frame.values[0]])
    whole = [*cells.made_of(subject), name]
    remedy = (
        f"pass subject={whole if subject else name!r}, or choose one, as with "
        f"select={{{name!r}: {label!r}}}."
    )
    if _is_part_of_time(cells, name):
        raise source.error(
            f"Times repeat, and column {name!r} looks like a further part of the time. Give whole "
            f"dates; or to keep each {name!r} apart, {remedy}"
        )
    if sure or subject is None:
        raise source.error(
            f"Times repeat, and column {name!r} tells the repeats apart. To make each a subject, "
            + remedy
        )
    source.warn(
        f"Times repeat within a {subject!r}, and column {name!r} tells the repeats apart. They "
        f"were pooled as replicates. If they are different curves, {remedy}"
    )


def _is_part_of_time(cells: Cells, name: str) -> bool:
    """Named as one, and in numbers unless a season: a class of hours may mark replicates."""
    words = {*vocabulary.words(re.sub(r"[(\[].*", "", name)), names.bare(name)}
    return bool(words & (_TIME_PARTS if cells.numbers(name).mostly else _SEASONS))


def divides(cells: Cells, name: str, frame: Sparse, again: Array) -> bool:
    """Whether a column has few labels, and these differ between the rows at one time."""
    time = np.cumsum(~again)
    codes, numbers = cells.distinct(name)[0][frame.values], cells.numbers(name)
    labels, most = len(pd.unique(codes)), np.bincount(time).max()
    values = numbers.values[frame.values]
    measured = numbers.mostly and bool((np.floor(values) < values).any())
    usual = names.bare(name) in (*vocabulary.LEVEL, *vocabulary.UNIT)
    many = 2 * labels > len(codes) and not (_is_part_of_time(cells, name) and again.mean() > 0.2)
    if many or ((measured or usual) and labels > most):
        return False
    if numbers.mostly and name in vocabulary.find([name], vocabulary.VALUE):
        return False
    pairs = pd.unique(time * (codes.max() + 2) + codes)
    return bool(len(pairs) - time[-1] >= 0.95 * again.sum())
