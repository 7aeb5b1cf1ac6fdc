"""The marginal likelihood of one lag term's window and shape, given the rest of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.spline.algebra import (
    cholesky,
    inverse_factor,
    minimise,
    rounded,
    solve_lower,
    with_ridge,
)
from fdalag.core.spline.regression import Regression, Roots
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LENGTH, SIGNAL, TAPER, LagPrior

# A direction of the prior is not searched if its expected signal is below this share of one row's
# noise. That moves a score by about a quarter of its square.
_NEGLIGIBLE = 0.2
_UNSHRUNK = 1e4
# An effect with a smaller expected sum of squares, in units of the noise, could never be told from
# none. The prior leaves those out, or they would blur the window of every real one.
_WEAKEST = 5.0
_LOG_SIGNALS = np.arange(0, 30, 0.75)
_TINY = 1e-200


class LagEvidence:
    """Scores are minus the log Bayes factor against leaving the term out.

    The noise variance is integrated out with the degrees of freedom that it really has. For trees
    under one climate those are the years', and only the years' part of the residuals counts.
    """

    def __init__(
        self, term: LagTerm, gram: Array, rows: float, freedom: float, current: LagPrior | None
    ) -> None:
        """`gram` holds the term's columns and the response, less what other terms explain. The
        variances of the errors were estimated with the term at `current`.
        """
        self.term, self.gram, self.freedom = term, gram, freedom
        nodes = len(term.mesh.nodes)
        self.with_response = gram[:-1, -1].reshape(-1, nodes)  # (components, nodes)
        self.products = np.ascontiguousarray(gram[:-1, :-1]).reshape(2 * self.with_response.shape)
        self._total = residual = gram[-1, -1]
        if current is not None and freedom < rows:
            residual = self.regression(current).residual
        self._elsewhere = residual * (1 - freedom / rows)

    def regression(self, prior: LagPrior) -> Regression:
        return Regression(self.gram, Roots(((slice(0, self.term.size), self.term.root(prior)),)))

    def signal(self, settings: Array) -> float:
        """The expected sum of squares of the effect."""
        return self.freedom * float(np.exp(settings[SIGNAL]))

    def misfit(self, explained: Array) -> Array:
        """The part of a score that comes from the sum of squares explained."""
        return self.freedom / 2 * np.log(self.left(explained) / (self._total - self._elsewhere))

    def moved(self, prior: LagPrior, window: Window) -> LagPrior:
        """The same settings on another window."""
        if self.term.is_one_slope(prior.shape):
            return self._slope_on(replace(prior, window=window))[0]
        unscaled = replace(prior, window=window, scale=1.0)
        expected = self.expected_signals(
            self.term.root(unscaled).blocks, self.term.mesh.nodes_of(window)
        ).sum()
        return replace(unscaled, scale=self.signal(prior.settings) / max(expected, _TINY))

    def expected_signals(self, blocks: Array, nodes: slice) -> Array:
        """(components, directions) under a root with these blocks, over these nodes."""
        own = np.einsum("cmcn->cmn", self.products)[: len(blocks), nodes, nodes]
        return (own @ blocks[:, nodes] * blocks[:, nodes]).sum(axis=1)

    def hull_root(self, prior: LagPrior) -> Array:
        """The blocks of the prior's root over all lags. Components and directions are dropped if
        they add nothing, either to the whole range or to the prior's own window.
        """
        mesh, signal = self.term.mesh, self.signal(prior.settings)
        hull = mesh.knots[0], mesh.knots[-1]
        blocks = self.term.root(replace(prior, window=hull)).blocks
        if blocks[:, 0].size == 1:
            return blocks
        both = [self.expected_signals(blocks, mesh.nodes_of(each)) for each in (prior.window, hull)]
        shares = np.maximum(*(each / max(each.sum(), _TINY) for each in both))
        matters = shares >= min(_NEGLIGIBLE / signal, shares.max())
        return blocks[: np.flatnonzero(matters.any(axis=1))[-1] + 1, :, matters.any(axis=0)]

    def tuned(self, prior: LagPrior) -> tuple[LagPrior, float]:
        """The most probable settings for this window and shape, and their score."""
        if self.term.is_one_slope(prior.shape):
            return self._slope_on(prior)
        objective = _Tuning(self, prior)
        bounds = HYPERPRIOR.bounds.copy()
        bounds[SIGNAL, 0] = rounded(np.log(_WEAKEST / self.freedom))
        settings = minimise(objective, prior.settings, bounds, tolerance=0.1)
        score = float(objective(settings)[0])
        return replace(prior, settings=settings, scale=objective.scale), score

    def tuned_afresh(self, prior: LagPrior) -> tuple[LagPrior, float]:
        """The same, also from a rough start: a ripple and a smooth decay can each be a maximum."""
        rough = HYPERPRIOR.usual
        rough[[SIGNAL, LENGTH]] = prior.settings[SIGNAL], -3
        starts = prior, replace(prior, settings=rough, shape=replace(prior.shape, flat=False))
        return min(map(self.tuned, starts), key=lambda found: round(found[1], 3))

    def slope_scores(self, firsts: Array, stops: Array) -> Array:
        """(firsts, stops) of one slope on the nodes between, from cumulative sums."""
        table = np.zeros(np.add(self.products.shape[1::2], 1))
        np.cumsum(np.cumsum(self.products[0, :, 0], axis=0), axis=1, out=table[1:, 1:])
        own, sums = table.diagonal(), np.append(0, np.cumsum(self.with_response[0]))
        sizes = own[firsts, None] + own[stops] - 2 * table.take(firsts, 0).take(stops, 1)
        explained = (sums[stops] - sums[firsts, None]) ** 2
        explained /= np.maximum(sizes, 1e-12 * sizes.max() + _TINY)
        # The score is a smooth function of the sum of squares, so a short table serves all windows.
        most = explained.max()
        steps = (self.left(most) / self.left(0 * most)) ** (np.linspace(0, 1, 80) ** 3)
        tabled = most * (1 - steps) / max(1 - steps[-1], _TINY)
        return np.interp(
            -self.misfit(explained), -self.misfit(tabled), self._over_signals(tabled)[0]
        )

    def slope_effect(self, nodes: slice) -> float:
        """The posterior mean of one slope on these nodes."""
        size, across = self._slope_sums(nodes)
        return across / size * self._over_signals(np.array([across**2 / size]))[1].item()

    def _slope_sums(self, nodes: slice) -> tuple[float, float]:
        return max(self.products[0, nodes, 0, nodes].sum(), _TINY), self.with_response[
            0, nodes
        ].sum()

    def _over_signals(self, explained: Array) -> tuple[Array, Array]:
        """The scores of one slope and the shares of it that are kept, averaged over the size of the
        signal: a mixture of g-priors (Liang and others 2008).
        """
        signals = _WEAKEST * np.exp(_LOG_SIGNALS)
        centre, spread = HYPERPRIOR.table[SIGNAL, :2]
        chances = -(((np.log(signals / self.freedom) - centre) / spread) ** 2) / 2
        chances -= np.logaddexp.reduce(chances)
        kept = signals / (1 + signals)
        logs = chances - self.misfit(explained[:, None] * kept) - np.log1p(signals) / 2
        best = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - best)
        return -best[:, 0] - np.log(weights.sum(axis=1)), weights @ kept / weights.sum(axis=1)

    def _slope_on(self, prior: LagPrior) -> tuple[LagPrior, float]:
        size, across = self._slope_sums(self.term.mesh.nodes_of(prior.window))
        score, kept = (each.item() for each in self._over_signals(np.array([across**2 / size])))
        # A slope that no search has flattered needs no shrinking.
        signal = max(kept / max(1 - kept, 1e-15), _UNSHRUNK * self.term.request.is_fixed)
        return replace(prior, scale=float(np.exp(rounded(np.log(signal)))) / size), score

    def window_score(self, blocks: Array, nodes: slice, signal: float) -> float:
        """Of the window with these nodes, under a prior over all lags."""
        factor, white, _ = self._window_fit(blocks, nodes, signal)
        return float(self.misfit(white @ white) + np.log(factor.diagonal()).sum())

    def window_effect(self, blocks: Array, nodes: slice, signal: float) -> Array:
        """(components in use, nodes of the window) the posterior mean, likewise."""
        factor, white, deviation = self._window_fit(blocks, nodes, signal)
        estimates = solve_lower(factor, white, transposed=True).reshape(len(blocks), -1, 1)
        return deviation * (blocks[:, nodes] @ estimates)[..., 0]

    def _window_fit(self, blocks: Array, nodes: slice, signal: float) -> tuple[Array, Array, float]:
        used, blocks = slice(len(blocks)), blocks[:, nodes]
        gram = two_sided(self.products[used, nodes, used, nodes], blocks)
        scale = signal / max(gram.trace(), _TINY)
        factor = cholesky(with_ridge(scale * gram))
        across = (self.with_response[used, None, nodes] @ blocks).ravel() * scale**0.5
        return factor, solve_lower(factor, across), scale**0.5

    def left(self, explained: Array) -> Array:
        """The residual sum of squares that counts."""
        residual = np.maximum(self._total - explained, 1e-12 * self._total)
        # A window can explain more than was thought to be there, until the errors are refitted.
        return np.maximum(residual - self._elsewhere, 1e-3 * residual)


class _Tuning:
    """A window's score as a function of the prior's settings, with its gradient."""

    def __init__(self, evidence: LagEvidence, prior: LagPrior) -> None:
        self._evidence, self._flat, term = evidence, prior.shape.flat, evidence.term
        nodes, self._knots = term.mesh.nodes_of(prior.window), term.mesh.knots_of(prior.window)
        hats, used = term.mesh.interpolation[nodes, self._knots], term.components(prior.shape)
        hats = hats.sum(axis=1, keepdims=True) if self._flat else hats
        gram = two_sided(evidence.products[:used, nodes, :used, nodes], np.array([hats] * used))
        self._gram = gram.reshape(used, -1, used, hats.shape[1])
        self._own = np.einsum("ckcl->ckl", self._gram)
        self._across = evidence.with_response[:used, None, nodes] @ hats
        self._slopes = term.slopes[:, :used]
        self._tapers = np.zeros((used, 1)) if self._flat else term.tapers[:used, self._knots]
        self.scale = 1.0  # of the prior, at the settings that were last tried

    def __call__(self, settings: Array) -> tuple[float, Array]:
        evidence, (count, size) = self._evidence, self._tapers.shape
        covariance, by_shape = np.ones((1, 1)), np.zeros((3, 1, 1))
        if not self._flat:
            covariance, by_shape = evidence.term.lag_covariance(settings, self._knots)
        heights = np.exp((settings @ self._slopes)[:, None] / 2 + settings[TAPER] * self._tapers)
        own = self._own * heights[:, None] * heights[:, :, None]
        expected = max((own * covariance).sum(), _TINY)
        self.scale = evidence.signal(settings) / expected
        lower = cholesky(covariance)
        blocks = (self.scale**0.5 * heights)[:, :, None] * lower
        factor = cholesky(with_ridge(two_sided(self._gram, blocks)))
        inverse = inverse_factor(factor)
        white = inverse @ (self._across @ blocks).ravel()
        estimates, parts = (
            (white @ inverse).reshape(count, size),
            inverse.T.reshape(count, size, -1),
        )
        # Twice the score's gradient in each component's covariance, between that one's roots.
        pull = np.eye(size) - parts @ parts.mT
        weight = evidence.freedom / evidence.left(white @ white)
        pull -= estimates[:, :, None] * estimates[:, None] * weight
        by_scale, back = np.einsum("ckk->", pull) / 2, inverse_factor(lower)
        by_covariance = back.T @ pull @ back / 2 - by_scale / expected * own
        by_height = 2 * (by_covariance * covariance).sum(axis=2)
        cost, gradient = HYPERPRIOR.cost(settings)
        gradient += self._slopes @ by_height.sum(axis=1) / 2
        gradient[SIGNAL] += by_scale
        gradient[TAPER] += (by_height * self._tapers).sum()
        gradient[LENGTH:] += (by_shape * by_covariance.sum(axis=0)).sum(axis=(1, 2))
        return cost + evidence.misfit(white @ white) + np.log(factor.diagonal()).sum(), gradient


def two_sided(products: Array, blocks: Array) -> Array:
    """(directions, directions) from (components, m, components, m) and a root's blocks."""
    count, size, width = blocks.shape
    half = blocks.mT @ products.reshape(count, size, -1)
    both = half.reshape(-1, count, size).transpose(1, 0, 2) @ blocks
    return both.transpose(1, 0, 2).reshape(count * width, -1)


class WindowSums:
    """Every window's cross-products under one prior, from cumulative sums over the nodes."""

    def __init__(self, products: Array, blocks: Array, firsts: Array, stops: Array) -> None:
        """Window i has the nodes from `firsts[i]` up to `stops[i]`."""
        self._blocks, used = blocks, slice(len(blocks))
        is_cut = np.zeros(blocks.shape[1] + 1, bool)
        is_cut[firsts] = is_cut[stops] = True
        places = np.cumsum(is_cut) - 1
        self._cuts, self._first, self._stop = np.flatnonzero(is_cut), places[firsts], places[stops]
        half = self._cumulative(products[used, :, used].reshape(*blocks.shape[:2], -1))
        size = half.shape[1]
        table = self._cumulative(half.reshape(-1, *blocks.shape[:2]).transpose(1, 2, 0))
        table = table.reshape(len(table), size, len(table), size).transpose(0, 2, 1, 3)
        own, across = np.einsum("eeij->eij", table), table[self._first, self._stop]
        self.grams = own[self._stop] + own[self._first] - across - across.mT

    def of(self, columns: Array) -> Array:
        """(windows, directions, n) from (components, nodes, n)."""
        sums = self._cumulative(columns)
        return sums[self._stop] - sums[self._first]

    def fitted(self, across: Array, signal: float) -> tuple[Array, Array]:
        """The (windows, n) sums of squares explained, and (windows,) half the log determinants."""
        expected = np.einsum("wkk->w", self.grams)
        # Differences of cumulative sums carry the rounding of the largest.
        rounding = 1e-10 * expected.max() + _TINY
        scales, size = (signal / np.maximum(expected, 1e4 * rounding))[:, None], self.grams.shape[1]
        if size == 1:
            ridged = 1 + scales * self.grams[:, 0].clip(0)
            return across[:, 0] ** 2 * (scales / ridged), np.log(ridged[:, 0]) / 2
        ridged = self.grams * scales[:, None] + (1 + rounding * scales[:, None]) * np.eye(size)
        try:
            factors = np.linalg.cholesky(ridged)
        except np.linalg.LinAlgError:
            factors = np.array([cholesky(each) for each in ridged])
        white = across.copy()
        for k in range(size):  # NumPy has no triangular solver for stacks
            white[:, k] -= (factors[:, k, None, :k] @ white[:, :k])[:, 0]
            white[:, k] /= factors[:, k, k, None]
        logs = np.log(np.einsum("wkk->wk", factors))
        return (white**2).sum(axis=1) * scales, logs.sum(axis=1)

    def _cumulative(self, columns: Array) -> Array:
        """(cuts, directions, n) the sums from the first cut, of (components, nodes, n)."""
        blocks, cuts = self._blocks, self._cuts
        sums = np.zeros((len(cuts), len(blocks), blocks.shape[2], columns.shape[2]))
        for place, nodes in enumerate(map(slice, cuts, cuts[1:]), 1):
            np.matmul(blocks[:, nodes].mT, columns[: len(blocks), nodes], out=sums[place])
            sums[place] += sums[place - 1]
        return sums.reshape(len(cuts), -1, columns.shape[2])
