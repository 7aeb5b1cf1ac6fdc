"""A guard against a wrong model of the errors: the same fit without whitening."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import held_out_deviance, with_design_effect
from fdalag.core.spline.design import Design
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.stages.pilot import (
    changing_effects,
    with_smooth_effect,
)
from fdalag.core.spline.stages.searching import Searched, search
from fdalag.core.spline.stages.tuning import (
    CLEAR_GAIN,
)

# Below this design effect the errors' model fits, and whitening has the benefit of the doubt.
_WELL_WHITENED = 1.3


def with_best_weights(searched: Searched, whole: Design, units: Units) -> Searched:
    """Whitening finds windows best when the model is right. When it is not, whitening puts all the
    weight on quick changes, and the slow part of an effect goes astray. So it is given up if
    held-out units are clearly better predicted without it.
    """
    mixed, state = searched.mixed, searched.mixed.state
    errors, slow_effect = state.errors.softened(
        mixed.passes.pilot.rows.linearised(state.weighting.model)[1]
    )
    if errors.noise < 2 * state.errors.noise:
        return searched  # the two fits can hardly differ
    state = replace(state, weighting=replace(state.weighting, errors=errors))
    soft = MixedModel.summed(mixed.passes, replace(state, slow_effect=slow_effect))
    soft = with_design_effect(soft, units)
    if _is_well_whitened(mixed, units) and _disagreement(soft, mixed) < CLEAR_GAIN:
        return searched
    soft = _free_to_change(soft.with_tuned_curves(), whole)
    rival = search(with_design_effect(soft.with_tuned_lags(restart=True), units))
    ratio = held_out_deviance(mixed, units) / held_out_deviance(rival.mixed, units)
    return rival if rival.mixed.rows / 2 * np.log(ratio) > CLEAR_GAIN else searched


def _is_well_whitened(mixed: MixedModel, units: Units) -> bool:
    """Whether the design effect is small, or within two standard errors of 1."""
    slopes = max(mixed.determined()[mixed.lag_places].sum(), 1)
    by_chance = 1 + 2 * (2 / (units.n_clusters * slopes)) ** 0.5
    return mixed.state.design_effect < max(_WELL_WHITENED, by_chance)


def _free_to_change(mixed: MixedModel, whole: Design) -> MixedModel:
    """With the changes with time that other weights had refused, if these show a sign of them."""
    smooth = mixed
    for name, term in mixed.design.lags.items():
        smooth = with_smooth_effect(smooth, name) if term.constant else smooth
    if not (changing := {name: whole.lags[name] for name in changing_effects(smooth, whole)}):
        return mixed
    return mixed.on(mixed.design.with_lags(mixed.design.lags | changing))


def _disagreement(soft: MixedModel, whitened: MixedModel) -> float:
    """How much better the unweighted fit does than the whitened lag effects, in log likelihood and
    beyond chance (Hausman 1978).
    """
    fit, lags = soft.regression, soft.lag_places
    covariance = fit.solve(np.eye(fit.roots.size))[lags, lags]
    apart = (fit.directions - whitened.regression.directions)[lags, 0]
    chance = len(covariance) - covariance.trace()
    return float(apart @ np.linalg.solve(covariance, apart) / soft.noise - chance) / 2
