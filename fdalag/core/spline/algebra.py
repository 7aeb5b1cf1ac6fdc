"""Cholesky factors, and minimising a smooth function of a few settings repeatably."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fdalag.core.samples import Array

_STEPS_A_UNIT = 32


def cholesky(matrix: Array) -> Array:
    """The lower factor; the diagonal is raised a little if rounding has made that necessary."""
    from scipy.linalg.lapack import dpotrf

    factor, failed = dpotrf(matrix.T, lower=True)
    for jitter in (1e-12, 1e-9, 1e-6, 1e-3, 1.0):
        if not failed:
            break
        factor, failed = dpotrf(matrix + np.diag(jitter * np.abs(matrix.diagonal())), lower=True)
    if failed:
        raise np.linalg.LinAlgError("The cross-products are not positive definite.")
    return factor


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    from scipy.linalg.lapack import dtrtrs

    return dtrtrs(factor, right, lower=True, trans=transposed)[0] if right.size else right


def solve(factor: Array, right: Array) -> Array:
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def inverse_factor(factor: Array) -> Array:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(factor, lower=True)[0] if factor.size else factor


def with_ridge(gram: Array, size: int | None = None) -> Array:
    """A copy with 1 added to the first `size` entries of the diagonal: a standard normal prior."""
    ridged = gram.copy()
    ridged.flat[: None if size is None else size * (len(gram) + 1) : len(gram) + 1] += 1
    return ridged


def minimise(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array, tolerance: float
) -> Array:
    """The minimum inside `bounds`, to where the gradient is below `tolerance`.

    It is rounded. Noise in the last digits of the data, as from summing them in another order,
    moves the optimiser's path a little but then leaves the answer exactly as it was.
    """
    from scipy.optimize import fmin_l_bfgs_b

    if not len(start):
        return start
    start = start.clip(*bounds.T)
    best = fmin_l_bfgs_b(objective, start, bounds=bounds, pgtol=tolerance, factr=1e3, maxfun=60)[0]
    return rounded(best)


def rounded(logs: Array) -> Array:
    return np.round(logs * _STEPS_A_UNIT) / _STEPS_A_UNIT
