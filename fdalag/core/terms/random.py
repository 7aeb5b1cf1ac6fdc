"""Random effects that rows of different records share: categories, periods and dates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.base import DiagonalPrior, Hyperprior, PlainTerm
from fdalag.core.terms.effects import Effect, RandomEffect
from fdalag.core.terms.modes import Modes

_VARIANCE = (-2.0, 6.0, -25.0, 25.0)


class RandomTerm(PlainTerm):
    """Part of the errors' covariance. By default its levels are independent and not predicted."""

    @property
    @abstractmethod
    def levels(self) -> int:
        """How many independent values there are to estimate the variance from."""

    @cached_property
    def prior(self) -> DiagonalPrior:
        ones = np.ones((1, self.levels))
        return DiagonalPrior(np.zeros(self.levels), ones, Hyperprior.of(_VARIANCE))

    def variance(self, settings: Array) -> float:
        """What the term adds to the variance of a row."""
        return float(np.exp(self.prior.log_variances(settings)).sum() / self.levels)

    def effect(self, coefficients: Array) -> Effect | None:
        return None


class SparseTerm(RandomTerm):
    """A term in which a row has values only in the columns of its own level."""

    @abstractmethod
    def entries(self, frame: Frame) -> tuple[Array, Array]:
        """(rows,) the level of each row, or -1 for none; and (rows, columns a level) its values."""

    def columns(self, frame: Frame) -> Array:
        columns = np.empty((frame.n_rows, self.size))
        self.write_columns(frame, columns)
        return columns

    def write_columns(self, frame: Frame, out: Array) -> None:
        codes, values = self.entries(frame)
        rows, width = ((codes >= 0) & (codes < self.levels)).nonzero()[0], values.shape[1]
        out[:] = 0
        out[rows[:, None], codes[rows, None] * width + np.arange(width)] = values[rows]


@dataclass(frozen=True)
class CategoryTerm(SparseTerm):
    """A shift for each level of a named category, such as a plot or an observer."""

    name: str
    count: int
    varies_by_row = True

    @property
    def levels(self) -> int:
        return self.count

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        return frame.factors[self.name], np.ones((frame.n_rows, 1))

    def effect(self, coefficients: Array) -> RandomEffect:
        return RandomEffect(self.name, coefficients)


@dataclass(frozen=True)
class PeriodTerm(RandomTerm):
    """Good and bad periods, shared by all records, which may come in runs.

    In a basis of cosines a stationary series has nearly independent coefficients. Their log
    variances follow the exponential spectrum of Bloomfield (1973).
    """

    periods: Array
    name = "period"

    @property
    def levels(self) -> int:
        return len(self.periods)

    @cached_property
    def prior(self) -> DiagonalPrior:
        angles = np.pi * np.arange(self.levels) / self.levels
        slopes = np.stack([angles**0, np.cos(angles)])
        persistence = (0.0, 1.0, 0.0, 4.0)
        return DiagonalPrior(np.zeros(self.levels), slopes, Hyperprior.of(_VARIANCE, persistence))

    def columns(self, frame: Frame) -> Array:
        order = np.arange(self.levels)
        cosines = np.cos(np.pi * np.outer(order + 0.5, order) / self.levels)
        cosines /= np.linalg.norm(cosines, axis=0)
        return cosines[np.searchsorted(self.periods, frame.periods[frame.owners])]


@dataclass(frozen=True)
class PeriodCourseTerm(SparseTerm):
    """How each period's course departs from the usual one, for all records alike."""

    periods: Array
    modes: Modes
    name = "period's course"

    @property
    def levels(self) -> int:
        return len(self.periods)

    @cached_property
    def prior(self) -> DiagonalPrior:
        slopes = np.tile(self.modes.slopes[:2, 1:], self.levels)
        hyperprior = Hyperprior.of(_VARIANCE, (2.0, 1.0, 0.0, 6.0))
        return DiagonalPrior(np.zeros(slopes.shape[1]), slopes, hyperprior)

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        periods = np.searchsorted(self.periods, frame.periods)[frame.owners]
        return periods, frame.by_time(self.modes)[:, 1:]


@dataclass(frozen=True)
class DateTerm(SparseTerm):
    """An error that all records share on one date, such as that of a survey."""

    dates: Array
    name = "date"

    @property
    def levels(self) -> int:
        return len(self.dates)

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        places = np.searchsorted(self.dates, frame.dates).clip(max=self.levels - 1)
        return np.where(self.dates[places] == frame.dates, places, -1), np.ones((frame.n_rows, 1))


@dataclass(frozen=True)
class GroupPeriodTerm(SparseTerm):
    """An error that the subjects of a group share in one period: a site's own bad year."""

    factor: str | None  # None for the frame's groups
    groups: int
    periods: Array

    @property
    def name(self) -> str:  # type: ignore[override]
        group = self.factor or "group"
        return f"{group} in a period" if len(self.periods) > 1 else group

    @property
    def levels(self) -> int:
        return self.groups * len(self.periods)

    def entries(self, frame: Frame) -> tuple[Array, Array]:
        groups = frame.groups[frame.owners] if self.factor is None else frame.factors[self.factor]
        periods = np.searchsorted(self.periods, frame.periods[frame.owners])
        return periods * self.groups + groups, np.ones((frame.n_rows, 1))
