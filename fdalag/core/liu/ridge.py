"""The ridge solution at each time, for one rho or along a grid of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.liu.solvers import solve_ridges, solve_shifted
from fdalag.core.liu.weights import LAG_FUNCTIONS, block
from fdalag.core.samples import Array


@dataclass(frozen=True)
class System:
    """(C(t) + rho / n) b(t) = c(t), for each time and fit."""

    matrix: Array  # (columns, columns, fits, times)
    right: Array  # (columns, fits, times)
    n_subjects: Array  # (fits,)

    def first(self) -> System:
        """The first fit alone."""
        return System(self.matrix[:, :, :1], self.right[:, :1], self.n_subjects[:1])

    def variances(self) -> Array:
        """(predictors,) the mean variance of each one's induced predictors: the unit of rho."""
        diagonal = np.abs(np.einsum("kkft->kft", self.matrix)).mean(axis=(1, 2))
        return np.maximum(diagonal.reshape(-1, LAG_FUNCTIONS).mean(axis=1), 1e-300)

    def solve(self, rho: Array) -> Array:
        """(times, fits, columns) for one absolute rho a predictor."""
        columns, _, times = self.right.shape
        right = self.right.reshape(columns, -1)
        ridges = rho.repeat(LAG_FUNCTIONS)[:, None] / self.n_subjects
        matrix = self.matrix.reshape(columns, *right.shape)
        solution = solve_ridges(matrix, right, ridges.repeat(times, axis=1))
        return np.ascontiguousarray(solution.reshape(self.right.shape).T)

    def common_path(self, units: Array, rhos: Array) -> Array:
        """(fits * times, rhos, columns) with all predictors' rho at `units` times `rhos`."""
        scale = 1 / np.sqrt(units).repeat(LAG_FUNCTIONS)[:, None, None]
        weight = scale * self.n_subjects[:, None]
        right = (self.right * weight).reshape(len(scale), -1)
        matrix = (self.matrix * (scale[:, None] * weight)).reshape(len(scale), *right.shape)
        return _path(matrix, right, rhos, tiny=True) * scale.ravel()

    def own_path(self, rho: Array, predictor: int, rhos: Array) -> Array:
        """(times, rhos, columns) of one fit, with one predictor's rho times `rhos`."""
        ridges = rhos * (rho[predictor] / self.n_subjects)
        if len(rho) == 1:
            return _path(self.matrix[:, :, 0].copy(), self.right[:, 0], ridges)
        matrix, right = self.matrix[:, :, 0].T, self.right[:, 0].T
        own = block(predictor)
        rest = np.delete(np.arange(right.shape[1]), own)
        # Eliminating the other predictors leaves one small system for the whole path.
        others = matrix[:, rest[:, None], rest]
        others += np.diag(rho.repeat(LAG_FUNCTIONS)[rest] / self.n_subjects)
        link = matrix[:, own][:, :, rest]
        solved = np.linalg.solve(others, np.dstack([link.swapaxes(1, 2), right[:, rest]]))
        taken = link @ solved
        reduced = (matrix[:, own, own] - taken[..., :-1]).T.copy()
        path = np.empty((len(right), len(rhos), right.shape[1]))
        path[..., own] = _path(reduced, (right[:, own] - taken[..., -1]).T, ridges)
        path[..., rest] = solved[:, None, :, -1] - path[..., own] @ solved[..., :-1].swapaxes(1, 2)
        return path


def _path(matrix: Array, right: Array, ridges: Array, tiny: bool = False) -> Array:
    """(systems, ridges, columns) solutions of (columns, columns, systems) matrices."""
    coordinates, basis = solve_shifted(
        lambda vector: np.einsum("jks,ks->js", matrix, vector), right, ridges, tiny
    )
    return np.ascontiguousarray(coordinates.T) @ np.ascontiguousarray(basis.transpose(2, 0, 1))
