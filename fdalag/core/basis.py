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
        if self.size == 1:
            return np.ones((*np.shape(points), 1))
        if self.degree == 1:
            return self._hats(self._inside(points).ravel()).reshape(*np.shape(points), self.size)
        return self.splines(np.eye(self.size), points)

    def splines(self, coefficients: Array, points: Array) -> Array:
        """(points, n) the values of the splines with these (size, n) coefficients."""
        from scipy.interpolate import BSpline

        if self.size == 1:
            return self(points) @ coefficients
        if self.degree == 1:
            cells, along = self._cells(self._inside(points))
            return (1 - along[:, None]) * coefficients[cells] + along[:, None] * coefficients[
                cells + 1
            ]
        coefficients = np.ascontiguousarray(coefficients)
        return BSpline.construct_fast(self.knots, coefficients, self.degree)(self._inside(points))

    def _inside(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.breaks[0], dtype=float), self.breaks[-1])

    def _hats(self, points: Array) -> Array:
        """Linear splines, written out because searches ask for many."""
        (cells, along), rows = self._cells(points), np.arange(len(points))
        hats = np.zeros((len(points), self.size))
        hats[rows, cells], hats[rows, cells + 1] = 1 - along, along
        return hats

    def _cells(self, points: Array) -> tuple[Array, Array]:
        """The cell of each point, and how far along it the point lies."""
        breaks = self.breaks
        cells = breaks[1 : breaks.searchsorted(breaks[-1])].searchsorted(points, "right")
        return cells, (points - breaks[cells]) / (breaks[cells + 1] - breaks[cells])
