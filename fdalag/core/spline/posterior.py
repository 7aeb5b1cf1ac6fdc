"""Uncertainty of the spline estimator: over windows by their evidence, within one by clusters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalag.core.mesh import Mesh, Span
from fdalag.core.model import Draws
from fdalag.core.samples import Array
from fdalag.core.spline.evidence import cholesky, solve
from fdalag.core.spline.regression import Regression, State, penalty
from fdalag.core.spline.search import Found

DRAWS = 1000
_MOST_WINDOWS = 120
# The share of its weight that a window gives a neighbour, and the score over which that decays.
_BLUR, _BLUR_REACH = 0.15, 10.0
# The share of the penalty kept when the average over windows is fitted on the chosen one.
_PROJECTION_PENALTY = 0.05


@dataclass(frozen=True)
class Mixture:
    """The windows of one predictor that carry the probability."""

    windows: list[Found]
    weights: Array

    @classmethod
    def of(cls, tried: list[Found], weights: Array) -> Mixture:
        """Thinned by systematic sampling, which keeps the tails."""
        order = sorted(range(len(tried)), key=lambda index: tried[index].span)
        for picks in (DRAWS // 2, _MOST_WINDOWS):
            counts = np.diff(np.floor(np.cumsum(weights[order]) * picks + 0.5), prepend=0)
            if np.count_nonzero(counts) <= _MOST_WINDOWS:
                break
        return cls([tried[order[at]] for at in np.flatnonzero(counts)], counts[counts > 0] / picks)

    @property
    def spans(self) -> list[Span]:
        return [found.span for found in self.windows]

    def blurred(self, mesh: Mesh, tried: list[Found]) -> Mixture:
        """With more weight a step away, since a searched end may truly lie between two steps."""
        if not mesh.is_lattice:
            return self
        known = {found.span: found for found in tried}
        weights = defaultdict(float, zip(self.spans, self.weights, strict=True))
        for found, weight in zip(self.windows, self.weights, strict=True):
            first, last = (mesh.ends.index(end) for end in found.span)
            for i, j in (first - 1, last), (first + 1, last), (first, last - 1), (first, last + 1):
                if 0 <= i < j < len(mesh.ends) and (span := (mesh.ends[i], mesh.ends[j])) in known:
                    worse = max(known[span].score - found.score, 0)
                    moved = weight * _BLUR * np.exp(-worse / _BLUR_REACH)
                    weights[span] += moved
                    weights[found.span] -= moved
        return Mixture.of([known[span] for span in weights], np.array(list(weights.values())))


def averaged_coefficients(
    regression: Regression,
    wider: Callable[[], Regression],
    state: State,
    mixtures: dict[str, Mixture],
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
            if found.span != state.spans[name] and weight > 1 / (_MOST_WINDOWS + 1):
                other = state.having(name, found)
                shift += weight * (layout.on_halves(wider().solve(other)[0], other.spans) - chosen)
    if not shift.any():
        return coefficients
    matrix = penalty(regression.design, state)
    matrix[layout.plain :] *= _PROJECTION_PENALTY
    pull = layout.narrow(wider().gram[:-1, :-1] @ shift, state.spans)
    return coefficients + solve(cholesky(gram[:-1, :-1] + matrix), pull)


@dataclass(frozen=True)
class Posterior:
    """The error of an estimate is A^-1 (sum of the clusters' scores + the penalty's bias).

    The scores come from cross-validated residuals, so they allow for any correlation within a
    group and are not shrunk by the fit. The bias is drawn from the prior.
    """

    regression: Regression  # serves the chosen windows
    wider: Callable[[], Regression]  # serves those of the mixtures too; may pass over the data
    state: State
    mixtures: dict[str, Mixture]
    scores: Array  # (clusters with rows, columns of the full layout)
    prior_scale: float  # the variance that the penalty is relative to
    inflation: float  # the design effect, which is part of `prior_scale`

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
        # Clusters say nothing of a level that few of them hold; the model's own variance does.
        least = self.prior_scale / self.inflation * rows[:, columns].diagonal()
        return (
            np.sqrt(np.maximum(noise + bias, least))
            * design.response_scale[1]
            / design.covariate_scale[1]
        )

    def draws(self, name: str, seed: int) -> Draws:
        design, mixture = self.regression.design, self.mixtures[name]
        term, rng = design.terms[name], np.random.default_rng(seed)
        spans = np.array([*mixture.spans, self.state.spans[name]])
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
        coefficients, _, factor = self.wider().solve(state)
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
