"""Text that changes from row to row, such as the observer, stored as a curve of codes.

The codes are 0.0 to k - 1, or NaN. The attribute `fdalag_levels` lists the k levels, one a line.

Where a subject has several rows at one time, every column of that table keeps all of those rows,
with NaN for an empty cell. So the second value at a time belongs to the second row in each curve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fdalag.core.samples import Array, Sparse
from fdalag.dataset.curve import Curve, curve_of, repeats

LEVELS = "fdalag_levels"


def levels_in(attrs: Mapping[str, Any]) -> list[str]:
    """The levels that a variable's attributes list; none for a variable of numbers."""
    return str(attrs.get(LEVELS, "")).splitlines()


def listed(levels: Sequence[str]) -> dict[str, str]:
    """The attribute that lists these levels."""
    return {LEVELS: "\n".join(" ".join(level.splitlines()) for level in levels)}


def are_few(levels: int, cells: int) -> bool:
    """Whether text repeats itself as categories do, unlike remarks or serial numbers."""
    return levels <= max(100, cells / 2)


def texts_of(codes: Array, levels: Sequence[str]) -> Array:
    """The level of each code, and "" for NaN."""
    return np.array([*levels, ""], object)[np.nan_to_num(codes, nan=-1).astype(np.int64)]


def on_common_levels(curves: Sequence[Curve]) -> list[Curve]:
    """The curves recoded to the union of their levels, sorted unless one has its own order."""
    own = [levels_in(curve.attrs) for curve in curves]
    union = list(dict.fromkeys(level for levels in own for level in levels))
    if all(levels == sorted(levels) for levels in own):
        union.sort()
    recoded = []
    for curve, levels in zip(curves, own, strict=True):
        codes = np.append(pd.Index(union).get_indexer(pd.Index(levels)), np.nan)
        values = codes[np.nan_to_num(np.asarray(curve.values), nan=-1).astype(np.int64)]
        recoded.append(replace(curve, values=values, attrs={**curve.attrs, **listed(union)}))
    return recoded


def replicated_curve(rows: Sparse) -> Curve:
    """`curve_of`, but an empty row stays if another row at its time has a value."""
    again = repeats(rows)
    if not again.any():
        return curve_of(rows)
    time = np.cumsum(~again) - 1
    rows = rows.where((np.bincount(time, ~np.isnan(rows.values)) > 0)[time])
    return Curve(rows.times, rows.values, rows.counts) if repeats(rows).any() else curve_of(rows)


def stored_rows(curve: Curve) -> Sparse:
    """`Curve.rows`, with the empty rows that keep replicates in step."""
    times, values = np.asarray(curve.times), np.asarray(curve.values, float)
    if curve.counts is not None:
        return Sparse(curve.counts, times, values)
    if curve.shared and (times[1:] == times[:-1]).any():
        return Sparse(np.array([len(times)]), times, values)
    return curve.rows()
