"""The response's rows, and their prediction errors under coefficients b(t) on a lattice."""

from __future__ import annotations

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array

_LARGEST_BATCH = 512  # rows
_BATCH_COST = 12  # of starting a matrix product, in rows
_MANY_AT_ONCE = 48  # rows, on average, for which each time is worth its own batches
_BLOCK_VALUES = 60_000


class Rows:
    """Response rows in batches of one size, each within one cell of the time lattice.

    A batch is predicted by one matrix product. A short one is padded with copies of its last row.
    """

    def __init__(
        self, response_times: Array, used: Array, step: float, fits: Array | None = None
    ) -> None:
        """`step` is the widest spacing of the times at which b(t) is solved.

        With `fits`, each row has the coefficients of that fit, whose times follow the last fit's.
        """
        index = np.flatnonzero(used)
        index = index[np.argsort(response_times[index], kind="stable")]
        times = response_times[index]
        start, end = float(times[0]), float(times[-1])
        if step and end - start > 1e-6 * step:
            self.lattice = Lattice.with_step(start, end, step)
            cell, along = self.lattice.locate(times)
        else:
            middle = float(times[len(index) // 2])
            self.lattice = Lattice(middle, middle, 1)
            cell, along = np.zeros(len(index), np.intp), np.zeros(len(index))
        instant = np.cumsum(np.diff(times, prepend=start) > 0)
        if fits is not None:
            cell += fits[index] * self.lattice.size
            instant += fits[index] * (instant[-1] + 1)
        together = len(index) >= _MANY_AT_ONCE * (instant.max() + 1)
        batches, self.real = _batches(instant if together else cell)  # padding is not real
        self.index, self.times = index[batches.ravel()], times[batches.ravel()]
        self.ends = cell[batches[:, :1]] + np.array([0, self.lattice.size > 1])  # (batches, 2)
        # A batch of one time interpolates b(t) between its ends. Any other is predicted from
        # both ends, and its rows interpolate by `hats`, of shape (batches, 1 or 2, size).
        hats = np.stack([1 - along[batches], along[batches]], axis=1)
        self.shares = hats[:, None, :, 0].copy() if together else None
        self.hats = np.ones(hats[:, :1].shape) if together else hats

    @property
    def basis(self) -> Basis:
        return Basis.even((self.lattice.start, self.lattice.end), self.lattice.size, degree=1)

    def around(self, paths: Array, part: slice) -> Array:
        """(batches, 1 or 2, paths, columns) what batches need of (times, paths, columns) b(t)."""
        ends = paths.take(self.ends[part], axis=0)
        if self.shares is None:
            return ends
        return (self.shares[part] @ ends.reshape(len(ends), 2, -1)).reshape(ends[:, :1].shape)

    def effects(self, induced: Array, coefficients: Array, fits: Array) -> Array:
        """(rows,) from (rows, columns), with each row's own fit of (times, fits, columns) b(t)."""
        _, count, columns = coefficients.shape
        batches, sides, size = self.hats.shape
        induced, fits = induced.reshape(batches, size, columns), fits.reshape(batches, 1, size)
        effects = np.empty(self.hats.shape)
        for part in _blocks(batches, sides * max(size, count) * columns):
            around = self.around(coefficients, part).reshape(-1, columns)
            first = np.arange(0, len(around), count).reshape(-1, sides, 1)
            own = around.take(first + fits[part], axis=0)
            np.einsum("bhrk,brk->bhr", own, induced[part], out=effects[part])
        return np.einsum("bhr,bhr->br", effects, self.hats).ravel()


class Loss:
    """The sum of |error| * scale over the rows or, without `scales`, of squared errors."""

    def __init__(self, rows: Rows, targets: Array, scales: Array | None) -> None:
        weights = rows.real * (1.0 if scales is None else scales.reshape(rows.real.shape))
        self.rows, self.hats = rows, rows.hats * weights[:, None]
        self.targets = (targets.reshape(weights.shape) * weights)[:, None]
        self.squared = scales is None

    def __call__(self, induced: Array, paths: Array) -> Array:
        """(paths,) for (columns, rows) induced predictors and (times, paths, columns) b(t)."""
        induced, total = self._batched(induced), np.zeros(paths.shape[1])
        for part in _blocks(len(induced), self.hats.shape[1] * len(total) * max(induced.shape[1:])):
            errors = self._errors(induced, paths, part)
            (np.square if self.squared else np.abs)(errors, out=errors)
            total += np.einsum("bkr->k", errors)
        return total

    def tangent(self, induced: Array, paths: Array) -> tuple[Array, Array]:
        """The losses of a few paths, and (times, columns) the gradient at the last of them."""
        batched = self._batched(induced)
        errors = self._errors(batched, paths, slice(None))
        losses = np.einsum("bkr->k", errors**2 if self.squared else np.abs(errors))
        slopes = 2 * errors[:, -1:] if self.squared else np.sign(errors[:, -1:])
        pulls = batched @ (slopes * self.hats).swapaxes(1, 2)
        if self.rows.shares is not None:
            pulls = pulls * self.rows.shares
        entries = self.rows.ends[:, None] * len(induced) + np.arange(len(induced))[:, None]
        gradient = np.bincount(entries.ravel(), pulls.ravel(), paths[:, 0].size)
        return losses, gradient.reshape(len(paths), -1)

    def _batched(self, induced: Array) -> Array:
        """(batches, columns, size), as a view."""
        return induced.reshape(len(induced), len(self.hats), -1).swapaxes(0, 1)

    def _errors(self, batched: Array, paths: Array, part: slice) -> Array:
        """(batches, paths, size), times their scales."""
        around = self.rows.around(paths, part)
        ends = around.reshape(len(around), -1, paths.shape[2]) @ batched[part]
        errors = np.einsum("bhkr,bhr->bkr", ends.reshape(*around.shape[:3], -1), self.hats[part])
        errors -= self.targets[part]
        return errors


def _batches(labels: Array) -> tuple[Array, Array]:
    """(batches, size) rows that share a label, and which of them are not padding."""
    counts = np.bincount(labels)
    sizes = np.arange(1, min(counts.max(), _LARGEST_BATCH) + 1)
    needed = -(-counts // sizes[:, None])
    size = sizes[np.argmin(needed.sum(axis=1) * (sizes + _BATCH_COST))]
    within = np.arange(len(labels)) - (np.cumsum(counts) - counts).repeat(counts)
    starts = np.flatnonzero(within % size == 0)
    rows, last = starts[:, None] + np.arange(size), np.append(starts[1:], len(labels))[:, None] - 1
    return np.argsort(labels, kind="stable")[np.minimum(rows, last)], rows <= last


def _blocks(batches: int, values: int) -> list[slice]:
    """Runs of batches that stay in the cache, when each takes so many values."""
    step = max(_BLOCK_VALUES // values, 1)
    return [slice(start, start + step) for start in range(0, batches, step)]
