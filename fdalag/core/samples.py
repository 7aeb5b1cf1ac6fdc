"""Observations of one variable over subjects, as plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
Window: TypeAlias = tuple[float, float]
Progress: TypeAlias = Callable[[int, int], None]  # told the steps done, and their total


@dataclass(frozen=True)
class Dense:
    """Curves on one grid of times."""

    times: Array  # (m,), strictly increasing
    values: Array  # (n, m) float64, NaN where unobserved; may be a read-only broadcast

    @property
    def n_subjects(self) -> int:
        return len(self.values)

    def take(self, subjects: Array | slice) -> Dense:
        return Dense(self.times, self.values[subjects])

    def as_sparse(self) -> Sparse:
        seen = ~np.isnan(self.values)
        times = np.broadcast_to(self.times, seen.shape)[seen]
        return Sparse(seen.sum(axis=1), times, self.values[seen])


@dataclass(frozen=True)
class Sparse:
    """Curves with their own times: rows sorted by subject, then time. Times may repeat."""

    counts: Array  # (n,) rows of each subject, possibly 0
    times: Array  # (rows,)
    values: Array  # (rows,) float64, finite, except in rows that are only to be predicted

    @property
    def n_subjects(self) -> int:
        return len(self.counts)

    @property
    def starts(self) -> Array:
        """(n,) the first row of each subject."""
        return np.cumsum(self.counts) - self.counts

    @property
    def owners(self) -> Array:
        """(rows,) the subject of each row."""
        return np.repeat(np.arange(self.n_subjects), self.counts)

    def rows_of(self, subjects: Array | slice) -> Array:
        """The rows of these subjects, in their order."""
        counts = self.counts[subjects]
        shift = self.starts[subjects] - (np.cumsum(counts) - counts)
        return np.arange(counts.sum()) + np.repeat(shift, counts)

    def take(self, subjects: Array | slice) -> Sparse:
        rows = self.rows_of(subjects)
        return Sparse(self.counts[subjects], self.times[rows], self.values[rows])

    def where(self, keep: Array) -> Sparse:
        """The same subjects with only the rows marked in `keep`."""
        counts = np.bincount(self.owners[keep], minlength=self.n_subjects)
        return Sparse(counts, self.times[keep], self.values[keep])

    def as_sparse(self) -> Sparse:
        return self


Samples: TypeAlias = Dense | Sparse


def sampling_step(samples: Samples) -> float:
    """The usual time between a subject's observations; infinite if none has two."""
    if isinstance(samples, Dense):
        gaps = np.diff(samples.times[~np.isnan(samples.values).all(axis=0)])
    else:
        gaps = np.diff(samples.times)[np.diff(samples.owners) == 0]
    gaps = gaps[gaps > 0]
    return usual_step(gaps) if len(gaps) else np.inf


def usual_step(steps: Array) -> float:
    """The median; without sorting where all are equal, as they mostly are."""
    return float(steps[0] if len(steps) and (steps == steps[0]).all() else np.median(steps))


def first_seen(keys: Array) -> tuple[Array, Array]:
    """Where each distinct key first appears, in that order, and the keys as numbers in it."""
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    order = first.argsort()
    return first[order], order.argsort()[codes]
