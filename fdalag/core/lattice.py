"""Evenly spaced times, and moving observations onto grids."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Sparse
from fdalag.errors import DataError

# Times within this share of a step are one time. It also keeps whole numbers off rounding edges.
SLACK = 1e-6
_MOST_NEW_NODES = 5_000_000


@dataclass(frozen=True)
class Lattice:
    """The times start, start + step, ..., end."""

    start: float
    end: float
    size: int

    @classmethod
    def with_step(cls, start: float, end: float, step: float) -> Lattice:
        """The coarsest lattice over the span whose step is at most `step`."""
        return cls(float(start), float(end), max(int(np.ceil((end - start) / step - 1e-3)), 1) + 1)

    @property
    def step(self) -> float:
        return (self.end - self.start) / (self.size - 1)

    @property
    def times(self) -> Array:
        return np.linspace(self.start, self.end, self.size)

    def refined(self, parts: int) -> Lattice:
        return Lattice(self.start, self.end, (self.size - 1) * parts + 1)

    def holds(self, times: Array) -> bool:
        """Whether these times all fall on nodes of the lattice or of its continuation."""
        position = (times - self.start) / self.step
        return bool(np.abs(position - np.rint(position)).max() < 1e-3)

    def covering(self, times: Array) -> Lattice:
        """This lattice, continued in whole steps until it holds `times`."""
        if not len(times):
            return self
        before = max(int(np.ceil((self.start - times.min()) / self.step - SLACK)), 0)
        after = max(int(np.ceil((times.max() - self.end) / self.step - SLACK)), 0)
        if before + after > _MOST_NEW_NODES:
            raise DataError(
                f"Times run from {times.min():g} to {times.max():g}, far from the {self.start:g} "
                f"to {self.end:g} that the model was fitted on. Check their unit and origin."
            )
        start, end = self.start - before * self.step, self.end + after * self.step
        return Lattice(start, end, self.size + before + after)

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The cell of each time, and how far along it the time lies; clamped at the ends."""
        position = np.clip((times - self.start) / self.step, 0, self.size - 1)
        cell = np.minimum(position.astype(np.intp), self.size - 2)
        return cell, position - cell

    def nearest(self, times: Array) -> Array:
        """The nearest node to each time within the span; halfway goes to the later one."""
        return ((times - self.start) / self.step + (0.5 + SLACK)).astype(np.intp)

    def interpolate(self, values: Array, times: Array) -> Array:
        """Linear interpolation along the first axis of `values`, constant beyond the ends."""
        if self.size == 1:
            return values[np.zeros(times.shape, np.intp)]
        cell, along = self.locate(times)
        along = along.reshape(along.shape + (1,) * (values.ndim - 1))
        return values[cell] * (1 - along) + values[cell + 1] * along


class Hats:
    """Each subject's observations as weights on the two lattice nodes around them."""

    def __init__(self, lattice: Lattice, samples: Sparse) -> None:
        cell, self.right = lattice.locate(samples.times)
        self.left = 1 - self.right
        self.shape = (samples.n_subjects, lattice.size)
        self.node = samples.owners * lattice.size + cell

    def spread(self, values: Array | float) -> Array:
        """(subjects, nodes) H'v, where H interpolates from the nodes to the observations."""
        return self._add(self.left * values, self.right * values)

    def gram(self) -> tuple[Array, Array]:
        """(subjects, nodes) the diagonal of H'H, and the band below it (ending in zero)."""
        below = self._count(self.node, self.left * self.right)
        return self._add(self.left**2, self.right**2), below

    def _add(self, left: Array, right: Array) -> Array:
        return self._count(self.node, left) + self._count(self.node + 1, right)

    def _count(self, node: Array, weights: Array) -> Array:
        total = np.bincount(node, weights, self.shape[0] * self.shape[1])
        return total.astype(float, copy=False).reshape(self.shape)


def distinct_times(times: Array) -> Array:
    """The sorted distinct times, counting those that differ only by rounding as one."""
    times = np.unique(times)
    if len(times) < 2:
        return times
    return times[np.append(True, np.diff(times) > rounding_of(times[0], times[-1]))]


def rounding_of(start: float, end: float) -> float:
    """The largest difference between times of this span that is put down to rounding."""
    return float(1e-10 * (end - start) + 8 * np.spacing(max(abs(start), abs(end))))


def is_regular(steps: Array) -> bool:
    """Whether most steps are about the same: months count, and so does a record with gaps."""
    if len(steps) < 2:
        return False
    if (steps == steps[0]).all():
        return bool(steps[0] > 0)
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) < 0.151 * usual) > 0.701)


def even_lattice(times: Array, most: int) -> Lattice | None:
    """The lattice of at most `most` nodes on which these distinct times all lie, if any."""
    size = round((times[-1] - times[0]) / np.diff(times).min()) + 1
    if size > most:
        return None
    lattice = Lattice(float(times[0]), float(times[-1]), size)
    return lattice if lattice.holds(times) else None


def blocks(samples: Sparse, size: int) -> Iterator[tuple[slice, Sparse]]:
    """Consecutive runs of `size` subjects, as views."""
    size = max(size, 1)
    edges = np.append(0, np.cumsum(samples.counts))
    for first in range(0, samples.n_subjects, size):
        last = min(first + size, samples.n_subjects)
        rows = slice(edges[first], edges[last])
        block = Sparse(samples.counts[first:last], samples.times[rows], samples.values[rows])
        yield slice(first, last), block


def spaced_subjects(n_subjects: int, most: float) -> Array | slice:
    """At most `most` subjects, and at least one, spread evenly over all."""
    count = max(int(most), 1)
    return slice(None) if count >= n_subjects else np.arange(count) * n_subjects // count


def average_repeats(samples: Sparse, slack: float) -> Sparse:
    """One row for each of a subject's times."""
    owners = samples.owners
    first = np.ones(len(owners), bool)
    first[1:] = (np.diff(samples.times) > slack) | (np.diff(owners) > 0)
    if first.all():
        return samples
    run = np.cumsum(first) - 1
    kept = samples.where(first)
    return Sparse(kept.counts, kept.times, np.bincount(run, samples.values) / np.bincount(run))


def join_points(samples: Sparse, grid: Array, slack: float, hold: float = 0.0) -> Array:
    """(subjects, grid) straight lines between each subject's points; NaN beyond and next to NaN.

    A node less than `hold` from a point takes that point's value in place of NaN.
    """
    rows, owners = len(samples.times), samples.owners
    if not rows:
        return np.full((samples.n_subjects, len(grid)), np.nan)
    latest = np.full((samples.n_subjects, len(grid) + 1), -1)
    node = np.searchsorted(grid, samples.times - slack)
    np.maximum.at(latest, (owners, node), np.arange(rows))
    before = np.maximum.accumulate(latest[:, :-1], axis=1)
    slopes = np.full(rows, np.nan)
    inner = np.flatnonzero(np.diff(owners) == 0)
    slopes[inner] = np.diff(samples.values)[inner] / np.diff(samples.times)[inner]
    since = grid - samples.times[before]
    values = samples.values[before] + np.where(since > slack, since * slopes[before], 0)
    values[before < 0] = np.nan
    for side in (node - 1, node) if hold else ():
        near = side.clip(0, len(grid) - 1)
        held = np.isnan(values[owners, near]) & (np.abs(grid[near] - samples.times) < hold - slack)
        held &= ~np.isnan(samples.values)
        values[owners[held], near[held]] = samples.values[held]
    return values
