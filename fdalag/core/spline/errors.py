"""The covariance of the errors within a record, and its removal in linear time."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fdalag.core.samples import Array

_FEW_COLUMNS = 16
# Up to this many rows, a subject is whitened faster by its own small matrix than by recursion.
_SHORT = 96


@dataclass(frozen=True)
class ErrorModel:
    """Variances of the standardised response, or of the working response of a count or a share."""

    noise: float = 1.0  # independent from row to row, at a precision of 1
    serial: float = 0.0  # correlated as exp(-time apart / memory): a continuous AR(1)
    memory: float = 1.0
    persists: bool = False  # whether that correlation runs into the next period; then no `subject`
    reading: float = 0.0  # of a running total, which enters the gains on both sides of it
    subject: float = 0.0  # a level of each subject
    record: float = 0.0  # a level of each record
    course: float = 0.0  # each record's own seasonal course
    drift: float = 0.0  # each record's own trend
    nest: float = 0.0  # a level of each nest, a category too large to have columns

    @property
    def variances(self) -> dict[str, float]:
        names = (each.name for each in fields(self) if each.name not in ("memory", "persists"))
        return {name: getattr(self, name) for name in names}

    def scaled(self, by: float) -> ErrorModel:
        changes: dict[str, Any] = {name: by * each for name, each in self.variances.items()}
        return replace(self, **changes)

    def softened(self, rows: Rows) -> tuple[ErrorModel, float]:
        """With the errors along a record's own curve taken to be independent; and the design effect
        that this has on a mean over many periods.
        """
        related = (self.serial + self.subject) / float(np.mean(1 / rows.precision))
        soft = replace(self, noise=self.noise + related, serial=0.0, subject=0.0)
        ones = np.ones((len(rows.dates), 1))
        along = (replace(each, record=0, course=0, drift=0, nest=0) for each in (soft, self))
        sizes = [(Whitener(each, rows)(ones) ** 2).sum() for each in along]
        return soft, float(sizes[0] / sizes[1])


@dataclass(frozen=True)
class Rows:
    """What the covariance of some rows depends on. Codes count from 0, in order but for nests."""

    dates: Array
    subjects: Array
    records: Array
    precision: Array
    functions: Array  # (rows, functions) in which records differ; none if they have no effects
    kinds: Array  # (functions, 3) the variance of each for a unit of record, course and drift
    nests: Array | None = None
    widths: Array | None = None  # between the readings of a running total

    def select(self, rows: Array) -> Rows:
        columns: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        del columns["kinds"]
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})


class Levels:
    """Columns that are zero outside the rows of one level: each function, for each level."""

    def __init__(self, codes: Array, functions: Array, count: int = 0) -> None:
        self._codes, self._functions, self.size = codes, functions, functions.shape[1]
        self._count = max(count, int(codes.max(initial=0)) + 1)
        self._starts = np.flatnonzero(np.diff(codes, prepend=-1))
        # With one run of rows a level, NumPy sums a few columns sooner than a matrix is built.
        self._in_runs = self.size == 1 and np.array_equal(
            codes[self._starts], np.arange(self._count)
        )

    def sums(self, columns: Array) -> Array:
        """(levels, functions, columns) the cross-products with (rows, columns)."""
        if self._in_runs and columns.shape[1] <= _FEW_COLUMNS:
            return np.add.reduceat(self._functions * columns, self._starts)[:, None]
        return (self._matrix.T @ columns).reshape(-1, self.size, columns.shape[1])

    def spread(self, coefficients: Array) -> Array:
        """(rows, columns) from (levels, functions, columns)."""
        if self.size == 1 and coefficients.shape[2] <= _FEW_COLUMNS:
            return self._functions * coefficients[:, 0].take(self._codes, axis=0)
        return self._matrix @ coefficients.reshape(-1, coefficients.shape[2])

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        rows, size = self._functions.shape
        places = (self._codes[:, None] * size + np.arange(size)).ravel()
        entries = self._functions.ravel(), places, np.arange(rows + 1) * size
        return csr_array(entries, (rows, self._count * size))


class Whitener:
    """Multiplies rows by an inverse square root of their covariance.

    Serial correlation goes first, by a banded Cholesky factor. Each nested set of random levels
    follows, by the symmetric root, which leaves a row as much itself as any root can.
    """

    def __init__(self, errors: ErrorModel, rows: Rows) -> None:
        self._errors, self._rows = errors, rows
        self._carry: Array | None = None
        self._band: Array | None = None
        pivots = self._factor_serial()
        self._scale = pivots[:, None] ** -0.5
        self.log_determinant = float(np.log(pivots).sum())
        self._levels: list[tuple[Levels, Array]] = []
        ones = np.ones((len(pivots), 1))
        if errors.subject:
            self._add_levels(rows.subjects, ones * errors.subject**0.5)
        if rows.functions.size and self.record_variances.any():
            self._add_levels(rows.records, rows.functions * self.record_variances**0.5)
        if errors.nest and rows.nests is not None:
            self._add_levels(rows.nests, ones * errors.nest**0.5)

    @property
    def record_variances(self) -> Array:
        errors = self._errors
        return self._rows.kinds @ [errors.record, errors.course, errors.drift]

    def __call__(self, columns: Array) -> Array:
        """(rows, columns) whitened."""
        from scipy.linalg.lapack import dtbtrs

        if self._band is None:
            white = columns * self._scale
        else:
            changes = np.array(columns, float, order="F")
            if self._carry is not None:
                changes[1:] -= self._carry[1:, None] * changes[:-1]
            white = dtbtrs(self._band, changes, "L", "N", "U", overwrite_b=True)[0]
            white = np.multiply(white, self._scale, order="C" if self._levels else "F")
        for levels, shrink in self._levels:
            white -= levels.spread(shrink @ levels.sums(white))
        return white

    def beside(self, columns: Array, response: Array) -> Array:
        """(rows, columns + 1) many columns and the response, whitened."""
        errors, counts = self._errors, np.bincount(self._rows.subjects)
        linked = errors.persists or errors.nest or self.record_variances.any()
        by_matrix = (
            not linked and counts.mean() >= 8 and counts.max() <= min(_SHORT, columns.shape[1])
        )
        plain = self._band is None and not self._levels
        if not (by_matrix or plain):
            return self(np.column_stack([columns, response]))
        white = np.empty((len(columns), columns.shape[1] + 1))
        white[:, -1:] = self(response[:, None])
        if plain:
            np.multiply(columns, self._scale, out=white[:, :-1])
            return white
        stops = np.cumsum(counts)
        places = np.arange(len(columns)) - (stops - counts).repeat(counts)
        roots = np.ascontiguousarray(self(places[:, None] == np.arange(counts.max())))
        for count, stop in zip(counts.tolist(), stops.tolist(), strict=True):
            own = slice(stop - count, stop)
            np.matmul(roots[own, :count], columns[own], out=white[own, :-1])
        return white

    def weigh(self, columns: Array) -> Array:
        """(rows, columns) times the inverse covariance."""
        from scipy.linalg.lapack import dtbtrs

        back = self(columns)
        for levels, shrink in reversed(self._levels):
            back -= levels.spread(shrink @ levels.sums(back))
        back *= self._scale
        if self._band is not None:
            back = dtbtrs(self._band, back, "L", "T", "U")[0]
        if self._carry is not None:
            back[:-1] -= self._carry[1:, None] * back[1:]
        return back

    def _factor_serial(self) -> Array:
        """The pivots. Taking `carry` times the row before off each row leaves a tridiagonal."""
        from scipy.linalg.lapack import dpttrf

        errors, rows = self._errors, self._rows
        noise = errors.noise / rows.precision
        if len(noise) < 2 or not (errors.serial or errors.reading):
            return noise + errors.serial
        gaps = np.diff(rows.dates, prepend=-np.inf)
        gaps[1:][np.diff(rows.records if errors.persists else rows.subjects) != 0] = np.inf
        if errors.reading and rows.widths is not None:
            diagonal = noise + 2 * errors.reading / rows.widths**2
            adjoins = np.isclose(gaps, rows.widths)[1:]
            below = -errors.reading * adjoins / (rows.widths[1:] * rows.widths[:-1])
        else:
            self._carry = carry = np.exp(np.abs(gaps) / -errors.memory)
            below = -carry[1:] * noise[:-1]
            diagonal = noise + errors.serial * (1 - carry**2)
            diagonal[1:] -= carry[1:] * below
        self._band = np.ones((2, len(noise)), order="F")
        pivots, self._band[1, :-1] = dpttrf(diagonal, below)[:2]
        return pivots

    def _add_levels(self, codes: Array, functions: Array) -> None:
        white = np.ascontiguousarray(self(functions))
        levels = Levels(codes, white)
        grams = levels.sums(white)
        sizes, axes = (grams[:, 0], None) if levels.size == 1 else np.linalg.eigh(grams)
        root = np.sqrt(1 + sizes.clip(0))
        shrink = 1 / (root * (root + 1))[:, None]
        self._levels.append((levels, shrink if axes is None else axes * shrink @ axes.mT))
        self.log_determinant += 2 * float(np.log(root).sum())
