"""The induced predictors' covariances, and the ridge solution at each time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fdalag.core.liu.moments import Moments
from fdalag.core.liu.solvers import solve_ridges, solve_shifted
from fdalag.core.liu.variables import Variable
from fdalag.core.liu.weights import LAG_FUNCTIONS, LagWeights, block
from fdalag.core.samples import Array, Window


class Surfaces:
    """Several fits' covariance surfaces, which give the ridge system of any windows."""

    def __init__(self, fits: Sequence[Moments], variables: list[Variable], times: Array) -> None:
        stacked = {key: np.dstack([fit.surfaces[key] for fit in fits]) for key in fits[0].surfaces}
        self.times, n_subjects = times, np.array([fit.n_subjects for fit in fits])
        self.lattices = [variable.lattice for variable in variables[1:]]
        # Predictors count from 0: (nodes, nodes, fits) between two, (times, nodes, fits) with Y.
        self.between = {(p - 1, q - 1): surface for (p, q), surface in stacked.items() if p}
        self.with_response = [
            variables[0].lattice.interpolate(stacked[0, q], times) for q in range(1, len(variables))
        ]
        # A search moves one predictor's window at a time, so most of a system is the last one's.
        self._windows: dict[int, Window] = {}
        self._weights: dict[int, LagWeights] = {}
        shape = (len(self.lattices) * LAG_FUNCTIONS, len(times), len(fits))
        self._system = System(np.empty((shape[0], *shape)), np.empty(shape), n_subjects)

    def system(self, windows: Sequence[Window]) -> System:
        """The system of one window a predictor. The next call overwrites it."""
        moved = {p: window for p, window in enumerate(windows) if self._windows.get(p) != window}
        self._windows |= moved
        for p, window in moved.items():
            self._weights[p] = own = LagWeights.of(self.lattices[p], window, self.times)
            near = sliding_window_view(self.with_response[p], own.width, axis=1)
            near = near[np.arange(len(self.times)), own.first]
            self._system.right[block(p)] = (near @ own.weights).transpose(2, 0, 1)
        matrix = self._system.matrix
        for (p, q), surface in self.between.items():
            if p in moved or q in moved:
                matrix[block(p), block(q)] = _induced(surface, self._weights[p], self._weights[q])
                if p < q:
                    matrix[block(q), block(p)] = matrix[block(p), block(q)].swapaxes(0, 1)
        return self._system


def _induced(surface: Array, left: LagWeights, right: LagWeights) -> Array:
    """(functions, functions, times, fits) covariances between two sets of induced predictors."""
    products = np.empty((len(left.first), surface.shape[2] * LAG_FUNCTIONS, LAG_FUNCTIONS))
    height, width = left.width, right.width
    for row, column, first, second, product in zip(
        left.first.tolist(),
        right.first.tolist(),
        left.weights,
        right.weights,
        products,
        strict=True,
    ):
        near = surface[row : row + height, column : column + width].reshape(height, -1)
        np.matmul((near.T @ first).reshape(width, -1).T, second, out=product)
    return products.reshape(len(products), -1, LAG_FUNCTIONS, LAG_FUNCTIONS).transpose(2, 3, 0, 1)


@dataclass(frozen=True)
class System:
    """(C(t) + rho / n) b(t) = c(t), for each time and fit."""

    matrix: Array  # (columns, columns, times, fits)
    right: Array  # (columns, times, fits)
    n_subjects: Array  # (fits,)

    def first(self) -> System:
        """The first fit alone."""
        return System(self.matrix[..., :1].copy(), self.right[..., :1], self.n_subjects[:1])

    def variances(self) -> Array:
        """(predictors,) the mean variance of each one's induced predictors: the unit of rho."""
        diagonal = np.abs(np.einsum("kktf->ktf", self.matrix)).mean(axis=(1, 2))
        return np.maximum(diagonal.reshape(-1, LAG_FUNCTIONS).mean(axis=1), 1e-300)

    def solve(self, rho: Array) -> Array:
        """(fits, times, columns) for one absolute rho a predictor."""
        ridges = rho.repeat(LAG_FUNCTIONS)[:, None, None] / self.n_subjects
        return np.ascontiguousarray(solve_ridges(self.matrix, self.right, ridges).T)

    def common_path(self, units: Array, rhos: Array) -> Array:
        """(fits, times, rhos, columns) with all predictors' rho at `units` times `rhos`."""
        matrix, right, scale = self._scaled(units)
        values, vectors = np.linalg.eigh(matrix)
        ridges = rhos[:, None] / self.n_subjects[:, None, None, None]
        rotated = right[..., None, :] @ vectors / (values[..., None, :] + ridges)
        return rotated @ vectors.swapaxes(-1, -2) * scale

    def own_path(self, rho: Array, predictor: int, rhos: Array) -> Array:
        """(times, rhos, columns) of one fit, with one predictor's rho times `rhos`."""
        (matrix,), (right,), scale = self._scaled(rho)
        own = block(predictor)
        rest = np.delete(np.arange(len(scale)), own)
        # Eliminating the other predictors leaves one small system for the whole path.
        others = matrix[:, rest[:, None], rest] + np.eye(len(rest)) / self.n_subjects
        link = matrix[:, own][:, :, rest]
        solved = np.linalg.solve(others, np.dstack([link.swapaxes(1, 2), right[:, rest]]))
        taken = link @ solved
        reduced = matrix[:, own, own] - taken[..., :-1]
        path = np.empty((len(right), len(rhos), len(scale)))
        coordinates, basis = solve_shifted(
            lambda vector: np.einsum("tjk,tk->tj", reduced, vector),
            right[:, own] - taken[..., -1],
            rhos / self.n_subjects,
        )
        path[..., own] = coordinates @ basis
        path[..., rest] = solved[:, None, :, -1] - path[..., own] @ solved[..., :-1].swapaxes(1, 2)
        return path * scale

    def pair_path(self, units: Array, rhos: Array) -> Array:
        """(times, rhos * rhos, columns) of one fit of two predictors; the first's runs fastest."""
        (matrix,), (right,), scale = self._scaled(units)
        first, second, ridges = block(0), block(1), rhos / self.n_subjects
        # In its eigenvectors, the second predictor is eliminated for every rho by a division.
        values, vectors = np.linalg.eigh(matrix[:, second, second])
        inverse = 1 / (values[:, None] + ridges[:, None])
        link, own = matrix[:, first, second] @ vectors, matrix[:, first, first]
        back, rotated = link.swapaxes(1, 2).copy(), right[:, None, second] @ vectors
        coordinates, basis = solve_shifted(
            lambda vector: vector @ own - (vector @ link * inverse) @ back,
            right[:, None, first] - (rotated * inverse) @ back,
            ridges,
        )
        # The second predictor's coefficients are its own fit, less a linear map of the first's.
        shape, back = (len(right), -1, LAG_FUNCTIONS), vectors.swapaxes(1, 2) * scale[second]
        taken = (basis.reshape(shape) @ link).reshape(basis.shape) * -inverse[:, :, None]
        taken = (taken.reshape(shape) @ back).reshape(basis.shape)
        path = coordinates @ np.concatenate([basis * scale[first], taken], axis=-1)
        path[..., second] += (rotated * inverse @ back)[:, :, None]
        return path.reshape(len(right), -1, len(scale))

    def _scaled(self, rho: Array) -> tuple[Array, Array, Array]:
        """C and c with fits and times first, in units in which rho is 1; and the columns' scale."""
        scale = 1 / np.sqrt(rho).repeat(LAG_FUNCTIONS)
        matrix = np.multiply(self.matrix.T, np.outer(scale, scale), order="C")
        return matrix, np.multiply(self.right.T, scale, order="C"), scale
