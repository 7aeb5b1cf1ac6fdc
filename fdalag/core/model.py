"""A fitted lag model as plain arrays: what both estimators produce, and its predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.integrals import has_history, lag_integrals
from fdalag.core.samples import Array, Dense, Samples, Sparse, Window


class Recovery(Protocol):
    """Turns a predictor's observations into whole curves. Implemented by frozen dataclasses."""

    def curves(self, samples: Samples) -> Dense:
        """Curves that are linear between grid points; NaN where nothing can be said."""

    def describe(self, unit: str = "") -> str:
        """How the curves are made, for the summary. `unit` follows each length of time."""


@dataclass(frozen=True)
class Term:
    """One predictor's effect: the integral of beta(s, t) (X(t - s) - centre) over the window."""

    lag_basis: Basis  # spans the window
    time_basis: Basis
    coefficients: Array  # (lag functions, time functions)
    centre: float  # keeps the digits of a predictor with a large offset
    recovery: Recovery

    @property
    def window(self) -> Window:
        return self.lag_basis.span

    def surface(self, lags: Array, times: Array) -> Array:
        return self.lag_basis(lags) @ self.coefficients @ self.time_basis(times).T

    def effect(self, rows: Sparse, samples: Samples) -> Array:
        """(rows,) the term's value; NaN where the history is missing."""
        curves = self.recovery.curves(samples)
        owners = rows.owners
        centred = Dense(curves.times, curves.values - self.centre)
        induced = lag_integrals(centred, owners, rows.times, self.lag_basis)
        effect = np.einsum("rk,rk->r", induced @ self.coefficients, self.time_basis(rows.times))
        return np.where(has_history(curves, owners, rows.times, self.window), effect, np.nan)


@dataclass(frozen=True)
class LagModel:
    """Y(t) = level(t) + covariates . slopes + the sum of the terms."""

    level_basis: Basis
    level: Array  # (functions,) the response when every predictor sits at its centre
    terms: dict[str, Term]
    slopes: Array  # (covariate columns,)

    def predict(self, rows: Sparse, predictors: Mapping[str, Samples], covariates: Array) -> Array:
        """(rows,) predictions at `rows.times`; `covariates` is (subjects, columns)."""
        predicted = self.level_basis(rows.times) @ self.level
        predicted += np.repeat(covariates @ self.slopes, rows.counts)
        for name, term in self.terms.items():
            predicted += term.effect(rows, predictors[name])
        return predicted


@dataclass(frozen=True)
class Draws:
    """Plausible versions of one coefficient surface, each zero outside its own window."""

    lags: Array  # (nodes,) includes every window's ends; a surface is linear between nodes
    time_basis: Basis
    values: Array  # (draws, nodes, time functions)
    windows: Array  # (draws, 2)
    rotation: Array | None = None  # (time B-splines, time functions), if those are combinations
