"""Averaging over windows and shapes by their evidence, and the uncertainty within each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.regression import Regression
from fdalag.core.spline.search import WindowPosterior
from fdalag.core.terms.lag_prior import JUMP, LagPrior
from fdalag.core.terms.linear import LinearTerm

DRAWS = 1000
_AVERAGED_WINDOWS, _DRAWN_WINDOWS = 40, 125
# The average over windows is smooth already, so its fit on the chosen one is penalised less.
_LOOSENING = 20.0


def averaged_directions(mixed: MixedModel, posterior: WindowPosterior) -> Array:
    """The effect on the chosen window that comes closest to the average over all windows.

    Averaging predicts better than any one window (Hoeting and others 1999). This keeps most of the
    gain, in a model that is still exactly the one that its windows and effects describe.
    """
    name = posterior.term.name
    chosen, own = mixed.state.lags[name], mixed.lag_directions()[name]
    sample = posterior.sample(_AVERAGED_WINDOWS)
    if all(prior.window == chosen.window for prior, _ in sample):
        return own
    evidence = mixed.evidence(name)
    shift = -evidence.regression(chosen).coefficients
    by_node, roots = shift.reshape(evidence.with_response.shape), {}
    for prior, count in sample:
        prior = _joined_alike(prior, chosen)
        if prior.shape not in roots:
            roots[prior.shape] = evidence.hull_root(replace(prior, window=chosen.window))
        nodes, signal = evidence.term.mesh.nodes_of(prior.window), evidence.signal(prior.settings)
        effect = evidence.window_effect(roots[prior.shape], nodes, signal)
        by_node[: len(effect), nodes] += count / _AVERAGED_WINDOWS * effect
    loose = evidence.regression(replace(chosen, scale=chosen.scale * _LOOSENING))
    return own + _LOOSENING**0.5 * loose.solve(loose.roots.narrow(evidence.gram[:-1, :-1] @ shift))


@dataclass(frozen=True)
class Posterior:
    """The error of an estimate is H^-1 (the sum of the clusters' scores + the penalty's bias).

    This is the sandwich of Liang and Zeger (1986), with the bias drawn from the prior as in Wahba
    (1983). The scores come from held-out residuals, so that the fit has not shrunk them.
    """

    mixed: MixedModel
    windows: dict[str, WindowPosterior]
    scores: Array  # (clusters with rows, plain and lag columns)

    def slope_covariance(self) -> Array:
        """Of the covariates' slopes, on the data's scales."""
        mixed, design = self.mixed, self.mixed.design
        regression, effect = mixed.regression, mixed.state.design_effect
        for term, own in zip(design.plain, regression.roots.places, strict=False):
            if isinstance(term, LinearTerm):
                inverse = regression.solve(np.eye(regression.roots.size)[:, own])
                by_cluster = inverse.T @ regression.roots.narrow(self.scores.T) / effect
                robust = by_cluster @ by_cluster.T + mixed.noise * inverse.T @ inverse
                # Clusters say nothing of a level that few of them hold; the model's variance does.
                least = mixed.noise * inverse[own].diagonal() / effect
                scales = np.sqrt(np.maximum(least / robust.diagonal(), 1)) / term.scales
                scales *= term.root(np.zeros(0)).blocks.ravel() * design.response_scale[1]
                return robust * scales * scales[:, None]
        return np.zeros((0, 0))

    def draws(self, name: str) -> Draws:
        mixed, term = self.mixed, self.mixed.design.lags[name]
        evidence, chosen = mixed.evidence(name), mixed.state.lags[name]
        rng, deviation = np.random.default_rng(mixed.design.spec.seed), mixed.noise**0.5
        noise = self._score_draws(name, rng)
        sample = self.windows[name].sample(_DRAWN_WINDOWS)
        values, windows, done = [], [], 0
        for prior, count in sample:
            pairs = count * DRAWS // (2 * _DRAWN_WINDOWS)
            prior = evidence.moved(_joined_alike(prior, chosen), prior.window)
            regression = evidence.regression(prior)
            bias = deviation * rng.standard_normal((regression.roots.size, pairs))
            errors = regression.solve(regression.roots.narrow(noise[:, done : done + pairs]) + bias)
            # Mirrored pairs centre the draws exactly.
            values.append(
                term.surfaces(prior, regression.directions + np.hstack([errors, -errors]))
            )
            windows, done = windows + [prior.window] * 2 * pairs, done + pairs
        ends = np.array([*windows, chosen.window])
        knots = term.mesh.knots_of((ends.min(), ends.max()))
        drawn = np.concatenate(values)[:, :, knots] * mixed.design.response_scale[1]
        used = term.modes.size if any(prior.shape.full for prior, _ in sample) else 1
        rotation = term.modes.rotation[:, :used]
        lags = term.mesh.knots[knots]
        return Draws.compact(lags, term.modes.basis, rotation, ends[:-1], drawn[..., :used])

    def _score_draws(self, name: str, rng: np.random.Generator) -> Array:
        """(the term's columns, pairs) sums of scores, less what the other terms take up."""
        mixed, pairs, clusters = self.mixed, DRAWS // 2, len(self.scores)
        others = Regression(mixed.products.of_means, mixed.roots(name))
        columns = mixed.design.places[mixed.design.lags[name].key]
        # Few clusters estimate the spread poorly, as in Student's t.
        freedom = max(clusters - 1, 1)
        weights = rng.standard_normal((clusters, pairs))
        weights /= np.sqrt(rng.chisquare(freedom, pairs) / freedom) * mixed.state.design_effect
        sums = self.scores.T @ weights
        bias = mixed.noise**0.5 * rng.standard_normal((others.roots.size, pairs))
        return sums[columns] - others.explaining(columns).T @ (others.roots.narrow(sums) + bias)


def _joined_alike(prior: LagPrior, final: LagPrior) -> LagPrior:
    """If the final effect joins up at the period's end, so do the other candidates."""
    settings = prior.settings.copy()
    settings[JUMP] = final.settings[JUMP]
    return replace(prior, settings=settings)
