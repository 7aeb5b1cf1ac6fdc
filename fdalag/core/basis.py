"""B-spline bases on an interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Window


@dataclass(frozen=True)
class Basis:
    """B-splines with the given breakpoints. Degree 0 on one cell is the constant."""

    breaks: Array  # (cells + 1,), increasing
    degree: int

    @classmethod
    def even(cls, span: Window, size: int, degree: int = 3) -> Basis:
        """`size` functions on equal cells; the degree drops when there are too few for it."""
        degree = min(degree, size - 1)
        return cls(np.linspace(span[0], span[1], size - degree + 1), degree)

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + self.degree

    @property
    def span(self) -> Window:
        return float(self.breaks[0]), float(self.breaks[-1])

    @property
    def knots(self) -> Array:
        first, last = self.breaks[:1], self.breaks[-1:]
        return np.concatenate([first.repeat(self.degree), self.breaks, last.repeat(self.degree)])

    @property
    def anchors(self) -> Array:
        """(size,) Greville's points, at which interpolation is well conditioned."""
        if self.degree == 0:
            return self.breaks[:-1]
        return np.convolve(self.knots[1:-1], np.full(self.degree, 1 / self.degree), "valid")

    def __call__(self, points: Array) -> Array:
        """(points, size) values. Points beyond the span take the value at its nearer end."""
        first, last = self.span
        points = np.minimum(np.maximum(points, first, dtype=float), last)
        if self.size == 1:
            return np.ones((*points.shape, 1))
        if self.degree == 1:
            return self._hats(points.ravel()).reshape(*points.shape, self.size)
        from scipy.interpolate import BSpline

        return BSpline.construct_fast(self.knots, np.eye(self.size), self.degree)(points)

    def _hats(self, points: Array) -> Array:
        """Linear splines, written out because searches ask for many."""
        breaks, rows = self.breaks, np.arange(len(points))
        cells = breaks[1 : breaks.searchsorted(breaks[-1])].searchsorted(points, "right")
        starts = breaks[cells]
        along = (points - starts) / (breaks[cells + 1] - starts)
        hats = np.zeros((len(points), self.size))
        hats[rows, cells], hats[rows, cells + 1] = 1 - along, along
        return hats
