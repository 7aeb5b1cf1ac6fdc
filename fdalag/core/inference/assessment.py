"""How well a final fit predicts, and what goes with it into the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fdalag.core.accuracy import ROWS_FOR_QUANTILES, Accuracy, Spread, accuracy_of, error_sums
from fdalag.core.estimate import Estimate, Estimation, Model
from fdalag.core.frame import Frame
from fdalag.core.inference.bends import bent_predictors
from fdalag.core.inference.posterior import Posterior
from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import FoldFits, UnitScores, deviances, means_of, predict_rows
from fdalag.core.samples import Array, Sparse
from fdalag.core.spline.blocks import Block
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.stages.final_fit import FinalFit
from fdalag.core.terms.effects import RecordEffect
from fdalag.core.terms.random import CategoryTerm


def validated(final: FinalFit) -> Estimation:
    """Cross-validates the fit, in two passes over the data."""
    mixed, units, passes = final.mixed, final.units, final.mixed.passes
    fits = FoldFits.of(mixed, units, rivals=True)
    scores = UnitScores(mixed, units, fits.coefficients[:, :, 0].T)
    keep = passes.on_pilot or passes.source.in_memory
    check = _Check(fits, final.coefficients, scores, _usual_mean(mixed), keep)
    sums, losses, by_cluster, seen, rows, extremes = passes.total(check, check.without_rows)
    on_pilot = rows if passes.on_pilot else replace(check, keep=True)(passes.pilot)[4]
    predicted, folds = map(np.concatenate, zip(*(rows or on_pilot), strict=True))
    windows = final.searched.windows
    posterior = Posterior(mixed, units, windows, by_cluster[seen > 0])
    estimate = Estimate(
        final.model,
        final.selections,
        _accuracy(mixed, sums, losses, units.count if seen.all() else int(np.count_nonzero(seen))),
        _spread(mixed, final.model, units, on_pilot[0][0][passes.pilot.rows.usable, 1]),
        (float(min(extremes)), float(max(extremes))),
        posterior.slope_covariance(),
        _details(mixed),
        units.kind,
        units.periods_a_unit,
        _variances(mixed, final.fitted_errors),
        {name: each.support for name, each in windows.items()},
        final.converged,
    )
    return Estimation(estimate, predicted, folds, cache(posterior.draws), final.baseline)


@dataclass(frozen=True)
class _Check:
    """The last pass over the data: predictions, their errors and the clusters' scores."""

    fits: FoldFits
    coefficients: Array  # of the fit to all the rows
    scores: UnitScores
    usual: float  # the standardised linear predictor of a model with one mean
    keep: bool  # whether to return the rows' predictions

    def __call__(self, block: Block) -> tuple:
        frame, weighting, every = (
            block.frame,
            self.fits.weighting,
            np.ones(block.frame.n_rows, bool),
        )
        linear = sum(predict_rows(block, weighting, self.coefficients, every, every))
        fitted, constant = means_of(block, np.hstack([linear, 0 * linear + self.usual])).T
        means = np.column_stack([fitted, self.fits.predict(block)])
        observed = Sparse(frame.response.counts, frame.times, block.rows.observed)
        predicted = np.full((len(block.rows.usable), 2), np.nan)
        predicted[block.rows.usable] = means[:, :2]
        return (
            error_sums(observed, means, *block.design.response_scale),
            deviances(block, weighting, np.column_stack([constant, means[:, 1:]])).sum(axis=0),
            *self.scores(block),
            [(predicted, self.fits.units.folds(frame))] * self.keep,
            [frame.times.min(), frame.times.max()],
        )

    def without_rows(self, block: Block) -> tuple:
        rows = np.full((len(block.rows.usable), 2), np.nan), self.fits.units.folds(block.frame)
        return 0, 0, 0, 0, [rows] * self.keep, []


def _usual_mean(mixed: MixedModel) -> float:
    family = mixed.design.family
    if family.is_linear:
        return 0.0
    events, exposure = mixed.passes.total(_events)
    return float(family.link(np.array(events / exposure)))


def _events(block: Block) -> tuple[float, float]:
    weights, offset = block.design.prior_weights(block.frame), block.frame.offset
    counts = block.design.family.link_name == "log"
    exposure = weights * np.exp(offset) if counts and offset is not None else weights
    return weights @ block.rows.observed, exposure.sum()


def _accuracy(mixed: MixedModel, sums: Array, losses: Array, units: int) -> Accuracy:
    names = list(mixed.design.lags)
    accuracy = accuracy_of(sums, units, [str(rival) for rival in range(len(losses) - 3)])
    r2 = [accuracy.cv_r2, accuracy.cv_r2_intercept, *accuracy.cv_r2_without.values()]
    if not mixed.design.family.is_linear:
        r2 = (1 - losses[1:] / losses[0]).tolist()
    return replace(
        accuracy,
        cv_r2=r2[0],
        cv_r2_intercept=r2[1],
        cv_r2_baseline=r2[2],
        cv_r2_without=dict(zip(names, r2[-len(names) :], strict=True)),
        cv_deviance=float(losses[1] / accuracy.rows),
    )


def _spread(mixed: MixedModel, model: Model, units: Units, held_out: Array) -> Spread:
    from scipy.optimize import brentq

    block, family = mixed.passes.pilot, model.family
    errors, frame = block.rows.observed - held_out, block.frame
    weighted = errors if frame.weights is None else errors * np.sqrt(frame.weights)
    spread = Spread.of(Sparse(frame.response.counts, frame.times, weighted))
    spread = replace(spread, deviations=spread.deviations * _student_factor(frame, units, weighted))
    for effect in model.others if units.kind == "period" else ():
        if isinstance(effect, RecordEffect):
            spread = replace(spread, record_variance=float(np.mean(effect.predict(frame) ** 2)))
    if family.is_linear:
        return spread
    sampling = family.variance(held_out) / (1 if frame.trials is None else frame.trials)
    own = min(float(np.mean(errors**2 / sampling)), mixed.state.errors.noise)

    def excess(latent: float) -> float:
        return np.mean(errors**2 / (own * sampling + latent * family.slope(held_out) ** 2)) - 1

    latent = brentq(excess, 0, 100) if excess(0) > 1e-9 and excess(100) < 0 else 0.0
    return replace(spread, dispersion=(own, latent))


def _student_factor(frame: Frame, units: Units, errors: Array) -> float:
    """How much wider than the normal's a 95% interval must be, since the size of the errors is
    known only from these units. The degrees of freedom are Satterthwaite's.
    """
    from scipy.special import ndtri, stdtrit

    clusters = np.unique(units.clusters(frame)[frame.owners], return_inverse=True)[1]
    mean_square, rows = np.mean(errors**2), np.bincount(clusters)
    if len(errors) < ROWS_FOR_QUANTILES or not mean_square:  # `Spread` then uses Student's t itself
        return 1.0
    excess = np.bincount(clusters, errors**2) / mean_square - rows
    freedom = max(2 * len(errors) ** 2 / max(excess @ excess, 1e-9), len(rows) - 1, 1)
    return float(stdtrit(freedom, 0.975) / ndtri(0.975))


def _variances(mixed: MixedModel, errors: ErrorModel) -> dict[str, float]:
    design = mixed.design
    found, named = dict[str, float](), dict[str, float]()
    for term in design.random:
        own = named if isinstance(term, CategoryTerm) else found
        own[term.name] = term.variance(mixed.state.settings_of(term))
    if design.record_kinds is not None:
        sizes = design.record_kinds.sum(axis=0) * [errors.record, errors.course, errors.drift / 3]
        found |= dict(zip(("record", "record's course", "record's trend"), sizes, strict=True))
    found |= {"subject": errors.subject, "serial": errors.serial, "reading": errors.reading}
    named |= {} if design.nest is None else {design.nest: errors.nest}
    found["residual" if design.family.is_linear else "dispersion"] = errors.noise
    # A user's category may be called "period" or "record" too.
    found = named | {f"{k} (built in)" if k in named else k: v for k, v in found.items()}
    return {k: float(v) * design.response_scale[1] ** 2 for k, v in found.items() if v}


def _details(mixed: MixedModel) -> dict:
    design, state, errors = mixed.design, mixed.state, mixed.state.errors
    total = errors.noise + errors.subject + errors.serial
    varying = {
        n: p.shape.full and not design.lags[n].request.nonlinear for n, p in state.lags.items()
    }
    return {
        "whitened": bool(errors.serial or errors.subject),
        "error_level_share": errors.subject / total,
        "error_wander_share": errors.serial / total,
        "error_memory": errors.memory if errors.serial else None,
        "design_effect": state.design_effect,
        "time_modes": design.time_modes if any(varying.values()) else 1,
        "time_varying": varying,
        "shapes": {n: "flat" if p.shape.flat else "smooth" for n, p in state.lags.items()},
        "bends": bent_predictors(mixed),
        "trend": design.trend is not None,
    }
