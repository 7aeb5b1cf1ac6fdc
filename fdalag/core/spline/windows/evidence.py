"""The marginal likelihood of one lag term's window and shape, given the rest of the model."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.spline.algebra import cholesky, solve_lower
from fdalag.core.spline.optimiser import minimise, rounded
from fdalag.core.spline.regression import Regression, Roots
from fdalag.core.spline.windows.smoothing import Smoothing, SmoothingTrial
from fdalag.core.spline.windows.sums import TINY, running_sums, second_side, two_sided
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LENGTH, SIGNAL, LagPrior

# A direction of the prior is not searched if its expected signal is below this share of one row's
# noise. That moves a score by about a quarter of its square.
_NEGLIGIBLE = 0.2
_UNSHRUNK = 1e4
# A window can explain more than was thought to be there, until the errors are refitted. This share
# of its residuals then still counts.
_LEAST_COUNTED = 1e-3
# An effect with a smaller expected sum of squares, in units of the noise, could never be told from
# none. The prior leaves those out, or they would blur the window of every real one.
_WEAKEST = 5.0
_SIGNALS = _WEAKEST * np.exp(np.arange(0, 30, 0.75))
_KEPT = _SIGNALS / (1 + _SIGNALS)
# The score of one slope is worked out at the first shares of its range, and read off the second.
_WORKED_OUT, _TABLED = np.linspace(0, 1, 80) ** 3, np.linspace(0, 1, 1025)
_RIPPLE = -3.0  # as the setting LENGTH
_WINDOWS_A_BAND = 25_000


class Tuned(NamedTuple):
    prior: LagPrior
    score: float
    gain: float = 0.0  # over the settings from which the tuning started


class LagEvidence:
    """Scores are minus the log Bayes factor against leaving the term out.

    The noise variance is integrated out with the degrees of freedom that it really has. For trees
    under one climate those are the years', and only the years' part of the residuals counts.
    """

    def __init__(
        self,
        term: LagTerm,
        gram: Array,
        rows: float,
        freedom: float,
        current: LagPrior | None,
        spans: bool = False,
    ) -> None:
        """`gram` holds the term's columns and the response, less what other terms explain. The
        variances of the errors were estimated with the term at `current`. `spans` says that the
        columns vary only as the degrees of freedom do: then all that they can explain counts.
        """
        self.term, self.gram, self.freedom = term, gram, freedom
        self.with_response = gram[-1, :-1].reshape(-1, len(term.mesh.nodes))  # (components, nodes)
        self.products = gram[:-1, :-1].reshape(2 * self.with_response.shape)
        self._total = residual = float(gram[-1, -1])
        if current is not None and freedom < rows:
            residual = self.regression(current).residual
        self._elsewhere = residual * (1 - freedom / rows)
        if spans and freedom < rows:
            self._elsewhere = min(self._elsewhere, self._total - self._most_explained(1))
        self._at_knots: dict[tuple, tuple[Array, Array, Array]] = {}

    def regression(self, prior: LagPrior) -> Regression:
        return Regression(self.gram, Roots(((slice(0, self.term.size), self.term.root(prior)),)))

    def signal(self, settings: Array) -> float:
        """The expected sum of squares of the effect."""
        return self.freedom * math.exp(settings[SIGNAL])

    def left_by(self, explained: float) -> float:
        """The residual sum of squares that counts."""
        residual = max(self._total - explained, 1e-12 * self._total)
        return max(residual - self._elsewhere, _LEAST_COUNTED * residual)

    def misfit_of(self, left: float) -> float:
        """The part of a score that comes from that sum of squares."""
        return self.freedom / 2 * math.log(left / (self._total - self._elsewhere))

    def misfit(self, explained: Array) -> Array:
        """The same, for each of these sums of squares explained."""
        whole = self._total - self._elsewhere
        shares = 1 - explained * (1 / whole)
        if shares.min() * whole < _LEAST_COUNTED * self._total:
            residual = np.maximum(self._total - explained, 1e-12 * self._total)
            shares = np.maximum(residual - self._elsewhere, _LEAST_COUNTED * residual) / whole
        return np.multiply(np.log(shares, out=shares), self.freedom / 2, out=shares)

    def lowest_score(self, components: int) -> float:
        """A bound on the score of any effect of the first components: least squares on them all."""
        return self.misfit_of(self.left_by(self._most_explained(components)))

    def at_knots(self, window: Window, used: int, flat: bool) -> tuple[Array, Array, Array]:
        """The cross-products of an effect's values at the window's knots, or of its one value:
        (components, knots, all of those), each component's own, and those with the response.
        """
        if (key := (window, used, flat)) not in self._at_knots:
            mesh = self.term.mesh
            nodes = mesh.nodes_of(window)
            hats = mesh.interpolation[nodes, mesh.knots_of(window)]
            hats = hats.sum(axis=1, keepdims=True) if flat else hats
            gram = two_sided(self.products[:used, nodes, :used, nodes], np.array([hats] * used))
            own = gram.reshape(used, -1, used, hats.shape[1]).diagonal(axis1=0, axis2=2).T.copy()
            gram = gram.reshape(used, hats.shape[1], -1)
            self._at_knots[key] = gram, own, self.with_response[:used, nodes] @ hats
        return self._at_knots[key]

    def moved(self, prior: LagPrior, window: Window) -> LagPrior:
        """The same settings on another window."""
        if self.term.is_one_slope(prior.shape):
            return self._slope_on(replace(prior, window=window)).prior
        unscaled = replace(prior, window=window, scale=1.0)
        expected = self._expected_signals(self.term.knot_root(unscaled), window).sum()
        return replace(unscaled, scale=self.signal(prior.settings) / max(expected, TINY))

    def hull_root(self, prior: LagPrior) -> Array:
        """The blocks of the prior's root over all lags. Components and directions are dropped if
        they add nothing, either to the whole range or to the prior's own window.
        """
        mesh, signal = self.term.mesh, self.signal(prior.settings)
        hull = float(mesh.knots[0]), float(mesh.knots[-1])
        root = self.term.knot_root(replace(prior, window=hull))
        if root[:, 0].size > 1:
            both = [self._expected_signals(root, each) for each in (prior.window, hull)]
            shares = np.maximum(*(each / max(each.sum(), TINY) for each in both))
            matters = shares >= min(_NEGLIGIBLE / signal, shares.max())
            root = root[: matters.any(axis=1).nonzero()[0][-1] + 1, :, matters.any(axis=0)]
        return mesh.interpolation @ root

    def tuned(self, prior: LagPrior, rival: float = np.inf) -> Tuned:
        """The most probable settings for this window and shape, and their score. They are left
        untuned once it is clear that they cannot beat the score of a `rival`.
        """
        if self.term.is_one_slope(prior.shape):
            return self._slope_on(prior)
        smoothing = Smoothing(self, prior)
        best, gain = minimise(
            partial(SmoothingTrial, smoothing), smoothing.start, self._bounds, rival
        )
        return Tuned(replace(prior, settings=best.settings, scale=best.scale), best.score, gain)

    def tuned_afresh(self, prior: LagPrior) -> Tuned:
        """The same, also from a rough start: a ripple and a smooth decay can each be a maximum."""
        first, rough = self.tuned(prior), HYPERPRIOR.usual
        if first.prior.settings[LENGTH] < _RIPPLE + 1:
            return first
        rough[:LENGTH], rough[LENGTH] = first.prior.settings[:LENGTH], _RIPPLE
        rippled = replace(prior, settings=rough, shape=replace(prior.shape, flat=False))
        second = self.tuned(rippled, first.score - 1)
        return second if second.score < first.score - 0.05 else first

    def slope_scores(self, firsts: Array, stops: Array) -> Array:
        """(firsts, stops) of one slope on the nodes between; infinite or meaningless for none."""
        table = running_sums(running_sums(self.products[0, :, 0]).T)
        own, sums = table.diagonal() / 2, np.zeros(len(table))
        self.with_response[0].cumsum(out=sums[1:])
        sums *= 0.5**0.5
        # Differences of cumulative sums carry the rounding of the largest.
        least, bands = 1e-12 * own.max() + TINY, []
        height = max(_WINDOWS_A_BAND // len(stops), 1)
        for start in range(0, len(firsts), height):
            early = firsts[start : start + height]
            column = min(int(stops.searchsorted(early[0], "right")), len(stops) - 1)
            late = stops[column:]
            sizes = own[early, None] + own[late] - table[_run(early)][:, _run(late)]
            explained = np.square(sums[late] - sums[early, None])
            explained /= np.maximum(sizes, least, out=sizes)
            bands.append((np.s_[start : start + height, column:], self.misfit(explained)))
        # The score is a smooth function of the misfit, so a short table serves all windows.
        lowest = min(min(misfits.min() for _, misfits in bands), -TINY)
        left = (self._total - self._elsewhere) * np.exp(2 * lowest / self.freedom * _WORKED_OUT)
        explained = self._total - np.minimum(left + self._elsewhere, left / _LEAST_COUNTED)
        tabled = np.interp(_TABLED, _WORKED_OUT, self._over_signals(explained)[0])
        rises, scores = np.append(np.diff(tabled), 0), np.full((len(firsts), len(stops)), np.inf)
        tabled -= rises * np.arange(len(tabled))
        for band, places in bands:
            places *= (len(tabled) - 1) / lowest
            below = places.astype(np.intp)
            places *= rises.take(below, mode="clip")
            np.add(places, tabled.take(below, mode="clip"), out=scores[band])
        return scores

    def mean_slope_effect(self, windows: Array, weights: Array) -> Array:
        """(nodes,) a weighted sum of the posterior means of one slope on (windows, 2)."""
        mesh = self.term.mesh
        firsts, stops = mesh.first_nodes(windows[:, :1]), mesh.stop_nodes(windows[:, 1:])
        nodes = slice(firsts.min(), stops.max())
        places = np.arange(nodes.start, nodes.stop)
        inside = 1.0 * ((places >= firsts) & (places < stops))
        sizes = np.maximum((inside @ self.products[0, nodes, 0, nodes] * inside).sum(axis=1), TINY)
        across = inside @ self.with_response[0, nodes]
        effect = np.zeros(len(mesh.nodes))
        effect[nodes] = weights * across / sizes * self._over_signals(across**2 / sizes)[1] @ inside
        return effect

    def window_score(self, blocks: Array, nodes: slice, signal: float) -> float:
        """Of the window with these nodes, under a prior over all lags."""
        factor, white, _ = self._window_fit(blocks, nodes, signal)
        return self.misfit_of(self.left_by(float(white @ white))) + np.log(factor.diagonal()).sum()

    def window_effect(self, blocks: Array, nodes: slice, signal: float) -> Array:
        """(components in use, nodes of the window) the posterior mean, likewise."""
        factor, white, deviation = self._window_fit(blocks, nodes, signal)
        estimates = solve_lower(factor, white, transposed=True).reshape(len(blocks), -1, 1)
        return deviation * (blocks[:, nodes] @ estimates)[..., 0]

    def _most_explained(self, components: int) -> float:
        size = components * len(self.term.mesh.nodes)
        own = self.gram[:size, :size]
        factor = cholesky(own + (1e-12 * own.trace() + TINY) * np.eye(size))
        white = solve_lower(factor, self.gram[-1, :size])
        return float(white @ white)

    def _window_fit(self, blocks: Array, nodes: slice, signal: float) -> tuple[Array, Array, float]:
        (count, _, width), blocks = blocks.shape, blocks[:, nodes]
        # Against all the nodes, since selecting the window's would copy the cross-products.
        half = blocks.mT @ self.products[:count, nodes, :count].reshape(*blocks.shape[:2], -1)
        gram = second_side(half.reshape(count * width, count, -1)[:, :, nodes], blocks)
        scale = signal / max(gram.trace(), TINY)
        gram *= scale
        gram.ravel()[:: count * width + 1] += 1
        factor = cholesky(gram)
        across = (self.with_response[:count, None, nodes] @ blocks).ravel() * scale**0.5
        return factor, solve_lower(factor, across), scale**0.5

    def _expected_signals(self, root: Array, window: Window) -> Array:
        """(components, directions) on this window, under a root at the knots."""
        own, root = (
            self.at_knots(window, len(root), False)[1],
            root[:, self.term.mesh.knots_of(window)],
        )
        return (own @ root * root).sum(axis=1)

    @cached_property
    def _bounds(self) -> Array:
        bounds = HYPERPRIOR.bounds.copy()
        bounds[SIGNAL, 0] = rounded(np.log(_WEAKEST / self.freedom))
        return bounds

    @cached_property
    def _signal_chances(self) -> Array:
        """The log prior probability of each of `_SIGNALS`, less its cost in the evidence."""
        centre, spread = HYPERPRIOR.table[SIGNAL, :2]
        chances = -(((np.log(_SIGNALS / self.freedom) - centre) / spread) ** 2) / 2
        return chances - np.logaddexp.reduce(chances) - np.log1p(_SIGNALS) / 2

    def _over_signals(self, explained: Array) -> tuple[Array, Array]:
        """The scores of one slope and the shares of it that are kept, averaged over the size of the
        signal: a mixture of g-priors (Liang and others 2008).
        """
        logs = self._signal_chances - self.misfit(explained[:, None] * _KEPT)
        best = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - best)
        total = weights.sum(axis=1)
        return -best[:, 0] - np.log(total), weights @ _KEPT / total

    def _slope_on(self, prior: LagPrior) -> Tuned:
        nodes = self.term.mesh.nodes_of(prior.window)
        size = max(self.products[0, nodes, 0, nodes].sum(), TINY)
        explained = self.with_response[:1, nodes].sum(axis=1) ** 2 / size
        score, kept = (each.item() for each in self._over_signals(explained))
        # A slope that no search has flattered needs no shrinking.
        signal = max(kept / max(1 - kept, 1e-15), _UNSHRUNK * self.term.request.is_fixed)
        return Tuned(replace(prior, scale=float(np.exp(rounded(np.log(signal)))) / size), score)


def _run(places: Array) -> Array | slice:
    """These increasing places; as a slice if they are consecutive, which spares a copy."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places
