"""Correlation of the errors within a subject: its estimate and its removal, in linear time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Sparse
from fdalag.core.spline.optimise import minimise

_MOST_ROWS = 5000


@dataclass(frozen=True)
class ErrorModel:
    """cov(e(t), e(u)) is proportional to level + wander exp(-|t - u| / memory) + white noise."""

    level: float = 0.0  # both variances are relative to the white noise's
    wander: float = 0.0
    memory: float = 1.0

    @property
    def is_white(self) -> bool:
        return self.level == 0 and self.wander == 0


class Whitener:
    """Multiplies the rows of each subject by an inverse square root of their covariance."""

    def __init__(self, errors: ErrorModel, rows: Sparse) -> None:
        from scipy.linalg.lapack import dpttrf

        self._counts = rows.counts[rows.counts > 0]
        self._starts = np.cumsum(self._counts) - self._counts
        gaps = np.diff(rows.times, prepend=0.0)
        gaps[self._starts] = np.inf
        # Subtracting `carry` times the previous row leaves a tridiagonal covariance.
        self._carry = np.exp(gaps / -errors.memory)
        diagonal = 1 + errors.wander + (1 - errors.wander) * self._carry**2
        pivots, below = (
            dpttrf(diagonal, -self._carry[1:])[:2] if len(gaps) > 1 else (diagonal, gaps[:0])
        )
        self._band = np.ones((2, len(gaps)), order="F")
        self._band[1, :-1] = below
        self._scale = pivots**-0.5
        self._ones = self._without_wander(np.ones((len(gaps), 1)))
        size = np.add.reduceat(self._ones[:, 0] ** 2, self._starts)
        self._shrink = ((1 - (1 + errors.level * size) ** -0.5) / size)[:, None]
        self.log_determinant = float(np.log(pivots).sum() + np.log1p(errors.level * size).sum())

    def __call__(self, columns: Array) -> Array:
        """(rows, columns) whitened."""
        white = self._without_wander(columns)
        levels = self._shrink * np.add.reduceat(white * self._ones, self._starts)
        white -= self._ones * levels.repeat(self._counts, axis=0)
        return white

    def weigh(self, values: Array) -> Array:
        """(rows,) the inverse covariance times `values`."""
        from scipy.linalg.lapack import dtbtrs

        white = self(values[:, None])
        levels = self._shrink * np.add.reduceat(white * self._ones, self._starts)
        white -= self._ones * levels.repeat(self._counts, axis=0)
        back = dtbtrs(self._band, white * self._scale[:, None], "L", "T", "U")[0][:, 0]
        back[:-1] -= self._carry[1:] * back[1:]
        return back

    def _without_wander(self, columns: Array) -> Array:
        from scipy.linalg.lapack import dtbtrs

        changes = np.array(columns, float, order="F")
        changes[1:] -= self._carry[1:, None] * changes[:-1]
        white = dtbtrs(self._band, changes, "L", "N", "U", overwrite_b=True)[0]
        white *= self._scale[:, None]
        return white


def estimate_errors(residuals: Sparse) -> ErrorModel:
    """The error model that makes the residuals most likely."""
    stride = -(-len(residuals.times) // _MOST_ROWS)
    spread = residuals.take(slice(None, None, min(stride, max(residuals.n_subjects // 20, 1))))
    gaps = np.diff(spread.times)[np.diff(spread.owners) == 0]
    if np.count_nonzero(gaps) < 5 or not spread.values.any():
        return ErrorModel()
    step, length = float(np.median(gaps[gaps > 0])), float(np.ptp(spread.times))

    def model(logs: Array) -> ErrorModel:
        level, wander, memory = np.exp(logs).tolist()
        return ErrorModel(level, wander, memory * step)

    def deviance(logs: Array) -> float:
        whiten = Whitener(model(logs), spread)
        squares = (whiten(spread.values[:, None]) ** 2).sum()
        return (len(spread.times) * np.log(squares / scale) + whiten.log_determinant) / 2

    def with_slope(logs: Array) -> tuple[float, Array]:
        here = deviance(logs)
        slope = np.array([deviance(logs + 1e-4 * axis) - here for axis in np.eye(3)]) / 1e-4
        return here / weight, slope / weight

    scale, weight = float(spread.values @ spread.values), len(spread.times) / 100
    bounds = np.array([(-7, 14), (-7, 7), (-1, np.log(max(length / step, 3)))])
    return model(minimise(with_slope, np.array([-1.0, 0.0, 1.0]), bounds, tolerance=0.01))
