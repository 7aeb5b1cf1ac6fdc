"""Averaging over windows and shapes by their evidence, and the uncertainty within each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array
from fdalag.core.spline.algebra import solve_lower
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.regression import Regression
from fdalag.core.spline.search import WindowPosterior
from fdalag.core.terms.lag_prior import JUMP, LagPrior
from fdalag.core.terms.linear import LinearTerm

DRAWS = 1000
SAMPLE_SIZES = _AVERAGED_WINDOWS, _DRAWN_WINDOWS = 40, 125
# The average over windows is smooth already, so its fit on the chosen one is penalised less.
_LOOSENING = 20.0
_BORROWED_CLUSTERS = 10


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
        # Few clusters estimate the variance poorly. So it borrows from the errors' model, as far as
        # that fits, and the errors follow Student's t.
        clusters, noise = len(self.scores), self._score_draws(name, rng)
        borrowed = _BORROWED_CLUSTERS / (_BORROWED_CLUSTERS + clusters) / mixed.state.design_effect
        freedom = max(min(clusters - 1, evidence.freedom), 1)
        tails = np.sqrt(freedom / rng.chisquare(freedom, DRAWS // 2))
        sample = self.windows[name].sample(_DRAWN_WINDOWS)
        values, windows, own = [], [], slice(0)
        for prior, count in sample:
            own = slice(own.stop, own.stop + count * DRAWS // (2 * _DRAWN_WINDOWS))
            prior = evidence.moved(_joined_alike(prior, chosen), prior.window)
            fit = evidence.regression(prior)
            bias, model = deviation * rng.standard_normal((2, fit.roots.size, own.stop - own.start))
            errors = (1 - borrowed) ** 0.5 * fit.solve(fit.roots.narrow(noise[:, own]) + bias)
            errors += borrowed**0.5 * solve_lower(fit.factor, model, transposed=True)
            # Mirrored pairs centre the draws exactly.
            errors = np.hstack([errors * tails[own], -errors * tails[own]])
            values.append(term.surfaces(prior, fit.directions + errors))
            windows += [prior.window] * errors.shape[1]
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
        sums = self.scores.T @ rng.standard_normal((clusters, pairs)) / mixed.state.design_effect
        bias = mixed.noise**0.5 * rng.standard_normal((others.roots.size, pairs))
        return sums[columns] - others.explaining(columns).T @ (others.roots.narrow(sums) + bias)


def _joined_alike(prior: LagPrior, final: LagPrior) -> LagPrior:
    """If the final effect joins up at the period's end, so do the other candidates."""
    settings = prior.settings.copy()
    settings[JUMP] = final.settings[JUMP]
    return replace(prior, settings=settings)
