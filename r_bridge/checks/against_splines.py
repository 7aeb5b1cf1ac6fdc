"""FPCA and the lag model against refund and mgcv, whose estimators differ from ours."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

import fdalag
from fdalag.core.samples import Array, Sparse
from fdalag.dataset.layout import select_subjects
from fdalag.errors import DataError, collecting_warnings

from . import peers
from .comparison import Check, Comparison, rms_gap
from .session import Answer
from .study import (
    LagProblem,
    Study,
    Variable,
    as_dataset,
    average_repeats,
    whole_curves,
)

# Splines there, kernels here: the same shape is asked for, an inner product of 0.98.
SHAPE_TOLERANCE = 0.02
# Other bases and penalties on the same rows: a correlation of 0.99.
CORRELATION_TOLERANCE = 0.01
# What that correlation means for an effect of the right size: sqrt(2 x 0.01), rounded up.
EFFECT_TOLERANCE = 0.15
# Where the fits differ by more, ours must predict as well, within the luck of one split.
ERROR_TOLERANCE = 0.05
_FEWEST_TO_HALVE = 8
_JUDGED = (
    "The two fits differ by more than the tolerance, as different penalties do where effects are "
    "weak or sharp. Here each half of the subjects was predicted from the other, and the "
    "difference is the share by which fdalag's error exceeds the peer's."
)
_LEADING, _LEADING_SHARE = 2, 0.05
_FEWEST_CURVES = 30
_TIE = 1.5
_TIED = (
    "Eigenfunctions whose eigenvalues are close can turn into each other. Here ours were compared "
    f"with the span of refund's whose eigenvalues lie within a factor of {_TIE}."
)
_SC_KNOTS = 10
_PROJECTED = (
    f"fpca.sc draws the covariance with {_SC_KNOTS} splines each way, and cannot follow finer "
    "detail. Here ours was projected on those splines, and close eigenvalues were allowed for."
)
_BANDWIDTH_FACTORS = (0.7, 1.4, 0.5, 2)
_SMOOTHED = (
    "refund chooses its own smoothness. Here fdalag took {factor} times its bandwidth, and close "
    "eigenvalues were allowed for."
)
_MOST_COLUMNS = 150


def checks(study: Study) -> Iterator[Check]:
    for name, variable in study.variables.items():
        yield from _fpca_checks(name, variable, study.kernel)
    if study.lag_problem is not None:
        yield from _LagModel(study.lag_problem).checks()


def _fpca_checks(name: str, variable: Variable, kernel: str) -> Iterator[Check]:
    points = variable.points.take(np.flatnonzero(variable.points.counts))
    gridded = _on_grid(points)
    columns = len(np.unique(gridded.times))

    data = as_dataset({name: points})
    fpca = partial(fdalag.fpca, data, name, mean_bandwidth=variable.mean_bandwidth, kernel=kernel)
    ours = fpca(covariance_bandwidth=variable.bandwidth)

    def compare(answer: Answer, knots: int | None = None) -> Iterator[Comparison]:
        shares = np.diff(ours.explained.values, prepend=0)
        count = int(np.clip((shares >= _LEADING_SHARE).sum(), 1, _LEADING))
        count = min(count, len(answer.values["eigenvalues"]))
        grid, own = ours.eigenfunctions.time.values, ours.eigenfunctions.values[:count]
        found = _eigenfunctions(grid, own, answer)
        found = found.allowing(_TIED, _eigenfunctions(grid, own, answer, _TIE))
        if knots is not None:
            breaks = np.quantile(answer.values["grid"], np.linspace(0, 1, knots))
            own = _spline_eigenfunctions(grid, ours.covariance.values, breaks)[:count]
            found = found.allowing(_PROJECTED, _eigenfunctions(grid, own, answer, _TIE))
        for factor in () if found.agrees else _BANDWIDTH_FACTORS:
            with contextlib.suppress(DataError):  # too small a bandwidth for these data
                other = fpca(covariance_bandwidth=factor * variable.bandwidth, n_components=count)
                smoothed = _eigenfunctions(grid, other.eigenfunctions.values, answer, _TIE)
                found = found.allowing(_SMOOTHED.format(factor=factor), smoothed)
        yield found

    few = ""
    if columns < 12 or points.n_subjects < _FEWEST_CURVES:
        few = f"different smoothers need {_FEWEST_CURVES} curves and 12 times to find one shape"
    elif ours.noise_variance > ours.covariance.values.diagonal().mean():
        few = "the curves are mostly noise, in which different smoothers find different shapes"
    ask = partial(peers.fpca_sc, gridded, scores=False)
    yield Check(name, "refund", "fpca.sc", ask, partial(compare, knots=_SC_KNOTS), few)
    obstacle = few or ("it is for dense curves" if gridded.counts.mean() < 0.9 * columns else "")
    yield Check(name, "refund", "fpca.face", partial(peers.fpca_face, gridded), compare, obstacle)


def _on_grid(points: Sparse) -> Sparse:
    """refund takes a matrix with a column for each time, so scattered times are rounded."""
    if len(np.unique(points.times)) <= _MOST_COLUMNS:
        return points
    start, step = points.times.min(), np.ptp(points.times) / 100
    times = start + step * np.round((points.times - start) / step)
    return average_repeats(Sparse(points.counts, times, points.values))


def _spline_eigenfunctions(grid: Array, covariance: Array, breaks: Array) -> Array:
    """(components, grid) of the covariance's projection on natural cubic splines."""
    from scipy.interpolate import CubicSpline

    basis = np.linalg.qr(CubicSpline(breaks, np.eye(len(breaks)), bc_type="natural")(grid))[0]
    functions = (basis @ np.linalg.eigh(basis.T @ covariance @ basis)[1]).T[::-1]
    return functions / np.sqrt(np.trapezoid(functions**2, grid))[:, None]


def _eigenfunctions(grid: Array, own: Array, answer: Answer, tie: float = 1) -> Comparison:
    """Each of ours against its part in refund's whose eigenvalues are within a factor `tie`."""
    theirs, sizes = answer.values, answer.values["eigenvalues"]
    other = np.array([np.interp(grid, theirs["grid"], f) for f in theirs["eigenfunctions"].T])
    other /= np.sqrt(np.trapezoid(other**2, grid))[:, None]  # fpca.face gives unit vectors
    tied = np.abs(np.log(sizes[: len(own), None] / sizes)) <= np.log(tie)
    nearest = (np.trapezoid(own[:, None] * other, grid) * tied) @ other
    nearest /= np.sqrt(np.trapezoid(nearest**2, grid))[:, None]
    gap = float(1 - np.trapezoid(own * nearest, grid).min())
    return Comparison(
        "eigenfunctions", "1 - inner product", gap, SHAPE_TOLERANCE, own, nearest, grid
    )


class _LagModel:
    def __init__(self, problem: LagProblem) -> None:
        self.problem, self.rows = problem, problem.rows
        self.data = as_dataset({problem.response: problem.rows, **problem.predictors})
        self.halves = [np.arange(half, self.rows.n_subjects, 2) for half in (0, 1)]

    def checks(self) -> Iterator[Check]:
        check = partial(Check, self.problem.response)
        yield check("mgcv", "bam", partial(self.ask, peers.bam, (10, 8)), self.compare)
        scalar = "it needs a response that is a curve" if self.rows.counts.max() < 2 else ""
        yield check("refund", "pffr", partial(self.ask, peers.pffr, (10, 10)), self.compare, scalar)

    def ask(self, peer: Callable[..., Answer], sizes: tuple[int, int]) -> Answer:
        rows, curves = self.rows, whole_curves(self.problem.predictors)
        answer = peer(rows, curves, self.problem.windows, sizes)
        if np.count_nonzero(rows.counts) >= _FEWEST_TO_HALVE:
            held_out = np.empty(len(rows.values))
            for half in self.halves:
                hidden = np.isin(rows.owners, half)
                seen = Sparse(rows.counts, rows.times, np.where(hidden, np.nan, rows.values))
                refit = peer(seen, curves, self.problem.windows, sizes)
                held_out[hidden] = refit.values["predicted"][hidden]
            answer.values["held_out"] = held_out
        return answer

    def compare(self, answer: Answer) -> Iterator[Comparison]:
        ours, theirs = self.fitted, answer.values["predicted"]
        gap = float(1 - np.corrcoef(ours, theirs)[0, 1])
        whole = Comparison(
            "predictions", "1 - correlation", gap, CORRELATION_TOLERANCE, ours, theirs
        )
        # A strong mean curve makes any two fits correlate, and a correlation cannot see scale.
        mean = _mean_curve(self.rows)
        ours, theirs = ours - mean, theirs - mean
        gap = rms_gap(ours, theirs)
        effects = Comparison("lag effects", "RMS, relative", gap, EFFECT_TOLERANCE, ours, theirs)
        for found in (whole, effects):
            if found.agrees or "held_out" not in answer.values:
                yield found
                continue
            both = self.held_out, answer.values["held_out"]
            errors = [np.linalg.norm(predicted - self.rows.values) for predicted in both]
            excess, measure = float(errors[0] / errors[1] - 1), "excess held-out error"
            judged = replace(found, measure=measure, difference=excess, tolerance=ERROR_TOLERANCE)
            yield found.allowing(_JUDGED, judged)

    @cached_property
    def fitted(self) -> Array:
        return self._predict(self.data, self.data)

    @cached_property
    def held_out(self) -> Array:
        predicted = np.empty(len(self.rows.values))
        for half, other in (self.halves, self.halves[::-1]):
            parts = (select_subjects(self.data, subjects) for subjects in (other, half))
            predicted[self.rows.rows_of(half)] = self._predict(*parts)
        return predicted

    def _predict(self, training: xr.Dataset, data: xr.Dataset) -> Array:
        with collecting_warnings():  # the fit to the user's own data has given them
            fit = fdalag.fit(training, self.problem.response, self.problem.windows, progress=False)
            return fit.predict(data)["predicted"].values


def _mean_curve(rows: Sparse) -> Array:
    """(rows,) a plain smooth of the response over time, the same for both sides."""
    distinct = len(np.unique(rows.times))
    if distinct < 4:
        return np.full(len(rows.times), rows.values.mean())
    degree = min(8, distinct // 2)
    return np.polynomial.Chebyshev.fit(rows.times, rows.values, degree)(rows.times)
