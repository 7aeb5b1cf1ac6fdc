"""Bandwidths by cross-validation over subjects.

Points of one curve are correlated, so leaving out single points would choose too little smoothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdalag.core.lattice import Lattice, spaced_subjects
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.kernels import KERNELS, Smooth, kernel_powers, solve_line
from fdalag.core.smoothing.surfaces import Axis, cross_moments, own_moments, solve_plane
from fdalag.core.smoothing.tally import Tally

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


def choose_mean_bandwidth(tally: Tally, kernel: str) -> float:
    tally = Tally.rounded(tally.points(), _MEAN_TIMES)
    tally = tally.minus(np.full(len(tally.times), tally.sums.sum() / tally.counts.sum()))
    seen = np.cumsum(np.diff(tally.edges) > 0)
    # A single curve can only be cross-validated by its points.
    fold = (seen[tally.owners] if seen[-1] > 1 else tally.columns) % _FOLDS
    cell, size = fold * len(tally.times) + tally.columns, _FOLDS * len(tally.times)
    counts, sums = (
        np.bincount(cell, entries, size).reshape(_FOLDS, -1)
        for entries in (tally.counts, tally.sums)
    )
    candidates = candidate_bandwidths(tally.times, kernel, 16)
    errors = np.full(len(candidates), np.inf)
    everywhere = np.linspace(*tally.span, 101)
    for index, bandwidth in enumerate(candidates):
        design = counts.sum(0) @ kernel_powers(tally.times, everywhere, bandwidth, kernel)
        if index and not _is_safe(solve_line(design, design)):
            break
        powers = kernel_powers(tally.times, tally.times, bandwidth, kernel)
        mean = solve_line((counts.sum(0) - counts) @ powers, (sums.sum(0) - sums) @ powers[:2])
        errors[index] = np.sum(mean.values * (counts * mean.values - 2 * sums))
    return float(candidates[_first_best(errors, tally.squares.sum())])


def choose_covariance_bandwidth(residuals: Tally, kernel: str) -> float:
    """For the surface of one variable, without its diagonal."""
    tally = _coarse(residuals)
    parts = _split(tally)
    held_out = [part.own_pairs for part in parts]
    candidates = candidate_bandwidths(tally.times, kernel, 14)

    def moments(index: int, grids: list[Array]) -> Array:
        axis = Axis(tally.times, grids[0], candidates[index], kernel)
        return np.stack([own_moments(part, axis) for part in parts])

    return float(candidates[_best_surface(moments, held_out, [tally], len(candidates))])


def choose_cross_bandwidths(first: Tally, second: Tally, kernel: str) -> tuple[float, float]:
    """For a cross-covariance: each variable's candidates shrink in step with the other's."""
    tallies = [_coarse(first), _coarse(second)]
    parts = list(zip(_split(tallies[0]), _split(tallies[1]), strict=True))
    candidates = [candidate_bandwidths(tally.times, kernel, 14) for tally in tallies]

    def moments(index: int, grids: list[Array]) -> Array:
        rows, columns = (
            Axis(tally.times, grid, widths[index], kernel)
            for tally, grid, widths in zip(tallies, grids, candidates, strict=True)
        )
        return np.stack([cross_moments(a, b, rows, columns) for a, b in parts])

    best = _best_surface(moments, [a.pairs(b) for a, b in parts], tallies, len(candidates[0]))
    return float(candidates[0][best]), float(candidates[1][best])


def _best_surface(
    moments: Callable[[int, list[Array]], Array],
    held_out: list[tuple[Array, Array]],
    tallies: list[Tally],
    count: int,
) -> int:
    """The candidate whose surfaces best predict the held-out products. Moments add over folds."""
    counts, sums = (np.stack(arrays) for arrays in zip(*held_out, strict=True))
    own = [tally.times for tally in tallies]
    # Uneven times leave stretches between them, where the surface must be safe too.
    even = [np.linspace(*tally.span, min(4 * len(tally.times), 51)) for tally in tallies]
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


def _coarse(residuals: Tally) -> Tally:
    points = residuals.points().take(spaced_subjects(residuals.n_subjects, _SURFACE_SUBJECTS))
    if len(residuals.times) > _SURFACE_TIMES:
        lattice = Lattice(*residuals.span, _SURFACE_TIMES)
        points = Sparse(points.counts, lattice.times[lattice.nearest(points.times)], points.values)
    return Tally.of(points)


def _split(tally: Tally) -> list[Tally]:
    folds = min(_FOLDS, tally.n_subjects)
    return [tally.take(slice(fold, None, folds)) for fold in range(folds)]
