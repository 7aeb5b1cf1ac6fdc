"""The best pair of ridges for two predictors, without a pass over the rows for each pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.liu.ridge import System
from fdalag.core.liu.rows import Loss
from fdalag.core.liu.solvers import solve_shifted
from fdalag.core.liu.weights import block
from fdalag.core.samples import Array

_TANGENTS = 6
_BEYOND = 3  # steps of the grid from the guess to the first tangent
_FEW_PAIRS = 25  # so few that trying them all is quicker than another tangent


@dataclass(frozen=True)
class Held:
    """The eigenvectors of one predictor's covariance, which serve while the other's window moves.

    In them, that predictor is eliminated from the system for every rho by a division.
    """

    predictor: int
    values: Array  # (functions, times)
    vectors: Array  # (times, functions, functions)

    @classmethod
    def of(cls, system: System, predictor: int) -> Held:
        own = block(predictor)
        values, vectors = np.linalg.eigh(system.matrix[own, own, 0].T)
        return cls(predictor, values.T, vectors)


class PairPaths:
    """One fit's b(t) at every pair of rho, in factors. Pairs are indexed (other, held)."""

    def __init__(self, system: System, held: Held, units: Array, rhos: Array) -> None:
        self.held, self.other = block(held.predictor), block(1 - held.predictor)
        self.vectors = held.vectors
        matrix, right = system.matrix[:, :, 0].transpose(2, 0, 1), system.right[:, 0]
        ridges = units[:, None] * rhos / system.n_subjects
        own = np.ascontiguousarray(matrix[:, self.other, self.other])
        self.link = np.ascontiguousarray(matrix[:, self.other, self.held]) @ held.vectors
        # (functions, times, held rho), like all the vectors below
        self.inverse = 1 / (held.values[..., None] + ridges[held.predictor])
        self.alone = self._eliminated(right)
        both = np.concatenate([own, self.link.swapaxes(1, 2)], axis=1)

        def product(vector: Array) -> Array:
            stacked = _times(both, vector)
            direct, through = stacked[: len(vector)], stacked[len(vector) :]
            through *= self.inverse
            direct -= _times(self.link, through)
            return direct

        reduced = right[self.other, :, None] - _times(self.link, self.alone)
        self.coordinates, self.basis = solve_shifted(product, reduced, ridges[1 - held.predictor])

    def at(self, other: Array, held: Array) -> Array:
        """(times, pairs, columns) the coefficients at these pairs."""
        times, functions, _ = self.link.shape
        paths = np.empty((times, len(other), 2 * functions))
        coordinates = self.coordinates.transpose(3, 2, 1, 0)
        for index in set(held.tolist()):
            pairs = held == index
            basis = self.basis[..., index].transpose(2, 0, 1).copy()
            paths[:, pairs, self.other] = coordinates[index].take(other[pairs], axis=1) @ basis
        taken = paths[..., self.other] @ self.link
        rotated = self.alone[..., held] - self.inverse[..., held] * taken.transpose(2, 0, 1)
        rotated = np.ascontiguousarray(rotated.transpose(1, 2, 0))
        paths[..., self.held] = rotated @ self.vectors.swapaxes(1, 2)
        return paths

    def products(self, gradient: Array) -> Array:
        """(rhos, rhos) the inner product of every pair's b(t) with a (times, columns) gradient."""
        pulled = _times(self.link, self._eliminated(gradient.T))
        along = np.einsum("sktr,ktr->str", self.basis, gradient.T[self.other, :, None] - pulled)
        rotated = np.einsum("tjk,tj->kt", self.vectors, gradient[:, self.held])
        alone = rotated.ravel() @ self.alone.reshape(rotated.size, -1)
        return np.einsum("sitr,str->itr", self.coordinates, along).sum(axis=1) + alone

    def _eliminated(self, right: Array) -> Array:
        """The held predictor's own ridge solutions, in its eigenvectors, of (columns, times)."""
        return np.einsum("tjk,jt->kt", self.vectors, right[self.held])[..., None] * self.inverse


def best_pair(paths: PairPaths, loss: Loss, induced: Array, guess: Array) -> Array:
    """The indices of the two predictors' rho with the least loss. A good `guess` only saves time.

    The loss is convex in b(t), so it lies above every tangent plane (Kelley 1960). A few
    tangents rule out most of the grid.
    """
    order = slice(None, None, 1 if paths.other == block(0) else -1)
    bounds, least = np.zeros(paths.coordinates.shape[1::2]), np.inf
    # A tangent rules out the stronger ridges beyond it, if its loss is well above the least.
    points = np.minimum([guess[order], guess[order] + _BEYOND], len(bounds) - 1)
    for _ in range(_TANGENTS):
        values, gradient = loss.tangent(induced, paths.at(*points.T))
        tangent = paths.products(gradient)
        bounds = np.maximum(bounds, values[-1] + (tangent - tangent[tuple(points[-1])]))
        least = min(least, values.min())
        possible = bounds <= least * (1 + 1e-9)
        if possible.sum() <= _FEW_PAIRS:
            break
        points = np.argwhere(possible).mean(axis=0, keepdims=True).round().astype(np.intp)
    # Of equal losses, the least rho of the second predictor wins, and then that of the first.
    pairs = np.argwhere(possible.transpose((1, 0)[order]))[:, ::-1]
    return pairs[np.argmin(loss(induced, paths.at(*pairs.T[order])))]


def _times(matrices: Array, vectors: Array) -> Array:
    """(times, rows, columns) matrices times (columns, times, rhos) vectors, in the same order."""
    product = np.empty((matrices.shape[1], *vectors.shape[1:]))
    np.matmul(matrices, vectors.swapaxes(0, 1), out=product.swapaxes(0, 1))
    return product
