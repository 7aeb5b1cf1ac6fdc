"""The means and covariance surfaces behind the paper's estimator. No window enters them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from fdalag.core.liu.variables import Smoothing, Variable
from fdalag.core.samples import Array, Dense, Sparse, Window
from fdalag.core.smoothing.balanced import Margin, balanced_surface
from fdalag.core.smoothing.binned import Binned
from fdalag.core.smoothing.kernels import solve_line
from fdalag.core.smoothing.noise import likelihood_noise
from fdalag.core.smoothing.pace import Components, count_explaining, decompose
from fdalag.core.smoothing.surfaces import (
    banded_surface,
    covariance_surface,
    cross_moments,
    from_pairs,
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
    own = [_Residuals(variable, smoothing[variable.name], subjects) for variable in variables]
    lags = [(0.0, 0.0), *hulls]
    margin = 2 * sum(
        (each.lattice.end - each.lattice.start) / max(each.lattice.size - 1, 1)
        for each in variables
    )
    surfaces = {}
    for p, q in list(combinations_with_replacement(range(len(variables)), 2))[1:]:
        apart = lags[p][0] - lags[q][1] - margin, lags[p][1] - lags[q][0] + margin
        surfaces[p, q] = _surface(own[p], own[q], apart)
    return Moments(own[0].n_subjects, [each.mean for each in own], surfaces)


class _Residuals:
    """Some subjects' residuals from their mean curve, in the forms that the smoothers take."""

    def __init__(self, variable: Variable, smoothing: Smoothing, subjects: Array | slice) -> None:
        self.variable, self.smoothing, self.subjects = variable, smoothing, subjects
        self.tables: tuple[Array, Array] | None = None  # as in `Variable`
        if variable.tables is None:
            taken = variable.binned.take(subjects)
            self.n_subjects = taken.n_subjects
            counts, sums = taken.pooled(taken.counts), taken.pooled(taken.sums)
        else:
            own = [table[subjects] for table in variable.tables]
            self.n_subjects = len(own[0])
            counts, sums = (np.ones(self.n_subjects) @ table for table in own)
        self.design = counts @ smoothing.axis.powers  # the pooled sums of K, Ku and Ku^2
        level, powers = sums.sum() / max(counts.sum(), 1), smoothing.mean_axis.powers
        design = self.design if smoothing.mean_axis is smoothing.axis else counts @ powers
        self.mean = level + solve_line(design, (sums - level * counts) @ powers[:2]).values
        self._at_times = variable.lattice.interpolate(self.mean, variable.binned.times)
        if variable.tables is not None:
            self.tables = own[0], own[1] - own[0] * self._at_times

    @cached_property
    def binned(self) -> Binned:
        return self.variable.binned.take(self.subjects).minus(self._at_times)

    @cached_property
    def data_sums(self) -> Array:
        """(2, subjects, grid) the sums of Ky and Kuy."""
        assert self.tables is not None
        return self.tables[1] @ self.smoothing.axis.powers[:2]

    @cached_property
    def sums(self) -> Sequence[Array]:
        """As from `Axis.sums`."""
        if self.tables is None:
            return list(self.smoothing.axis.sums(self.binned))
        return [*self.smoothing.count_sums[:, self.subjects], *self.data_sums]

    @cached_property
    def margin(self) -> Margin | None:
        return Margin.of(self.design)


def _surface(first: _Residuals, second: _Residuals, apart: Window) -> Array:
    """The local-linear covariance, by the quickest of several ways to the same numbers."""
    rows, columns = first.smoothing.axis, second.smoothing.axis
    n, same = first.n_subjects, first is second
    # A sparse predictor's components need all of its surface, without the noisy diagonal.
    sparse = same and first.variable.smoother is None
    if first.tables and second.tables:
        balanced = first.variable.balanced or second.variable.balanced
        if balanced and not sparse and first.margin and second.margin:
            if n <= 2 * len(columns.times):
                factors = first.data_sums, second.data_sums
            else:  # adding over the subjects first is less work
                factors = second.tables[1].T @ first.tables[1] @ rows.powers[:2], columns.powers[:2]
            return balanced_surface(*factors, first.margin, second.margin, n)
        if (sparse or n > _FEW_SUBJECTS) and rows.is_short(n) and columns.is_short(n):
            counts, products = (a.T @ b for a, b in zip(first.tables, second.tables, strict=True))
            if sparse:
                np.fill_diagonal(counts, 0)
                np.fill_diagonal(products, 0)
            surface = solve_plane(from_pairs((counts, products), rows, columns, same)).values
            return (surface + surface.T) / 2 if same else surface
    if n <= _FEW_SUBJECTS and not sparse:
        return banded_surface(first.sums, second.sums, rows.grid, columns.grid, apart)
    if same:
        return covariance_surface(first.binned, rows, diagonal=not sparse).values
    return solve_plane(cross_moments(first.binned, second.binned, rows, columns)).values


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
