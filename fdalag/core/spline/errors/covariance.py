"""The covariance of the errors within a record, and its removal in linear time."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.errors.levels import Levels, Partition
from fdalag.core.spline.errors.serial import SerialFilter

# Up to this many rows, a subject is whitened faster by its own small matrix than by recursion.
SHORT = 96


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
        return {k: v for k, v in vars(self).items() if k not in ("memory", "persists")}

    def scaled(self, by: float) -> ErrorModel:
        changes: dict[str, Any] = {name: by * each for name, each in self.variances.items()}
        return replace(self, **changes)

    def links(self, codes: Array, rows: Rows) -> bool:
        """Whether the errors of rows with different codes may be related. Subjects share a code."""
        along = (self.persists and self.serial) or self.record or self.course or self.drift
        changes = (codes[1:] != codes[:-1]) & (rows.records[1:] == rows.records[:-1])
        return bool(self.nest or (along and changes.any()))

    def is_multiple(self, other: ErrorModel) -> bool:
        """Whether the two differ only in their scale."""
        scaled = vars(self.scaled(other.noise / self.noise))
        return all(
            math.isclose(scaled[name], own, rel_tol=1e-13) for name, own in vars(other).items()
        )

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

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """The time since the row before, within a subject and within a record; else infinite."""
        gaps = np.full((2, len(self.dates)), np.inf)
        for own, codes in zip(gaps, (self.subjects, self.records), strict=True):
            np.copyto(
                own[1:], np.abs(self.dates[1:] - self.dates[:-1]), where=codes[1:] == codes[:-1]
            )
        return gaps[0], gaps[1]

    @cached_property
    def by_subject(self) -> Partition:
        return Partition(self.subjects)

    @cached_property
    def by_record(self) -> Partition:
        return Partition(self.records)

    @cached_property
    def by_nest(self) -> Partition:
        assert self.nests is not None
        return Partition(self.nests)


class Whitener:
    """Multiplies rows by an inverse square root of their covariance.

    Serial correlation goes first, by a banded Cholesky factor. Each nested set of random levels
    follows, by the symmetric root, which leaves a row as much itself as any root can.
    """

    def __init__(self, errors: ErrorModel, rows: Rows) -> None:
        self._errors, self._rows = errors, rows
        self._serial = _serial_filter(errors, rows)
        # Of the rows' innovations, and then of the directions that each set of levels inflates.
        self.log_variances = [np.log(self._serial.variances)]
        self._levels: list[tuple[Levels, Array]] = []
        if errors.subject:
            self._add_levels(rows.by_subject, np.full((len(rows.dates), 1), errors.subject**0.5))
        if rows.functions.size and self.record_variances.any():
            self._add_levels(rows.by_record, rows.functions * self.record_variances**0.5)
        if errors.nest and rows.nests is not None:
            self._add_levels(rows.by_nest, np.full((len(rows.dates), 1), errors.nest**0.5))

    @property
    def log_determinant(self) -> float:
        return sum(float(each.sum()) for each in self.log_variances)

    @property
    def record_variances(self) -> Array:
        errors = self._errors
        return self._rows.kinds @ [errors.record, errors.course, errors.drift]

    @property
    def reach(self) -> int:
        """After this many rows, serial correlation leaves no trace of a row in the innovations."""
        return self._serial.reach

    def __call__(self, *columns: Array) -> Array:
        """(rows, columns) whitened, side by side."""
        white = self._serial(*columns)
        for levels, shrink in self._levels:
            levels.shrink(white, shrink)
        return white

    def beside(self, columns: Array, response: Array) -> Array:
        """(rows, columns + 1) many columns and the response, whitened."""
        errors = self._errors
        if errors.persists or not errors.subject or len(self._levels) > 1:
            return self(columns, response[:, None])
        counts = np.bincount(self._rows.subjects)
        if counts.mean() < 8 or counts.max() > min(SHORT, columns.shape[1] / 2):
            return self(columns, response[:, None])
        white, stops = np.empty((len(columns), columns.shape[1] + 1)), np.cumsum(counts)
        roots = self.subjects_roots(response[:, None])
        white[:, -1] = roots[:, -1]
        for count, stop in zip(counts.tolist(), stops.tolist(), strict=True):
            own = slice(stop - count, stop)
            np.matmul(roots[own, :count], columns[own], out=white[own, :-1])
        return white

    def subjects_roots(self, *beside: Array) -> Array:
        """(rows, a subject's most rows) the small matrix that whitens each subject, if subjects are
        independent; followed by any whitened columns.
        """
        counts, rows = np.bincount(self._rows.subjects), np.arange(len(self._rows.subjects))
        units = np.zeros((len(rows), counts.max()))
        units[rows, rows - (counts.cumsum() - counts).repeat(counts)] = 1
        return self(units, *beside)

    def weigh(self, columns: Array) -> Array:
        """(rows, columns) times the inverse covariance."""
        return self.transposed(self(columns))

    def transposed(self, columns: Array) -> Array:
        """(rows, columns) times the root's transpose, which may overwrite them."""
        for levels, shrink in reversed(self._levels):
            levels.shrink(columns, shrink)
        return self._serial.transposed(columns)

    def _add_levels(self, partition: Partition, functions: Array) -> None:
        white = np.ascontiguousarray(self(functions))
        levels = Levels(partition, white)
        grams = levels.sums(white)
        sizes, axes = (grams[:, 0], None) if levels.size == 1 else np.linalg.eigh(grams)
        root = np.sqrt(1 + np.maximum(sizes, 0))
        shrink = 1 / (root * (root + 1))[:, None]
        self._levels.append((levels, shrink if axes is None else axes * shrink @ axes.mT))
        self.log_variances.append(2 * np.log(root).ravel())


def _serial_filter(errors: ErrorModel, rows: Rows) -> SerialFilter:
    """Taking `carry` times the row before off each row leaves a tridiagonal covariance."""
    noise = errors.noise / rows.precision
    if len(noise) < 2 or not (errors.serial or errors.reading):
        return SerialFilter(noise + errors.serial)
    gaps = rows.gaps[errors.persists]
    if errors.reading and rows.widths is not None:
        adjoins = np.isclose(gaps, rows.widths)[1:]
        below = -errors.reading * adjoins / (rows.widths[1:] * rows.widths[:-1])
        return SerialFilter(noise + 2 * errors.reading / rows.widths**2, below)
    carry = np.exp(gaps * (-1 / errors.memory))
    below = -carry[1:] * noise[:-1]
    diagonal = noise + errors.serial * (1 - carry**2)
    diagonal[1:] -= carry[1:] * below
    return SerialFilter(diagonal, below, carry[1:])
