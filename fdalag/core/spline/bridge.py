"""The spline estimator on a model frame: converts a `Source` to a `Study`, and the result back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from fdalag.core.estimate import Estimate, Estimation, Model
from fdalag.core.families import family_named
from fdalag.core.frame import Frame, Recovery
from fdalag.core.inference.draws import Draws
from fdalag.core.mesh import LagChoice
from fdalag.core.samples import Array, Progress, first_seen, sampling_step
from fdalag.core.source import MemorySource, Source
from fdalag.core.specification import Specification
from fdalag.core.spline import estimator
from fdalag.core.spline.design import Shape
from fdalag.core.spline.fair_view import Blinkers
from fdalag.core.spline.significance import flip_statistics
from fdalag.core.spline.validation import count_clusters
from fdalag.core.study import Census, Cohort, MemoryStudy, Study, ViewedStudy
from fdalag.core.terms.effects import CurveEffect, LagEffect, LinearEffect
from fdalag.errors import DataError, warn

# This estimator integrates straight lines through the stamps as they stand.
COUNTS_WHOLE_LAGS = False
_FEW_POINTS = 15
_PERIODS = 2**32


def fit_spline(
    source: Source, spec: Specification, recoveries: Mapping[str, Recovery], progress: Progress
) -> Estimation:
    study, pilot, unit = _study(source, spec)
    fit = estimator.fit_spline(
        study, pilot, _choices(spec), spec.joint, recoveries, _shape(pilot, spec), progress
    )
    final, errors, old = fit.final, fit.final.working.errors, fit.final.model
    total = 1 + errors.level + errors.wander
    details = {
        "whitened": not errors.is_white,
        "error_level_share": errors.level / total,
        "error_wander_share": errors.wander / total,
        "error_memory": None if errors.is_white else errors.memory,
        "design_effect": final.working.inflation,
        "time_modes": final.working.design.shape.modes,
    }
    lags = {
        name: LagEffect(name, t.lag_basis, t.time_basis, t.coefficients[None], t.centre, t.recovery)
        for name, t in old.terms.items()
    }
    level = CurveEffect(old.level_basis, old.level[None])
    others = (LinearEffect(old.slopes),) if len(old.slopes) else ()
    covariance = np.where(np.eye(len(old.slopes)), final.posterior.slope_errors() ** 2, np.nan)
    estimate = Estimate(
        Model(family_named("gaussian"), level, lags, others),
        fit.selections,
        final.accuracy,
        final.spread,
        final.span,
        covariance,
        details,
        unit,
        support=fit.support,
    )

    @cache
    def draws(name: str) -> Draws:
        found = final.posterior.draws(name, spec.seed)
        assert found.rotation is not None
        values = found.values[:, None]
        return Draws.exact(found.lags, found.time_basis, found.rotation, found.windows, values)

    folds = study.cohort.folds if isinstance(study, MemoryStudy) else pilot.folds
    return Estimation(estimate, final.predicted, folds, draws)


def flip_test(
    source: Source,
    spec: Specification,
    recoveries: Mapping[str, Recovery],
    name: str,
    draws: int,
    between: bool,
    progress: Progress,
) -> tuple[float, float]:
    """The p-value and the statistic of the test that a predictor has no effect."""
    study, pilot, _ = _study(source, spec)
    shape, recoveries = _shape(pilot, spec), dict(recoveries)
    if shape.modes > 1 and spec.method == "spline":
        details = fit_spline(source, spec, recoveries, lambda *_: None).estimate.details
        shape = replace(shape, modes=details["time_modes"])
    rng = np.random.default_rng(spec.seed)
    signs = rng.choice([-1.0, 1.0], (count_clusters(study.census), draws))
    if blinkers := Blinkers.needed(pilot, name, recoveries):
        _warn_if_few_points(pilot, name, blinkers.sparse)
        study, pilot = ViewedStudy(study, blinkers), blinkers(pilot)
        recoveries[name] = recoveries[blinkers.sparse]
    statistic, null = flip_statistics(
        study, pilot, name, _choices(spec), recoveries, shape, signs, progress
    )
    # A draw that flips every sign or none is the data again, whatever rounding says.
    exceeding = (null >= statistic - 1e-9) | (np.ptp(signs, axis=0) == 0)
    return float((1 + exceeding.sum()) / (1 + draws)), statistic


def _warn_if_few_points(pilot: Cohort, name: str, sparse: str) -> None:
    points = pilot.predictors[sparse].as_sparse().counts.mean()
    steps = sampling_step(pilot.predictors[sparse]) / sampling_step(pilot.predictors[name])
    if points < _FEW_POINTS or steps > 4:
        warn(
            f"{name!r} is correlated with {sparse!r}, which has only {points:.0f} points each. "
            f"So that it cannot stand in for {sparse!r} between them, the test sees {name!r} only "
            "at those points, and has less power."
        )


def _choices(spec: Specification) -> dict[str, LagChoice]:
    return {n: LagChoice(*each.hull, each.step, each.windows) for n, each in spec.lags.items()}


def _shape(pilot: Cohort, spec: Specification) -> Shape:
    varying = spec.time_varying and pilot.response.counts.max() > 1
    return Shape(period=spec.period_length) if varying else Shape(1, spec.period_length)


@dataclass(frozen=True)
class _Converter:
    keys: Array  # (subjects,) increasing
    units: Array
    folds: Array
    usual: Array  # (columns,) the covariates of subjects without rows

    def __call__(self, frame: Frame) -> Cohort:
        places, rows = np.searchsorted(self.keys, _keys(frame)), frame.response
        covariates = np.tile(self.usual, (frame.n_subjects, 1))
        covariates[rows.counts > 0] = frame.covariates[rows.starts[rows.counts > 0]]
        if (covariates[frame.owners] != frame.covariates).any():
            raise DataError("This estimator cannot fit covariates that change by row.")
        predictors = {name: each.by_subject() for name, each in frame.predictors.items()}
        return Cohort(rows, predictors, covariates, self.units[places], self.folds[places])


@dataclass(frozen=True)
class _InBlocks:
    source: Source
    convert: _Converter
    census: Census
    in_memory = False

    def sample(self, subjects: Array) -> Cohort:
        return self.convert(self.source.pilot)

    def total(self, work: Callable[[Cohort], tuple]) -> tuple:
        return self.source.total(partial(_on_cohort, self.convert, work))


def _on_cohort(convert: _Converter, work: Callable[[Cohort], tuple], frame: Frame) -> tuple:
    return work(convert(frame)) if frame.n_rows else ()


def _keys(frame: Frame) -> Array:
    return frame.records * _PERIODS + frame.periods


def _listed(frame: Frame) -> tuple:
    active = frame.response.counts > 0
    covariates = frame.covariates[frame.response.starts[active]].sum(axis=0)
    return [_keys(frame)], [frame.groups], [frame.periods], [active], covariates


def _study(source: Source, spec: Specification) -> tuple[Study, Cohort, str]:
    extras = spec.random, spec.weights, spec.offset, spec.trend, spec.accumulates
    terms = (each.nonlinear or each.by for each in spec.lags.values())
    if spec.family != "gaussian" or any(extras) or any(terms):
        raise DataError("This estimator fits only linear effects on a Gaussian response.")
    *lists, covariates = source.total(_listed)
    keys, groups, periods, active = map(np.concatenate, lists)
    if spec.period is not None and spec.groups is None:
        groups = groups * _PERIODS + periods
        groups = groups if len(np.unique(groups[active])) >= 3 else keys
    units = np.zeros(len(keys), np.int64)
    first, units[active] = first_seen(groups[active])
    count, folds = len(first), min(spec.folds, len(first))
    order = np.random.default_rng(spec.seed).permutation(count)
    order = np.arange(count) if "inner" in spec.options else order
    convert = _Converter(keys, units, order[units] % folds, covariates / active.sum())
    unit = "subject" if count == active.sum() else "group"
    if isinstance(source, MemorySource):
        study = MemoryStudy(convert(source.frame))
        return study, study.cohort if source.pilot is source.frame else convert(source.pilot), unit
    census = Census(len(keys), source.census.rows, count, folds)
    return _InBlocks(source, convert, census), convert(source.pilot), unit
