"""Penalised least squares on given cross-products, and the tuning of its diagonal priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import (
    cholesky,
    inverse_factor,
    minimise,
    solve_lower,
    with_ridge,
)
from fdalag.core.terms.base import DiagonalPrior, Hyperprior, Root


@dataclass(frozen=True)
class Roots:
    """The priors of some terms, each with the place of its columns."""

    parts: tuple[tuple[slice, Root], ...]

    @cached_property
    def places(self) -> list[slice]:
        """The directions of each term."""
        stops = np.cumsum([0, *(root.size for _, root in self.parts)]).tolist()
        return list(map(slice, stops, stops[1:]))

    @property
    def size(self) -> int:
        return self.places[-1].stop if self.parts else 0

    def narrow(self, matrix: Array) -> Array:
        """(directions, n) from (columns, n)."""
        parts = [root.narrow(matrix[columns]) for columns, root in self.parts]
        return np.concatenate([matrix[:0], *parts])

    def widen(self, directions: Array, size: int) -> Array:
        """(`size` columns, n) from (directions, n)."""
        coefficients = np.zeros((size, directions.shape[1]))
        for (columns, root), own in zip(self.parts, self.places, strict=True):
            wide = root.widen(directions[own])
            coefficients[columns.start : columns.start + len(wide)] += wide
        return coefficients

    def scaled(self, by: float) -> Roots:
        return Roots(tuple((columns, root.scaled(by)) for columns, root in self.parts))


class Regression:
    """The regression of every column on some terms, under their priors, at a noise variance of 1.

    `gram` holds cross-products, with the response last.
    """

    def __init__(self, gram: Array, roots: Roots) -> None:
        self.gram, self.roots = gram, roots
        self._across = roots.narrow(gram)
        self.information = roots.narrow(self._across.T)
        self.factor = cholesky(with_ridge(self.information)) if roots.size else self.information

    @cached_property
    def directions(self) -> Array:
        """(directions, 1) the estimates for the response."""
        return self.explaining(slice(-1, None))

    @property
    def coefficients(self) -> Array:
        """(columns, 1)."""
        return self.roots.widen(self.directions, len(self.gram) - 1)

    @cached_property
    def residual(self) -> float:
        """The penalised residual sum of squares."""
        explained = float(self._across[:, -1] @ self.directions[:, 0])
        return max(self.gram[-1, -1] - explained, 1e-12 * self.gram[-1, -1])

    def score(self, rows: float) -> float:
        """Minus the log marginal likelihood, with the noise variance profiled out."""
        return rows / 2 * np.log(self.residual) + np.log(self.factor.diagonal()).sum()

    def explaining(self, columns: slice | Array) -> Array:
        """(directions, columns) the estimates if each of these columns were the response."""
        return self.solve(self._across[:, columns])

    def solve(self, right: Array) -> Array:
        return solve_lower(self.factor, solve_lower(self.factor, right), transposed=True)

    def remaining(self, *columns: slice) -> Array:
        """The cross-products of these columns and the response that the terms leave unexplained."""
        runs = [*columns, slice(-1, None)]
        taken = solve_lower(self.factor, np.hstack([self._across[:, run] for run in runs]))
        tall = np.concatenate([self.gram[run] for run in runs])
        left = np.hstack([tall[:, run] for run in runs])
        left -= taken.T @ taken
        left[-1, -1] = max(left[-1, -1], 1e-12 * self.gram[-1, -1])
        return left


def tune_variances(
    gram: Array,
    priors: Sequence[DiagonalPrior],
    starts: Sequence[Array],
    rows: float,
    least_noise: float = 0.0,
) -> list[Array]:
    """The most probable settings of the priors whose columns, with the response, `gram` holds."""
    from scipy.linalg import block_diag

    if not sum(map(len, starts)):
        return list(starts)
    fixed = np.concatenate([prior.fixed for prior in priors])
    slopes = block_diag(*(prior.slopes for prior in priors))
    hyperprior = Hyperprior(np.concatenate([prior.hyperprior.table for prior in priors]))

    def objective(settings: Array) -> tuple[float, Array]:
        deviations = np.append(np.exp((fixed + settings @ slopes) / 2), 1)
        factor = cholesky(with_ridge(gram * deviations * deviations[:, None], len(fixed)))
        # The inverse factor's last row is minus the estimates over the root of the residual sum
        # of squares, so one sum gives their second moments under the posterior.
        inverse, logs = inverse_factor(factor), np.log(factor.diagonal())
        share = min(1.0, factor[-1, -1] ** 2 / rows / least_noise) if least_noise else 1.0
        inverse[-1] *= np.sqrt(rows * share)
        cost, gradient = hyperprior.cost(settings)
        cost += rows * (logs[-1] - np.log(gram[-1, -1]) / 2) + logs[:-1].sum()
        cost += rows * (share - 1 - np.log(share)) / 2  # of holding the noise at its floor
        return cost, gradient + slopes @ (1 - (inverse[:, :-1] ** 2).sum(axis=0)) / 2

    best = minimise(objective, np.concatenate(starts), hyperprior.bounds, tolerance=0.05)
    return np.split(best, np.cumsum([len(start) for start in starts])[:-1])
