"""Penalised least squares on given cross-products, and the tuning of its diagonal priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import (
    block_diagonal,
    cholesky,
    inverse_factor,
    lapack,
    solve,
    solve_lower,
    with_ridge,
)
from fdalag.core.spline.optimiser import minimise
from fdalag.core.terms.base import DiagonalPrior, Hyperprior, Root


@dataclass(frozen=True)
class Roots:
    """The priors of some terms, each with the place of its columns."""

    parts: tuple[tuple[slice, Root], ...]

    @cached_property
    def places(self) -> list[slice]:
        """The directions of each term."""
        stops = list(accumulate((root.size for _, root in self.parts), initial=0))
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
        return solve(self.factor, right)

    def beside(self, own: Array, across: Array) -> tuple[Array, Array]:
        """The information and the score of new columns, less what the terms take up. `own` holds
        their cross-products, and `across` those with the gram's columns and the response.
        """
        narrowed = self.roots.narrow(across)
        return own - narrowed.T @ self.solve(narrowed), across[-1] - narrowed.T @ self.directions[
            :, 0
        ]

    def remaining(self, *columns: slice) -> Array:
        """The cross-products of these columns and the response that the terms leave unexplained."""
        runs = _joined([*columns, slice(len(self.gram) - 1, len(self.gram))])
        taken = solve_lower(self.factor, _side_by_side(self._across, runs))
        left = taken.T @ taken
        np.subtract(_side_by_side(_side_by_side(self.gram, runs).T, runs).T, left, out=left)
        left[-1, -1] = max(left[-1, -1], 1e-12 * self.gram[-1, -1])
        return left


def _joined(runs: list[slice]) -> list[slice]:
    """With those that adjoin made one."""
    joined = runs[:1]
    for run in runs[1:]:
        if run.start == joined[-1].stop:
            run = slice(joined.pop().start, run.stop)
        joined.append(run)
    return joined


def _side_by_side(matrix: Array, runs: list[slice]) -> Array:
    """These runs of columns; a view if there is one run."""
    parts = [matrix[:, run] for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def tune_variances(
    gram: Array,
    priors: Sequence[DiagonalPrior],
    starts: Sequence[Array],
    rows: float,
    least_noise: float = 0.0,
) -> list[Array]:
    """The most probable settings of the priors whose columns, with the response, `gram` holds."""
    if not sum(map(len, starts)):
        return list(starts)
    joint = DiagonalPrior(
        np.concatenate([prior.fixed for prior in priors]),
        block_diagonal([prior.slopes for prior in priors]),
        Hyperprior(np.concatenate([prior.hyperprior.table for prior in priors])),
    )
    trial = partial(_VarianceTrial, gram, joint, rows, least_noise)
    best = minimise(trial, np.concatenate(starts), joint.hyperprior.bounds)[0].settings
    stops = accumulate(map(len, starts))
    return [best[stop - len(start) : stop] for start, stop in zip(starts, stops, strict=True)]


class _VarianceTrial:
    """Minus the log posterior of a diagonal prior's settings, with the noise profiled out."""

    def __init__(
        self, gram: Array, prior: DiagonalPrior, rows: float, least_noise: float, settings: Array
    ) -> None:
        self.settings, self._prior = settings, prior
        deviations = np.ones(len(gram))
        deviations[:-1] = np.exp(prior.log_variances(settings) / 2)
        self._factor = cholesky(with_ridge(gram * deviations * deviations[:, None], len(gram) - 1))
        logs = np.log(self._factor.diagonal())
        share = min(1.0, self._factor[-1, -1] ** 2 / rows / least_noise) if least_noise else 1.0
        self._weight = (rows * share) ** 0.5
        cost, self._gradient = prior.hyperprior.cost(settings)
        cost += rows * (logs[-1] - np.log(gram[-1, -1]) / 2) + logs[:-1].sum()
        self.score = cost + rows * (share - 1 - np.log(share)) / 2  # of holding the noise's floor

    def derivatives(self) -> tuple[Array, Array]:
        # The inverse's last row is minus the estimates, over the length of the residuals.
        inverse, slopes = inverse_factor(self._factor), self._prior.slopes
        estimates, inverse[-1] = self._weight * inverse[-1, :-1], 0
        lower = lapack().dlauum(inverse, True, True)[0][:-1, :-1]
        removed = np.subtract(-lower, lower.T, order="C")  # of the prior's covariance, by the data
        removed.ravel()[:: len(removed) + 1] = 1 - lower.diagonal()
        gradient = self._gradient + slopes @ (removed.diagonal() - estimates**2) / 2
        removed *= removed + estimates[:, None] * estimates
        return gradient, slopes @ removed @ slopes.T / 4 + self._prior.hyperprior.curvature
