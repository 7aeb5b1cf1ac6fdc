"""Exact integrals of piecewise-linear curves against functions of the lag."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from math import factorial, perm

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Dense, Window, usual_step

# Times that differ by this share of a grid step count as equal: 0.5 - 0.4 must reach 0.1.
_SLACK = 1e-6
# Antiderivatives restart after this many lag ranges, or a long record would cost them their digits.
_RANGES_A_STRETCH = 4
_VALUES_A_BATCH = 20_000
_MOST_WEIGHTS = 500_000


def has_history(curves: Dense, owners: Array, times: Array, window: Window) -> Array:
    """(rows,) whether the curve is known over all of [t - b, t - a]."""
    grid = curves.times
    if len(grid) < 2:
        return np.zeros(len(times), bool)
    slack = _SLACK * usual_step(grid[1:] - grid[:-1]) + 4 * np.spacing(np.abs(grid).max())
    earliest, latest = times - (window[1] - slack), times - (window[0] + slack)
    known = (earliest >= grid[0]) & (latest <= grid[-1])
    missing = np.isnan(curves.values)
    if missing.any():
        gaps = np.zeros((len(missing), len(grid) + 2), np.int32)
        np.cumsum(missing, axis=1, out=gaps[:, 1:-1])
        first = np.searchsorted(grid, earliest, side="right") - 1
        known &= gaps[owners, np.searchsorted(grid, latest) + 1] == gaps[owners, first]
    return known


def lag_integrals(
    curves: Dense, owners: Array, times: Array, basis: Basis, held: bool = False
) -> Array:
    """(rows, functions) the integral of B_k(s) X(t - s) over the basis's span.

    Unknown stretches count as zero: ask `has_history` which rows can be used. `held` is as in
    `cell_moments`.
    """
    # Each cell's polynomial pieces are combinations of the powers that `cell_moments` integrates.
    breaks, powers = np.unique(basis.breaks), basis.degree + 1
    nodes = (np.arange(powers) + 0.5) / powers
    points = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
    pieces = np.linalg.solve(np.vander(nodes, increasing=True), basis(points))
    return _combined(curves, owners, times, breaks, held, pieces.reshape(-1, basis.size))


def cell_moments(
    curves: Dense, owners: Array, times: Array, breaks: Array, degree: int, held: bool = False
) -> Array:
    """(rows, cells, degree + 1) integrals of u^j X(t - s) over each cell, where u runs 0 to 1.

    X is linear between its grid points or, if `held`, keeps each value until the next.
    """
    each = np.eye((len(breaks) - 1) * (degree + 1))
    moments = _combined(curves, owners, times, breaks, held, each)
    return moments.reshape(len(times), len(breaks) - 1, degree + 1)


def _combined(
    curves: Dense, owners: Array, times: Array, breaks: Array, held: bool, pieces: Array
) -> Array:
    """(rows, n) the cells' moments times the (cells x powers, n) `pieces`."""
    if len(curves.times) < 2 or len(times) == 0:
        return np.zeros((len(times), pieces.shape[1]))
    stretch = (times - times.min()) // (_RANGES_A_STRETCH * (breaks[-1] - breaks[0]))
    if not stretch.any():
        return _in_stretch(curves, owners, times, breaks, held, pieces)
    combined = np.empty((len(times), pieces.shape[1]))
    for rows in _rows_by(stretch):
        combined[rows] = _in_stretch(curves, owners[rows], times[rows], breaks, held, pieces)
    return combined


def _in_stretch(
    curves: Dense, owners: Array, times: Array, breaks: Array, held: bool, pieces: Array
) -> Array:
    near = _reach(curves.times, times.min() - breaks[-1], times.max() - breaks[0])
    values = curves.values[owners.min() : owners.max() + 1, near]
    part = Dense(curves.times[near], np.nan_to_num(values) if np.isnan(values).any() else values)
    distinct, points = np.unique(times), len(part.times)
    size, degree = (
        max(len(distinct) * len(breaks), points) * points,
        len(pieces) // (len(breaks) - 1) - 1,
    )
    if len(distinct) * points < 3 * len(times) and size < _MOST_WEIGHTS:
        keys = (np.asarray(each, float).tobytes() for each in (part.times, distinct, breaks))
        weights = [(near, matrix @ pieces) for near, matrix in _weights(*keys, degree, held)]
        return _by_weights(
            part.values, owners - owners.min(), distinct.searchsorted(times), weights
        )
    moments = _by_parts(part, owners - owners.min(), times, breaks, degree, held)
    return moments.reshape(len(times), -1) @ pieces


def _reach(grid: Array, earliest: float, latest: float) -> slice:
    """The grid points, at least two, that a curve's values between these times depend on."""
    first = min(max(int(np.searchsorted(grid, earliest, side="right")) - 1, 0), len(grid) - 2)
    return slice(first, max(int(np.searchsorted(grid, latest)) + 1, first + 2))


def _rows_by(keys: Array) -> list[Array]:
    """The rows that hold each distinct key, in the keys' order."""
    order = np.argsort(keys)
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _by_weights(
    values: Array, owners: Array, times: Array, weights: list[tuple[slice, Array]]
) -> Array:
    """The integrals are linear in the values, so many rows at one time share a weight matrix.
    `times` are places among the `weights`.
    """
    order = np.argsort(times.astype(np.min_scalar_type(len(weights))), kind="stable")
    by_time, edges = np.empty((len(times), weights[0][1].shape[1])), np.bincount(times).cumsum()
    for (start, stop), (near, matrix) in zip(pairwise([0, *edges]), weights, strict=True):
        np.matmul(values[owners[order[start:stop]], near], matrix, out=by_time[start:stop])
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order))
    return by_time.take(places, axis=0)


@lru_cache(maxsize=16)  # every block of subjects, in every pass, asks for the same
def _weights(
    grid_bytes: bytes, time_bytes: bytes, break_bytes: bytes, degree: int, held: bool
) -> list[tuple[slice, Array]]:
    grid, times, breaks = map(np.frombuffer, (grid_bytes, time_bytes, break_bytes))
    reaches = [_reach(grid, time - breaks[-1], time - breaks[0]) for time in times]
    points = [np.arange(len(grid))[near] for near in reaches]
    counts = list(map(len, points))
    units = Dense(grid, np.eye(len(grid)))
    weights = _by_parts(units, np.concatenate(points), times.repeat(counts), breaks, degree, held)
    parts = np.split(weights.reshape(len(weights), -1), np.cumsum(counts)[:-1])
    return list(zip(reaches, parts, strict=True))


def _by_parts(
    curves: Dense, owners: Array, times: Array, breaks: Array, degree: int, held: bool
) -> Array:
    """Integration by parts needs only the curve's antiderivatives at the cells' ends."""
    grid, widths = curves.times, np.diff(breaks)
    taylor = _antiderivatives(curves, degree + 1, held)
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


def _antiderivatives(curves: Dense, count: int, held: bool) -> list[Array]:
    """Slope, value and `count` antiderivatives at each grid point; the curve is 0 past its end."""
    steps = np.diff(curves.times)
    taylor = [np.zeros(curves.values.shape) for _ in range(count + 2)]
    if not held:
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
