"""Smoothers and FPCA against fdapace, which computes the same estimators."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import fdalag
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.fpca import centre
from fdalag.core.smoothing.noise import diagonal_noise

from . import peers
from .comparison import Check, Comparison, largest_gap, rms_gap
from .session import Answer
from .study import Study, Variable, as_dataset

# The same weighted least squares in another order: only rounding separates the two.
SMOOTHER_TOLERANCE = 1e-5
# Further on, each side interpolates between grid points in its own way.
FPCA_TOLERANCE = 0.01
GRID_SIZE = 51  # fixed inside GetCrCovYX
_MOST_COMPONENTS = 4
_LARGEST, _RMS = "largest, relative", "RMS, relative"
_FDAPACE_RESET = 1e-6  # what it makes of a negative noise variance
_SPLINED = (
    "fdapace smooths the mean at the observed times and draws a spline through those; fdalag "
    "smooths on the grid itself. Here ours went through such a spline too."
)
_COLLAPSED = (
    "The noise variances are {ours:.3g} and {theirs:.3g}. fdapace's is a difference of two "
    "smooths, which came out near or below zero, where fdalag turns to the likelihood. Here our "
    "value of that difference is compared, and fdapace scored the curves again with our variance."
)


def checks(study: Study) -> Iterator[Check]:
    for name, variable in study.variables.items():
        yield from _Smoothing(name, variable, study.kernel).checks()
    names = list(study.variables)
    for other in names[1:]:
        yield _cross_covariance(names[0], other, study)


class _Smoothing:
    def __init__(self, name: str, variable: Variable, kernel: str) -> None:
        self.name, self.kernel = name, kernel
        self.mean_bandwidth, self.bandwidth = variable.mean_bandwidth, variable.bandwidth
        self.points = variable.points.take(np.flatnonzero(variable.points.counts))
        self.data = as_dataset({name: self.points})
        self.grid = _grid(self.points)

    def checks(self) -> Iterator[Check]:
        check = partial(Check, self.name, "fdapace")
        points, widths = self.points, (self.mean_bandwidth, self.bandwidth)
        ask = partial(peers.lwls1d, points, self.mean_bandwidth, self.kernel, self.grid)
        yield check("Lwls1D", ask, self.compare_mean)
        ask = partial(peers.lwls2d, points, *widths, self.kernel, self.grid)
        yield check("Lwls2D", ask, self.compare_covariance)
        yield check("FPCA", self.ask_fpca, self.compare_fpca)

    def fpca(self, n_components: int | None = None) -> fdalag.FPCA:
        return fdalag.fpca(
            self.data,
            self.name,
            n_components=n_components,
            mean_bandwidth=self.mean_bandwidth,
            covariance_bandwidth=self.bandwidth,
            kernel=self.kernel,
            grid=GRID_SIZE,
        )

    def ask_fpca(self) -> Answer:
        ours, widths = self.fpca(), (self.mean_bandwidth, self.bandwidth)
        count = min(ours.n_components, _MOST_COMPONENTS, self.points.n_subjects - 2)
        ask = partial(peers.fdapace_fpca, self.points, *widths, self.kernel, GRID_SIZE, count)
        answer = ask()
        diagonal = self._diagonal_noise()[0]
        if abs(ours.noise_variance / diagonal - 1) > FPCA_TOLERANCE:
            again = ask(ours.noise_variance).values
            answer.values.update(
                {f"{key}_at_our_noise": again[key] for key in ("scores", "curves")}
            )
        return answer

    def compare_mean(self, answer: Answer) -> Iterator[Comparison]:
        ours = fdalag.smooth_mean(
            self.data, self.name, bandwidth=self.mean_bandwidth, kernel=self.kernel, grid=GRID_SIZE
        )
        yield self._mean(ours.values, answer.values["mean"], SMOOTHER_TOLERANCE)

    def compare_covariance(self, answer: Answer) -> Iterator[Comparison]:
        ours = fdalag.smooth_covariance(
            self.data,
            self.name,
            bandwidth=self.bandwidth,
            mean_bandwidth=self.mean_bandwidth,
            kernel=self.kernel,
            grid=GRID_SIZE,
        )
        yield _surface("covariance", ours.values, answer.values["covariance"], self.grid)

    def compare_fpca(self, answer: Answer) -> Iterator[Comparison]:
        theirs, grid = answer.values, self.grid
        ours = self.fpca(len(theirs["eigenvalues"]))
        near = partial(Comparison, tolerance=FPCA_TOLERANCE)

        mean = self._mean(ours.mean.values, theirs["mean"], FPCA_TOLERANCE)
        if not mean.agrees:
            splined = self._mean(self._splined_mean(), theirs["mean"], FPCA_TOLERANCE)
            mean = mean.allowing(_SPLINED, splined)
        yield mean
        yield _surface("covariance", ours.covariance.values, theirs["covariance"], grid)

        noise = _ratio("noise variance", np.array([ours.noise_variance]), theirs["noise_variance"])
        replaced = not noise.agrees and "scores_at_our_noise" in theirs
        collapsed = _COLLAPSED.format(ours=ours.noise_variance, theirs=theirs["noise_variance"][0])
        if replaced:
            diagonal = _ratio("noise variance", self._diagonal_noise(), theirs["noise_variance"])
            noise = noise.allowing(collapsed, diagonal)
        yield noise
        yield _ratio("eigenvalues", ours.eigenvalues.values, theirs["eigenvalues"])

        own, other = ours.eigenfunctions.values, theirs["eigenfunctions"].T
        signs = np.sign((own * other).sum(axis=1))
        other = other * signs[:, None]
        yield near("eigenfunctions", _RMS, rms_gap(own, other, 1), ours=own, theirs=other, at=grid)

        def scored(suffix: str) -> Iterator[Comparison]:
            own, other = ours.scores.values, theirs[f"scores{suffix}"] * signs
            yield near("scores", _RMS, rms_gap(own, other, 0), ours=own, theirs=other)
            own, other = ours.predict(self.data).values, theirs[f"curves{suffix}"]
            gap = rms_gap(own - ours.mean.values, other - theirs["mean"])
            yield near("recovered curves", _RMS, gap, ours=own[:4], theirs=other[:4], at=grid)

        if replaced:
            for plain, given in zip(scored(""), scored("_at_our_noise"), strict=True):
                yield plain.allowing(collapsed, given)
        else:
            yield from scored("")

    def _splined_mean(self) -> Array:
        from scipy.interpolate import CubicSpline

        times = np.unique(self.points.times)
        smooth = fdalag.smooth_mean(
            self.data, self.name, bandwidth=self.mean_bandwidth, kernel=self.kernel, grid=times
        )
        return CubicSpline(times, smooth.values)(self.grid)

    def _diagonal_noise(self) -> Array:
        variable = centre(self.name, Binned.of(self.points), self.mean_bandwidth, self.kernel)
        noise = diagonal_noise(variable.residuals, self.grid, self.bandwidth, self.kernel)
        return np.array([_FDAPACE_RESET if noise < 0 else noise])

    def _mean(self, ours: Array, theirs: Array, tolerance: float) -> Comparison:
        # Relative to the data's spread: an offset, as of kelvins, must not hide a difference.
        gap = largest_gap(ours, theirs, float(self.points.values.std()))
        return Comparison("mean", _LARGEST, gap, tolerance, ours, theirs, self.grid)


def _cross_covariance(first: str, second: str, study: Study) -> Check:
    a, b = study.variables[first], study.variables[second]
    both = np.flatnonzero((a.points.counts > 0) & (b.points.counts > 0))
    points = {first: a.points.take(both), second: b.points.take(both)}
    means, widths = (a.mean_bandwidth, b.mean_bandwidth), (a.bandwidth, b.bandwidth)

    def compare(answer: Answer) -> Iterator[Comparison]:
        ours = fdalag.smooth_cross_covariance(
            as_dataset(points),
            first,
            second,
            bandwidth=widths,
            mean_bandwidth=means,
            kernel=study.kernel,
            grid=GRID_SIZE,
        )
        theirs = answer.values["cross_covariance"]
        yield _surface("cross-covariance", ours.values, theirs, _grid(points[second]))

    ask = partial(peers.get_cr_cov_yx, points[first], points[second], means, widths, study.kernel)
    obstacle = "fewer than four subjects have both" if len(both) < 4 else ""
    return Check(f"{first}, {second}", "fdapace", "GetCrCovYX", ask, compare, obstacle)


def _ratio(quantity: str, ours: Array, theirs: Array) -> Comparison:
    gap = float(np.abs(ours / theirs - 1).max())
    return Comparison(quantity, _LARGEST, gap, FPCA_TOLERANCE, ours, theirs)


def _surface(quantity: str, ours: Array, theirs: Array, grid: Array) -> Comparison:
    gap, slices = largest_gap(ours, theirs), [GRID_SIZE // 5, GRID_SIZE // 2, 4 * GRID_SIZE // 5]
    return Comparison(
        quantity, _LARGEST, gap, SMOOTHER_TOLERANCE, ours[slices], theirs[slices], grid
    )


def _grid(points: Sparse) -> Array:
    return np.linspace(points.times.min(), points.times.max(), GRID_SIZE)
