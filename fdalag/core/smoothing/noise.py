"""The variance of the measurement noise on a variable's curves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.lattice import SLACK, Lattice, spaced_subjects
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import local_line, weights
from fdalag.core.smoothing.scores import cross_products

_EXACT_TIMES = 600
_MOST_TIMES = 2000
_LISTED_PAIRS = 300_000
_LIKELIHOOD_ROWS = 2400


def diagonal_noise(residuals: Binned, grid: Array, bandwidth: float, kernel: str) -> float:
    """Yao, Mueller and Wang's estimate: how far the variance lies above the surface's diagonal.

    As in fdapace, the gap is integrated over the grid's points in the middle half of the span
    and divided by half the span. NaN if the data there do not determine it.
    """
    span = grid[-1] - grid[0]
    middle = grid[np.abs(grid - (grid[0] + grid[-1]) / 2) <= span * (0.25 + SLACK)]
    if len(middle) < 2:
        return np.nan
    counts, squares = residuals.pooled(residuals.counts), residuals.pooled(residuals.squares)
    variance = local_line(residuals.times, counts, squares, middle, bandwidth, kernel)
    ridge = _ridge(_near_pairs(residuals, bandwidth, kernel), middle / bandwidth, kernel)
    gap = np.where(variance.determined, variance.values - ridge, np.nan)
    return float(np.trapezoid(gap, middle) / (span / 2))


def likelihood_noise(residuals: Sparse, lattice: Lattice, loadings: Array) -> float:
    """The most likely noise variance for Gaussian curves with covariance loadings . loadings'."""
    residuals = residuals.take(np.flatnonzero(residuals.counts))
    most = max(residuals.n_subjects * _LIKELIHOOD_ROWS / len(residuals.times), 20)
    residuals = residuals.take(spaced_subjects(residuals.n_subjects, min(most, 300)))
    diagonal, band = _tridiagonal(*cross_products(residuals, lattice, loadings))
    rows, squares = len(residuals.values), residuals.values @ residuals.values
    noise = max(squares / rows, float(np.mean(loadings**2))) * np.exp(-6)
    # Ever finer grids of log(noise), each about the vertex of a parabola through the last's best.
    for reach, points in ((7, 29), (0.3, 7), (0.02, 5)):
        noises = noise * np.exp(np.linspace(-reach, reach, points))
        # The pivots of F'F + noise, from the last: they give its determinant and y'F inverse F'y.
        pivots, explained = diagonal[:, None] + noises[:, None], np.zeros(1)
        for pivot, square in zip(pivots[::-1], band[::-1], strict=True):
            pivot -= explained
            explained = square / pivot
        deviance = (rows - diagonal.size) * np.log(noises) + np.einsum("kns->n", np.log(pivots))
        deviance += (squares - explained.sum(axis=1)) / noises
        best = int(np.clip(np.argmin(deviance), 1, points - 2))
        low, middle, high = deviance[best - 1 : best + 2]
        shift = np.clip((low - high) / max(2 * (low + high - 2 * middle), 1e-9), -1, 1)
        noise = noises[best] * (noises[1] / noises[0]) ** shift
    return float(noise)


def _tridiagonal(gram: Array, sums: Array) -> tuple[Array, Array]:
    """Each subject's F'F, turned so that it is tridiagonal and F'y lies along the first axis.

    (rank, subjects) its diagonal; and the squares of F'y's length and then of the band.
    """
    from scipy.linalg.lapack import dsytrd

    bordered = np.zeros((len(gram), sums.shape[1] + 1, sums.shape[1] + 1))
    bordered[:, 1:, 1:], bordered[:, 1:, 0] = gram, sums
    diagonals, bands = zip(*(dsytrd(own, lower=1)[1:3] for own in bordered), strict=True)
    return np.array(diagonals).T[1:].copy(), np.array(bands).T.copy() ** 2


def _near_pairs(residuals: Binned, bandwidth: float, kernel: str) -> tuple[Array, ...]:
    """Pairs of different times: centre and squared offset in bandwidths, weight and sum."""
    earlier, later, counts, sums = _pairs(residuals, bandwidth)
    across = (later - earlier) / (np.sqrt(2) * bandwidth)
    weight = weights(across, kernel)
    near = weight > 1e-12 * weight.max(initial=0)
    centre = (earlier + later)[near] / (2 * bandwidth)
    return centre, across[near] ** 2, (weight * counts)[near], (weight * sums)[near]


def _pairs(residuals: Binned, bandwidth: float) -> tuple[Array, Array, Array, Array]:
    """Two different times, the number of pairs observed at them, and the sum of the products."""
    # Rounding to a thirtieth of a bandwidth moves the estimate by a few parts in a thousand.
    size = int(np.clip(30 * np.ptp(residuals.span) / bandwidth + SLACK, _EXACT_TIMES, _MOST_TIMES))
    lengths = np.diff(residuals.edges)
    if len(residuals.times) <= size:
        times, (counts, sums) = residuals.times, residuals.own_pairs
    elif lengths @ (lengths - 1) <= 2 * _LISTED_PAIRS:
        entries = np.arange(len(residuals.columns))
        following = residuals.edges[1:][residuals.owners] - entries - 1
        first = entries.repeat(following)
        second = first + 1 + np.arange(len(first)) - (np.cumsum(following) - following)[first]
        times, counts, sums = residuals.times[residuals.columns], residuals.counts, residuals.sums
        return (
            times[first],
            times[second],
            counts[first] * counts[second],
            sums[first] * sums[second],
        )
    else:
        lattice = Lattice(*residuals.span, size)
        binned, bins = _binned(residuals, lattice), lattice.nearest(residuals.times)
        times, (counts, sums) = lattice.times, binned.pairs(binned)
        # Different times that share a bin stay as pairs; equal times do not.
        for matrix, values in ((counts, residuals.counts), (sums, residuals.sums)):
            own = np.bincount(bins, residuals.pooled(values**2), size)
            np.fill_diagonal(matrix, (matrix.diagonal() - own) / 2)
    first, second = np.nonzero(np.triu(counts) > 0.25)
    return times[first], times[second], counts[first, second], sums[first, second]


def _binned(binned: Binned, lattice: Lattice) -> Binned:
    columns = lattice.nearest(binned.times)[binned.columns]
    keys, entry = np.unique(binned.owners * lattice.size + columns, return_inverse=True)
    return replace(
        binned,
        times=lattice.times,
        edges=np.searchsorted(keys, np.arange(binned.n_subjects + 1) * lattice.size),
        columns=keys % lattice.size,
        counts=np.bincount(entry, binned.counts),
        sums=np.bincount(entry, binned.sums),
    )


def _ridge(pairs: tuple[Array, ...], at: Array, kernel: str) -> Array:
    """The diagonal from a local fit that is linear along it and quadratic across it."""
    centre, square, counts, sums = pairs
    heights = np.full(len(at), np.nan)
    # Pairs with one centre share their weight along the diagonal.
    centres, group = np.unique(np.round(centre - at[0], 9), return_inverse=True)
    parts = (counts, counts * square, counts * square**2, sums, sums * square)
    grouped = np.array([np.bincount(group, part, len(centres)) for part in parts])
    for index, time in enumerate(at - at[0]):
        along = np.sqrt(2) * (centres - time)
        weight = weights(along, kernel)
        flat, tilted = grouped @ weight, grouped @ (weight * along)
        curved = grouped[0] @ (weight * along**2)
        normal = np.array(
            [
                [flat[0], flat[1], tilted[0]],
                [flat[1], flat[2], tilted[1]],
                [tilted[0], tilted[1], curved],
            ]
        )
        if (
            flat[0] > 0
            and np.linalg.det(normal / flat[0]) > 1e-12 * flat[2] * curved / flat[0] ** 2
        ):
            heights[index] = np.linalg.solve(normal, [flat[3], flat[4], tilted[3]])[0]
    return heights
