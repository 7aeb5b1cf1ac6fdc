"""Exact integrals of piecewise-linear curves against functions of the lag."""

from __future__ import annotations

from math import factorial, perm

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Dense, Window

# Times that differ by this share of a grid step count as equal: 0.5 - 0.4 must reach 0.1.
_SLACK = 1e-6
# Antiderivatives restart after this many lag ranges, or a long record would cost them their digits.
_RANGES_A_STRETCH = 4
_VALUES_A_BATCH = 60_000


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
    grid, values = curves.times, curves.values
    moments = np.zeros((len(times), len(breaks) - 1, degree + 1))
    if len(grid) < 2 or len(times) == 0:
        return moments
    stretch = (times - times.min()) // (_RANGES_A_STRETCH * (breaks[-1] - breaks[0]))
    for rows in _rows_by(stretch) if stretch.any() else [slice(None)]:
        now, whose = times[rows], owners[rows]
        first = np.searchsorted(grid, now.min() - breaks[-1], side="right") - 1
        first = min(max(first, 0), len(grid) - 2)
        near = slice(first, max(np.searchsorted(grid, now.max() - breaks[0]) + 1, first + 2))
        part = values[whose.min() : whose.max() + 1, near]
        part = np.nan_to_num(part) if np.isnan(part).any() else part
        shared = len(now) > 2 * len(np.unique(now)) * part.shape[1]
        integrate = _by_weights if shared else _by_parts
        moments[rows] = integrate(Dense(grid[near], part), whose - whose.min(), now, breaks, degree)
    return moments


def _rows_by(keys: Array) -> list[Array]:
    """The rows that hold each distinct key, in the keys' order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _by_weights(curves: Dense, owners: Array, times: Array, breaks: Array, degree: int) -> Array:
    """The integrals are linear in the values, so many rows at one time share a weight matrix."""
    distinct, points = np.unique(times), len(curves.times)
    units, which = Dense(curves.times, np.eye(points)), np.tile(np.arange(points), len(distinct))
    weights = _by_parts(units, which, distinct.repeat(points), breaks, degree)
    weights = weights.reshape(len(distinct), points, -1)
    moments = np.empty((len(times), weights.shape[2]))
    for rows, weight in zip(_rows_by(times), weights, strict=True):
        moments[rows] = curves.values[owners[rows]] @ weight
    return moments.reshape(len(times), -1, degree + 1)


def _by_parts(curves: Dense, owners: Array, times: Array, breaks: Array, degree: int) -> Array:
    """Integration by parts needs only the curve's antiderivatives at the cells' ends."""
    grid, widths = curves.times, np.diff(breaks)
    taylor = _antiderivatives(curves, degree + 1)
    distinct, which = np.unique(times, return_inverse=True)
    ends = np.maximum(distinct[:, None] - breaks, grid[0])
    steps = np.searchsorted(grid, ends, side="right") - 1
    offsets = ends - grid[steps]
    moments = np.empty((len(times), len(widths), degree + 1))
    batch = max(_VALUES_A_BATCH // len(breaks), 1)
    for start in range(0, len(times), batch):
        rows = slice(start, start + batch)
        at, offset = steps[which[rows]] + len(grid) * owners[rows, None], offsets[which[rows]]
        terms = [coefficient.take(at) for coefficient in taylor]
        primitives = [_expand(terms[: order + 3], offset) for order in range(degree + 1)]
        for j in range(degree + 1):
            moment = factorial(j) / widths**j * primitives[j][:, :-1]
            for k in range(j + 1):
                moment -= perm(j, k) / widths**k * primitives[k][:, 1:]
            moments[rows, :, j] = moment
    return moments


def _antiderivatives(curves: Dense, count: int) -> list[Array]:
    """Slope, value and `count` antiderivatives at each grid point; the curve is 0 past its end."""
    steps = np.diff(curves.times)
    taylor = [np.zeros(curves.values.shape) for _ in range(count + 2)]
    taylor[0][:, :-1] = np.diff(curves.values, axis=1) / steps
    taylor[1][:, :-1] = curves.values[:, :-1]
    for order in range(2, count + 2):
        gains = _expand([*(term[:, :-1] for term in taylor[:order]), 0.0], steps)
        np.cumsum(gains, axis=1, out=taylor[order][:, 1:])
    return taylor


def _expand(derivatives: list, offset: Array) -> Array:
    """A Taylor polynomial at `offset`, from its derivatives with the highest first."""
    total = derivatives[0]
    for order, derivative in zip(range(len(derivatives) - 1, 0, -1), derivatives[1:], strict=True):
        total = total * offset
        if order > 1:
            total *= 1 / order
        total += derivative
    return total
