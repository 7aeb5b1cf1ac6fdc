"""Conditional expectations of scores, for curves that are sums of a few known functions."""

from __future__ import annotations

import numpy as np

from fdalag.core.lattice import Hats, Lattice, blocks
from fdalag.core.samples import Array, Sparse

_BLOCK_VALUES = 250_000


def expected_scores(residuals: Sparse, lattice: Lattice, loadings: Array, noise: float) -> Array:
    """(subjects, rank) E[z | observations], where a curve is loadings . z and z is standard."""
    rank = loadings.shape[1]
    products = _products(loadings, *np.triu_indices(rank)).T.copy()
    scores = np.empty((residuals.n_subjects, rank))
    for subjects, block in blocks(residuals, _BLOCK_VALUES // max(2 * lattice.size, rank**2)):
        hats = Hats(lattice, block)
        sums = hats.spread(block.values) @ loadings
        scores[subjects] = _solve(products @ np.hstack(hats.gram()).T, noise, sums.T).T
    return scores


def cross_products(samples: Sparse, lattice: Lattice, functions: Array) -> tuple[Array, Array]:
    """Each subject's F'F and F'y, where F is `functions` (nodes, k) at the subject's times."""
    hats, size = Hats(lattice, samples), functions.shape[1]
    gram = np.hstack(hats.gram()) @ _products(functions, *np.divmod(np.arange(size**2), size))
    return gram.reshape(-1, size, size), hats.spread(samples.values) @ functions


def _products(functions: Array, first: Array, second: Array) -> Array:
    """(2 nodes, pairs) what H'H's diagonal, then its band, add to these entries of F'F."""
    a, b = functions[:, first], functions[:, second]
    return np.vstack([a * b, a[:-1] * b[1:] + a[1:] * b[:-1], np.zeros(len(first))])


def _solve(triangles: Array, ridge: float, right: Array) -> Array:
    """(rank, subjects) solutions of (gram + ridge) x = right; `triangles` packs gram by rows.

    Cholesky's method with subjects on the last axis: for small matrices, several times quicker
    than a LAPACK call each. The right-hand side rides along as a last column.
    """
    rank, subjects = right.shape
    factor, start = np.empty((rank, rank + 1, subjects)), 0
    factor[:, rank] = right
    for j in range(rank):
        row = factor[j, j:]
        row[:-1] = triangles[start : start + rank - j]
        row -= np.einsum("kin,kn->in", factor[:j, j:], factor[:j, j])
        row[0] = row[0].clip(0) + ridge
        row /= np.sqrt(row[0])
        start += rank - j
    solution = factor[:, rank]
    for j in reversed(range(rank)):
        solution[j] -= np.einsum("kn,kn->n", factor[j, j + 1 : rank], solution[j + 1 :])
        solution[j] /= factor[j, j]
    return solution
