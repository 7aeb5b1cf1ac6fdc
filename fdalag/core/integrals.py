"""Exact integrals of piecewise-linear curves against functions of the lag."""

from __future__ import annotations

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Dense, Window

# Times that differ by this share of a grid step count as equal: 0.5 - 0.4 must reach 0.1.
_SLACK = 1e-6


def has_history(curves: Dense, owners: Array, times: Array, window: Window) -> Array:
    """(rows,) whether the curve is known over all of [t - b, t - a]."""
    grid = curves.times
    if len(grid) < 2:
        return np.zeros(len(times), bool)
    slack = _SLACK * np.median(np.diff(grid)) + 4 * np.spacing(np.abs(grid).max())
    first = np.searchsorted(grid, times - window[1] + slack, side="right") - 1
    last = np.searchsorted(grid, times - window[0] - slack)
    known = (first >= 0) & (last < len(grid))
    missing = np.isnan(curves.values)
    if missing.any():
        gaps = np.zeros((len(missing), len(grid) + 1), np.int32)
        np.cumsum(missing, axis=1, out=gaps[:, 1:])
        known &= gaps[owners, np.minimum(last + 1, len(grid))] == gaps[owners, first.clip(0)]
    return known


def lag_integrals(curves: Dense, owners: Array, times: Array, basis: Basis) -> Array:
    """(rows, functions) the integral of B_k(s) X(t - s) over the basis's span.

    Unknown stretches count as zero: ask `has_history` which rows can be used.
    """
    # Each cell's polynomial pieces are combinations of the powers that `cell_moments` integrates.
    powers = basis.degree + 1
    nodes = (np.arange(powers) + 0.5) / powers
    points = basis.breaks[:-1, None] + np.diff(basis.breaks)[:, None] * nodes
    pieces = np.linalg.solve(np.vander(nodes, increasing=True), basis(points))
    moments = cell_moments(curves, owners, times, basis.breaks, basis.degree)
    return moments.reshape(len(times), pieces.shape[0] * powers) @ pieces.reshape(-1, basis.size)


def cell_moments(curves: Dense, owners: Array, times: Array, breaks: Array, degree: int) -> Array:
    """(rows, cells, degree + 1) integrals of u^j X(t - s) over each cell, where u runs 0 to 1."""
    grid, values = curves.times, np.nan_to_num(curves.values)
    cells = len(breaks) - 1
    moments = np.zeros((len(times), cells * (degree + 1)))
    if len(grid) > 1:
        order = np.argsort(times, kind="stable")
        distinct, first = np.unique(times[order], return_index=True)
        for time, rows in zip(distinct, np.split(order, first[1:]), strict=False):
            start, weights = _weights(grid, time, breaks, degree)
            moments[rows] = values[owners[rows], start : start + len(weights)] @ weights
    return moments.reshape(len(times), cells, degree + 1)


def _weights(grid: Array, time: float, breaks: Array, degree: int) -> tuple[int, Array]:
    lags = time - grid
    cuts = np.union1d(breaks, lags[(lags > breaks[0]) & (lags < breaks[-1])])
    middle, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    cell = np.clip(np.searchsorted(breaks, middle) - 1, 0, len(breaks) - 2)
    step = np.clip(np.searchsorted(grid, time - middle) - 1, 0, len(grid) - 2)
    inside = (time - middle >= grid[0]) & (time - middle <= grid[-1])
    nodes, masses = np.polynomial.legendre.leggauss(degree // 2 + 2)
    s = middle[:, None] + width[:, None] * nodes / 2
    mass = (width * inside)[:, None] * masses / 2
    u = (s - breaks[cell, None]) / np.diff(breaks)[cell, None]
    v = (time - s - grid[step, None]) / np.diff(grid)[step, None]
    powers = u[:, :, None] ** np.arange(degree + 1)
    start = int(step.min())
    weights = np.zeros((step.max() + 2 - start, len(breaks) - 1, degree + 1))
    np.add.at(weights, (step - start, cell), np.einsum("pq,pqj->pj", mass * (1 - v), powers))
    np.add.at(weights, (step - start + 1, cell), np.einsum("pq,pqj->pj", mass * v, powers))
    return start, weights.reshape(len(weights), -1)
