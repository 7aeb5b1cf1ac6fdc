"""The means and covariance surfaces behind the paper's estimator. No window enters them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fdalag.core.liu.variables import Smoothing, Variable
from fdalag.core.samples import Array, Dense, Sparse
from fdalag.core.smoothing.kernels import MeanSmoother
from fdalag.core.smoothing.noise import likelihood_noise
from fdalag.core.smoothing.pace import Components, count_explaining, decompose
from fdalag.core.smoothing.surfaces import covariance_surface, cross_moments, solve_plane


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
    variables: list[Variable], smoothing: Mapping[str, Smoothing], subjects: Array | slice
) -> Moments:
    axes = [smoothing[variable.name].axis for variable in variables]
    means, residuals = [], []
    for variable, axis in zip(variables, axes, strict=True):
        binned, bandwidth = variable.binned.take(subjects), smoothing[variable.name].mean_bandwidth
        mean = MeanSmoother.of(binned, bandwidth, axis.kernel).exact(axis.grid).values
        means.append(mean)
        residuals.append(binned.minus(variable.lattice.interpolate(mean, binned.times)))
    surfaces = {
        (p, q): solve_plane(cross_moments(residuals[p], residuals[q], axes[p], axes[q])).values
        for p, q in combinations(range(len(variables)), 2)
    }
    for p in range(1, len(variables)):
        dense = variables[p].smoother is not None
        surfaces[p, p] = covariance_surface(residuals[p], axes[p], diagonal=dense).values
    return Moments(residuals[0].n_subjects, means, surfaces)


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
        fve: float,
        labels: Array,
    ) -> Folds:
        parts = []
        for fold in range(labels.max() + 1):
            training, held_out = np.flatnonzero(labels != fold), np.flatnonzero(labels == fold)
            parts.append((estimate_moments(variables, smoothing, training), training, held_out))
        return cls(
            labels, [part[0] for part in parts], recover(variables, smoothing, fve, parts)[0]
        )
