"""What every term gives: its columns, its penalty and its fitted effect.

A penalty is written as a Gaussian prior on the term's coefficients. Its *settings* are logarithms
of variances and lengths, which the estimator tunes by marginal likelihood (Wood 2011).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.effects import Effect

# The log variance of a coefficient that is not penalised: finite only to keep a fold solvable.
UNPENALISED = 18.0


@dataclass(frozen=True)
class Hyperprior:
    """A weak normal prior for each setting, which settles those that the data say nothing of."""

    table: Array  # (settings, 4) centre, standard deviation, lowest and highest value

    @classmethod
    def of(cls, *rows: tuple[float, float, float, float]) -> Hyperprior:
        return cls(np.array(rows, float).reshape(-1, 4))

    @property
    def usual(self) -> Array:
        return self.table[:, 0].copy()

    @property
    def bounds(self) -> Array:
        return self.table[:, 2:]

    @cached_property
    def curvature(self) -> Array:
        return np.diag(self.table[:, 1] ** -2.0)

    def cost(self, settings: Array) -> tuple[float, Array]:
        """Minus the log density, from that of the usual settings, and its gradient."""
        distance = (settings - self.table[:, 0]) / self.table[:, 1]
        return float(distance @ distance) / 2, distance / self.table[:, 1]


@dataclass(frozen=True)
class DiagonalPrior:
    """Independent coefficients, whose log variances are `fixed` + settings @ `slopes`.

    The first setting, if there is one, scales every variance that is tuned.
    """

    fixed: Array  # (columns,)
    slopes: Array  # (settings, columns)
    hyperprior: Hyperprior

    def log_variances(self, settings: Array) -> Array:
        return self.fixed + settings @ self.slopes


@dataclass(frozen=True)
class Root:
    """A root of a term's prior covariance: its coefficients are this times standard normal
    *directions*. It is block diagonal, with a block for each of the term's first components.
    """

    blocks: Array  # (components, columns of each, directions of each)

    @property
    def size(self) -> int:
        return len(self.blocks) * self.blocks.shape[2]

    def narrow(self, matrix: Array) -> Array:
        """(directions, n) from (the term's columns, n)."""
        if self.blocks.shape[1:] == (1, 1):
            return self.blocks[:, 0] * matrix[: len(self.blocks)]
        parts = matrix.reshape(-1, self.blocks.shape[1], matrix.shape[1])[: len(self.blocks)]
        return _times(self.blocks.mT, parts)

    def widen(self, directions: Array) -> Array:
        """(the columns of these components, n) from (directions, n)."""
        return _times(self.blocks, directions.reshape(len(self.blocks), -1, directions.shape[1]))

    def scaled(self, by: float) -> Root:
        """With every variance this many times as large."""
        return self if by == 1 else Root(self.blocks * by**0.5)


def _times(blocks: Array, parts: Array) -> Array:
    product = blocks * parts if blocks.shape[2] == 1 else blocks @ parts
    return product.reshape(-1, parts.shape[2])


class Term(ABC):
    """Columns are about 1 in size, for a response whose standard deviation is about 1."""

    name: str
    # Whether rows with the same date, weather and groups can differ in these columns.
    varies_by_row: ClassVar[bool] = False

    @property
    def key(self) -> tuple[type, str]:
        """Tells terms apart, whatever the user's variables are called."""
        return type(self), self.name

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of columns."""

    @abstractmethod
    def columns(self, frame: Frame) -> Array:
        """(rows, size)."""

    def write_columns(self, frame: Frame, out: Array) -> None:
        """The same, into `out`. A term with many columns can spare the copy."""
        out[:] = self.columns(frame)


class PlainTerm(Term):
    """A term without lags."""

    # Whether this is a mean curve, which the lag terms must not get the credit for.
    is_curve: ClassVar[bool] = False

    @property
    @abstractmethod
    def prior(self) -> DiagonalPrior: ...

    @cached_property
    def size(self) -> int:
        return len(self.prior.fixed)

    def root(self, settings: Array) -> Root:
        return Root(np.exp(self.prior.log_variances(settings) / 2).reshape(-1, 1, 1))

    @abstractmethod
    def effect(self, coefficients: Array) -> Effect | None:
        """The fitted effect; None for an error that new data will not share."""


def indicators(codes: Array, levels: int) -> Array:
    """(rows, levels) 1 in the column of each row's code; a code of -1 has none."""
    return np.eye(levels + 1, levels).take(codes, axis=0)


def row_products(first: Array, second: Array) -> Array:
    """(rows, columns of `first` x columns of `second`) every product within a row."""
    return (first[:, :, None] * second[:, None, :]).reshape(
        len(first), first.shape[1] * second.shape[1]
    )
