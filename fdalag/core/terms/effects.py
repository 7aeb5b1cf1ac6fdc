"""Fitted effects: what each term adds to the linear predictor, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.frame import Frame, Recovery
from fdalag.core.lag_features import known_history, lag_features
from fdalag.core.samples import Array, Dense, Window


class Effect(Protocol):
    def predict(self, frame: Frame) -> Array:
        """(rows,) on the link's scale; NaN where something that it needs is missing."""


@dataclass(frozen=True)
class CurveEffect:
    """A spline in the time within a period, or in the date. It is level beyond its span."""

    basis: Basis
    coefficients: Array  # (groups + 1, functions); the last row serves all other rows
    across_periods: bool = False  # a function of the date
    by: str | None = None

    def predict(self, frame: Frame) -> Array:
        curves = partial(self.basis.splines, self.coefficients.T)
        values = frame.by_time(curves, dates=self.across_periods)
        return (
            values[:, -1]
            if self.by is None
            else values[np.arange(len(values)), frame.factors[self.by]]
        )


@dataclass(frozen=True)
class LinearEffect:
    slopes: Array  # (covariate columns,)

    def predict(self, frame: Frame) -> Array:
        return frame.covariates @ self.slopes


@dataclass(frozen=True)
class RandomEffect:
    """A predicted shift for each level of a category; none for a level that was not seen."""

    factor: str
    values: Array  # (levels,)

    def predict(self, frame: Frame) -> Array:
        return np.append(self.values, 0)[frame.factors[self.factor]]


@dataclass(frozen=True)
class RecordBasis:
    """The functions in which records differ: a level, a seasonal course, and perhaps a trend."""

    basis: Basis
    rotation: Array  # (B-splines, functions of time); the first is the constant
    trend_span: Window | None  # the dates between which a last function runs from -1 to 1

    @property
    def size(self) -> int:
        return self.rotation.shape[1] + (self.trend_span is not None)

    def __call__(self, frame: Frame) -> Array:
        """(rows, functions)."""
        values = frame.by_time(partial(self.basis.splines, self.rotation))
        if self.trend_span is None:
            return values
        return np.column_stack([values, np.interp(frame.dates, self.trend_span, (-1, 1))])


@dataclass(frozen=True)
class RecordEffect:
    """Each record's predicted departure from the population; none for one that was not seen."""

    basis: RecordBasis
    values: Array  # (records, functions)

    def predict(self, frame: Frame) -> Array:
        records = frame.records[frame.owners]
        return np.einsum("rk,rk->r", self.basis(frame), self.values[records]) * (records >= 0)


@dataclass(frozen=True)
class LagEffect:
    """One predictor's effect over its window.

    A linear one sums beta(s, t) (X(t - s) - centre) over the lags s, and `basis` is in the time t.
    A non-linear one sums f(s, X(t - s)), and `basis` is in the predictor's value; f is level beyond
    that basis's span. Both are densities: a whole lag's weight is `step` times as large.
    """

    predictor: str
    lag_basis: Basis  # spans the window
    basis: Basis
    coefficients: Array  # (groups + 1, lag functions, functions); the last is the common effect
    centre: float  # keeps the digits of a predictor with a large offset
    recovery: Recovery
    step: float | None = None  # between whole lags; None for an integral
    nonlinear: bool = False
    by: str | None = None

    @property
    def window(self) -> Window:
        return self.lag_basis.span

    def surface(self, lags: Array, points: Array, group: int = -1) -> Array:
        """(lags, points) beta at these times, or f at these values."""
        return self.lag_basis(lags) @ self.coefficients[group] @ self.basis(points).T

    def predict(self, frame: Frame) -> Array:
        predictor = frame.predictors[self.predictor]
        curves, owners = predictor.curves(self.recovery), predictor.index[frame.owners]
        groups = np.full(frame.n_rows, -1) if self.by is None else frame.factors[self.by]

        def summed(values: Array) -> Array:
            return lag_features(predictor, Dense(curves.times, values), owners, self.lag_basis)

        effect = np.zeros(frame.n_rows)
        if self.nonlinear:
            functions = self.basis(np.nan_to_num(curves.values, nan=self.centre))
            for k in range(self.basis.size):
                weights = self.coefficients[groups, :, k]
                effect += np.einsum("rl,rl->r", summed(functions[..., k]), weights)
        else:
            features = summed(curves.values - self.centre)
            for group in (-1,) if self.by is None else np.unique(groups):
                rows = slice(None) if self.by is None else groups == group
                weights = frame.by_time(partial(self.basis.splines, self.coefficients[group].T))
                effect[rows] = np.einsum("rl,rl->r", features[rows], weights[rows])
        return np.where(known_history(predictor, curves, owners, self.window), effect, np.nan)
