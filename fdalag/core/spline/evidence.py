"""The marginal likelihood of one lag term's window and shape, given the rest of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.spline.algebra import cholesky, inverse_factor, minimise, solve_lower, with_ridge
from fdalag.core.spline.regression import Regression, Roots
from fdalag.core.terms.base import Root
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LENGTH, SIGNAL, LagPrior

# A direction of the prior is not searched if its expected signal is below this share of one row's
# noise. That moves a score by about a quarter of its square.
_NEGLIGIBLE = 0.2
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
        self.products = np.ascontiguousarray(gram[:-1, :-1]).reshape(-1, nodes, term.size)
        self.products = self.products.reshape(-1, nodes, len(self.products), nodes)
        self.with_response = gram[:-1, -1].reshape(-1, nodes)
        self._total = gram[-1, -1]
        unused = current is None or freedom == rows
        residual = self._total if unused else self.regression(current).residual
        self._elsewhere = residual * (1 - freedom / rows)

    def regression(self, prior: LagPrior) -> Regression:
        return Regression(self.gram, Roots(((slice(0, self.term.size), self.term.root(prior)),)))

    def signal(self, settings: Array) -> float:
        """The expected sum of squares of the effect."""
        return self.freedom * float(np.exp(settings[SIGNAL]))

    def misfit(self, explained: Array) -> Array:
        """The part of a score that comes from the sum of squares explained."""
        return self.freedom / 2 * np.log(self._left(explained) / (self._total - self._elsewhere))

    def moved(self, prior: LagPrior, window: Window) -> LagPrior:
        """The same settings on another window."""
        unscaled = replace(prior, window=window, scale=1.0)
        expected = self.expected_signals(
            self.term.root(unscaled), self.term.mesh.nodes_of(window)
        ).sum()
        return replace(unscaled, scale=self.signal(prior.settings) / max(expected, _TINY))

    def expected_signals(self, root: Root, nodes: slice) -> Array:
        """(components, directions) over these nodes."""
        assert root.within is not None
        own = np.einsum("cmcn->cmn", self.products)[: len(root.deviations), nodes, nodes]
        within = root.within[nodes]
        return (own @ within * within).sum(axis=1) * root.deviations[:, None] ** 2

    def hull_root(self, prior: LagPrior) -> Root:
        """The prior over all lags, without the components and directions that add nothing, either
        to the whole range or to its own window.
        """
        knots, signal = self.term.mesh.knots, self.signal(prior.settings)
        root = self.term.root(replace(prior, window=(knots[0], knots[-1])))
        assert root.within is not None
        if root.size == 1:
            return root
        both = [
            self.expected_signals(root, self.term.mesh.nodes_of(each))
            for each in (prior.window, knots[[0, -1]])
        ]
        shares = np.maximum(*(each / max(each.sum(), _TINY) for each in both))
        matters = shares >= min(_NEGLIGIBLE / signal, shares.max())
        return Root(root.deviations * matters.any(axis=1), root.within[:, matters.any(axis=0)])

    def tuned(self, prior: LagPrior) -> tuple[LagPrior, float]:
        """The most probable settings for this window and shape, and their score."""
        term, count = self.term, self.term.components(prior.shape)
        nodes, knots = term.mesh.nodes_of(prior.window), term.mesh.knots_of(prior.window)
        hats = term.mesh.interpolation[nodes, knots]
        hats = hats.sum(axis=1, keepdims=True) if prior.shape.flat else hats
        gram = two_sided(self.products[:count, nodes, :count, nodes], hats)
        across, own = self.with_response[:count, nodes] @ hats, np.einsum("ckcl->ckl", gram)
        slopes, size = term.slopes[:, :count], hats.shape[1]
        unit, identity = np.eye(size), np.eye(count * size)
        scale = 1.0

        def objective(settings: Array) -> tuple[float, Array]:
            nonlocal scale
            covariance, by_shape = unit, np.zeros((3, size, size))
            if size > 1:
                covariance, by_shape = term.lag_covariance(settings, knots)
            relative, lower = np.exp(settings @ slopes), cholesky(covariance)
            signals = (own * covariance).sum(axis=(1, 2)) * relative
            expected = max(signals.sum(), _TINY)
            scale = self.signal(settings) / expected
            deviations = np.sqrt(scale * relative).repeat(size)
            narrowed = two_sided(gram, lower).reshape(identity.shape)
            factor = cholesky(narrowed * deviations * deviations[:, None] + identity)
            inverse = inverse_factor(factor)
            white = inverse @ ((across @ lower).ravel() * deviations)
            estimates = (white @ inverse).reshape(count, size)
            # `pull` is the score's gradient in each component's covariance, between its roots.
            parts = inverse.T.reshape(count, size, -1)
            pull = unit - parts @ parts.mT
            weight = self.freedom / self._left(white @ white)
            pull -= estimates[:, :, None] * estimates[:, None] * weight
            by_component = np.einsum("ckk->c", pull) / 2
            by_scale, (cost, gradient) = by_component.sum(), HYPERPRIOR.cost(settings)
            gradient += slopes @ (by_component - by_scale * signals / expected)
            gradient[SIGNAL] += by_scale
            back = inverse_factor(lower)
            by_covariance = back.T @ pull.sum(axis=0) @ back / 2
            by_covariance -= by_scale / expected * np.tensordot(relative, own, 1)
            gradient[LENGTH:] += (by_shape * by_covariance).sum(axis=(1, 2))
            return cost + self.misfit(white @ white) + np.log(factor.diagonal()).sum(), gradient

        settings = minimise(objective, prior.settings, HYPERPRIOR.bounds, tolerance=0.1)
        score = float(objective(settings)[0])
        if size == 1 and not prior.shape.flat:  # the covariance of one knot was taken as 1
            scale /= term.lag_covariance(settings, knots)[0].item()
        return replace(prior, settings=settings, scale=scale), score

    def tuned_afresh(self, prior: LagPrior) -> LagPrior:
        """The same, also from a rough start: a ripple and a smooth decay can each be a maximum."""
        rough = HYPERPRIOR.usual
        rough[[SIGNAL, LENGTH]] = prior.settings[SIGNAL], -3
        starts = prior, replace(prior, settings=rough, shape=replace(prior.shape, flat=False))
        return min(map(self.tuned, starts), key=lambda found: round(found[1], 3))[0]

    def flat_scores(self, firsts: Array, stops: Array, signal: float) -> Array:
        """(firsts, stops) of one flat weight on the nodes between, from cumulative sums."""
        table = np.zeros(np.add(self.products.shape[1::2], 1))
        np.cumsum(np.cumsum(self.products[0, :, 0], axis=0), axis=1, out=table[1:, 1:])
        own, sums = table.diagonal(), np.append(0, np.cumsum(self.with_response[0]))
        sizes = own[firsts, None] + own[stops] - 2 * table.take(firsts, 0).take(stops, 1)
        explained = (sums[stops] - sums[firsts, None]) ** 2
        explained *= signal / (1 + signal) / np.maximum(sizes, 1e-12 * sizes.max() + _TINY)
        return self.misfit(explained) + np.log1p(signal) / 2

    def window_score(self, root: Root, nodes: slice, signal: float) -> float:
        """Of the window with these nodes, under a prior over all lags."""
        factor, white, _ = self._window_fit(root, nodes, signal)
        return float(self.misfit(white @ white) + np.log(factor.diagonal()).sum())

    def window_effect(self, root: Root, nodes: slice, signal: float) -> Array:
        """(components, nodes of the window) the posterior mean, likewise."""
        factor, white, deviations = self._window_fit(root, nodes, signal)
        assert root.within is not None
        estimates = np.zeros((len(self.products), root.within.shape[1]))
        found = solve_lower(factor, white, transposed=True) * deviations
        estimates[np.flatnonzero(root.deviations)] = found.reshape(-1, estimates.shape[1])
        return estimates @ root.within[nodes].T

    def _window_fit(self, root: Root, nodes: slice, signal: float) -> tuple[Array, Array, Array]:
        assert root.within is not None
        used = np.flatnonzero(root.deviations)
        kept = slice(0, len(used)) if used[-1] == len(used) - 1 else used
        within, deviations = root.within[nodes], root.deviations[used].repeat(root.within.shape[1])
        gram = two_sided(self.products[kept, nodes][:, :, kept, nodes], within)
        gram = gram.reshape(len(deviations), -1)
        deviations = deviations * np.sqrt(signal / max(gram.diagonal() @ deviations**2, _TINY))
        factor = cholesky(with_ridge(gram * deviations * deviations[:, None]))
        across = (self.with_response[kept, nodes] @ within).ravel() * deviations
        return factor, solve_lower(factor, across), deviations

    def _left(self, explained: Array) -> Array:
        residual = np.maximum(self._total - explained, 1e-12 * self._total)
        # A window can explain more than was thought to be there, until the errors are refitted.
        return np.maximum(residual - self._elsewhere, 1e-3 * residual)


def two_sided(products: Array, within: Array) -> Array:
    """(components, k, components, k) from (components, m, components, m) and (m, k)."""
    count, size = products.shape[:2]
    half = (products.reshape(-1, size) @ within).reshape(count, size, -1)
    return (within.T @ half).reshape(count, within.shape[1], count, -1)


class WindowSums:
    """Every window's cross-products under one prior, from cumulative sums over the nodes."""

    def __init__(self, products: Array, root: Root, firsts: Array, stops: Array) -> None:
        """Window i has the nodes from `firsts[i]` up to `stops[i]`."""
        assert root.within is not None
        self._used, self._root = np.flatnonzero(root.deviations), root
        is_cut = np.zeros(len(root.within) + 1, bool)
        is_cut[firsts] = is_cut[stops] = True
        places = np.cumsum(is_cut) - 1
        self._cuts, self._first, self._stop = np.flatnonzero(is_cut), places[firsts], places[stops]
        half = self._cumulative(products.reshape(*products.shape[:2], -1))
        size = half.shape[1]
        table = self._cumulative(half.reshape(-1, *products.shape[:2]).transpose(1, 2, 0))
        table = table.reshape(len(table), size, len(table), size).transpose(0, 2, 1, 3)
        own, across = np.einsum("eeij->eij", table), table[self._first, self._stop]
        self.grams = own[self._stop] + own[self._first] - across - across.mT

    def of(self, columns: Array) -> Array:
        """(windows, directions, n) from (components, nodes, n)."""
        sums = self._cumulative(columns)
        return sums[self._stop] - sums[self._first]

    def scales(self, signal: float) -> Array:
        """(windows,) what makes each window expect this signal."""
        expected = np.einsum("wkk->w", self.grams)
        return signal / np.maximum(expected, 1e-12 * expected.max() + _TINY)

    def fitted(self, across: Array, signal: float) -> tuple[Array, Array]:
        """The (windows, n) sums of squares explained, and (windows,) half the log determinants."""
        scales = self.scales(signal)[:, None]
        if self.grams.shape[1] == 1:
            ridged = 1 + scales * self.grams[:, 0].clip(0)
            return across[:, 0] ** 2 * (scales / ridged), np.log(ridged[:, 0]) / 2
        ridge = (1 + 1e-11 * signal) * np.eye(self.grams.shape[1])  # the sums carry rounding
        factors = np.linalg.cholesky(self.grams * scales[:, None] + ridge)
        white = across.copy()
        for k in range(len(ridge)):  # NumPy has no triangular solver for stacks
            white[:, k] -= (factors[:, k, None, :k] @ white[:, :k])[:, 0]
            white[:, k] /= factors[:, k, k, None]
        logs = np.log(np.einsum("wkk->wk", factors))
        return (white**2).sum(axis=1) * scales, logs.sum(axis=1)

    def _cumulative(self, columns: Array) -> Array:
        """(cuts, directions, n) the sums from the first cut, of (components, nodes, n)."""
        within, cuts = self._root.within, self._cuts
        assert within is not None
        if len(self._used) < len(columns):
            columns = columns[self._used]
        sums = np.zeros((len(cuts), len(columns), within.shape[1], columns.shape[2]))
        if len(cuts) > cuts[-1] - cuts[0]:  # a cut at every node
            nodes = slice(cuts[0], cuts[-1])
            by_node = columns[:, nodes].transpose(1, 0, 2)[:, :, None]
            np.multiply(by_node, within[nodes, None, :, None], out=sums[1:])
        else:
            for place, nodes in enumerate(map(slice, cuts, cuts[1:]), 1):
                np.matmul(within[nodes].T, columns[:, nodes], out=sums[place])
        sums *= self._root.deviations[self._used, None, None]
        return np.cumsum(sums, axis=0, out=sums).reshape(len(cuts), -1, columns.shape[2])
