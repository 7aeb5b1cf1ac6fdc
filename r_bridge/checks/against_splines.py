"""FPCA and the lag model against refund and mgcv, each with its own smoothing.

Their estimators are not ours, so a gap is no fault and closeness no proof: all is for information.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

import fdalag
from fdalag.core.samples import Array, Sparse
from fdalag.errors import collecting_warnings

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

_LEADING, _LEADING_SHARE = 2, 0.05
_FEWEST_CURVES = 30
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

    ours = fdalag.fpca(
        as_dataset({name: points}),
        name,
        mean_bandwidth=variable.mean_bandwidth,
        covariance_bandwidth=variable.bandwidth,
        kernel=kernel,
    )
    compare = partial(_compare_eigenfunctions, ours)
    few = ""
    if columns < 12 or points.n_subjects < _FEWEST_CURVES:
        few = f"different smoothers need {_FEWEST_CURVES} curves and 12 times to find one shape"
    elif ours.noise_variance > ours.covariance.values.diagonal().mean():
        few = "the curves are mostly noise, in which different smoothers find different shapes"
    ask = partial(peers.fpca_sc, gridded, scores=False)
    yield Check(name, "refund", "fpca.sc", ask, compare, few)
    obstacle = few or ("it is for dense curves" if gridded.counts.mean() < 0.9 * columns else "")
    yield Check(name, "refund", "fpca.face", partial(peers.fpca_face, gridded), compare, obstacle)


def _on_grid(points: Sparse) -> Sparse:
    """refund takes a matrix with a column for each time, so scattered times are rounded."""
    if len(np.unique(points.times)) <= _MOST_COLUMNS:
        return points
    start, step = points.times.min(), np.ptp(points.times) / 100
    times = start + step * np.round((points.times - start) / step)
    return average_repeats(Sparse(points.counts, times, points.values))


def _compare_eigenfunctions(ours: fdalag.FPCA, answer: Answer) -> Iterator[Comparison]:
    """The first eigenfunction, and the second if it matters, each up to its sign."""
    theirs, grid = answer.values, ours.eigenfunctions.time.values
    shares = np.diff(ours.explained.values, prepend=0)
    count = int(np.clip((shares >= _LEADING_SHARE).sum(), 1, _LEADING))
    other = np.array(
        [np.interp(grid, theirs["grid"], f) for f in theirs["eigenfunctions"].T[:count]]
    )
    other /= np.sqrt(np.trapezoid(other**2, grid))[:, None]  # fpca.face gives unit vectors
    own = ours.eigenfunctions.values[: len(other)]
    products = np.trapezoid(own * other, grid)
    gap, other = float(1 - np.abs(products).min()), other * np.sign(products)[:, None]
    yield Comparison("eigenfunctions", "1 - inner product", gap, None, own, other, grid)


class _LagModel:
    def __init__(self, problem: LagProblem) -> None:
        self.problem, self.rows = problem, problem.rows

    def checks(self) -> Iterator[Check]:
        check = partial(Check, self.problem.response)
        yield check("mgcv", "bam", partial(self.ask, peers.bam, (10, 8)), self.compare)
        scalar = "it needs a response that is a curve" if self.rows.counts.max() < 2 else ""
        yield check("refund", "pffr", partial(self.ask, peers.pffr, (10, 10)), self.compare, scalar)

    def ask(self, peer: Callable[..., Answer], sizes: tuple[int, int]) -> Answer:
        return peer(self.rows, whole_curves(self.problem.predictors), self.problem.windows, sizes)

    def compare(self, answer: Answer) -> Iterator[Comparison]:
        ours, theirs = self.fitted, answer.values["predicted"]
        gap = float(1 - np.corrcoef(ours, theirs)[0, 1])
        yield Comparison("predictions", "1 - correlation", gap, None, ours, theirs)
        # A strong mean curve makes any two fits correlate, and a correlation cannot see scale.
        mean = _mean_curve(self.rows)
        ours, theirs = ours - mean, theirs - mean
        yield Comparison("lag effects", "RMS, relative", rms_gap(ours, theirs), None, ours, theirs)

    @cached_property
    def fitted(self) -> Array:
        problem = self.problem
        data = as_dataset({problem.response: problem.rows, **problem.predictors})
        with collecting_warnings():  # the fit to the user's own data has given them
            fit = fdalag.fit(data, problem.response, problem.windows, progress=False)
            return fit.predict(data)["predicted"].values


def _mean_curve(rows: Sparse) -> Array:
    """(rows,) a plain smooth of the response over time, the same for both sides."""
    distinct = len(np.unique(rows.times))
    if distinct < 4:
        return np.full(len(rows.times), rows.values.mean())
    degree = min(8, distinct // 2)
    return np.polynomial.Chebyshev.fit(rows.times, rows.values, degree)(rows.times)
