"""The means and covariance surfaces behind the paper's estimator. No window enters them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from fdalag.core.liu.variables import Smoothing, Variable
from fdalag.core.samples import Array, Dense, Sparse, Window
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import solve_line
from fdalag.core.smoothing.noise import likelihood_noise
from fdalag.core.smoothing.pace import Components, count_explaining, decompose
from fdalag.core.smoothing.surfaces import (
    Axis,
    banded_surface,
    covariance_surface,
    cross_moments,
    solve_plane,
)

# With more, it is quicker to tabulate pairs of times than to smooth each subject.
_FEW_SUBJECTS = 250


@dataclass(frozen=True)
class Moments:
    """Estimates from one set of subjects. Variable 0 is the response; predictors follow."""

    n_subjects: int
    means: list[Array]  # each on its variable's lattice
    surfaces: dict[tuple[int, int], Array]  # (p, q) with p <= q, on their lattices; not (0, 0)


@dataclass(frozen=True)
class Recovered:
    """What predictions need of each subject, from a fit that either saw it or did not."""

    mean: Array  # (rows,) the response's mean curve
    curves: list[Dense]  # each predictor, less its mean curve


def estimate_moments(
    variables: list[Variable],
    smoothing: Mapping[str, Smoothing],
    hulls: Sequence[Window],
    subjects: Array | slice,
) -> Moments:
    """Surfaces may be left at zero where no window within each predictor's hull reads them."""
    axes = [smoothing[variable.name].axis for variable in variables]
    means, residuals = [], []
    for variable in variables:
        binned = variable.binned.take(subjects)
        means.append(_mean_curve(binned, smoothing[variable.name].mean_axis))
        residuals.append(binned.minus(variable.lattice.interpolate(means[-1], binned.times)))
    lags = [(0.0, 0.0), *hulls]
    margin = 2 * sum(
        (own.lattice.end - own.lattice.start) / max(own.lattice.size - 1, 1) for own in variables
    )
    sums = cache(lambda p: axes[p].sums(residuals[p]))

    def surface(p: int, q: int) -> Array:
        if p == q and variables[p].smoother is None:  # its components need all of it
            return covariance_surface(residuals[p], axes[p]).values
        if residuals[0].n_subjects <= _FEW_SUBJECTS:
            apart = lags[p][0] - lags[q][1] - margin, lags[p][1] - lags[q][0] + margin
            return banded_surface(sums(p), sums(q), axes[p].grid, axes[q].grid, apart)
        if p == q:
            return covariance_surface(residuals[p], axes[p], diagonal=True).values
        return solve_plane(cross_moments(residuals[p], residuals[q], axes[p], axes[q])).values

    pairs = list(combinations_with_replacement(range(len(variables)), 2))[1:]
    return Moments(residuals[0].n_subjects, means, {pair: surface(*pair) for pair in pairs})


def _mean_curve(binned: Binned, axis: Axis) -> Array:
    """The local-linear mean, from kernel weights that all refits share."""
    counts, sums = binned.pooled(binned.counts), binned.pooled(binned.sums)
    level = sums.sum() / max(counts.sum(), 1)
    moments = np.stack([counts, sums - level * counts]) @ axis.powers
    return level + solve_line(moments[:, 0], moments[:2, 1]).values


def principal_components(
    variable: Variable, mean: Array, surface: Array, training: Sparse, count: int | None, fve: float
) -> Components:
    """The leading components of a sparse predictor, with the noise that is likeliest given them."""
    values, functions = decompose(variable.name, surface, variable.lattice)
    count = min(count or count_explaining(values, fve), len(values))
    values, functions = values[:count], functions[:, :count]
    centred = training.values - variable.lattice.interpolate(mean, training.times)
    residuals = Sparse(training.counts, training.times, centred)
    noise = likelihood_noise(residuals, variable.lattice, functions * np.sqrt(values))
    return Components(variable.lattice, mean, values, functions, count, noise)


def recover(
    variables: list[Variable],
    smoothing: Mapping[str, Smoothing],
    fve: float,
    parts: Sequence[tuple[Moments, Array | slice, Array | slice]],
) -> tuple[Recovered, dict[str, Components]]:
    """From each part's moments and training subjects, recover its third entry's subjects.

    Also gives the last part's components.
    """
    response = variables[0]
    mean = np.empty(len(response.points.times))
    for moments, _, subjects in parts:
        rows = response.points.rows_of(subjects)
        mean[rows] = response.lattice.interpolate(moments.means[0], response.points.times[rows])
    curves, components = [], {}
    for p, variable in enumerate(variables[1:], 1):
        known = variable.known()
        values = np.array(known.values)
        for moments, training, subjects in parts:
            if variable.smoothed is not None:
                values[subjects] -= variable.lattice.interpolate(moments.means[p], known.times)
                continue
            components[variable.name] = fitted = principal_components(
                variable,
                moments.means[p],
                moments.surfaces[p, p],
                variable.points.take(training),
                smoothing[variable.name].n_components,
                fve,
            )
            values[subjects] = fitted.curves(variable.points.take(subjects)).values - fitted.mean
        curves.append(Dense(known.times, values))
    return Recovered(mean, curves), components


@dataclass(frozen=True)
class Folds:
    """The moments refitted without each fold, and every subject as its fold's refit sees it."""

    labels: Array  # (n,) from 0
    moments: list[Moments]
    held_out: Recovered

    @classmethod
    def refit(
        cls,
        variables: list[Variable],
        smoothing: Mapping[str, Smoothing],
        hulls: Sequence[Window],
        fve: float,
        labels: Array,
    ) -> Folds:
        parts = []
        for fold in range(labels.max() + 1):
            training, held_out = np.flatnonzero(labels != fold), np.flatnonzero(labels == fold)
            moments = estimate_moments(variables, smoothing, hulls, training)
            parts.append((moments, training, held_out))
        return cls(
            labels, [part[0] for part in parts], recover(variables, smoothing, fve, parts)[0]
        )
