"""The response and predictors, prepared once for the many refits of the paper's estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdalag.core.lattice import Lattice, even_lattice, spaced_subjects
from fdalag.core.liu.options import LiuOptions
from fdalag.core.liu.recovery import SmoothedCurves
from fdalag.core.recovery.choice import fit_observed, is_dense
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import KERNELS
from fdalag.core.smoothing.surfaces import Axis
from fdalag.errors import DataError

_MOST_TIMES = 1024
_MOST_NODES = 400
_RECOVERY_SUBJECTS = 2000


@dataclass(frozen=True)
class Variable:
    name: str
    points: Sparse  # less `centre`
    centre: float
    binned: Binned  # of `points`
    lattice: Lattice  # where its covariances are estimated
    smoother: SmoothedCurves | None = None  # dense predictors only
    smoothed: Dense | None = None  # less `centre`

    @property
    def finest(self) -> float:
        """The smallest Gaussian bandwidth that still reaches the neighbouring times."""
        if len(self.binned.times) < 2:
            return 0.0
        return 0.6 * max(float(np.median(np.diff(self.binned.times))), self.lattice.step)

    @cached_property
    def tables(self) -> Array | None:
        """(2, subjects, times) the binned counts and sums; None if they are mostly empty."""
        counts, sums = map(self.binned.matrix, (self.binned.counts, self.binned.sums))
        return np.stack([counts, sums]) if isinstance(counts, np.ndarray) else None

    @cached_property
    def balanced(self) -> bool:
        """Whether all subjects have the same times."""
        return self.tables is not None and bool((self.tables[0] == self.tables[0, 0]).all())

    def known(self) -> Dense:
        """Curves that are NaN exactly where the recovered ones are."""
        if self.smoothed is not None:
            return self.smoothed
        shape = (self.points.n_subjects, self.lattice.size)
        return Dense(self.lattice.times, np.broadcast_to(0.0, shape))


@dataclass(frozen=True)
class Smoothing:
    """One variable's bandwidths, and the number of components if it is sparse."""

    axis: Axis
    mean_axis: Axis
    tables: Array | None  # the variable's
    n_components: int | None = None

    @cached_property
    def count_sums(self) -> Array:
        """(3, subjects, grid) each subject's sums of K, Ku and Ku^2, which no refit changes."""
        assert self.tables is not None
        return self.tables[0] @ self.axis.powers


def prepare(
    name: str, response: Sparse, predictors: Mapping[str, Samples], options: LiuOptions
) -> list[Variable]:
    """The response, without its NaN rows, and then the predictors."""
    prepared = [_predictor(own, samples, options) for own, samples in predictors.items()]
    variable = _variable(name, response.where(~np.isnan(response.values)))
    record = min(own.lattice.end - own.lattice.start for own in prepared)
    if variable.points.counts.max() == 1 and np.ptp(variable.binned.span) < record / 50:
        # One date a year falls on two day numbers; leap years must not get a fit of their own.
        points = variable.points
        time = np.quantile(points.times, 0.5, method="lower")
        binned = Binned.of(Sparse(points.counts, np.full(len(points.times), time), points.values))
        variable = replace(variable, binned=binned, lattice=Lattice(*binned.span, 1))
    return [variable, *prepared]


def _predictor(name: str, samples: Samples, options: LiuOptions) -> Variable:
    some = samples.take(spaced_subjects(samples.n_subjects, _RECOVERY_SUBJECTS))
    dense = is_dense(name, some)
    variable = _variable(name, samples.as_sparse())
    if not dense:
        return variable
    observed = fit_observed(name, some)
    lattice = observed.filler.lattice
    step = lattice.step
    if not lattice.holds(variable.points.times):
        # Uneven times, such as months, need a finer lattice to keep their shape.
        lattice = lattice.refined(4)
    bandwidth = options.given("curve_bandwidth", name) or 0.6 * step * KERNELS[options.kernel]
    smoother = SmoothedCurves(observed, lattice, bandwidth, options.kernel)
    curves = smoother.curves(samples)
    smoothed = Dense(curves.times, curves.values - variable.centre)
    return replace(variable, smoother=smoother, smoothed=smoothed)


def smoothing_at(
    variables: list[Variable], options: LiuOptions, common: float
) -> dict[str, Smoothing]:
    """The user's bandwidths, and elsewhere those of a Gaussian kernel's `common`."""
    smoothing = {}
    for variable in variables:
        automatic = max(common, variable.finest) * KERNELS[options.kernel]
        bandwidth = options.given("bandwidth", variable.name) or automatic
        axis = Axis(variable.binned.times, variable.lattice.times, bandwidth, options.kernel)
        mean_bandwidth = options.given("mean_bandwidth", variable.name) or bandwidth
        # Below half of `finest`, a kernel falls between the times and gives them no weight.
        least = variable.finest / 2 * KERNELS[options.kernel]
        if min(bandwidth, mean_bandwidth) < least:
            raise DataError(
                f"A bandwidth of {min(bandwidth, mean_bandwidth):g} does not reach from one time "
                f"of {variable.name!r} to the next. Use a larger bandwidth, above {least:.3g}."
            )
        smoothing[variable.name] = Smoothing(
            axis,
            axis if mean_bandwidth == bandwidth else replace(axis, bandwidth=mean_bandwidth),
            variable.tables,
            options.n_components if isinstance(options.n_components, int) else None,
        )
    return smoothing


def _variable(name: str, points: Sparse) -> Variable:
    centre = float(points.values.mean())
    points = Sparse(points.counts, points.times, points.values - centre)
    binned = Binned.rounded(points, _MOST_TIMES)
    if len(binned.times) == 1:
        return Variable(name, points, centre, binned, Lattice(*binned.span, 1))
    own = even_lattice(binned.times, _MOST_NODES)
    if own is None:
        size = int(np.clip(2 * points.counts.max(), 101, _MOST_NODES))
    else:
        size = (own.size - 1) * int(np.ceil(40 / (own.size - 1))) + 1
    return Variable(name, points, centre, binned, Lattice(*binned.span, size))
