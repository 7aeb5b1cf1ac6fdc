"""Smooth mean curves: the level within a period, each group's own, and the trend across periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.base import (
    UNPENALISED,
    DiagonalPrior,
    Hyperprior,
    PlainTerm,
    indicators,
    row_products,
)
from fdalag.core.terms.effects import CurveEffect
from fdalag.core.terms.modes import Modes

_SIZE = (-2.0, 5.0, -25.0, 20.0)
_ROLL_OFF = (4.0, 2.0, 0.0, 8.0)
JUMP_HYPERPRIOR = (-2.0, 3.0, -12.0, 4.0)
_CURVE = Hyperprior.of(_SIZE, _ROLL_OFF, JUMP_HYPERPRIOR)


@dataclass(frozen=True)
class LevelTerm(PlainTerm):
    """The intercept: the mean response by time within the period."""

    modes: Modes
    name = "level"
    is_curve = True

    @cached_property
    def prior(self) -> DiagonalPrior:
        fixed = UNPENALISED * (self.modes.frequencies == 0)
        if self.modes.size == 1:
            return DiagonalPrior(fixed, np.zeros((0, 1)), Hyperprior.of())
        return DiagonalPrior(fixed, self.modes.slopes, _CURVE)

    def columns(self, frame: Frame) -> Array:
        return frame.by_time(self.modes)

    def effect(self, coefficients: Array) -> CurveEffect:
        return CurveEffect(self.modes.basis, (self.modes.rotation @ coefficients)[None])


@dataclass(frozen=True)
class GroupLevelTerm(PlainTerm):
    """How the mean curve of each group of a category departs from the common one."""

    name: str
    groups: int
    modes: Modes
    is_curve = True

    @cached_property
    def prior(self) -> DiagonalPrior:
        # Groups' levels are nearly free, but must average to the common level.
        fixed = UNPENALISED / 3 * (self.modes.frequencies == 0)
        slopes = np.tile(self.modes.slopes, self.groups)
        return DiagonalPrior(np.tile(fixed, self.groups), slopes, _CURVE)

    def columns(self, frame: Frame) -> Array:
        groups = indicators(frame.factors[self.name], self.groups)
        return row_products(groups, frame.by_time(self.modes))

    def effect(self, coefficients: Array) -> CurveEffect:
        own = coefficients.reshape(self.groups, -1) @ self.modes.rotation.T
        return CurveEffect(self.modes.basis, np.pad(own, ((0, 1), (0, 0))), by=self.name)


@dataclass(frozen=True)
class TrendTerm(PlainTerm):
    """A slow change across periods: a straight line and a smooth bend, each with its variance."""

    modes: Modes  # of the date
    certain: bool  # whether the user insists on a trend; its line is then not penalised
    name = "trend"
    is_curve = True

    @cached_property
    def prior(self) -> DiagonalPrior:
        size, roll_off, _ = self.modes.slopes[:, 1:]
        slopes = np.stack([size, roll_off, self.modes.frequencies[1:] > 1])
        hyperprior = Hyperprior.of((-3.0, 4.0, -25.0, 20.0), (3.0, 1.0, 2.0, 8.0), (0, 3, -12, 8))
        fixed = np.zeros(len(size))
        if self.certain:
            fixed[0], slopes[:, 0] = UNPENALISED, 0
        return DiagonalPrior(fixed, slopes, hyperprior)

    def columns(self, frame: Frame) -> Array:
        return frame.by_time(self.modes, dates=True)[:, 1:]

    def effect(self, coefficients: Array) -> CurveEffect:
        """Beyond the data the line stays level, and the bends die away over about a wavelength."""
        basis, rotation, (first, last) = (
            self.modes.basis,
            self.modes.rotation,
            self.modes.basis.span,
        )
        spline, line = rotation[:, 1:] @ coefficients, rotation[:, 1] * coefficients[0]
        weights = np.append(1e-300, coefficients[1:] ** 2)
        reach = 2 * (last - first) / np.average(self.modes.frequencies[1:], weights=weights)
        breaks = [first - reach, first, first, *basis.breaks, last, last, last + reach]
        spline = np.concatenate([line[[0, 0]], spline[:1], spline, spline[-1:], line[[-1, -1]]])
        return CurveEffect(Basis(np.array(breaks), 3), spline[None], across_periods=True)


TREND = TrendTerm, TrendTerm.name  # the trend's key
