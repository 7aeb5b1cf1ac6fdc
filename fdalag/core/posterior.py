"""Uncertainty of the spline estimator: over windows by their evidence, within one by clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.evidence import cholesky, solve
from fdalag.core.model import Draws
from fdalag.core.regression import Regression, State, penalty
from fdalag.core.samples import Array
from fdalag.core.search import Found
from fdalag.core.selection import probabilities

DRAWS = 1000
_MOST_WINDOWS = 120
# The share of the penalty kept when the average over windows is fitted on the chosen one.
_PROJECTION_PENALTY = 0.05


@dataclass(frozen=True)
class Mixture:
    """The windows of one predictor that carry the probability."""

    windows: list[Found]
    weights: Array

    @classmethod
    def of(cls, tried: list[Found], chosen: Found) -> Mixture:
        """Thinned by systematic sampling, which keeps the tails that a cut at the top would lose."""
        tried = sorted(tried, key=lambda found: found.span)
        reached = np.cumsum(probabilities(np.array([found.score for found in tried])))
        for picks in (DRAWS // 2, _MOST_WINDOWS):
            counts = np.diff(np.floor(reached * picks + 0.5), prepend=0)
            if np.count_nonzero(counts) <= _MOST_WINDOWS:
                break
        kept = [i for i, found in enumerate(tried) if counts[i] or found.span == chosen.span]
        return cls([tried[i] for i in kept], counts[kept] / picks)


def averaged_coefficients(
    regression: Regression, state: State, mixtures: dict[str, Mixture]
) -> Array:
    """Coefficients on the chosen windows that come closest to the average over all windows.

    Averaging predicts better than any one window, and this keeps most of the gain in a model that
    is still exactly the one its windows and surfaces describe.
    """
    layout = regression.design.layout
    coefficients, gram, _ = regression.solve(state)
    chosen, shift = layout.on_halves(coefficients, state.spans), np.zeros(layout.size)
    for name, mixture in mixtures.items():
        for found, weight in zip(mixture.windows, mixture.weights, strict=True):
            if found.span != state.spans[name] and weight > 0.004:
                other = state.having(name, found)
                shift += weight * (
                    layout.on_halves(regression.solve(other)[0], other.spans) - chosen
                )
    if not shift.any():
        return coefficients
    matrix = penalty(regression.design, state)
    matrix[layout.plain :] *= _PROJECTION_PENALTY
    pull = layout.narrow(regression.gram[:-1, :-1] @ shift, state.spans)
    return coefficients + solve(cholesky(gram[:-1, :-1] + matrix), pull)


@dataclass(frozen=True)
class Posterior:
    """The error of an estimate is A^-1 (sum of the clusters' scores + the penalty's bias).

    The scores come from cross-validated residuals, so they allow for any correlation within a
    group and are not shrunk by the fit. The bias is drawn from the prior.
    """

    regression: Regression
    state: State
    mixtures: dict[str, Mixture]
    scores: Array  # (clusters with rows, columns of the full layout)
    prior_scale: float  # the variance that the penalty is relative to

    def slope_errors(self) -> Array:
        """Standard errors of the covariates' slopes, on the data's scales."""
        design = self.regression.design
        columns = slice(design.level.size, design.layout.plain)
        if design.covariate_scale.size == 0:
            return np.zeros(0)
        factor = self.regression.solve(self.state)[2]
        rows = solve(factor, np.eye(len(factor))[:, columns]).T
        noise = ((rows @ design.layout.narrow(self.scores.T, self.state.spans)) ** 2).sum(axis=1)
        bias = self.prior_scale * (rows @ penalty(design, self.state) * rows).sum(axis=1)
        return np.sqrt(noise + bias) * design.response_scale[1] / design.covariate_scale[1]

    def draws(self, name: str, seed: int) -> Draws:
        design, mixture = self.regression.design, self.mixtures[name]
        term, rng = design.terms[name], np.random.default_rng(seed)
        spans = np.array([found.span for found in mixture.windows])
        first, last = spans.min(), spans.max()
        pairs = np.diff(np.floor(np.cumsum(mixture.weights) * DRAWS / 2 + 0.5), prepend=0)
        values, windows = [], []
        for found, count in zip(mixture.windows, pairs.astype(int), strict=True):
            if count:
                surfaces = self._surfaces(name, self.state.having(name, found), count, rng)
                margins = (0, 0), (found.span[0] - first, last - found.span[1]), (0, 0)
                values.append(np.pad(surfaces, margins) * design.response_scale[1] / term.scale)
                windows += [term.mesh.window(found.span)] * len(surfaces)
        return Draws(
            term.mesh.nodes[first : last + 1],
            design.modes.basis,
            np.concatenate(values),
            np.array(windows),
            design.modes.rotation,
        )

    def _surfaces(self, name: str, state: State, pairs: int, rng: np.random.Generator) -> Array:
        """(2 pairs, nodes, modes) in mirrored pairs, which centres them exactly."""
        design, clusters = self.regression.design, len(self.scores)
        coefficients, _, factor = self.regression.solve(state)
        noise = self.scores.T @ rng.standard_normal((clusters, pairs))
        # Few clusters estimate the spread poorly, as in Student's t.
        freedom = max(clusters - 1, 1)
        noise = design.layout.narrow(noise, state.spans) / np.sqrt(
            rng.chisquare(freedom, pairs) / freedom
        )
        bias = cholesky(penalty(design, state)) @ rng.standard_normal((len(factor), pairs))
        block = design.layout.blocks(state.spans)[name]
        errors = solve(factor, noise + np.sqrt(self.prior_scale) * bias)[block].T
        surfaces = coefficients[block] + np.concatenate([errors, -errors])
        return surfaces.reshape(2 * pairs, -1, design.modes.size)
