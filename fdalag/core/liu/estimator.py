"""The estimator, selection rule and predictor of Liu, Aivaliotis and Houwing-Duistermaat (2019)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.estimate import Model
from fdalag.core.families import family_named
from fdalag.core.frame import Frame, Recovery
from fdalag.core.integrals import has_history, lag_integrals
from fdalag.core.liu.descent import Windows, longest, search_windows
from fdalag.core.liu.moments import Folds, estimate_moments, recover
from fdalag.core.liu.options import LiuOptions
from fdalag.core.liu.rows import Rows
from fdalag.core.liu.selection import (
    Estimates,
    Scorer,
    Trial,
)
from fdalag.core.liu.tuning import time_step, tune, with_validated_counts
from fdalag.core.liu.variables import Smoothing, Variable, prepare
from fdalag.core.liu.weights import block, lag_basis
from fdalag.core.samples import Array, Dense, Progress, Samples, Sparse, Window
from fdalag.core.smoothing.pace import Components, require_components
from fdalag.core.terms.effects import CurveEffect, LagEffect
from fdalag.errors import DataError, warn

_FEWEST_SUBJECTS = 3
_LEVEL_NODES = 8  # between two times at which b(t) is solved


@dataclass(frozen=True)
class LiuFit:
    model: Model
    candidates: tuple[dict[str, Window], ...]  # those tried
    scores: Array  # (candidates,) held-out squared error, summed and divided by the folds
    chosen: int
    losses: Array  # (candidates, subjects) each subject's held-out squared error
    penalties: Array  # (candidates, predictors) rho on the paper's absolute scale
    scored_rows: Array  # (rows,) those with history for every candidate
    fitted: Array  # (rows,) NaN where the model has no history
    cross_validated: Array  # (rows,)
    cross_validated_mean: Array  # (rows,) from the response's mean curve alone
    rho: dict[str, float]  # relative to the mean variance of the induced predictors
    settings: dict[str, Any]


def fit_liu(
    response: Sparse,
    predictors: Mapping[str, Samples],
    candidates: Sequence[Mapping[str, Window]] | Mapping[str, Sequence[Window]],
    folds: Array,
    options: LiuOptions | None = None,
    progress: Progress | None = None,
    response_name: str = "response",
) -> LiuFit:
    """`candidates` are joint windows, or each predictor's own; `folds` numbers each subject."""
    options, names = options or LiuOptions(), list(predictors)
    options.require_known([response_name, *names])
    observed = ~np.isnan(response.values)
    labels = _fold_labels(response_name, response.where(observed), folds)
    variables = prepare(response_name, response, predictors, options)
    joint, choices = _normalise(candidates, names)
    common = _rows_with_history(variables, choices)

    pilot = [longest(own) for own in choices]
    smoothing, rhos = tune(variables, pilot, common, labels, options)
    hulls = [(np.min(own), np.max(own)) for own in choices]
    whole = estimate_moments(variables, smoothing, hulls, slice(None))
    if options.n_components == "cv":
        smoothing = with_validated_counts(variables, smoothing, whole)
    everyone = [(whole, slice(None), slice(None))]
    in_sample, components = recover(variables, smoothing, options.fve, everyone)
    if isinstance(options.n_components, int):
        for name, own in components.items():
            require_components(name, options.n_components, own.n_components)
    refits = Folds.refit(variables, smoothing, hulls, options.fve, labels)
    scales = _npe_scales(response_name, response.values[observed], common, options)
    estimates = Estimates(variables, whole, in_sample, refits, rhos, scales)

    times, step = variables[0].points.times, time_step(variables, smoothing)
    scorer = Scorer(estimates, Rows(times, common, step), hulls)
    losses, penalties, best, trial = _select(scorer, joint, choices, progress)
    used = _rows_with_history(variables, [[window] for window in best])
    if not np.array_equal(used, common):
        scorer = Scorer(estimates, Rows(times, used, step), best)
        trial = scorer.fit(best)
    rows = scorer.rows

    def by_row(mean: Array, effects: Array | float) -> Array:
        values = np.full(len(response.values), np.nan)
        at = np.flatnonzero(observed)[rows.index]
        values[at] = variables[0].centre + mean[rows.index] + effects
        return values

    scored = np.zeros(len(observed), bool)
    scored[observed] = common
    penalties[best] = trial.rho * trial.units
    rho = dict(zip(names, trial.rho.tolist(), strict=True))
    by_subject = np.array(list(losses.values()))
    model = _model(estimates, components, best, rows, trial.coefficients)
    fitted = model.predict(Frame.of(response, predictors))
    return LiuFit(
        model=model,
        candidates=tuple(dict(zip(names, windows, strict=True)) for windows in losses),
        scores=by_subject.sum(axis=1) / len(refits.moments),
        chosen=list(losses).index(best),
        losses=by_subject,
        penalties=np.array(list(penalties.values())),
        scored_rows=scored,
        fitted=np.where(observed, fitted, np.nan),
        cross_validated=by_row(refits.held_out.mean, trial.held_out_effects),
        cross_validated_mean=by_row(refits.held_out.mean, 0.0),
        rho=rho,
        settings={"rho": rho, "rho_grid": rhos.tolist(), "criterion": options.criterion}
        | _smoothing_settings(variables, smoothing, components),
    )


def _select(
    scorer: Scorer,
    joint: list[Windows] | None,
    choices: list[list[Window]],
    progress: Progress | None,
) -> tuple[dict[Windows, Array], dict[Windows, Array], Windows, Trial]:
    """The losses and absolute rho of each candidate tried; the best candidate and its fit."""
    losses: dict[Windows, Array] = {}
    penalties: dict[Windows, Array] = {}
    leaders: list[tuple[Windows, Trial]] = []

    def score(windows: Windows, expected: int) -> Array:
        if windows not in losses:
            trial = scorer.fit(windows)
            losses[windows], penalties[windows] = trial.losses, trial.rho * trial.units
            if not leaders or trial.losses.sum() < leaders[0][1].losses.sum():
                leaders[:] = [(windows, trial)]
            if progress:
                progress(len(losses), max(expected, len(losses)))
        return np.bincount(scorer.estimates.folds.labels, losses[windows])

    if joint is None:
        search_windows(choices, score)
    for windows in joint or ():
        score(windows, len(joint or ()))
    if progress:
        progress(len(losses), len(losses))
    return losses, penalties, *leaders[0]


def _model(
    estimates: Estimates,
    components: Mapping[str, Components],
    windows: Windows,
    rows: Rows,
    coefficients: Array,
) -> Model:
    """Terms act on X - centre, so the level takes over the rest of each mean curve."""
    response, means = estimates.variables[0], estimates.whole.means
    lattice, times = rows.lattice, rows.lattice.times
    if lattice.size > 1:
        own = response.lattice.times
        times = np.linspace(lattice.start, lattice.end, (lattice.size - 1) * _LEVEL_NODES + 1)
        # The mean curve has its corners at the response's nodes: they replace their neighbours.
        own = own[(own > times[1]) & (own < times[-2])]
        nearest = np.rint((own - times[0]) / (times[1] - times[0])).astype(np.intp)
        times[nearest] = own
    level = response.centre + response.lattice.interpolate(means[0], times)
    slopes = lattice.interpolate(coefficients, times)
    terms = {}
    for p, (variable, window) in enumerate(zip(estimates.variables[1:], windows, strict=True)):
        grid = variable.known().times
        mean = Dense(grid, variable.lattice.interpolate(means[p + 1], grid)[None])
        induced = lag_integrals(mean, np.zeros(len(times), np.intp), times, lag_basis(window))
        level -= (induced * slopes[:, block(p)]).sum(axis=1)
        recovery: Recovery | None = variable.smoother
        if recovery is None:
            centred = components[variable.name]
            recovery = replace(centred, mean=centred.mean + variable.centre)
        own_coefficients = coefficients[:, block(p)].T[None].copy()
        terms[variable.name] = LagEffect(
            variable.name,
            lag_basis(window),
            rows.basis,
            own_coefficients,
            variable.centre,
            recovery,
        )
    basis = Basis(times, 1) if len(times) > 1 else rows.basis
    return Model(family_named("gaussian"), CurveEffect(basis, level[None]), terms)


def _normalise(
    candidates: Sequence[Mapping[str, Window]] | Mapping[str, Sequence[Window]], names: list[str]
) -> tuple[list[Windows] | None, list[list[Window]]]:
    """The joint candidates if they were given so, and each predictor's distinct windows."""

    def distinct(windows: Sequence[Window]) -> list[Window]:
        return list(dict.fromkeys((float(start), float(end)) for start, end in windows))

    if isinstance(candidates, Mapping):
        return None, [distinct(candidates[name]) for name in names]
    joint = [tuple(distinct([own[name]])[0] for name in names) for own in candidates]
    return list(dict.fromkeys(joint)), [distinct(own) for own in zip(*joint, strict=True)]


def _fold_labels(name: str, response: Sparse, folds: Array) -> Array:
    """Folds numbered from 0. Those without a response are merged into one that has some."""
    answered = response.counts > 0
    present = np.unique(np.asarray(folds)[answered])
    if answered.sum() < _FEWEST_SUBJECTS or len(present) < 2:
        raise DataError(
            f"method='liu2019' estimates covariances between subjects, so it needs {name!r} for at "
            f"least {_FEWEST_SUBJECTS} subjects in at least 2 folds; there are {answered.sum()} in "
            f"{len(present)}. Cut long records into subjects with period=, or use method='spline'."
        )
    return np.searchsorted(present, folds).clip(max=len(present) - 1)


def _rows_with_history(variables: list[Variable], choices: list[list[Window]]) -> Array:
    response = variables[0].points
    owners, used = response.owners, np.ones(len(response.times), bool)
    for variable, windows in zip(variables[1:], choices, strict=True):
        reached = -np.inf
        for start, end in sorted(windows, key=lambda window: (window[0], -window[1])):
            if end > reached:  # otherwise it lies inside an earlier window
                used &= has_history(variable.known(), owners, response.times, (start, end))
                reached = end
        if not used.any():
            raise DataError(
                f"Predictor {variable.name!r} runs from {variable.lattice.start:g} to "
                f"{variable.lattice.end:g}, and no row of {variables[0].name!r} has its history "
                f"for lags {min(windows)[0]:g} to {reached:g}. Shorten the window, or supply more."
            )
    return used


def _npe_scales(name: str, values: Array, common: Array, options: LiuOptions) -> Array | None:
    """(rows,) 1 / |Y|. Rows at exactly zero have no relative error, and get no weight."""
    if options.criterion == "squared":
        return None
    sizes = np.abs(values)
    near_zero = int((sizes[common] <= 0.01 * np.mean(sizes[common])).sum())
    if near_zero or values[common].min() < 0 < values[common].max():
        warn(
            f"NPE divides by |{name}|, which crosses or nears zero, so a few rows decide the "
            "choice of rho. Pass criterion='squared' to choose it by squared error."
        )
    return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)


def _smoothing_settings(
    variables: list[Variable],
    smoothing: Mapping[str, Smoothing],
    components: Mapping[str, Components],
) -> dict[str, Any]:
    return {
        "kernel": smoothing[variables[0].name].axis.kernel,
        "bandwidth": {name: own.axis.bandwidth for name, own in smoothing.items()},
        "mean_bandwidth": {name: own.mean_axis.bandwidth for name, own in smoothing.items()},
        "curve_bandwidth": {v.name: v.smoother.bandwidth for v in variables if v.smoother},
        "n_components": {name: own.n_components for name, own in components.items()},
    }
