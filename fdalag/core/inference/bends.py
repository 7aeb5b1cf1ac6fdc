"""A score test of whether an effect that was fitted as a straight line bends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.lag_features import lag_features
from fdalag.core.samples import Array, Dense
from fdalag.core.spline.blocks import Block
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.regression import Regression
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.mesh import lag_basis, nearest

_KNOT_SHARES = np.array([0, 0.1, 0.35, 1])
# Chi-squared with 5 degrees of freedom exceeds this once in 800 times.
_CLEAR = 20.0
# With very many rows, a bend that explains less of the residuals than this is clear but idle.
_MATTERS = 0.004


def bent_predictors(mixed: MixedModel) -> list[str]:
    """The linear predictors whose square explains the pilot's residuals, beside the whole model.

    A change with the season can mimic a bend, since heat comes in summer and cold in winter. So
    the square also counts if it explains about as much as that change does.
    """
    block, state = mixed.passes.pilot, mixed.state
    whiten = block.whitener(state.weighting)
    gram = mixed.products.gram if mixed.passes.on_pilot else block.cross_products(state.weighting)
    whole = (
        mixed.with_shared_errors if mixed.passes.on_pilot else Regression(gram, mixed.all_roots())
    )
    bent = []
    clear = whole.residual * max(_CLEAR * state.design_effect / block.frame.n_rows, _MATTERS)
    for name, term in mixed.design.lags.items():
        if term.request.nonlinear:
            continue
        prior, models = state.lags[name], [whole]
        squares = whiten(_squares(block, term, prior.window))
        own, across = squares.T @ squares, block.across(state.weighting, squares)
        if prior.shape.full:
            constant = mixed.having(
                **{name: replace(prior, shape=replace(prior.shape, full=False))}
            )
            models.append(Regression(gram, constant.all_roots()))
        if any(
            _explained(m, own, across) > max(clear, m.residual - whole.residual) for m in models
        ):
            bent.append(name)
    return bent


def _explained(model: Regression, own: Array, across: Array) -> float:
    """The sum of squares that new columns with these cross-products add to a model."""
    left, score = model.beside(own, across)
    left += (1e-9 * own.trace() + 1e-300) * np.eye(len(own))
    return float(score @ np.linalg.solve(left, score))


def _squares(block: Block, term: LagTerm, window: tuple[float, float]) -> Array:
    """(rows, at most 5) the predictor's square up to the window's end, less the mean curves."""
    frame, design = block.frame, block.design
    fine, averaging = (frame, None) if frame.widths is None else frame.instants(design.step)
    predictor, first = fine.predictors[term.name], term.mesh.hull[0]
    curves = predictor.curves(term.recovery)
    squared = Dense(curves.times, ((curves.values - term.centre) / term.spread) ** 2)
    # A straight line may have missed the first lags, where a bend's two sides cancel.
    nodes = np.union1d(term.mesh.grid, term.mesh.nodes)
    wanted = np.append(first + (window[1] - first) * _KNOT_SHARES, window[0])
    lags = np.unique(nodes[nearest(nodes, wanted)])
    squares = lag_features(predictor, squared, predictor.index[fine.owners], lag_basis(lags))
    squares = squares if averaging is None else averaging @ squares
    return block.rows.less_level(squares)
