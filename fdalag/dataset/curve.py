"""One variable with its time stamps, and the rule that makes it dense or sparse."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fdalag.core.lattice import is_regular
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.time.calendars import show, to_ticks
from fdalag.errors import DataError

_LEAST_FILL = 0.02  # of a dense variable's cells that hold a value


@dataclass(frozen=True)
class Curve:
    """Dense (n, m), shared by all subjects (m,), or ragged (rows,). Arrays may be dask arrays."""

    times: Array  # (m,) or (rows,): float64, datetime64 or cftime; sorted within a subject
    values: Array
    counts: Array | None = None  # (n,) if ragged
    attrs: dict[str, Any] = field(default_factory=dict)
    time_units: str = ""  # of times that are plain numbers

    @property
    def shared(self) -> bool:
        return self.counts is None and self.values.ndim == 1

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def load(self) -> Curve:
        return replace(self, times=np.asarray(self.times), values=np.asarray(self.values))

    def rows(self, n_subjects: int = 1) -> Sparse:
        """The observed values, with their time stamps as they are."""
        times, values = np.asarray(self.times), np.asarray(self.values, float)
        if self.counts is None:
            if self.shared:
                seen = ~np.isnan(values)
                times = times[seen]
                values = np.broadcast_to(values[seen], (n_subjects, len(times)))
            return Dense(times, values).as_sparse()
        rows, seen = Sparse(self.counts, times, values), ~np.isnan(values)
        return rows if seen.all() else rows.where(seen)

    def take(self, subjects: Array) -> Curve:
        """The curves of these subjects; -1 stands for a subject with no observations."""
        absent = subjects < 0
        if self.shared:
            return self
        if self.counts is None:
            values = self.values[subjects]
            if absent.any():
                values = np.where(absent[:, None], np.nan, values)
            return replace(self, values=values)
        rows = Sparse(self.counts, self.times, self.values).rows_of(subjects[~absent])
        counts = np.where(absent, 0, self.counts[subjects])
        return replace(self, times=self.times[rows], values=self.values[rows], counts=counts)


def sorted_rows(owners: Array, ticks: Array) -> Array | slice:
    """The order that sorts rows by subject, then time."""
    same = owners[1:] == owners[:-1]
    if (ticks[1:] >= ticks[:-1])[same].all():
        if (owners[1:] >= owners[:-1]).all():
            return slice(None)
        if len(owners) - same.sum() == np.count_nonzero(np.bincount(owners)):
            return np.argsort(owners, kind="stable")
    ranks, distinct = pd.factorize(ticks, sort=True)
    keys, rows = owners.astype(np.int64) * len(distinct) + ranks, len(owners)
    if int(keys.max()) * rows < 2**62:  # sorting values is several times quicker than `argsort`
        return np.sort(keys * rows + np.arange(rows)) % rows
    return np.argsort(keys, kind="stable")


def repeats(rows: Sparse) -> Array:
    """(rows,) whether a row has the subject and the time of the row before it."""
    again = np.zeros(len(rows.times), bool)
    again[1:] = rows.times[1:] == rows.times[:-1]
    again[rows.starts[rows.counts > 0]] = False
    return again


def compact(rows: Sparse) -> Samples:
    """The rows on one grid if the subjects really share one, or else as they are."""
    if not len(rows.times) or repeats(rows).any():
        return rows
    ticks = to_ticks(rows.times)
    counts, starts = rows.counts[rows.counts > 0], rows.starts[rows.counts > 0]
    if len(counts) == rows.n_subjects > 1 and not np.ptp(counts):
        table = ticks.reshape(len(counts), -1)
        if (table == table[0]).all():
            return Dense(rows.times[: counts[0]].copy(), rows.values.reshape(table.shape))
    widest = counts.mean() / _LEAST_FILL
    if len(pd.unique(ticks[: int(4 * widest)])) > widest:
        return rows
    columns, axis = pd.factorize(ticks, sort=True)
    filled = len(ticks) / (len(counts) * len(axis))
    if filled > 0.6:
        dense = len(counts) > 2 or (len(counts) == 2 and filled == 1) or is_regular(np.diff(axis))
    else:  # unbroken regular records that begin and end at different times
        spans = columns[starts + counts - 1] - columns[starts] + 1
        unbroken = len(ticks) >= 0.9 * spans.sum() and counts.mean() >= 20
        dense = unbroken and filled >= _LEAST_FILL and is_regular(np.diff(axis))
    if not dense:
        return rows
    times = np.empty(len(axis), rows.times.dtype)
    times[columns] = rows.times
    values = np.full((rows.n_subjects, len(axis)), np.nan)
    values[rows.owners, columns] = rows.values
    return Dense(times, values)


def curve_of(rows: Sparse, attrs: dict[str, Any] | None = None, time_units: str = "") -> Curve:
    """A dense or ragged curve from sorted rows; missing values are left out."""
    seen = ~np.isnan(rows.values)
    samples = compact(rows if seen.all() else rows.where(seen))
    counts = samples.counts if isinstance(samples, Sparse) else None
    return Curve(samples.times, samples.values, counts, attrs or {}, time_units)


def first_place(curve: Curve, marked: Array, labels: Array | None) -> str:
    """The subject and time of the first of the curve's values that is marked, for a message."""
    place = np.unravel_index(marked.argmax(), marked.shape)
    where = f"at time {show(curve.times[place[-1]])}"
    if labels is not None and not curve.shared:
        ends = np.arange(1, len(labels) + 1) if curve.counts is None else np.cumsum(curve.counts)
        where = f"for subject {str(labels[np.searchsorted(ends, place[0], 'right')])!r} {where}"
    return where


def refuse_infinite(name: str, curve: Curve, labels: Array | None) -> None:
    if curve.lazy or not (infinite := np.isinf(curve.values)).any():
        return
    where = first_place(curve, infinite, labels)
    raise DataError(
        f"Variable {name!r} is infinite {where} ({infinite.sum():,} in all). Replace infinite "
        "values with NaN, or mend what made them, such as the logarithm of zero."
    )
