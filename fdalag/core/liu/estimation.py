"""The paper's estimator on a model frame: its folds, and its findings in the common form."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from fdalag.core.accuracy import Spread, accuracy_of, error_sums
from fdalag.core.estimate import Estimate, Estimation
from fdalag.core.frame import Frame
from fdalag.core.liu.candidates import candidate_windows
from fdalag.core.liu.draws import resample_liu
from fdalag.core.liu.estimator import LiuFit, fit_liu
from fdalag.core.liu.options import LiuOptions
from fdalag.core.samples import Array, Progress, first_seen, sampling_step
from fdalag.core.selection import Selection
from fdalag.core.specification import Specification

_FEWEST_PERIODS = 3


def estimate_liu(
    frame: Frame, spec: Specification, progress: Progress, shuffle: bool = True
) -> Estimation:
    """Without `shuffle`, the independent units are dealt into the folds in their order."""
    response = frame.response
    predictors = {name: each.by_subject() for name, each in frame.predictors.items()}
    unit, units = _independent_units(frame, spec)
    count = int(units.max()) + 1
    order = np.random.default_rng(spec.seed).permutation(count) if shuffle else np.arange(count)
    folds = order[units] % min(spec.folds, count)
    candidates = spec.joint or {
        name: candidate_windows(name, lags, sampling_step(predictors[name]))
        for name, lags in spec.lags.items()
    }
    options = LiuOptions(**spec.options)
    fit = fit_liu(response, predictors, candidates, folds, options, progress, spec.response)

    predicted = np.column_stack([fit.fitted, fit.cross_validated, fit.cross_validated_mean])
    used = np.isfinite(predicted).all(axis=1)
    observed = response.where(used)
    sums = error_sums(observed, predicted[used], observed.values.mean(), observed.values.std())
    accuracy = accuracy_of(sums, len(np.unique(units[observed.counts > 0])), [])
    estimate = Estimate(
        fit.model,
        _selections(fit, spec, units),
        replace(accuracy, cv_r2_baseline=accuracy.cv_r2_intercept),
        Spread.of(replace(observed, values=observed.values - predicted[used, 1])),
        (float(observed.times.min()), float(observed.times.max())),
        np.zeros((0, 0)),
        fit.settings,
        unit,
    )
    resampled = cache(lambda: resample_liu(fit, response, predictors, units, seed=spec.seed))
    return Estimation(estimate, predicted[:, :2], folds, lambda name: resampled()[name])


def _independent_units(frame: Frame, spec: Specification) -> tuple[str, Array]:
    """What stays together in folds and resamples, and (subjects,) the number of each one's."""
    active = frame.response.counts > 0
    if spec.period is None or spec.groups is not None:
        unit, keys = "group", frame.groups
    elif len(np.unique(frame.periods[active])) >= _FEWEST_PERIODS and len(
        np.unique(frame.groups[active])
    ) < len(np.unique(frame.records[active])):
        unit, keys = "period", frame.periods
    else:
        unit, keys = "subject", np.arange(frame.n_subjects)
    units = np.zeros(frame.n_subjects, np.int64)
    first, units[active] = first_seen(keys[active])
    return "subject" if len(first) == active.sum() else unit, units


def _selections(fit: LiuFit, spec: Specification, units: Array) -> dict[str, Selection]:
    """A candidate is plausible if it is within two standard errors of the best, paired by unit."""
    excess = np.array([np.bincount(units, each - fit.losses[fit.chosen]) for each in fit.losses])
    plausible = excess.sum(axis=1) <= 2 * np.sqrt(excess.shape[1]) * excess.std(axis=1, ddof=1)
    selections = {}
    for name, lags in spec.lags.items():
        windows, kept = np.array([each[name] for each in fit.candidates]), np.arange(len(excess))
        if spec.joint is None:  # each window once, with its best companions
            by_score = np.argsort(np.where(kept == fit.chosen, -np.inf, fit.scores))
            kept = by_score[np.unique(windows[by_score], axis=0, return_index=True)[1]]
        chosen = int(np.flatnonzero(kept == fit.chosen)[0])
        selections[name] = Selection(
            windows[kept], fit.scores[kept], chosen, plausible[kept], lags.hull, lags.is_free
        )
    return selections
