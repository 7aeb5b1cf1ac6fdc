"""Curves as a few smooth components with Gaussian scores, by maximum likelihood (EM)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.lattice import Lattice
from fdalag.core.recovery.markov import deviance
from fdalag.core.samples import Array, Sparse
from fdalag.core.smoothing.scores import cross_products, expected_scores

_HIGHEST_RANK = 6
_SUBJECTS_A_COMPONENT = 6
# Above Akaike's 2, since components are estimated from few subjects.
_COST_A_PARAMETER = 3.0
_SMALLEST_NOISE = 1e-6


@dataclass(frozen=True)
class ReducedRank:
    """Centred observations = shift + loadings . standard normal scores + white noise."""

    shift: Array  # (nodes,)
    loadings: Array  # (nodes, rank)
    noise_variance: float

    def expect(self, residuals: Sparse, lattice: Lattice) -> Array:
        """(subjects, nodes) the conditional expectation of the noise-free curves."""
        values = residuals.values - lattice.interpolate(self.shift, residuals.times)
        centred = Sparse(residuals.counts, residuals.times, values)
        scores = expected_scores(centred, lattice, self.loadings, self.noise_variance)
        return self.shift + scores @ self.loadings.T


def fit_reduced_rank(residuals: Sparse, lattice: Lattice, rival: float) -> ReducedRank | None:
    """The model of the best rank, or None if it does not beat the deviance `rival`."""
    rows, unit = len(residuals.values), float(np.sqrt(np.mean(residuals.values**2)))
    size = min(int(np.clip(1.6 * rows**0.25, 6, 18)), lattice.size // 2)
    rank = min(_HIGHEST_RANK, size - 2, int((residuals.counts > 1).sum()) // _SUBJECTS_A_COMPONENT)
    if rank < 1 or not unit:
        return None
    splines = Basis.even((lattice.start, lattice.end), size)(lattice.times)
    functions = np.linalg.qr(splines)[0] * np.sqrt(lattice.size)
    scaled = Sparse(residuals.counts, residuals.times, residuals.values / unit)
    em = _Em(*cross_products(scaled, lattice, functions), rows)
    rival -= 2 * rows * np.log(unit)

    fit = em.run(em.start(rank), 4)
    if fit.deviance > rival + 0.15 * rows:
        return None
    best = fit = em.run(fit, 10)
    while fit.rank > 1:
        # Components are ordered by size, so the last is the one to try doing without.
        fit = em.run(_Fit(fit.coefficients[:, :-1], fit.noise), 6)
        if fit.criterion < best.criterion:
            best = fit
        elif fit.criterion > best.criterion + 50:
            break
    best = em.run(best, 15)
    if best.criterion >= rival:
        return None
    curves = unit * functions @ best.coefficients
    return ReducedRank(curves[:, 0], curves[:, 1:], float(best.noise * unit**2))


@dataclass(frozen=True)
class _Fit:
    coefficients: Array  # (functions, 1 + rank): the shift, then the loadings
    noise: float
    deviance: float = np.inf

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1] - 1

    @property
    def criterion(self) -> float:
        parameters = self.coefficients.size - self.rank * (self.rank - 1) / 2
        return self.deviance + _COST_A_PARAMETER * parameters


@dataclass(frozen=True)
class _Em:
    """Parameter-expanded EM on the cross-products of observations with mean square 1."""

    gram: Array  # (subjects, functions, functions)
    sums: Array  # (subjects, functions)
    rows: int

    def start(self, rank: int) -> _Fit:
        size = self.sums.shape[1]
        rough = np.linalg.solve(self.gram + 0.2 * size * np.eye(size), self.sums[..., None])[..., 0]
        variances, axes = np.linalg.eigh(rough.T @ rough / len(rough))
        loadings = (axes * np.sqrt(variances.clip(1e-12)))[:, ::-1][:, :rank]
        return _Fit(np.column_stack([np.zeros(size), loadings]), 0.1)

    def run(self, fit: _Fit, steps: int) -> _Fit:
        for _ in range(steps):
            fit = self._step(fit)
        return fit

    def _step(self, fit: _Fit) -> _Fit:
        """The next estimate, with the deviance of this one."""
        (n, size), columns = self.sums.shape, fit.rank + 1
        theta = fit.coefficients
        inner = theta.T @ (self.gram.reshape(-1, size) @ theta).reshape(n, size, columns)
        outer = self.sums @ theta
        system = inner[:, 1:, 1:] / fit.noise + np.eye(fit.rank)
        spread = np.linalg.inv(system)
        pull = outer[:, 1:] - inner[:, 1:, 0]
        scores = np.einsum("nab,nb->na", spread, pull) / fit.noise
        squares = self.rows - 2 * outer[:, 0].sum() + inner[:, 0, 0].sum() - np.vdot(scores, pull)
        current = deviance(self.rows, squares, np.linalg.slogdet(system)[1].sum())

        first = np.column_stack([np.ones(n), scores])
        second = first[:, :, None] * first[:, None, :]
        second[:, 1:, 1:] += spread
        normal = self.gram.reshape(n, -1).T @ second.reshape(n, -1)
        normal = normal.reshape(size, size, columns, columns).transpose(0, 2, 1, 3)
        right = (self.sums.T @ first).ravel()
        # A weak prior settles stretches that no subject was observed in.
        normal = normal.reshape(len(right), -1) + size * fit.noise * np.eye(len(right))
        solved = np.linalg.solve(normal, right)
        squares = self.rows - solved @ right - size * fit.noise * solved @ solved
        theta = solved.reshape(size, columns)

        centre = scores.mean(axis=0)
        root = np.linalg.cholesky(second[:, 1:, 1:].mean(axis=0) - np.outer(centre, centre))
        axes, sizes, _ = np.linalg.svd(theta[:, 1:] @ root, full_matrices=False)
        theta = np.column_stack([theta[:, 0] + theta[:, 1:] @ centre, axes * sizes])
        return _Fit(theta, max(squares / self.rows, _SMALLEST_NOISE), current)
