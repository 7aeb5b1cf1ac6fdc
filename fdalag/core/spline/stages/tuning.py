"""Fitting the errors, the weights and the smoothing in turn, with the windows as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.passes import Passes
from fdalag.core.spline.regression import Regression
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag import LagTerm

# A gain in log likelihood, held out or marginal, that overturns the simpler or preferred choice.
CLEAR_GAIN = LagTerm.needed_support
_MORE_MODES = (10, 16)
# More modes of time are tried if the two wiggliest hold this share of an effect.
_WIGGLY = 0.05
_MOST_RICH_COLUMNS = 1600
_MOST_ROUNDS = 4
SETTLED = 0.2  # a change in the log of a variance that leaves the weights as good as they were
_FAR = 1.0  # a change after which the smoothing that suited the earlier errors is no guide
_MOST_REWEIGHTINGS = 30
# Reweighting that creeps on by less than this, on the link's scale, has converged for any use.
_CREEP = 0.01
# After this many steps, one that undoes this share of the last shortens all that follow.
_PATIENCE, _SWING = 8, 0.8
# A trend stays in the model if it raises the log marginal likelihood by this much.
_TREND_SUPPORT = 1.0


def with_fitted_errors(
    mixed: MixedModel, tolerance: float = SETTLED, choose: bool = True
) -> MixedModel:
    """The errors' model and all the smoothing in turn, until the former settles."""
    return until_settled(mixed, tolerance, choose)[0]


def until_settled(
    mixed: MixedModel, tolerance: float, choose: bool
) -> tuple[MixedModel, ErrorModel]:
    """The same, with the last estimate of the errors, for which no pass may have been made."""
    for turn in range(_MOST_ROUNDS):
        errors = mixed.estimated_errors(choose=choose and turn == 0)
        linearised = turn > 0 or mixed.design.family.is_linear
        if linearised and _change(mixed.state.errors, errors, mixed.design.step) < tolerance:
            return mixed.rescaled(), errors
        mixed = next_round(mixed, errors)
    return mixed, errors


def next_round(mixed: MixedModel, errors: ErrorModel) -> MixedModel:
    """A pass with these errors, and the smoothing that suits it."""
    state = mixed.rescaled().relinearised()
    settings = dict(state.settings)
    if _change(state.errors, errors, mixed.design.step) > _FAR:
        # A curve that has followed correlated errors is wiggly, and that is a local optimum too.
        for term in (term for term in mixed.design.plain if term.is_curve and term.key in settings):
            settings[term.key] = np.append(settings[term.key][:1], term.prior.hyperprior.usual[1:])
    state = replace(state, weighting=replace(state.weighting, errors=errors), settings=settings)
    return MixedModel.summed(mixed.passes, state).with_tuned_variances().with_tuned_lags()


def reweighted(mixed: MixedModel, tolerance: float) -> tuple[MixedModel, bool]:
    """Counts and shares linearised again and again, until no row's linear predictor moves by more
    than `tolerance`; and whether it converged.
    """
    if mixed.design.family.is_linear:
        return mixed, True
    frame, earlier = mixed.passes.pilot.frame, mixed.state.weighting.model
    before = np.inf if earlier is None else earlier.linear(frame)
    step, swings = np.zeros(frame.n_rows), False
    for turn in range(_MOST_REWEIGHTINGS):
        state = mixed.relinearised(short=swings)
        assert state.weighting.model is not None
        linear = state.weighting.model.linear(frame)
        last, step = step, linear - before
        if np.abs(step).max() < tolerance:
            return mixed, True
        swings = swings or (turn >= _PATIENCE and step @ last < -_SWING * (last @ last))
        mixed, before = MixedModel.summed(mixed.passes, state), linear
    return mixed, bool(np.abs(step).max() < _CREEP)


def on_all_records(pilot: MixedModel, passes: Passes) -> MixedModel:
    """The pilot's model on these passes, with the variances that records share tuned again."""
    state = pilot.state
    # A linearisation about the pilot's fit would know nothing of the other records' levels.
    weighting = replace(state.weighting, model=None)
    mixed = reweighted(MixedModel.summed(passes, replace(state, weighting=weighting)), 0.03)[0]
    if not passes.design.random:
        return mixed.with_tuned_curves()
    return mixed.discounted(1.0).with_tuned_variances().discounted(state.design_effect)


def with_more_modes(mixed: MixedModel) -> MixedModel:
    """For effects that change faster than the usual modes of time can follow."""
    if not any(_is_wiggly(mixed, name) for name in mixed.design.lags):
        return mixed
    needs = {term.name: window for term, window in mixed.design.needs}
    for modes in (modes for modes in _MORE_MODES if modes > mixed.design.time_modes):
        design = mixed.design.adapted(mixed.passes.source.pilot, needs, modes)
        if not mixed.design.size < design.size <= _MOST_RICH_COLUMNS:
            break
        richer = mixed.on(design).with_tuned_lags().with_tuned_curves()
        if richer.score > mixed.score - CLEAR_GAIN:
            break
        mixed = richer
    return mixed


def has_trend(mixed: MixedModel) -> bool:
    """Whether the user or the data ask for the trend that the design offers."""
    if (trend := mixed.design.trend) is None:
        return False
    none = mixed.state.settings_of(trend) - [100, 0, 0]
    without = mixed.with_state(settings=mixed.state.settings | {TREND: none})
    support = trend_support(mixed.design, mixed.regression, without.regression, mixed.rows)
    return trend.certain or support > _TREND_SUPPORT


def trend_support(design: Design, fit: Regression, without: Regression, rows: float) -> float:
    """The log Bayes factor for a trend. The noise that it meets is known only from the periods."""
    freedom = max(min(rows, len(design.census.periods) - 2), 1)
    gain = freedom / 2 * np.log1p(max(without.residual / fit.residual - 1, 0) * rows / freedom)
    return float(gain - (fit.score(0) - without.score(0)))


def units_for(mixed: MixedModel, units: Units) -> Units:
    """Runs of periods that outlast the errors' memory, twice over, are the units."""
    errors, length = mixed.state.errors, mixed.design.spec.period_length
    if not errors.persists or length is None:
        return units
    return units.remembering(2 * errors.memory / length)


def _is_wiggly(mixed: MixedModel, name: str) -> bool:
    term, prior = mixed.design.lags[name], mixed.state.lags[name]
    if term.request.nonlinear or not prior.shape.full:
        return False
    sizes = (term.surfaces(prior, mixed.lag_directions()[name])[0, -1] ** 2).sum(axis=0)
    wiggliest = np.argsort(term.modes.frequencies, kind="stable")[-2:]
    return bool(sizes[wiggliest].sum() > _WIGGLY * sizes.sum())


def _change(before: ErrorModel, after: ErrorModel, step: float) -> float:
    """The largest change in the log of a variance's share, but for those too small to matter
    beside what is new in each `step` of time.
    """

    def shares(errors: ErrorModel) -> Array:
        quick = errors.noise + errors.serial * max(-np.expm1(-2 * step / errors.memory), 0.05)
        return np.array(list(errors.variances.values())) / quick + 0.1

    memory = np.log(after.memory / before.memory) if after.serial and before.serial else 0.0
    change = np.abs(np.log(shares(after) / shares(before))).max()
    return float(max(change, abs(memory) * after.serial / (after.serial + after.noise)))
