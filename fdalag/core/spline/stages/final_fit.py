"""The chosen windows, fitted on all the rows that they allow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.inference.posterior import averaged
from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.selection import Selection
from fdalag.core.spline.blocks import Block
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.products import State
from fdalag.core.spline.regression import Regression, Roots, tune_variances
from fdalag.core.spline.stages.searching import Searched
from fdalag.core.spline.stages.tuning import (
    reweighted,
    trend_support,
    with_more_modes,
)
from fdalag.core.terms import lag_prior
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.effects import CurveEffect

# A jump at a period's end must raise the log marginal likelihood by this much to be kept.
_JUMP_SUPPORT = 2.0
# The same for a trend that the predictors do not explain. A false one would shift every forecast.
_OWN_TREND_SUPPORT = 3.0
_ABSURD = 100.0  # as the log of a count or of odds


@dataclass(frozen=True)
class FinalFit:
    """With fixed windows and no trend, `coefficients` are those of `mixed`: a penalised fit."""

    mixed: MixedModel
    model: Model
    coefficients: Array  # (columns, 1) standardised
    converged: bool
    searched: Searched
    selections: dict[str, Selection]
    units: Units
    fitted_errors: ErrorModel  # as they were estimated, before any softening
    baseline: State  # of the model without lag terms

    @classmethod
    def of(
        cls,
        searched: Searched,
        selections: dict[str, Selection],
        units: Units,
        errors: ErrorModel,
        baseline: State,
    ) -> FinalFit:
        mixed = _on_more_rows(searched).with_tuned_lags().with_tuned_curves()
        if mixed.design.level.modes.basis.span != searched.mixed.design.level.modes.basis.span:
            mixed = with_more_modes(mixed)  # the same modes now span a longer time
        mixed, converged = reweighted(_with_joined_ends(mixed), 1e-7)
        averages = {name: averaged(mixed, each) for name, each in searched.windows.items()}
        directions = {name: own for name, (_, own) in averages.items()}
        reported = mixed.having(**{name: prior for name, (prior, _) in averages.items()})
        coefficients, has_trend = _with_own_trend(reported, reported.coefficients(directions))
        model = reported.fitted(directions, coefficients)
        if not has_trend:
            others = (
                e for e in model.others if not (isinstance(e, CurveEffect) and e.across_periods)
            )
            model = replace(model, others=tuple(others))
        if converged and not model.family.is_linear:
            converged = not _ran_away(model, mixed.passes.pilot)
        return cls(
            mixed, model, coefficients, converged, searched, selections, units, errors, baseline
        )


def _ran_away(model: Model, block: Block) -> bool:
    """Reweighting also comes to rest where the means have hit their bounds."""
    linear = model.linear(block.frame)
    return not np.abs(linear).max() < _ABSURD or model.family.separates(block.rows.observed, linear)


def _on_more_rows(searched: Searched) -> MixedModel:
    """The model with only its own windows' history required."""
    mixed = searched.mixed
    design, passes, state = mixed.design, mixed.passes, mixed.state
    windows = {name: prior.window for name, prior in state.lags.items()}
    if all(windows[term.name] == window for term, window in design.needs):
        return mixed
    wider = replace(
        design, needs=tuple((design.lags[name], each) for name, each in windows.items())
    )
    if wider.usable(passes.source.pilot).sum() > passes.pilot.frame.n_rows:
        wider = design.adapted(passes.source.pilot, windows, design.time_modes)
    elif passes.on_pilot:
        return mixed
    lags = {}
    for name, term in wider.lags.items():  # the other ends would only slow the pass
        posterior = searched.windows[name]
        drawn = [prior.window for prior, _ in (*posterior.drawn, *posterior.averaged)]
        starts, stops = map(np.unique, np.array([windows[name], *drawn]).T)
        lags[name] = replace(term, mesh=term.mesh.trying(starts, stops))
    wider = wider.with_lags(lags)
    if state.weighting.model is not None:  # it must predict every row that is now used
        state = replace(state, weighting=replace(state.weighting, model=mixed.fitted()))
    return MixedModel.summed(passes.of(wider), state)


def _with_joined_ends(mixed: MixedModel) -> MixedModel:
    """Close each jump at the period's end for which the data give little support."""

    def unless_worse(simpler: MixedModel) -> MixedModel:
        return simpler if simpler.score < mixed.score + _JUMP_SUPPORT else mixed

    level = mixed.design.level
    if level.modes.cyclic:
        closed = mixed.state.settings_of(level) - [0, 0, 60]
        mixed = unless_worse(mixed.with_state(settings=mixed.state.settings | {level.key: closed}))
    for name, prior in mixed.state.lags.items():
        if mixed.design.lags[name].modes.cyclic and prior.shape.full:
            mixed = unless_worse(mixed.having(**{name: prior.without(lag_prior.JUMP)}))
    return mixed


def _with_own_trend(mixed: MixedModel, coefficients: Array) -> tuple[Array, bool]:
    """The same lag effects, with a trend that is only what they leave; and whether any is left.

    The lag effects were estimated from the predictors less their own slow changes. Those changes
    act too, so they go back to the predictors, and the rest of the trend is shrunk towards zero.
    """
    design, state, gram = mixed.design, mixed.state, mixed.products.gram
    if (trend := design.trend) is None or design.centring is None:
        return coefficients, False
    columns = design.places[TREND]
    given = np.zeros((design.size + 1, 1))
    given[design.lag_columns] = coefficients[design.lag_columns]
    given[columns], given[-1] = design.centring[columns] @ given[design.lag_columns], -1
    left = gram.copy()
    left[-1] = left[:, -1] = -(gram @ given)[:, 0]
    left[-1, -1] = -(left[-1] @ given).item()
    others = Regression(left, mixed.roots_without_lags(t for t in design.plain if t is not trend))
    rows = mixed.rows * state.design_effect / state.slow_effect
    left = others.remaining(columns) / state.slow_effect
    (settings,) = tune_variances(left, [trend.prior], [state.settings_of(trend)], rows)
    none = settings - [100, 0, 0]
    own = (Roots(((slice(0, trend.size), trend.root(each)),)) for each in (settings, none))
    fit, without = (Regression(left, roots) for roots in own)
    support = trend_support(design, fit, without, rows)
    needed = trend.certain or support > _OWN_TREND_SUPPORT
    shrunk = mixed.with_state(settings=state.settings | {TREND: settings if needed else none})
    return shrunk.completed(given[:-1]), needed
