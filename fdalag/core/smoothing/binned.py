"""Binned data: observations counted and summed by subject and time.

These sums are all that a kernel smoother needs (Fan and Marron 1994).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fdalag.core.lattice import Lattice, distinct_times
from fdalag.core.samples import Array, Dense, Samples, Sparse


@dataclass(frozen=True)
class Binned:
    """One entry for each of a subject's distinct times, sorted by subject."""

    times: Array  # (m,) the pooled distinct times; `take` keeps them all
    edges: Array  # (n + 1,) each subject's first entry, then the number of entries
    columns: Array  # (entries,) index into `times`
    counts: Array  # (entries,) observations
    sums: Array  # (entries,)
    scatter: Array  # (entries,) squares about the entry's own mean

    @classmethod
    def of(cls, samples: Samples) -> Binned:
        if isinstance(samples, Dense):
            seen = ~np.isnan(samples.values)
            used = seen.any(axis=0)
            columns = np.broadcast_to(np.cumsum(used) - 1, seen.shape)[seen]
            return cls._merged(samples.times[used], seen.sum(axis=1), columns, samples.values[seen])
        times = distinct_times(samples.times)
        return cls._merged(times, samples.counts, _floor(times, samples.times), samples.values)

    @classmethod
    def rounded(cls, samples: Samples, most: int) -> Binned:
        """With times moved to the nearest of `most` even ones, if there are more than that."""
        binned = cls.of(samples)
        if len(binned.times) <= most:
            return binned
        points, lattice = samples.as_sparse(), Lattice(binned.times[0], binned.times[-1], most)
        return cls._merged(
            lattice.times, points.counts, lattice.nearest(points.times), points.values
        )

    @classmethod
    def _merged(cls, times: Array, rows: Array, columns: Array, values: Array) -> Binned:
        edges = np.append(0, np.cumsum(rows))
        first = np.ones(len(columns) + 1, bool)
        first[1:-1] = columns[1:] != columns[:-1]
        first[edges] = True
        if first.all():
            return cls(times, edges, columns, np.ones(len(values)), values, np.zeros(len(values)))
        entry = np.cumsum(first) - 1
        edges, entry = entry[edges], entry[:-1]
        counts, sums = np.bincount(entry).astype(float), np.bincount(entry, values)
        scatter = np.bincount(entry, (values - (sums / counts)[entry]) ** 2)
        return cls(times, edges, columns[first[:-1]], counts, sums, scatter)

    @property
    def n_subjects(self) -> int:
        return len(self.edges) - 1

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def squares(self) -> Array:
        return self.scatter + self.sums**2 / self.counts

    @cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(self.n_subjects), np.diff(self.edges))

    def pooled(self, entries: Array) -> Array:
        """(m,) a quantity of the entries, added over subjects."""
        return np.bincount(self.columns, entries, len(self.times))

    def minus(self, mean: Array) -> Binned:
        """The residuals from a mean given at `times`."""
        return replace(self, sums=self.sums - self.counts * mean[self.columns])

    def take(self, subjects: Array | slice) -> Binned:
        sizes = np.diff(self.edges)[subjects]
        edges = np.append(0, np.cumsum(sizes))
        shift = self.edges[:-1][subjects] - edges[:-1]
        run = isinstance(subjects, slice) and subjects.step is None and len(sizes)
        kept: Array | slice = (
            slice(shift[0], shift[0] + edges[-1])
            if run
            else np.arange(edges[-1]) + np.repeat(shift, sizes)
        )
        parts = (self.columns, self.counts, self.sums, self.scatter)
        return Binned(self.times, edges, *(part[kept] for part in parts))

    def trimmed(self) -> Binned:
        """Without the times that none of these subjects has."""
        used, columns = np.unique(self.columns, return_inverse=True)
        return replace(self, times=self.times[used], columns=columns)

    def matrix(self, entries: Array) -> Any:
        """(n, m) a quantity of the entries; a SciPy sparse array if it is mostly empty."""
        shape = (self.n_subjects, len(self.times))
        if shape[0] * shape[1] > 25 * len(entries):
            from scipy.sparse import csr_array

            return csr_array((entries, self.columns, self.edges), shape).tocsc()
        matrix = np.zeros(shape)
        matrix.ravel()[self.owners * shape[1] + self.columns] = entries
        return matrix

    def pairs(self, other: Binned) -> tuple[Array, Array]:
        """(m, other's m) the number of pairs within subjects, and the sum of their products."""
        totals = np.zeros((2, len(self.times), len(other.times)))
        # Blocks of subjects stay in the cache, unless the result itself cannot.
        size = max(500, 5 * len(self.times))
        for start in range(0, self.n_subjects, size):
            a, b = self.take(slice(start, start + size)), other.take(slice(start, start + size))
            for total, left, right in zip(
                totals, (a.counts, a.sums), (b.counts, b.sums), strict=True
            ):
                matrix = a.matrix(left)
                product = matrix.T @ (matrix if other is self else b.matrix(right))
                total += product if isinstance(product, np.ndarray) else product.toarray()
        return totals[0], totals[1]

    @cached_property
    def own_pairs(self) -> tuple[Array, Array]:
        """`pairs` with itself, without those at one time."""
        counts, sums = self.pairs(self)
        np.fill_diagonal(counts, 0)
        np.fill_diagonal(sums, 0)
        return counts, sums

    def points(self) -> Sparse:
        """One row for each entry, holding its mean."""
        return Sparse(np.diff(self.edges), self.times[self.columns], self.sums / self.counts)


def _floor(distinct: Array, times: Array) -> Array:
    """The index of the last of `distinct` at or before each time."""
    if 1 < len(distinct) < len(times) / 20:
        # Arithmetic is several times quicker than bisection when the times are even.
        guess = Lattice(distinct[0], distinct[-1], len(distinct)).nearest(times)
        if np.array_equal(distinct[guess], times):
            return guess
    return np.searchsorted(distinct, times, side="right") - 1
