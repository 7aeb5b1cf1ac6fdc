"""Random effects that rows of different records share: categories, periods and dates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.base import DiagonalPrior, Hyperprior, PlainTerm, indicators, row_products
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


@dataclass(frozen=True)
class CategoryTerm(RandomTerm):
    """A shift for each level of a named category, such as a plot or an observer."""

    name: str
    count: int
    varies_by_row = True

    @property
    def levels(self) -> int:
        return self.count

    def columns(self, frame: Frame) -> Array:
        return indicators(frame.factors[self.name], self.count)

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
class PeriodCourseTerm(RandomTerm):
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

    def columns(self, frame: Frame) -> Array:
        periods = np.searchsorted(self.periods, frame.periods[frame.owners])
        return row_products(indicators(periods, self.levels), self.modes(frame.times)[:, 1:])


@dataclass(frozen=True)
class DateTerm(RandomTerm):
    """An error that all records share on one date, such as that of a survey."""

    dates: Array
    name = "date"

    @property
    def levels(self) -> int:
        return len(self.dates)

    def columns(self, frame: Frame) -> Array:
        return (frame.dates[:, None] == self.dates).astype(float)


@dataclass(frozen=True)
class GroupPeriodTerm(RandomTerm):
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

    def columns(self, frame: Frame) -> Array:
        groups = frame.groups[frame.owners] if self.factor is None else frame.factors[self.factor]
        periods = np.searchsorted(self.periods, frame.periods[frame.owners])
        return indicators(periods * self.groups + groups, self.levels)
