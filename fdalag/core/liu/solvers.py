"""Thousands of small symmetric systems at once. LAPACK would spend its time between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdalag.core.samples import Array

_LARGEST_BATCHED = 64  # columns
_RESIDUAL = 1e-9  # relative to the right-hand side
_TINY = 1e-150


def solve_ridges(matrix: Array, right: Array, ridges: Array) -> Array:
    """Solve (matrix + diag(ridges)) x = right, for shapes (n, n, ...), (n, ...) and (n, ...).

    Cholesky's method runs along all systems together. A smoothed covariance need not be positive
    definite, so systems on which it fails are solved with pivoting.
    """
    size = len(right)
    solution, failed = np.empty(right.shape), np.ones(right.shape[1:], bool)
    if size <= _LARGEST_BATCHED:
        # As a further row of the factor, the right-hand side gets its forward substitution.
        factor = np.empty((size + 1, *right.shape))
        factor[size] = right
        with np.errstate(all="ignore"):
            for k in range(size):
                column = factor[k:, k]
                column[:-1] = matrix[k, k:]
                column[0] += ridges[k]
                column -= np.einsum("ij...,j...->i...", factor[k:, :k], factor[k, :k])
                column *= 1 / np.sqrt(column[0])
            for k in reversed(range(size)):
                known = np.einsum("i...,i...->...", factor[k + 1 : size, k], solution[k + 1 :])
                solution[k] = (factor[size, k] - known) / factor[k, k]
        failed = ~np.isfinite(solution[0])
    if failed.any():
        systems = np.moveaxis(matrix, (0, 1), (-2, -1))[failed]
        np.einsum("fkk->fk", systems)[:] += np.broadcast_to(ridges, right.shape)[:, failed].T
        solution[:, failed] = np.linalg.solve(systems, right[:, failed].T[..., None])[..., 0].T
    return solution


def solve_shifted(
    product: Callable[[Array], Array], right: Array, shifts: Array
) -> tuple[Array, Array]:
    """Solve (A + shift I) x = right for every shift, where `product` multiplies by A.

    By Lanczos's method: all shifts have one Krylov space, in which A is tridiagonal. The solutions
    are the product of the two results, (..., shifts, steps) and (..., steps, n).
    """
    shifts = shifts.reshape(-1, *[1] * (right.ndim - 1))
    norm = np.sqrt(np.einsum("...k,...k->...", right, right))
    vector, previous = right / (norm[..., None] + _TINY), np.zeros(right.shape)
    beta, ratio, residual = np.zeros(norm.shape), 0.0, norm
    vectors, ratios, weights = [], [], []
    # Exact arithmetic would need n steps at most; rounding adds a few.
    for _ in range(20 * right.shape[-1]):
        step = product(vector) - beta[..., None] * previous
        alpha = np.einsum("...k,...k->...", step, vector)
        step -= alpha[..., None] * vector
        inverse = 1 / (alpha + shifts - beta * ratio)
        beta = np.sqrt(np.einsum("...k,...k->...", step, step))
        ratio = beta * inverse
        vectors.append(vector)
        ratios.append(ratio)
        weights.append(residual * inverse)
        residual = weights[-1] * -beta
        if (np.abs(residual) <= _RESIDUAL * norm).all():
            break
        vector, previous = step / (beta[..., None] + _TINY), vector
    for k in reversed(range(len(vectors) - 1)):
        weights[k] -= ratios[k] * weights[k + 1]
    coordinates = np.ascontiguousarray(np.moveaxis(np.array(weights), (0, 1), (-1, -2)))
    return coordinates, np.stack(vectors, axis=-2)
