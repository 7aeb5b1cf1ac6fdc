"""Thousands of small symmetric systems at once. LAPACK would spend its time between them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fdalag.core.samples import Array

_LARGEST_BATCHED = 64  # columns
_RESIDUAL = 1e-9  # relative to the right-hand side
_TINY = 1e-150


def solve_ridges(matrix: Array, right: Array, ridges: Array) -> Array:
    """Solve (matrix + diag(ridges)) x = right. The last axis of each runs over the systems.

    Cholesky's method runs along all systems together. A smoothed covariance need not be positive
    definite, so systems on which it fails are solved with pivoting.
    """
    size, count = right.shape
    solution = np.full((size + 1, count), np.nan)
    if size <= _LARGEST_BATCHED:
        # As a further column of the factor, the right-hand side gets its forward substitution.
        factor = np.empty((size, size + 1, count))
        with np.errstate(all="ignore"):
            for k in range(size):
                row = np.einsum("jis,js->is", factor[:k, k:], factor[:k, k], out=factor[k, k:])
                np.subtract(matrix[k, k:], row[:-1], out=row[:-1])
                np.subtract(right[k], row[-1], out=row[-1])
                row[0] = 1 / np.sqrt(row[0] + ridges[k])  # the diagonal is kept inverted
                row[1:] *= row[0]
            solution[size] = -1
            for k in reversed(range(size)):
                known = np.einsum("is,is->s", factor[k, k + 1 :], solution[k + 1 :])
                np.multiply(known, -factor[k, k], out=solution[k])
    if (failed := ~np.isfinite(solution[0])).any():
        systems = matrix.T[failed]
        np.einsum("skk->sk", systems)[:] += ridges.T[failed]
        solution[:size, failed] = np.linalg.solve(systems, right.T[failed, :, None])[..., 0].T
    return solution[:size]


def solve_shifted(
    product: Callable[[Array], Array], right: Array, shifts: Array, tiny: bool = False
) -> tuple[Array, Array]:
    """Solve (A + shift I) x = right for every shift, where `product` multiplies (n, ...) by A.

    By Lanczos's method: all shifts have one Krylov space, in which A is tridiagonal. The results
    are the solutions' coordinates, (steps, shifts, ...), and that space's basis, (steps, n, ...).
    With `tiny` shifts, rounding would add many steps, so the basis is kept orthogonal.
    """
    shifts = shifts.reshape(-1, *[1] * (right.ndim - 1))
    norm = np.sqrt(np.einsum("k...,k...->...", right, right))
    vectors, alphas, betas = np.empty((len(right), *right.shape)), [], []
    step, beta, ratio, residual, least = right, norm, np.zeros(norm.shape), 1.0, shifts.min()
    # Exact arithmetic would need n steps at most; rounding may add some.
    for k in range(20 * len(right)):
        if k == len(vectors):
            vectors = np.vstack([vectors, vectors])
        vector = np.multiply(step, 1 / (beta + _TINY), out=vectors[k])
        step = product(vector)
        if k:
            step -= beta * vectors[k - 1]
        alpha = np.einsum("k...,k...->...", step, vector)
        step -= alpha * vector
        if tiny and k < len(right):
            basis = vectors[: k + 1]
            step -= np.einsum("sk...,s...->k...", basis, np.einsum("sk...,k...->s...", basis, step))
        pivot = alpha + least - beta * ratio
        alphas.append(alpha)
        betas.append(beta)
        beta = np.sqrt(np.einsum("k...,k...->...", step, step))
        ratio = beta / pivot
        residual = residual * ratio
        # The least shift converges last, unless A is indefinite.
        if np.abs(residual).max() <= _RESIDUAL:
            coordinates = _solve_tridiagonal(alphas, betas, shifts)
            if (np.abs(coordinates[-1]).max(axis=0) * beta <= _RESIDUAL * norm).all():
                return coordinates, vectors[: k + 1]
    return _solve_tridiagonal(alphas, betas, shifts), vectors[: len(alphas)]


def _solve_tridiagonal(diagonal: list[Array], band: list[Array], shifts: Array) -> Array:
    """(steps, shifts, ...) for a right-hand side that is zero after its first entry, `band[0]`."""
    # Each entry's ratio to the one before is a continued fraction, which starts at the last.
    solution = np.empty((len(diagonal), len(shifts), *diagonal[0].shape))
    for k in reversed(range(len(diagonal))):
        pivot = np.add(diagonal[k], shifts, out=solution[k])
        if k + 1 < len(diagonal):
            pivot += band[k + 1] * solution[k + 1]
        np.divide(-band[k] if k else band[0], pivot, out=pivot)
    for before, entry in pairwise(solution):
        entry *= before
    return solution
