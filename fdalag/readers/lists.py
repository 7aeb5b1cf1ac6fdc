"""Curves from fdapace's lists, and back out as a long table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import categories, layout
from fdalag.dataset.curve import Curve, curve_of, refuse_infinite, sorted_rows
from fdalag.dataset.limits import check_size
from fdalag.dataset.repair import load_curve
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError
from fdalag.readers.sources import curves


def from_lists(**variables: tuple[Any, Any]) -> xr.Dataset:
    """Curves from `name=(values, times)`, each a list with an entry a subject (fdapace's Ly, Lt).

    One vector of times serves every subject. The subjects are numbered from 0.

    >>> import fdalag
    >>> data = fdalag.from_lists(y=([[1.0, 2.0], [5.0]], [[0.1, 0.7], [0.4]]))
    >>> data["y_count"].values.tolist()
    [2, 1]
    """
    if not variables:
        raise DataError("Give at least one variable, as name=(values, times).")
    rows = {name: _rows(name, pair) for name, pair in variables.items()}
    sizes = {name: each.n_subjects for name, each in rows.items()}
    if len(set(sizes.values())) > 1:
        raise DataError(
            f"The variables have different numbers of subjects: {sizes}. Give an empty list for "
            "a subject with no observations."
        )
    kinds = {name: calendar_of(each.times) for name, each in rows.items() if len(each.times)}
    if len(set(kinds.values())) > 1:
        raise DataError(f"The variables' times are of different kinds: {kinds}. Use one kind.")
    labels = np.arange(max(sizes.values()))
    made: dict[str, Curve] = {name: curve_of(each) for name, each in rows.items()}
    for name, curve in made.items():
        refuse_infinite(name, curve, labels)
    return layout.build(labels, made, {}, {})


def to_frame(data: Any, name: str) -> pd.DataFrame:
    """The observed values of one variable: `subject`, `time` and `name`, sorted.

    A per-subject value has no `time` column.

    >>> import fdalag
    >>> fdalag.to_frame(fdalag.from_lists(y=([[2.0, 1.0], [5.0]], [[0.7, 0.1], [0.4]])), "y")
       subject  time    y
    0        0   0.1  1.0
    1        0   0.7  2.0
    2        1   0.4  5.0
    """
    data = curves(data)
    labels = layout.labels_of(data)
    if layout.is_value(data, name):
        values = data[layout.resolve_name(data, name)].values
        seen = ~pd.isna(values) & (values.astype(str) != "")
        return pd.DataFrame({"subject": labels[seen], name: values[seen]})
    curve = layout.read_curve(data, name)
    size = curve.values.size * (len(labels) if curve.shared else 1)
    check_size(size, f"A table of {name!r}", "Take fewer subjects at a time.")
    rows = load_curve(data, name).rows(len(labels))
    subjects = np.repeat(labels, rows.counts)
    levels = categories.levels_in(curve.attrs)
    values = categories.texts_of(rows.values, levels) if levels else rows.values
    return pd.DataFrame({"subject": subjects, "time": rows.times, name: values})


def _rows(name: str, pair: Any) -> Sparse:
    try:
        values, times = pair
        values = [np.asarray([] if each is None else each, float).reshape(-1) for each in values]
        times = list(times)
    except (TypeError, ValueError):
        raise DataError(
            f"{name}= must be a pair (values, times) of lists with an entry a subject, and the "
            "values must be numbers."
        ) from None
    counts = np.array([len(each) for each in values], np.int64)
    if not len(counts):
        raise DataError(f"Variable {name!r} has no subjects.")
    if all(np.ndim(each) == 0 for each in times) and (counts == len(times)).all():
        times = [np.asarray(times)] * len(values)
    stamps = [np.asarray([] if each is None else each).reshape(-1) for each in times]
    if len(stamps) != len(values):
        raise DataError(
            f"Variable {name!r} has values for {len(values)} subjects and times for {len(stamps)}."
        )
    for subject, (count, own) in enumerate(zip(counts, stamps, strict=True)):
        if count != len(own):
            raise DataError(
                f"Variable {name!r} has {count} values and {len(own)} times for subject "
                f"{subject}. Give one time for each value."
            )
    filled: list[Array] = [each for each in stamps if len(each)] or [np.empty(0)]
    if len({each.dtype.kind in "fiu" for each in filled}) > 1:
        raise DataError(f"The times of {name!r} mix numbers and dates. Use one kind.")
    joined = as_stamps(np.concatenate(filled), f"The time list of {name!r}")
    order = sorted_rows(np.repeat(np.arange(len(counts)), counts), to_ticks(joined))
    return Sparse(counts, joined[order], np.concatenate(values)[order])
