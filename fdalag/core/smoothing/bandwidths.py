"""Bandwidths by cross-validation over subjects.

Points of one curve are correlated, so leaving out single points would choose too little smoothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from fdalag.core.lattice import Lattice, spaced_subjects
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import KERNELS, LocalBandwidth, Smooth, kernel_powers, solve_line
from fdalag.core.smoothing.surfaces import Axis, cross_moments, own_moments, solve_plane

_FOLDS = 5
_MEAN_TIMES = 400
_NEIGHBOUR_SHARES = np.geomspace(0.5, 0.02, 12)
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


def choose_mean_bandwidth(binned: Binned, kernel: str) -> tuple[float, LocalBandwidth | None]:
    """One bandwidth for all times, and narrower ones for where they are dense, if those help.

    A gap in the times forces a wide bandwidth, which flattens a sharp rise among dense ones. So if
    the narrowest safe one is the best, nearest-neighbour bandwidths (Cleveland 1979) below it are
    tried too. They are taken if their gain over the folds exceeds twice its standard error.
    """
    folds = _MeanFolds(binned, kernel)
    candidates = candidate_bandwidths(folds.times, kernel, 16)
    errors = folds.errors_while_safe(candidates, np.linspace(*binned.span, 101))
    best = _first_best(errors.sum(axis=1), folds.scale)
    widest = float(candidates[best])
    if best < len(errors) - 1 or len(folds.times) < 3:
        return widest, None
    nodes, widths = _neighbour_bandwidths(folds.times, folds.counts.sum(axis=0), kernel)
    options = [LocalBandwidth(nodes, np.minimum(each, widest)) for each in widths]
    local = folds.errors_while_safe([widest, *options], nodes)
    best = _first_best(local.sum(axis=1), folds.scale)
    gains = local[0] - local[best]
    clear = gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(_FOLDS)
    return widest, options[best - 1] if best and clear else None


class _MeanFolds:
    """The observations of each fold, counted and summed by time."""

    def __init__(self, binned: Binned, kernel: str) -> None:
        binned = Binned.rounded(binned.points(), _MEAN_TIMES)
        binned = binned.minus(np.full(len(binned.times), binned.sums.sum() / binned.counts.sum()))
        seen = np.cumsum(np.diff(binned.edges) > 0)
        # A single curve can only be cross-validated by its points.
        fold = (seen[binned.owners] if seen[-1] > 1 else binned.columns) % _FOLDS
        cell, size = fold * len(binned.times) + binned.columns, _FOLDS * len(binned.times)
        self.counts, self.sums = (
            np.bincount(cell, entries, size).reshape(_FOLDS, -1)
            for entries in (binned.counts, binned.sums)
        )
        self.times, self.scale, self.kernel = binned.times, binned.squares.sum(), kernel

    def errors_while_safe(self, bandwidths: Iterable[float | LocalBandwidth], at: Array) -> Array:
        """(bandwidths, folds) held-out squared errors, less a constant.

        They end before the first bandwidth that is too narrow for the data near one of `at`.
        """
        counts, sums = self.counts, self.sums
        errors: list[Array] = []
        for bandwidth in bandwidths:
            design = counts.sum(0) @ self._powers(at, bandwidth)
            if errors and not _is_safe(solve_line(design, design)):
                break
            powers = self._powers(self.times, bandwidth)
            mean = solve_line((counts.sum(0) - counts) @ powers, (sums.sum(0) - sums) @ powers[:2])
            errors.append(np.sum(mean.values * (counts * mean.values - 2 * sums), axis=1))
        return np.array(errors)

    def _powers(self, at: Array, bandwidth: float | LocalBandwidth) -> Array:
        widths = bandwidth(at) if callable(bandwidth) else bandwidth
        return kernel_powers(self.times, at, widths, self.kernel)


def _neighbour_bandwidths(times: Array, counts: Array, kernel: str) -> tuple[Array, Array]:
    """Nodes, and (shares, nodes) the bandwidths that reach each share of the observations.

    The kernel's standard deviation is half the distance to the furthest of them, which are at two
    times or more.
    """
    times, counts = times[counts > 0], counts[counts > 0]
    between = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    nodes = np.unique(np.concatenate([between, np.linspace(times[0], times[-1], 101)]))
    distances = np.abs(nodes[:, None] - times)
    reached = counts[distances.argsort(axis=1)].cumsum(axis=1) / counts.sum()
    distances.sort(axis=1)
    ranks = np.maximum((reached < _NEIGHBOUR_SHARES[:, None, None]).sum(axis=2), 1)
    # Between nodes the distance can exceed its interpolation by half their spacing.
    cells = np.diff(nodes, prepend=nodes[0], append=nodes[-1])
    reach = distances[np.arange(len(nodes)), ranks] + np.maximum(cells[1:], cells[:-1]) / 2
    return nodes, KERNELS[kernel] * reach / 2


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
