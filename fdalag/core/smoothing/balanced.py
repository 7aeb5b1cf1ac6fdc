"""Local-linear covariance surfaces where one variable has the same times for every subject.

The weight of a pair of times is then a product of two weights, so the plane's two slopes are
fitted apart, and the surface is a product of matrices.
"""

from __future__ import annotations

from dataclasses import dataclass

from fdalag.core.samples import Array

# Of the times about each point, in squared bandwidths. Within these limits the safeguards of
# `solve_plane` against an undetermined plane have no effect.
_LEAST_VARIANCE = 1e-2
_MOST_SQUARE = 10


@dataclass(frozen=True)
class Margin:
    """The kernel-weighted distribution of a variable's pooled times, about each point of a grid."""

    total: Array  # (grid,) weight
    centre: Array  # in bandwidths from the point
    variance: Array

    @classmethod
    def of(cls, design: Array) -> Margin | None:
        """From the sums of K, Ku and Ku^2. None if somewhere they hardly determine a line."""
        total, first, second = design
        if not total.all():
            return None
        centre, square = first / total, second / total
        variance = square - centre**2
        determined = variance.min() > _LEAST_VARIANCE and square.max() < _MOST_SQUARE
        return cls(total, centre, variance) if determined else None

    def lines(self, level: Array, moment: Array) -> tuple[Array, Array]:
        """From the sums of Ky and Kuy: the local mean, and what the slope takes off it."""
        tilt = (moment - self.centre * level) * (self.centre / (self.variance * self.total))
        return level / self.total, tilt


def balanced_surface(
    left: Array, right: Array, rows: Margin, columns: Margin, n_subjects: int
) -> Array:
    """The surface from two variables' (2, terms, grid) sums of Ky and Kuy.

    The terms are the subjects, or any others whose products add up to the same.
    """
    (row_level, row_tilt), (level, tilt) = rows.lines(*left), columns.lines(*right)
    if rows is columns:
        half = row_level.T @ (level / 2 - tilt)
        return n_subjects * (half + half.T)
    return n_subjects * ((row_level - row_tilt).T @ level - row_level.T @ tilt)
