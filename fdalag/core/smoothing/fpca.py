"""From a variable's observations to its mean, covariance and principal components."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.lattice import Lattice, spaced_subjects
from fdalag.core.samples import Array, Samples, Sparse
from fdalag.core.smoothing.bandwidths import (
    choose_covariance_bandwidth,
    choose_cross_bandwidths,
    choose_mean_bandwidth,
)
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import LocalBandwidth, MeanSmoother, Smooth
from fdalag.core.smoothing.noise import diagonal_noise, likelihood_noise
from fdalag.core.smoothing.pace import Components, count_explaining, decompose, require_components
from fdalag.core.smoothing.surfaces import Axis, covariance_surface, cross_moments, solve_plane
from fdalag.errors import DataError

_FOLDS = 10
_VALIDATED_ROWS = 100_000


@dataclass(frozen=True)
class Centred:
    """A variable's mean curve, and the residuals from it."""

    name: str
    mean: MeanSmoother
    residuals: Binned

    @property
    def bandwidth(self) -> float:
        return self.mean.bandwidth

    @property
    def kernel(self) -> str:
        return self.mean.kernel


@dataclass(frozen=True)
class Fpca:
    components: Components
    mean: MeanSmoother
    covariance: Array  # (nodes, nodes) the smoothed surface
    covariance_bandwidth: float
    scores: Array  # (subjects, n_components)

    def score(self, points: Sparse) -> Array:
        """(subjects, n_components) for new subjects, with the mean smoothed at their own times."""
        times, which = np.unique(points.times, return_inverse=True)
        residuals = points.values - self.mean(times)[which]
        return self.components.scores(Sparse(points.counts, points.times, residuals))


def bin_samples(name: str, samples: Samples) -> Binned:
    binned = Binned.of(samples)
    if not len(binned.times):
        raise DataError(f"{name!r} has no observed value, so there is nothing to smooth.")
    if not np.isfinite(binned.sums).all():
        raise DataError(f"{name!r} has infinite values. Remove them, or set them to NaN.")
    return binned


def mean_smoother(binned: Binned, bandwidth: float | None, kernel: str) -> MeanSmoother:
    width, local = (bandwidth, None) if bandwidth else choose_mean_bandwidth(binned, kernel)
    return MeanSmoother.of(binned, width, kernel, local)


def mean_curve(name: str, mean: MeanSmoother, grid: Array) -> Array:
    return _checked(mean.exact(grid), f"mean of {name!r}", [grid], [mean.bandwidth])


def centre(name: str, binned: Binned, bandwidth: float | None, kernel: str) -> Centred:
    mean = mean_smoother(binned, bandwidth, kernel)
    return Centred(name, mean, binned.minus(mean(binned.times)))


def covariance(variable: Centred, grid: Array, bandwidth: float | None) -> tuple[Array, float]:
    """The local-linear covariance without the noisy diagonal, and its bandwidth."""
    residuals = variable.residuals
    paired = int((np.diff(residuals.edges) > 1).sum())
    if paired < 2:
        raise DataError(
            f"The covariance of {variable.name!r} needs at least two subjects observed at two or "
            f"more times, and there {'is one' if paired else 'are none'}. Supply more subjects."
        )
    bandwidth = bandwidth or choose_covariance_bandwidth(residuals, variable.kernel)
    surface = covariance_surface(residuals, Axis(residuals.times, grid, bandwidth, variable.kernel))
    what = f"covariance of {variable.name!r}"
    return _checked(surface, what, [grid, grid], [bandwidth]), bandwidth


def cross_covariance(
    first: Centred, second: Centred, grids: list[Array], given: list[float | None]
) -> tuple[Array, tuple[float, float]]:
    """The local-linear cross-covariance over all pairs, and its two bandwidths."""
    what = f"cross-covariance of {first.name!r} and {second.name!r}"
    a, b = first.residuals, second.residuals
    shared = int(((np.diff(a.edges) > 0) & (np.diff(b.edges) > 0)).sum())
    if shared < 2:
        raise DataError(
            f"The {what} needs at least two subjects with both, and there "
            f"{'is one' if shared else 'are none'}. Check that their subject labels match."
        )
    chosen = (1.0, 1.0) if all(given) else choose_cross_bandwidths(a, b, first.kernel)
    bandwidths = given[0] or chosen[0], given[1] or chosen[1]
    rows = Axis(a.times, grids[0], bandwidths[0], first.kernel)
    columns = Axis(b.times, grids[1], bandwidths[1], second.kernel)
    surface = solve_plane(cross_moments(a, b, rows, columns))
    return _checked(surface, what, grids, list(bandwidths)), bandwidths


def fit_fpca(
    name: str,
    samples: Samples,
    *,
    fve: float = 0.99,
    n_components: int | str | None = None,
    mean_bandwidth: float | None = None,
    covariance_bandwidth: float | None = None,
    kernel: str = "gaussian",
    size: int = 51,
) -> Fpca:
    binned = bin_samples(name, samples)
    _require_variation(name, binned)
    variable = centre(name, binned, mean_bandwidth, kernel)
    lattice = Lattice(*binned.span, size)
    mean = mean_curve(name, variable.mean, lattice.times)
    surface, bandwidth = covariance(variable, lattice.times, covariance_bandwidth)
    values, functions = decompose(name, surface, lattice)

    points = samples.as_sparse()
    own_mean = variable.mean(binned.times)[binned.columns]
    if len(own_mean) < len(points.times):
        own_mean = own_mean.repeat(binned.counts.astype(np.intp))
    residuals = Sparse(points.counts, points.times, points.values - own_mean)
    noise = diagonal_noise(variable.residuals, lattice.times, bandwidth, kernel)
    likely = likelihood_noise(residuals, lattice, functions * np.sqrt(values))
    # A difference of two smooths can come out near or below zero, and would ruin the scores.
    noise = noise if noise > likely / 4 else likely
    components = Components(lattice, mean, values, functions, count_explaining(values, fve), noise)
    if n_components == "cv":
        n_components = validated_count(
            name, points, components, variable.bandwidth, bandwidth, kernel, variable.mean.local
        )
    if isinstance(n_components, int):
        require_components(name, n_components, len(values))
        components = replace(components, n_components=n_components)
    return Fpca(components, variable.mean, surface, bandwidth, components.scores(residuals))


def validated_count(
    name: str,
    points: Sparse,
    whole: Components,
    mean_bandwidth: float,
    covariance_bandwidth: float,
    kernel: str,
    local: LocalBandwidth | None = None,
) -> int:
    """The fewest components that predict held-out curves' points within 1% of the best number.

    The mean and covariance are refitted without each tenth of the curves.
    """
    points = points.take(np.flatnonzero(points.counts))
    most = max(points.n_subjects * _VALIDATED_ROWS / len(points.times), 100)
    points = points.take(spaced_subjects(points.n_subjects, most))
    if points.n_subjects < 4:
        raise DataError(
            f"Cross-validating the components of {name!r} needs at least 4 curves, and there are "
            f"{points.n_subjects}. Give n_components or fve instead."
        )
    binned, grid = Binned.rounded(points, 500), whole.lattice.times
    axis = Axis(binned.times, grid, covariance_bandwidth, kernel)
    folds = np.arange(points.n_subjects) % _FOLDS
    errors = np.zeros(len(whole.eigenvalues))
    for fold in np.unique(folds):
        training = binned.take(np.flatnonzero(folds != fold))
        smoother = MeanSmoother.of(training, mean_bandwidth, kernel, local)
        residuals = training.minus(smoother(binned.times))
        values, functions = decompose(
            name, covariance_surface(residuals, axis).values, whole.lattice
        )
        part = replace(whole, mean=smoother(grid), eigenvalues=values, eigenfunctions=functions)
        own = part.left_out_errors(part.residuals(points.take(np.flatnonzero(folds == fold))))
        errors += own[np.minimum(np.arange(len(errors)), len(own) - 1)]
    return int(np.argmax(errors <= 1.01 * errors.min())) + 1


def _require_variation(name: str, binned: Binned) -> None:
    values = binned.sums / binned.counts
    some = np.zeros(len(binned.times))
    some[binned.columns] = values
    shared = len(values) >= 2 * len(some)
    spread = np.abs(values - some[binned.columns]).max() if shared else np.ptp(values)
    if spread <= 1e-13 * np.abs(values).max():
        raise DataError(
            f"{name!r} is the same for every subject, so it has no principal components. "
            "Supply curves that differ between subjects."
        )


def _checked(smooth: Smooth, what: str, grids: list[Array], bandwidths: list[float]) -> Array:
    if smooth.determined.all():
        return smooth.values
    index = np.argwhere(~smooth.determined)[0]
    place = " and ".join(f"{grid[i]:g}" for grid, i in zip(grids, index, strict=True))
    given = " and ".join(f"{bandwidth:g}" for bandwidth in bandwidths)
    raise DataError(
        f"With bandwidth {given}, too few observations lie near time {place} to estimate the "
        f"{what}. Use a larger bandwidth, or supply more observations there."
    )
