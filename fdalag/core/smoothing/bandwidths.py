"""Bandwidths by cross-validation over subjects.

Points of one curve are correlated, so leaving out single points would choose too little smoothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdalag.core.lattice import Lattice, spaced_subjects
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import KERNELS, Smooth, kernel_powers, solve_line
from fdalag.core.smoothing.surfaces import Axis, cross_moments, own_moments, solve_plane

_FOLDS = 5
_MEAN_TIMES = 400
_SURFACE_TIMES = 100
_SURFACE_SUBJECTS = 5000
# An automatic bandwidth reaches no further than about seven spreads from the data it weighs.
_HIGHEST_LEVERAGE = 50.0


def candidate_bandwidths(times: Array, kernel: str, count: int) -> Array:
    """From half the span down to just over half the usual step between pooled times."""
    if len(times) < 2:
        return np.ones(count)
    span = times[-1] - times[0]
    return KERNELS[kernel] * np.geomspace(span / 2, 0.55 * np.median(np.diff(times)), count)


def choose_mean_bandwidth(binned: Binned, kernel: str) -> float:
    binned = Binned.rounded(binned.points(), _MEAN_TIMES)
    binned = binned.minus(np.full(len(binned.times), binned.sums.sum() / binned.counts.sum()))
    seen = np.cumsum(np.diff(binned.edges) > 0)
    # A single curve can only be cross-validated by its points.
    fold = (seen[binned.owners] if seen[-1] > 1 else binned.columns) % _FOLDS
    cell, size = fold * len(binned.times) + binned.columns, _FOLDS * len(binned.times)
    counts, sums = (
        np.bincount(cell, entries, size).reshape(_FOLDS, -1)
        for entries in (binned.counts, binned.sums)
    )
    candidates = candidate_bandwidths(binned.times, kernel, 16)
    errors = np.full(len(candidates), np.inf)
    everywhere = np.linspace(*binned.span, 101)
    for index, bandwidth in enumerate(candidates):
        design = counts.sum(0) @ kernel_powers(binned.times, everywhere, bandwidth, kernel)
        if index and not _is_safe(solve_line(design, design)):
            break
        powers = kernel_powers(binned.times, binned.times, bandwidth, kernel)
        mean = solve_line((counts.sum(0) - counts) @ powers, (sums.sum(0) - sums) @ powers[:2])
        errors[index] = np.sum(mean.values * (counts * mean.values - 2 * sums))
    return float(candidates[_first_best(errors, binned.squares.sum())])


def choose_covariance_bandwidth(residuals: Binned, kernel: str) -> float:
    """For the surface of one variable, without its diagonal."""
    binned = _coarse(residuals)
    parts = _split(binned)
    held_out = [part.own_pairs for part in parts]
    candidates = candidate_bandwidths(binned.times, kernel, 14)

    def moments(index: int, grids: list[Array]) -> Array:
        axis = Axis(binned.times, grids[0], candidates[index], kernel)
        return np.stack([own_moments(part, axis) for part in parts])

    return float(candidates[_best_surface(moments, held_out, [binned], len(candidates))])


def choose_cross_bandwidths(first: Binned, second: Binned, kernel: str) -> tuple[float, float]:
    """For a cross-covariance: each variable's candidates shrink in step with the other's."""
    variables = [_coarse(first), _coarse(second)]
    parts = list(zip(_split(variables[0]), _split(variables[1]), strict=True))
    candidates = [candidate_bandwidths(binned.times, kernel, 14) for binned in variables]

    def moments(index: int, grids: list[Array]) -> Array:
        rows, columns = (
            Axis(binned.times, grid, widths[index], kernel)
            for binned, grid, widths in zip(variables, grids, candidates, strict=True)
        )
        return np.stack([cross_moments(a, b, rows, columns) for a, b in parts])

    best = _best_surface(moments, [a.pairs(b) for a, b in parts], variables, len(candidates[0]))
    return float(candidates[0][best]), float(candidates[1][best])


def _best_surface(
    moments: Callable[[int, list[Array]], Array],
    held_out: list[tuple[Array, Array]],
    variables: list[Binned],
    count: int,
) -> int:
    """The candidate whose surfaces best predict the held-out products. Moments add over folds."""
    counts, sums = (np.stack(arrays) for arrays in zip(*held_out, strict=True))
    own = [binned.times for binned in variables]
    # Uneven times leave stretches between them, where the surface must be safe too.
    even = [np.linspace(*binned.span, min(4 * len(binned.times), 51)) for binned in variables]
    errors = np.full(count, np.inf)
    for index in range(count):
        if index and not _is_safe(solve_plane(moments(index, even).sum(axis=0))):
            break
        folds = moments(index, own)
        errors[index] = 0
        for fold in range(len(folds)):
            surface = solve_plane(np.delete(folds, fold, axis=0).sum(axis=0)).values
            errors[index] += np.sum(surface * (counts[fold] * surface - 2 * sums[fold]))
    return _first_best(errors, np.sum(sums**2 / np.maximum(counts, 1)))


def _is_safe(smooth: Smooth) -> bool:
    return bool(smooth.leverage.max() < _HIGHEST_LEVERAGE)


def _first_best(errors: Array, scale: float) -> int:
    """Ties, as when the truth is a straight line, go to the wider bandwidth."""
    return int(np.argmax(errors <= errors.min() + 1e-10 * scale))


def _coarse(residuals: Binned) -> Binned:
    points = residuals.points().take(spaced_subjects(residuals.n_subjects, _SURFACE_SUBJECTS))
    if len(residuals.times) > _SURFACE_TIMES:
        lattice = Lattice(*residuals.span, _SURFACE_TIMES)
        points = Sparse(points.counts, lattice.times[lattice.nearest(points.times)], points.values)
    return Binned.of(points)


def _split(binned: Binned) -> list[Binned]:
    folds = min(_FOLDS, binned.n_subjects)
    return [binned.take(slice(fold, None, folds)) for fold in range(folds)]
