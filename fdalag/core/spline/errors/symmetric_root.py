"""Whitening shared errors by the symmetric inverse root of their covariance, I + Z Z'."""

from __future__ import annotations

import numpy as np

from fdalag.core.samples import Array

_FEW_LEVELS = 400
_LOG_PRECISION = 30.0  # the series is cut at a relative error of 1e-13
_PRODUCTS_AN_EIGH = 4  # finding eigenvectors takes as long as this many square products


def root_shrinkage(information: Array, right: Array) -> Array:
    """S @ right, where the root is I - Z S Z' and `information` is Z'Z.

    For many levels with few rows each, a Chebyshev series reaches rounding sooner than the
    eigenvectors are found.
    """
    if len(information) > _FEW_LEVELS:
        bound = _above_eigenvalues(information)
        degree = int(_LOG_PRECISION / np.arccosh(1 + 2 / bound)) + 2
        if degree * right.shape[1] < _PRODUCTS_AN_EIGH * len(information):
            return _by_series(information, right.T, bound, degree).T
    sizes, axes = np.linalg.eigh(information)
    return axes @ (axes.T @ right * _shrinkage(sizes)[:, None])


def _shrinkage(sizes: Array) -> Array:
    root = np.sqrt(1 + sizes.clip(0))
    return 1 / (root * (root + 1))


def _above_eigenvalues(information: Array) -> float:
    from scipy.sparse.linalg import eigsh

    if (trace := float(information.trace())) < 1:
        return trace + 1e-9
    start = np.random.default_rng(0).standard_normal(len(information))
    return 1.1 * float(eigsh(information, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0])


def _by_series(information: Array, left: Array, bound: float, degree: int) -> Array:
    """left @ S, which BLAS multiplies faster than its transpose."""
    weights = np.polynomial.Chebyshev.interpolate(_shrinkage, degree, (0, bound)).coef
    earlier, term = left, left @ information * (2 / bound) - left
    total = weights[0] * earlier + weights[1] * term
    for weight in weights[2:]:
        earlier, term = term, term @ information * (4 / bound) - 2 * term - earlier
        total += weight * term
    return total
