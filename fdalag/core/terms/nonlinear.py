"""The non-linear lag term: the sum over a window of f(s, X(t - s)).

This is the distributed lag non-linear model of Gasparrini, Armstrong and Kenward (2010), penalised
towards a straight line. Each mode of the predictor's value has a shape of its own in the lag.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.terms.base import row_products
from fdalag.core.terms.effects import LagEffect
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import ROLL_OFF, TAPER, LagPrior
from fdalag.core.terms.modes import Modes

_CELLS = 10


@dataclass(frozen=True)
class NonlinearLagTerm(LagTerm):
    """Its `modes` are those of `value_modes`, and the optional components are the bends."""

    needed_support = 0.0
    # A window that suits one extreme would cut off the other's long tail, and bias its total.
    endless_chance = 0.5

    def _loadings(self) -> Array:
        """Groups depart from the common effect in every mode: first the line, last the bends."""
        bends = self.modes.size - 1
        own = np.zeros((self.groups, bends, self.groups + 1, self.modes.size))
        own[:, :, :-1, 1:] = np.eye(self.groups)[:, None, :, None] * np.eye(bends)[:, None]
        common = super()._loadings()
        return np.concatenate([common, own.reshape(-1, *common.shape[1:])])

    @cached_property
    def tapers(self) -> Array:
        """Sharp bends may fade sooner than the line: heat acts within days, and cold for weeks."""
        wiggliness = np.log1p(self.loadings.max(axis=1) @ self.modes.frequencies)
        return -np.outer(wiggliness / wiggliness.max(), np.sqrt(self.positions))

    def undersmoothed(self, prior: LagPrior) -> LagPrior:
        """Effects are read against the turning point, where smoothing biases the curve most."""
        settings = prior.settings.copy()
        settings[ROLL_OFF], settings[TAPER] = max(settings[ROLL_OFF] - 2, 0), settings[TAPER] / 2
        return replace(prior, settings=settings)

    def write_columns(self, frame: Frame, out: Array) -> None:
        modes = self.modes.basis(self._curves(frame)) @ self.modes.rotation
        line, *bends = (self._features(frame, modes[..., k]) for k in range(self.modes.size))
        groups, bent = self._group_indicators(frame), np.hstack(bends)
        parts = line, row_products(groups, line), bent, row_products(groups, bent)
        np.concatenate(parts, axis=1, out=out)

    def effect(self, prior: LagPrior, directions: Array) -> LagEffect:
        return replace(super().effect(prior, directions), nonlinear=True)

    @property
    def _unit(self) -> float:
        return self._length


def value_modes(values: Array) -> Modes:
    """Splines of a predictor's value with mean 0: the straight line, then ever wigglier bends.

    Knots lie halfway between shares of the range and quantiles, to serve a skewed predictor. They
    crowd towards the extremes, where a heat wave's steep rise would otherwise ripple through the
    rest of the curve. The bends are ordered by a P-spline's penalty.
    """
    from scipy.linalg import eigh

    low, high = float(values.min()), float(values.max())
    inside = values[(values > low) & (values < high)]
    shares = (1 - np.cos(np.linspace(0, np.pi, _CELLS + 1))) / 2
    even = low + (high - low) * shares
    inner = (even + (np.quantile(inside, shares) if len(inside) else even))[1:-1] / 2
    basis = Basis(np.concatenate([[low], inner, [high]]), 3)
    sample = np.quantile(values, np.linspace(0, 1, 401))
    at = basis(np.concatenate([sample, np.linspace(low, high, 101)]))
    steps = np.diff(basis.anchors)
    curvature = np.diff(np.diff(np.eye(basis.size), axis=0) / steps[:, None], axis=0)
    curvature *= (steps[1:] + steps[:-1])[:, None]
    stiffness, rotation = eigh(curvature.T @ curvature, at.T @ at / len(at))
    rotation = rotation[:, 1:] * np.sign(rotation[-1, 1:])
    rotation[:, 0] = basis.anchors / values.std()
    rotation -= basis(sample).mean(axis=0) @ rotation
    return Modes(basis, rotation, np.append(0, (stiffness[2:] / stiffness[2]) ** 0.25))
