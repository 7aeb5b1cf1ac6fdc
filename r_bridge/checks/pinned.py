"""A fit's model as a description from which R can build it: curves, knots, penalty and variances.

The penalty is a root of the coefficients' prior covariance, on the data's scale. A plain term's
coefficients are its `root` times a vector of standard normals, and a lag term's are its `root`
times its `own` part of that vector. No lag column and no lag effect crosses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

import fdalag
from fdalag.core.basis import Basis
from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.spline.estimator import fit_mixed_model
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.stages.final_fit import FinalFit
from fdalag.core.terms import random
from fdalag.core.terms.base import PlainTerm
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.effects import CurveEffect, LinearEffect, RandomEffect
from fdalag.errors import collecting_diagnostics
from fdalag.model.fitted_term import FittedTerm
from fdalag.parallel.resources import single_blas

Named = dict[str, Any]


def describe(fit: fdalag.Fit) -> Named:
    """For a fit with fixed windows, which is repeated to learn the penalty that it chose."""
    stored, frame = fit.stored, fit.stored.fitted_data().frame
    recoveries = {name: stored.term(name).recovery for name in stored.spec.lags}
    with collecting_diagnostics(), single_blas():
        final = fit_mixed_model(stored.source(), stored.spec, recoveries)
    mixed, design = final.mixed, final.mixed.design
    fine, row_of = instants(frame, design.step)
    roots, (centre, spread) = mixed.all_roots(), design.response_scale
    root = spread * roots.widen(np.eye(roots.size), design.size)
    # Taking the mean curves off the lag columns is a change of the prior, and of no column.
    root[: design.lag_columns.start] -= design.centring @ root[design.lag_columns]
    terms = [
        _plain_term(term, root[design.places[term.key]], frame, fine)
        for term in (*design.plain, *design.random)
    ]
    reweighting = mixed.state.weighting.model
    return {
        "family": stored.spec.family,
        "shape": getattr(reweighting and reweighting.family, "shape", None),
        "response": frame.response.values,
        "trials": frame.trials,
        "weights": frame.weights,
        "offset": np.full(frame.n_rows, centre) + (0 if frame.offset is None else frame.offset),
        "row_of": row_of,
        "terms": terms,
        "lags": [_lag_term(fit, mixed, name, fine) for name in stored.spec.lags],
        "errors": _errors(mixed, frame),
        "records": _records(mixed, fine),
        "trend": _trend(final),
    }


def _trend(final: FinalFit) -> Named | None:
    """A trend is shrunk once more, given the lag effects. R finds those first, and then fits the
    other terms around our trend.
    """
    design, roots = final.mixed.design, final.mixed.all_roots()
    if TREND not in design.seen_curves:
        return None
    own, columns = _directions(final.mixed, TREND), design.places[TREND]
    deviations = roots.widen(np.ones((roots.size, 1)), design.size)[columns, 0]
    return {"own": own, "estimates": final.coefficients[columns, 0] / deviations}


def _directions(mixed: MixedModel, key: tuple[type, str]) -> Array:
    """The places of a term's own standard normals."""
    roots = mixed.all_roots()
    place = [columns for columns, _ in roots.parts].index(mixed.design.places[key])
    return np.arange(roots.size)[roots.places[place]]


def instants(frame: Frame, step: float) -> tuple[Frame, Array]:
    """The moments over which each row's value is a mean, and the row of each."""
    if frame.widths is None:
        return frame, np.arange(frame.n_rows)
    fine, averaging = frame.instants(step)
    return fine, averaging.nonzero()[0]


def _splines(basis: Basis) -> Named:
    return {"breaks": basis.breaks, "degree": basis.degree}


def _matrix_of(linear: Callable[[Array], Array], size: int) -> Array:
    return np.column_stack([linear(unit).ravel() for unit in np.eye(size)])


def _plain_term(term: PlainTerm, root: Array, frame: Frame, fine: Frame) -> Named:
    """Its columns are `values`, or `splines` at `at`, or 1: for each level of `codes`, if given."""
    effect: Callable[[Array], Any] = term.effect
    match effect(root[:, 0]):
        case CurveEffect(basis=basis, across_periods=across, by=by):
            groups = slice(None if by is None else -1)
            splines = _matrix_of(lambda unit: effect(unit).coefficients[groups], term.size)
            return {
                "splines": _splines(basis),
                "at": fine.dates if across else fine.times,
                "codes": None if by is None else fine.factors[by],
                "root": splines @ root,
            }
        case LinearEffect():
            slopes = _matrix_of(lambda unit: effect(unit).slopes, term.size)
            return {"values": frame.covariates, "root": slopes @ root}
        case RandomEffect(factor=factor):
            return {"codes": frame.factors[factor], "root": root}
    return {**_shared_error(term, root, frame), "is_error": True}


def _shared_error(term: PlainTerm, root: Array, frame: Frame) -> Named:
    periods = frame.periods[frame.owners]
    match term:
        case random.PeriodCourseTerm(modes=modes):
            return {
                "splines": _splines(modes.basis),
                "at": frame.times,
                "codes": np.searchsorted(term.periods, periods),
                "root": np.kron(np.eye(term.levels), modes.rotation[:, 1:]) @ root,
            }
        case random.PeriodTerm():
            levels = periods
        case random.DateTerm():
            levels = frame.dates
        case random.GroupPeriodTerm(factor=factor):
            groups = frame.groups[frame.owners] if factor is None else frame.factors[factor]
            levels = np.column_stack([groups, periods])
        case _:
            raise TypeError(f"R cannot build the term {term.name!r}.")
    _, first, codes = np.unique(levels, axis=0, return_index=True, return_inverse=True)
    return {"codes": codes, "root": term.columns(frame)[first] @ root}


def _lag_term(fit: fdalag.Fit, mixed: MixedModel, name: str, fine: Frame) -> Named:
    design, request, shown = mixed.design, fit.stored.spec.lags[name], FittedTerm(fit.stored, name)
    term, prior, predictor = design.lags[name], mixed.state.lags[name], fine.predictors[name]
    own, groups = _directions(mixed, term.key), slice(None if request.by is None else -1)
    effect = term.effect(prior, np.zeros(len(own)))
    root = _matrix_of(lambda unit: term.effect(prior, unit).coefficients[groups], len(own))
    curves = predictor.curves(effect.recovery)
    return {
        "window": request.windows[0],  # as it was asked for, whatever was fitted
        "grid": curves.times,
        "curves": curves.values,
        "curve_of": predictor.index[fine.owners],
        "now": predictor.times,
        "integration": predictor.integration,
        "step": predictor.step,
        "centre": effect.centre,
        "nonlinear": request.nonlinear,
        "codes": None if request.by is None else fine.factors[request.by],
        "lag_splines": _splines(effect.lag_basis),
        "splines": _splines(effect.basis),
        "at": fine.times,
        "root": root * design.response_scale[1] / mixed.state.design_effect**0.5,
        "own": own,
        "within_records": name in design.own_weather,
        "lags_shown": fit.coef(name)["lag"].values,
        "points_shown": shown.values(shown.reference) if request.nonlinear else shown.times,
        "reference": shown.reference,
    }


def _errors(mixed: MixedModel, frame: Frame) -> Named:
    design = mixed.design
    variances = asdict(mixed.state.errors.scaled(design.response_scale[1] ** 2))
    variances["noise"] *= design.usual_precision
    return variances | {
        "dates": frame.dates,
        "subjects": frame.owners,
        "records": frame.records[frame.owners],
        "nests": None if design.nest is None else frame.factors[design.nest],
        "widths": frame.widths if design.spec.accumulates else None,
    }


def _records(mixed: MixedModel, fine: Frame) -> Named | None:
    """The functions in which records differ, and the variance of each."""
    design = mixed.design
    if design.records is None or design.record_kinds is None:
        return None
    errors = mixed.state.errors.scaled(design.response_scale[1] ** 2)
    return {
        "splines": _splines(design.records.basis),
        "at": fine.times,
        "rotation": design.records.rotation,
        "trend_span": design.records.trend_span,
        "dates": fine.dates,
        "variances": design.record_kinds @ [errors.record, errors.course, errors.drift],
    }
