"""The response's rows, and their prediction errors under coefficients b(t) on a lattice."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.lattice import Lattice
from fdalag.core.samples import Array

_LARGEST_BATCH = 64  # rows
_BLOCK_VALUES = 50_000
_TANGENTS = 6
_FEW_PATHS = 30  # so few that trying them all is quicker than ruling some out


class Rows:
    """Response rows, ordered by the cell of the time lattice in which each lies."""

    def __init__(self, response_times: Array, used: Array, step: float) -> None:
        """`step` is the widest spacing of the times at which b(t) is solved."""
        rows = np.flatnonzero(used)
        self.index = rows[np.argsort(response_times[rows], kind="stable")]
        self.times = response_times[self.index]
        start, end = float(self.times[0]), float(self.times[-1])
        if step and end - start > 1e-6 * step:
            self.lattice = Lattice.with_step(start, end, step)
            self.cell, self.along = self.lattice.locate(self.times)
        else:
            middle = float(self.times[len(rows) // 2])
            self.lattice = Lattice(middle, middle, 1)
            self.cell, self.along = np.zeros(len(rows), np.intp), np.zeros(len(rows))
        self.next = np.minimum(self.cell + 1, self.lattice.size - 1)

    @property
    def basis(self) -> Basis:
        return Basis.even((self.lattice.start, self.lattice.end), self.lattice.size, degree=1)

    def effects(self, induced: Array, coefficients: Array, fits: Array) -> Array:
        """(rows,) with each row's own fit of (fits, times, columns) coefficients."""
        left = np.einsum("rk,rk->r", induced, coefficients[fits, self.cell])
        right = np.einsum("rk,rk->r", induced, coefficients[fits, self.next])
        return left + self.along * (right - left)

    @cached_property
    def batches(self) -> tuple[Array, Array, Array]:
        """Rows of one cell in batches of equal size, for matrix products.

        (batches, size) rows; (batches, 2) the cell's two times; and (batches, 2, size) each row's
        weights on these, which are zero where a batch is padded.
        """
        _, first, counts = np.unique(self.cell, return_index=True, return_counts=True)
        size = min(counts.max(), int(2 * counts.mean()), _LARGEST_BATCH)
        starts = np.flatnonzero((np.arange(len(self.cell)) - first.repeat(counts)) % size == 0)
        rows = starts[:, None] + np.arange(size)
        real = rows < np.append(starts[1:], len(self.cell))[:, None]
        rows *= real
        hats = np.stack([1 - self.along[rows], self.along[rows]], axis=1) * real[:, None]
        return rows, np.column_stack([self.cell[starts], self.next[starts]]), hats


class Loss:
    """The sum of |error| * scale over the rows or, without `scales`, of squared errors."""

    def __init__(self, rows: Rows, induced: Array, targets: Array, scales: Array | None) -> None:
        index, self.times, hats = rows.batches
        weights = hats.sum(axis=1, keepdims=True).round()  # 0 for padding
        if scales is not None:
            weights *= scales[index][:, None]
        self.induced = induced.take(index, axis=0)  # (batches, size, columns)
        self.hats, self.targets = hats * weights, targets[index][:, None] * weights
        self.squared = scales is None

    def __call__(self, paths: Array) -> Array:
        """(rhos,) for coefficients of shape (times, rhos, columns)."""
        total = np.zeros(paths.shape[1])
        step = max(_BLOCK_VALUES // (len(total) * max(self.induced.shape[1:])), 1)
        for start in range(0, len(self.induced), step):
            errors = self._errors(paths, slice(start, start + step))
            total += np.einsum("bkr->k", errors**2 if self.squared else np.abs(errors))
        return total

    def argmin(self, paths: Array) -> int:
        """The index of the rho with the least loss.

        The loss is convex in b(t), so it lies above every tangent plane (Kelley 1960). A few
        tangents rule out most of a large grid without a pass over the rows for each rho.
        """
        possible, bounds = np.arange(paths.shape[1]), np.zeros(paths.shape[1])
        least = np.inf
        for _ in range(_TANGENTS):
            if len(possible) <= _FEW_PATHS:
                break
            tried = np.argmin(bounds)
            errors = self._errors(paths[:, tried, None], slice(None))
            slopes = errors if self.squared else np.sign(errors)
            loss, gradient = np.vdot(errors, slopes), np.zeros((len(paths), paths.shape[2]))
            np.add.at(gradient, self.times, (slopes * self.hats) @ self.induced)
            tangent = (paths @ gradient[..., None]).sum(axis=(0, 2)) * (2 if self.squared else 1)
            bounds, least = np.maximum(bounds, loss + (tangent - tangent[tried])), min(least, loss)
            kept = bounds <= least * (1 + 1e-9)
            possible, bounds, paths = possible[kept], bounds[kept], paths.compress(kept, axis=1)
        return int(possible[np.argmin(self(paths))])

    def _errors(self, paths: Array, batches: slice) -> Array:
        """(batches, rhos, size), times their scales."""
        ends = paths[self.times[batches]] @ self.induced[batches, None].swapaxes(2, 3)
        return np.einsum("bhkr,bhr->bkr", ends, self.hats[batches]) - self.targets[batches]
