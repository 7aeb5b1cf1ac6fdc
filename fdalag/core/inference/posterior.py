"""Averaging over windows and shapes by their evidence, and the uncertainty within each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdalag.core.inference.draws import Draws
from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import FoldFits, UnitScores
from fdalag.core.samples import Array, Window
from fdalag.core.spline.algebra import solve_lower
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.regression import Regression
from fdalag.core.spline.windows.evidence import LagEvidence
from fdalag.core.spline.windows.posterior import DRAWN_WINDOWS, WindowPosterior
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, JUMP, LENGTH, SIGNAL, LagPrior, Shape
from fdalag.core.terms.linear import LinearTerm

DRAWS = 1000
# The average over windows is smooth already, so its fit on the chosen one is penalised less.
_LOOSENING = 20.0
# Bands hardly shrink an effect's overall size, or the limits of its total would lean towards 0.
_SIZE_LOOSENING = 10.0
_BORROWED_CLUSTERS = 10
_FEW_ENDS = 9


def averaged(mixed: MixedModel, posterior: WindowPosterior) -> tuple[LagPrior, Array]:
    """The effect on the chosen window that comes closest to the average over all windows: its
    prior, and its directions under that.

    Averaging predicts better than any one window (Hoeting and others 1999). This keeps most of the
    gain, in a model that is still exactly the one that its windows and effects describe.
    """
    name, sample = posterior.term.name, posterior.averaged
    chosen, own = mixed.state.lags[name], mixed.lag_directions()[name]
    if all(prior.window == chosen.window for prior, _ in sample):
        return chosen, own
    evidence, size = mixed.evidence(name), sum(count for _, count in sample)
    term, average, roots = evidence.term, np.zeros(evidence.with_response.shape), {}
    if slopes := [(*prior.window, n) for prior, n in sample if term.is_one_slope(prior.shape)]:
        windows, counts = np.array(slopes)[:, :2], np.array(slopes)[:, 2]
        average[0] = evidence.mean_slope_effect(windows, counts / size)
    for prior, count in (each for each in sample if not term.is_one_slope(each[0].shape)):
        nodes = term.mesh.nodes_of(prior.window)
        if prior.shape not in roots:
            roots[prior.shape] = evidence.hull_root(_joined_alike(prior, chosen).on(chosen.window))
        effect = evidence.window_effect(roots[prior.shape], nodes, evidence.signal(prior.settings))
        average[: len(effect), nodes] += count / size * effect
    target, start = average.reshape(-1, 1), 0.0
    loose = replace(chosen, scale=chosen.scale * _LOOSENING)
    sure = sum(count for prior, count in sample if prior.window == chosen.window) > size / 2
    if chosen.shape.flat and chosen.window[0] < chosen.window[1] and not sure:
        loose = _bending(evidence, chosen)  # the average of flat windows tapers at its ends
    else:
        target, start = target - evidence.regression(chosen).coefficients, own / _LOOSENING**0.5
    fit = evidence.regression(loose)
    return loose, start + fit.solve(fit.roots.narrow(evidence.gram[:-1, :-1] @ target))


def _bending(evidence: LagEvidence, flat: LagPrior) -> LagPrior:
    """A loose, smooth prior whose correlation length is that of this window."""
    settings = flat.settings.copy()
    settings[LENGTH:] = _log_share(evidence.term, flat.window), 0, 0
    settings[SIGNAL] = max(settings[SIGNAL], 0) + np.log(_LOOSENING)
    smooth = replace(flat, shape=replace(flat.shape, flat=False), settings=settings)
    return evidence.moved(smooth, flat.window)


def _log_share(term: LagTerm, window: Window) -> float:
    """The setting for a correlation length as long as this window."""
    return float(np.log(np.ptp(window) / np.ptp(term.mesh.hull)))


@dataclass(frozen=True)
class Posterior:
    """The error of an estimate is H^-1 (the sum of the clusters' scores + the penalty's bias).

    This is the sandwich of Liang and Zeger (1986), with the bias drawn from the prior as in Wahba
    (1983). The scores come from held-out residuals, so that the fit has not shrunk them.
    """

    mixed: MixedModel
    units: Units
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
        """Choosing a flat or a constant effect does not prove that it is one. So three quarters of
        the draws come from the most flexible shape, on the same windows.
        """
        flexible, mixed = self._flexible, self._flexible.mixed
        term, widest = mixed.design.lags[name], mixed.state.lags[name]
        priors = []
        for prior, count in self.windows[name].drawn:
            window = term.mesh.window_near(prior.window)
            prior = _joined_alike(replace(prior, window=window), self.mixed.state.lags[name])
            pairs = count * DRAWS // (2 * DRAWN_WINDOWS)
            own = pairs // 4
            priors += [(prior, own), (replace(widest, window=window), pairs - own)]
        return flexible._drawn(name, [(prior, pairs) for prior, pairs in priors if pairs])

    @cached_property
    def _flexible(self) -> Posterior:
        """With every effect smooth in the lag, and with all its optional components."""
        mixed, scores = self.mixed, self.scores
        terms = mixed.design.lags
        if grown := {name: self._varying(term) for name, term in terms.items() if term.constant}:
            design = mixed.design.with_lags(terms | grown)
            mixed = mixed.on(design)
        for name, prior in mixed.state.lags.items():
            term = mixed.design.lags[name]
            shape = Shape(prior.window[0] == prior.window[1], term.has_options)
            if shape != replace(prior.shape, endless=False):
                start = replace(prior, shape=shape, settings=HYPERPRIOR.usual)
                prior = mixed.evidence(name).tuned_afresh(start).prior
                if not shape.flat:  # tuning would let it pass for flat again
                    settings = prior.settings.copy()
                    settings[LENGTH] = min(settings[LENGTH], _log_share(term, prior.window))
                    prior = replace(prior, settings=settings)
            mixed = mixed.having(**{name: term.undersmoothed(replace(prior, shape=shape))})
        if grown:
            held_out = FoldFits.of(mixed, self.units).coefficients[:, :, 0].T
            scores, rows = mixed.passes.total(UnitScores(mixed, self.units, held_out))
            scores = scores[rows > 0]
        return replace(self, mixed=mixed, scores=scores)

    def _varying(self, term: LagTerm) -> LagTerm:
        """The term with its modes of time again, and few ends, to keep its columns few."""
        drawn = self.windows[term.name].drawn
        ends = np.repeat([prior.window for prior, _ in drawn], [n for _, n in drawn], axis=0)
        ends = np.quantile(ends, np.linspace(0, 1, _FEW_ENDS), axis=0, method="nearest")
        starts, stops = map(np.unique, np.vstack([ends, self.mixed.state.lags[term.name].window]).T)
        return replace(term, constant=False, mesh=term.mesh.trying(starts, stops))

    def _drawn(self, name: str, priors: list[tuple[LagPrior, int]]) -> Draws:
        """This many mirrored pairs under each prior. Mirroring centres the draws exactly."""
        mixed, term = self.mixed, self.mixed.design.lags[name]
        evidence, deviation = mixed.evidence(name), mixed.noise**0.5
        rng = np.random.default_rng(mixed.design.spec.seed)
        # Few clusters estimate the variance poorly. So it borrows from the errors' model, as far as
        # that fits, and the errors follow Student's t.
        clusters, noise = len(self.scores), self._score_draws(name, rng)
        borrowed = _BORROWED_CLUSTERS / (_BORROWED_CLUSTERS + clusters) / mixed.state.design_effect
        freedom = max(min(clusters - 1, evidence.freedom), 1)
        tails = np.sqrt(freedom / rng.chisquare(freedom, DRAWS // 2))
        values, windows, own = [], [], slice(0)
        for prior, pairs in priors:
            own, prior = slice(own.stop, own.stop + pairs), evidence.moved(prior, prior.window)
            prior = replace(prior, leading=_SIZE_LOOSENING)
            fit = evidence.regression(prior)
            bias, model = deviation * rng.standard_normal((2, fit.roots.size, pairs))
            errors = (1 - borrowed) ** 0.5 * fit.solve(fit.roots.narrow(noise[:, own]) + bias)
            errors += borrowed**0.5 * solve_lower(fit.factor, model, transposed=True)
            errors *= tails[own]
            values.append(term.surfaces(prior, fit.directions + np.hstack([errors, -errors])))
            windows += [prior.window] * 2 * pairs
        ends = np.array([*windows, mixed.state.lags[name].window])
        knots = term.mesh.knots_of((ends.min(), ends.max()))
        drawn = np.concatenate(values)[:, :, knots] * mixed.design.response_scale[1]
        lags, modes = term.mesh.knots[knots], term.modes
        return Draws.compact(lags, modes.basis, modes.rotation, ends[:-1], drawn)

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
