"""Cholesky factors and triangular systems, straight from LAPACK: most matrices here are so small
that SciPy's checks would take longer than the arithmetic.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import Any

import numpy as np

from fdalag.core.samples import Array

_SMALL_PRODUCT, _SHORTEST_RUN = 500_000, 128  # multiplications; rows


@cache
def lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def cholesky(matrix: Array) -> Array:
    """The lower factor; the diagonal is raised a little if rounding has made that necessary."""
    factor, failed = lapack().dpotrf(matrix.T, True)
    for jitter in (1e-12, 1e-9, 1e-6, 1e-3, 1.0):
        if not failed:
            break
        factor, failed = lapack().dpotrf(matrix + np.diag(jitter * np.abs(matrix.diagonal())), True)
    if failed:
        raise np.linalg.LinAlgError("The cross-products are not positive definite.")
    return factor


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    return lapack().dtrtrs(factor, right, True, transposed)[0] if right.size else right


def solve(factor: Array, right: Array) -> Array:
    return lapack().dpotrs(factor, right, True)[0] if right.size else right


def inverse_factor(factor: Array) -> Array:
    return lapack().dtrtri(factor, True)[0] if factor.size else factor


def tall_cross(first: Array, second: Array) -> Array:
    """`first.T @ second` for many rows and few columns, in runs of rows that stay in the cache."""
    if not (runs := _row_runs(first, second)):
        return first.T @ second
    return reduce(np.ndarray.__iadd__, (first[rows].T @ second[rows] for rows in runs))


def tall_product(columns: Array, weights: Array) -> Array:
    """`columns @ weights`, likewise."""
    if not (runs := _row_runs(columns, weights)):
        return columns @ weights
    product = np.empty((len(columns), weights.shape[1]))
    for rows in runs:
        np.matmul(columns[rows], weights, out=product[rows])
    return product


def _row_runs(tall: Array, other: Array) -> list[slice]:
    """None where one product is as quick: BLAS copies its operands only for large products."""
    length = _SMALL_PRODUCT // max(tall.shape[1] * other.shape[1], 1)
    if other.shape[1] == 1 or not _SHORTEST_RUN <= length < len(tall):
        return []
    return [slice(start, start + length) for start in range(0, len(tall), length)]


def with_ridge(gram: Array, size: int | None = None) -> Array:
    """A copy with 1 added to the first `size` entries of the diagonal: a standard normal prior."""
    ridged = gram.copy()
    ridged.ravel()[: None if size is None else size * (len(gram) + 1) : len(gram) + 1] += 1
    return ridged


def block_diagonal(blocks: list[Array]) -> Array:
    matrix = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix
