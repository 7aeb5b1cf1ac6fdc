"""Defaults that the paper leaves to the analyst: the bandwidth and the grid of rho."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fdalag.core.liu.induced import InducedPredictors
from fdalag.core.liu.moments import Folds, Moments, principal_components
from fdalag.core.liu.options import LiuOptions
from fdalag.core.liu.rows import Loss, Rows
from fdalag.core.liu.systems import Surfaces
from fdalag.core.liu.variables import Smoothing, Variable, smoothing_at
from fdalag.core.liu.weights import LAG_FUNCTIONS, block
from fdalag.core.samples import Array, Window
from fdalag.core.smoothing.fpca import validated_count
from fdalag.core.smoothing.kernels import KERNELS

_PILOT_FOLDS = 5
_PILOT_RHOS = np.geomspace(1e-3, 1e6, 28)
_BANDWIDTH_RATIO = 1.6
_MOST_TIME_NODES = 150


def time_step(variables: list[Variable], smoothing: Mapping[str, Smoothing]) -> float:
    """The spacing of the times at which b(t) is solved: half its narrowest kernel's spread."""
    response = variables[0].lattice
    if response.size == 1:
        return 0.0
    spread = min(own.axis.bandwidth / KERNELS[own.axis.kernel] for own in smoothing.values())
    span = response.end - response.start
    return min(max(spread / 2, response.step, span / _MOST_TIME_NODES), span / 20)


def tune(
    variables: list[Variable],
    windows: Sequence[Window],
    used: Array,
    labels: Array,
    options: LiuOptions,
) -> tuple[dict[str, Smoothing], Array]:
    """The bandwidths and the rho grid, from cross-validating one pilot set of windows.

    In-sample error always favours too little smoothing, so it may only choose among values of rho
    that start near the one that predicts best.
    """
    fixed = all(options.given("bandwidth", variable.name) for variable in variables)
    if fixed and options.rho is not None:
        return smoothing_at(variables, options, 1.0), np.array(options.rho)
    rhos = _PILOT_RHOS if options.rho is None else np.array(options.rho)
    labels = labels % _PILOT_FOLDS
    best, worse = None, 0
    for common in [1.0] if fixed else _bandwidths(variables):
        smoothing = smoothing_at(variables, options, common)
        errors = _pilot_errors(variables, smoothing, windows, used, labels, options.fve, rhos)
        worse += 1
        if best is None or errors.min() < best[0] * (1 - 1e-9):
            best, worse = (errors.min(), smoothing, rhos[np.argmin(errors)]), 0
        if worse == 2:
            break
    assert best is not None
    _, smoothing, rho = best
    return smoothing, rhos if options.rho is not None else np.geomspace(rho / 2, rho * 500, 20)


def with_validated_counts(
    variables: list[Variable], smoothing: Mapping[str, Smoothing], moments: Moments
) -> dict[str, Smoothing]:
    """Each sparse predictor's number of components, by cross-validation over its curves."""
    counted = dict(smoothing)
    for p, variable in enumerate(variables):
        if p and variable.smoother is None:
            own, points = smoothing[variable.name], variable.points
            whole = principal_components(
                variable, moments.means[p], moments.surfaces[p, p], points, None, 0.9999
            )
            count = validated_count(
                variable.name,
                points,
                whole,
                own.mean_axis.bandwidth,
                own.axis.bandwidth,
                own.axis.kernel,
            )
            counted[variable.name] = replace(own, n_components=count)
    return counted


def _bandwidths(variables: list[Variable]) -> list[float]:
    """Gaussian bandwidths, falling from an eighth of the longest record."""
    widest = max(variable.lattice.end - variable.lattice.start for variable in variables) / 8
    finest = min(variable.finest for variable in variables if variable.finest)
    count = max(int(np.log(widest / finest) / np.log(_BANDWIDTH_RATIO) + 0.51), 0) + 1
    return [float(value) for value in np.geomspace(max(widest, finest), finest, count)]


def _pilot_errors(
    variables: list[Variable],
    smoothing: Mapping[str, Smoothing],
    windows: Sequence[Window],
    used: Array,
    labels: Array,
    fve: float,
    rhos: Array,
) -> Array:
    """(rhos,) held-out squared errors, with one relative rho for all predictors."""
    response = variables[0].points
    folds = Folds.refit(variables, smoothing, windows, fve, labels)
    rows = Rows(response.times, used, time_step(variables, smoothing), labels[response.owners])
    system = Surfaces(folds.moments, variables, rows.lattice.times, windows).system(windows)
    paths = system.common_path(system.variances(), rhos)
    induced = np.empty((len(windows) * LAG_FUNCTIONS, len(rows.index)))
    for p, (curves, window) in enumerate(zip(folds.held_out.curves, windows, strict=True)):
        predictor = InducedPredictors([curves], response.owners[rows.index], rows.times, window)
        predictor.write(window, [induced[block(p)]])
    loss = Loss(rows, (response.values - folds.held_out.mean)[rows.index], None)
    return loss(induced, paths)
