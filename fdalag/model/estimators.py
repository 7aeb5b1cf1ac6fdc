"""The two estimators behind one call, and cross-validation that repeats the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from fdalag.core.accuracy import Spread, accuracy_of, error_sums
from fdalag.core.liu.draws import resample_liu
from fdalag.core.liu.estimator import LiuFit, fit_liu
from fdalag.core.liu.options import LiuOptions
from fdalag.core.mesh import LagChoice, sampling_step, search_ends
from fdalag.core.model import Draws, Recovery
from fdalag.core.samples import Array, Progress, Window
from fdalag.core.selection import Selection
from fdalag.core.spline.design import Shape
from fdalag.core.spline.estimator import fit_spline
from fdalag.core.study import Cohort, MemoryStudy, Study, pilot_subjects
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError, collecting_warnings
from fdalag.model.lags import Joint
from fdalag.model.record import Estimate
from fdalag.model.suitability import recover_predictors

# Each candidate of the paper's estimator costs a grid of ridge fits, so its default mesh is coarse.
_LIU_CELLS = 10
_MOST_LIU_WINDOWS = 10_000


@dataclass(frozen=True)
class Problem:
    response: str
    choices: dict[str, LagChoice]
    joint: Joint | None
    shape: Shape
    liu: LiuOptions | None  # None for the spline estimator
    seed: int


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    predicted: Array  # (rows, 2) fitted and held out
    span: Window  # of the fitted rows' times
    support: dict[str, float]  # log Bayes factors, where the estimator has them
    draws: Callable[[str], Draws]


def liu_options(method: str, options: dict[str, Any], clock: Clock) -> LiuOptions | None:
    if method not in ("spline", "liu2019"):
        raise DataError(f"Unknown method {method!r}. Choose 'spline' or 'liu2019'.")
    known = [field.name for field in fields(LiuOptions)]
    for option in options:
        if option not in known:
            raise DataError(
                f"fit has no option {option!r}. Options for reading, such as subject= and time=, "
                f"belong to fdalag.curves; those of method='liu2019' are {', '.join(known)}."
            )
        if method == "spline":
            raise DataError(f"{option}= applies to method='liu2019' only; 'spline' tunes itself.")

    def in_model_time(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: in_model_time(each) for name, each in value.items()}
        return None if value is None else clock.lag(value)

    lengths = {k: in_model_time(value) for k, value in options.items() if k.endswith("bandwidth")}
    return LiuOptions(**{**options, **lengths}) if method == "liu2019" else None


def run_estimator(
    problem: Problem,
    study: Study,
    pilot: Cohort,
    recoveries: dict[str, Recovery],
    progress: Progress,
) -> Outcome:
    if problem.liu is not None:
        return _run_liu(problem, _whole(study, "method='liu2019'"), progress)
    fit = fit_spline(
        study, pilot, problem.choices, problem.joint, recoveries, problem.shape, progress
    )
    final, errors, shape = fit.final, fit.final.working.errors, fit.final.working.design.shape
    total = 1 + errors.level + errors.wander
    details = {
        "whitened": not errors.is_white,
        "error_level_share": errors.level / total,
        "error_wander_share": errors.wander / total,
        "error_memory": None if errors.is_white else errors.memory,
        "design_effect": final.working.inflation,
        "time_modes": shape.modes,
    }
    slope_errors = final.posterior.slope_errors()
    estimate = Estimate(
        final.model, fit.selections, final.accuracy, final.spread, slope_errors, shape, details
    )
    draws = cache(partial(final.posterior.draws, seed=problem.seed))
    return Outcome(estimate, final.predicted, final.span, fit.support, draws)


def with_nested_folds(
    problem: Problem, study: Study, outcome: Outcome, progress: Progress
) -> Outcome:
    """Held-out predictions from fits that repeat every choice without the fold."""
    cohort, folds = _whole(study, "nested=True"), study.census.folds
    predicted = outcome.predicted.copy()
    for fold in range(folds):
        held, rest = np.flatnonzero(cohort.folds == fold), np.flatnonzero(cohort.folds != fold)
        training, testing = cohort.take(rest), cohort.take(held)
        groups = np.unique(training.groups, return_inverse=True)[1]
        inner = MemoryStudy(
            replace(training, groups=groups, folds=groups % min(folds, groups.max() + 1))
        )
        pilot = inner.sample(pilot_subjects(inner.census))
        with collecting_warnings():  # the fit to all the data has said the same
            refit = run_estimator(problem, inner, pilot, recover_predictors(pilot), lambda *_: None)
        model = refit.estimate.model
        found = model.predict(testing.response, testing.predictors, testing.covariates)
        predicted[cohort.response.rows_of(held), 1] = found
        progress(fold + 1, folds)
    predicted[np.isnan(predicted[:, 0]), 1] = np.nan
    used = ~np.isnan(predicted[:, 1])
    observed = cohort.response.where(used)
    errors = replace(observed, values=observed.values - predicted[used, 1])
    squared = float(np.mean(errors.values**2))
    accuracy = replace(
        outcome.estimate.accuracy,
        cv_rmse=squared**0.5,
        cv_r2=float(1 - squared / observed.values.var()),
        cv_r2_without={},
    )
    estimate = replace(outcome.estimate, accuracy=accuracy, spread=Spread.of(errors))
    return replace(outcome, estimate=estimate, predicted=predicted)


def _whole(study: Study, option: str) -> Cohort:
    if not study.in_memory:
        raise DataError(f"{option} needs the data in memory. Call data.compute() first.")
    return study.sample(np.arange(study.census.subjects))


def _run_liu(problem: Problem, cohort: Cohort, progress: Progress) -> Outcome:
    response, predictors = cohort.response, cohort.predictors
    candidates = problem.joint or {
        name: _windows_of(name, choice, sampling_step(predictors[name]))
        for name, choice in problem.choices.items()
    }
    fit = fit_liu(
        response, predictors, candidates, cohort.folds, problem.liu, progress, problem.response
    )
    predicted = np.column_stack([fit.fitted, fit.cross_validated, fit.cross_validated_mean])
    used = np.isfinite(predicted).all(axis=1)
    observed = response.where(used)
    sums = error_sums(observed, predicted[used], observed.values.mean(), observed.values.std())
    estimate = Estimate(
        fit.model,
        _liu_selections(fit, problem, cohort.groups),
        accuracy_of(sums, len(np.unique(cohort.groups[observed.counts > 0])), []),
        Spread.of(replace(observed, values=observed.values - predicted[used, 1])),
        np.zeros(0),
        problem.shape,
        fit.settings,
    )
    resample = cache(
        lambda: resample_liu(fit, response, predictors, cohort.groups, seed=problem.seed)
    )
    span = float(observed.times.min()), float(observed.times.max())
    return Outcome(estimate, predicted[:, :2], span, {}, lambda name: resample()[name])


def _windows_of(name: str, choice: LagChoice, resolution: float) -> list[Window]:
    ends = search_ends(choice, resolution, _LIU_CELLS).tolist() if choice.is_free else []
    count = len(choice.windows) or comb(len(ends), 2)
    if count > _MOST_LIU_WINDOWS:
        raise DataError(
            f"{name!r} has {count:,} candidate windows, and the limit of method='liu2019' is "
            f"{_MOST_LIU_WINDOWS:,}. Use a larger step, or method='spline'."
        )
    return list(choice.windows or combinations(ends, 2))


def _liu_selections(fit: LiuFit, problem: Problem, groups: Array) -> dict[str, Selection]:
    """A candidate is plausible if it is within two standard errors of the best, paired by group."""
    excess = np.array([np.bincount(groups, each - fit.losses[fit.chosen]) for each in fit.losses])
    plausible = excess.sum(axis=1) <= 2 * np.sqrt(excess.shape[1]) * excess.std(axis=1, ddof=1)
    selections = {}
    for name, choice in problem.choices.items():
        windows, kept = np.array([each[name] for each in fit.candidates]), np.arange(len(excess))
        if problem.joint is None:  # each window once, with its best companions
            by_score = np.argsort(np.where(kept == fit.chosen, -np.inf, fit.scores))
            kept = by_score[np.unique(windows[by_score], axis=0, return_index=True)[1]]
        chosen = int(np.flatnonzero(kept == fit.chosen)[0])
        selections[name] = Selection(
            windows[kept], fit.scores[kept], chosen, plausible[kept], choice.hull, choice.is_free
        )
    return selections
