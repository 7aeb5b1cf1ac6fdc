"""The first models of the pilot: without lag terms, and with effects over all their lags."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

from fdalag.core.source import Source
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.passes import Passes
from fdalag.core.spline.products import State
from fdalag.core.spline.stages.changes import support_for_changes
from fdalag.core.spline.stages.tuning import (
    CLEAR_GAIN,
    SETTLED,
    has_trend,
    next_round,
    reweighted,
    until_settled,
    with_fitted_errors,
)
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape

_FEW_PREDICTORS = 2
_HINT = 1.0  # a log Bayes factor from which changes with time are fitted in full
_ROUGHLY = 2 * SETTLED  # before the first search, after which the errors are fitted again


def start_on_pilot(
    source: Source, design: Design, known: State | None = None
) -> tuple[MixedModel, Design]:
    """The model without its lag terms, whose state may be `known` already; and the design, to be
    centred on the mean curves that the response has by itself.
    """
    baseline = MixedModel.summed(Passes(design.with_lags({}), source), known or State())
    if known is None:
        baseline = with_fitted_errors(reweighted(baseline.with_tuned_variances(), 0.1)[0])
    shares, places = baseline.determined(), baseline.regression.roots.places
    seen = {t.key: shares[own] for t, own in zip(design.plain, places, strict=True) if t.is_curve}
    if not has_trend(baseline):
        seen.pop(TREND, None)
    return baseline, replace(design, seen_curves=seen)


def over_whole_range(baseline: MixedModel, design: Design) -> tuple[MixedModel, ErrorModel]:
    """With each effect smooth over all its lags; and the errors' model for the next pass.

    Effects that change with time take many times the columns. So constant ones come first, and the
    others are only fitted if a score test finds a sign of them.
    """
    steady = {
        name: replace(term, mesh=term.mesh.uncut, constant=term.may_vary)
        for name, term in design.lags.items()
    }
    mixed = baseline.on(design.with_lags(steady))
    mixed = reduce(with_smooth_effect, steady, mixed)
    if not any(term.may_vary for term in design.lags.values()):
        return until_settled(mixed, _ROUGHLY, True)
    mixed = next_round(mixed, mixed.estimated_errors(choose=True))
    if not (changing := changing_effects(mixed, design)):
        return until_settled(mixed, _ROUGHLY, False)
    thinned = {n: replace(design.lags[n], mesh=design.lags[n].mesh.thinned) for n in changing}
    mixed = mixed.on(design.with_lags(steady | thinned))
    for name in changing:
        prior = replace(mixed.state.lags[name], shape=Shape(False, True))
        mixed = mixed.having(**{name: mixed.evidence(name).tuned_afresh(prior).prior})
    return until_settled(mixed, _ROUGHLY, True)


def with_smooth_effect(mixed: MixedModel, name: str) -> MixedModel:
    """Over all the predictor's lags, with all the components that its term has."""
    term = mixed.design.lags[name]
    prior = LagPrior(term.mesh.hull, Shape(False, term.has_options), HYPERPRIOR.usual)
    return mixed.having(**{name: mixed.evidence(name).tuned_afresh(prior).prior})


def changing_effects(mixed: MixedModel, design: Design) -> list[str]:
    """The design's predictors whose effects, constant in this model, should be free to change with
    time. Of a few, one change can hide another. Of many, idle components slow all the others.
    """
    steady = [name for name, term in mixed.design.lags.items() if term.constant]
    supports = {name: support_for_changes(mixed, design.lags[name]) for name in steady}
    if len(design.lags) > _FEW_PREDICTORS:
        return [name for name, support in supports.items() if support > CLEAR_GAIN]
    return list(supports) if max(supports.values(), default=0) > _HINT else []


def with_all_components(mixed: MixedModel) -> MixedModel:
    """With one or two predictors, their effects may change with time however little that helps."""
    for name, term in mixed.design.lags.items():
        prior = mixed.state.lags[name]
        if term.may_vary and not prior.shape.full and len(mixed.design.lags) <= _FEW_PREDICTORS:
            mixed = mixed.having(**{name: replace(prior, shape=Shape(False, True))})
    return mixed


def with_constant_effects(mixed: MixedModel) -> MixedModel:
    """Without the changes with time that do not help even before any allowance for them."""
    for name, term in mixed.design.lags.items():
        if term.may_vary:
            evidence = mixed.evidence(name)
            full = evidence.tuned(mixed.state.lags[name])
            simple = evidence.tuned(replace(full.prior, shape=Shape(False, False)), full.score)
            mixed = mixed.having(**{name: (full if simple.score > full.score else simple).prior})
    return mixed
