"""A quick look at whether a constant effect changes with time, before that is fitted in full."""

from __future__ import annotations

from itertools import product

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.regression import Regression
from fdalag.core.terms.base import row_products
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import FADE, HYPERPRIOR, LENGTH, LagPrior, Shape

_SMOOTH_EFFECTS = 5
_ROLL_OFFS = 0.5, 4.0  # the powers of the frequency by which the changes' variances fall
_SIGNALS = np.geomspace(2, 2e5, 16)[:, None]


def support_for_changes(mixed: MixedModel, term: LagTerm) -> float:
    """About the largest log Bayes factor that the term's modes of time, which the model lacks,
    could have. Either the fitted effect changes in size, or a smooth one comes and goes.
    """
    block, state, model = mixed.passes.pilot, mixed.state, mixed.with_shared_errors
    whiten, modes = block.whitener(state.weighting), block.frame.by_time(term.modes)[:, 1:]
    anomalies = block.rows.less_level(block.product(_effects(mixed, term.name, model)))
    new = whiten(row_products(anomalies, modes))
    information, score = model.beside(new.T @ new, block.across(state.weighting, new))
    score /= (model.residual / block.frame.n_rows * state.design_effect) ** 0.5
    found = []
    for part, power in product((slice(modes.shape[1]), slice(modes.shape[1], None)), _ROLL_OFFS):
        deviations = np.resize(term.modes.frequencies[1:] ** (-power / 2), len(score[part]))
        own = information[part, part] * deviations * deviations[:, None]
        found.append(_best_factor(own, deviations * score[part]))
    return max(found)


def _effects(mixed: MixedModel, name: str, model: Regression) -> Array:
    """(columns, n) the term's fitted effect, and the main directions of a smooth prior."""
    term, settings = mixed.design.lags[name], HYPERPRIOR.usual
    settings[LENGTH], settings[FADE] = -1.5, 1.0
    reach = float(term.mesh.knots[0]), float(term.mesh.knots[-1])
    smooth = term.root(LagPrior(reach, Shape(False, False), settings)).blocks[
        0, :, :_SMOOTH_EFFECTS
    ]
    effects = np.zeros((mixed.design.size, 1 + smooth.shape[1]))
    common = mixed.design.places[term.key].start + np.arange(len(smooth))
    effects[common] = np.hstack([model.coefficients[common], smooth])
    return effects


def _best_factor(information: Array, score: Array) -> float:
    """Over the size of a prior under which the coefficients are independent and alike."""
    sizes, axes = np.linalg.eigh(information)
    scales = _SIGNALS / max(sizes.sum(), 1e-200)
    spreads = 1 + scales * np.maximum(sizes, 0)
    return float((scales * (score @ axes) ** 2 / spreads - np.log(spreads)).sum(axis=1).max() / 2)
