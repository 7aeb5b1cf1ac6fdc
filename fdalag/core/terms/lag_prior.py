"""The penalty of a lag term, as a Gaussian prior.

A lag term has *components*: the common effect, each group's departure from it, and optional ones
that let it change with time or bend with the predictor's value. Over the window, each component is
either flat or a Matern 3/2 process in the lag. The lag axis can be stretched near 0 and the process
can fade along it, which suits an effect that is sharp at first and has a long tail.

As in Zellner's (1986) g-prior, the variance is scaled to the data, so that every window expects
the same signal and none is favoured for its length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.terms.base import Hyperprior
from fdalag.core.terms.curves import JUMP_HYPERPRIOR

SIGNAL, BETWEEN, OPTIONAL, ROLL_OFF, JUMP, TAPER, LENGTH, FADE, STRETCH = range(9)
HYPERPRIOR = Hyperprior.of(
    (-1.5, 2.5, -14.0, 22.0),  # log ratio of the signal's variance to the noise's
    (-2.0, 2.0, -10.0, 6.0),  # log variance of a group's departure, relative to the common effect
    (-1.0, 3.0, -12.0, 8.0),  # the same for the smoothest optional component
    (3.0, 2.0, 0.0, 8.0),  # the power of the frequency by which those variances fall
    JUMP_HYPERPRIOR,
    (5.0, 0.7, 0.0, 12.0),  # how much faster than the line the wiggliest bend fades with the lag
    (-0.5, 1.5, -4.5, 4.0),  # log correlation length, as a share of the range of lags
    (0.0, 3.0, 0.0, 12.0),  # fall of the log standard deviation over the range of lags
    (0.0, 3.0, 0.0, 8.0),  # log ratio of the axis's stretch at its start and at its end
)
# Keeps the covariance positive definite when the correlation length dwarfs the cells.
_NUGGET = 1e-7


@dataclass(frozen=True)
class Shape:
    flat: bool  # the same weight at every lag of the window
    full: bool  # with the optional components
    # Tuned as if the window had no end. Settings that suit a short window would hide a long tail.
    endless: bool = False


@dataclass(frozen=True)
class LagPrior:
    """One candidate for a lag term."""

    window: Window
    shape: Shape
    settings: Array
    scale: float = 1.0  # gives the signal that the settings ask for, on this window
    leading: float = 1.0  # a further factor on the variance of the effect's main direction

    def on(self, window: Window) -> LagPrior:
        """On another window, but not yet scaled to it."""
        return LagPrior(window, self.shape, self.settings, self.scale, self.leading)

    def without(self, variance: int) -> LagPrior:
        """With the log variance at this place of the settings lowered until it has no effect."""
        lowered = self.settings - 60 * (np.arange(len(self.settings)) == variance)
        return replace(self, settings=lowered)


class LagCovariance:
    """The covariance of a smooth effect at some `positions`, as shares of the range of lags."""

    def __init__(self, positions: Array, settings: Array) -> None:
        length, self._fade, stretch = settings[LENGTH:].tolist()
        self._positions, self._stretch = positions, max(stretch, 1e-4)
        self._warped = np.log1p(math.expm1(self._stretch) * positions) / self._stretch
        self._rate = 3**0.5 * math.exp(-length)
        scaled, height = self._rate * self._warped, np.exp(-self._fade * self._warped)
        self._apart = scaled[:, None] - scaled
        distance = np.abs(self._apart)
        self._decay = np.exp(-distance) * (height[:, None] * height)
        self.matrix = (1 + distance) * self._decay
        self.matrix.ravel()[:: len(positions) + 1] *= 1 + _NUGGET

    def slopes(self) -> Array:
        """(3, positions, positions) the matrix's derivatives in the last three settings."""
        positions, warped, bend = self._positions, self._warped, math.expm1(self._stretch)
        shift = (positions * (bend + 1) / (1 + bend * positions) - warped) / self._stretch
        pull, slopes = self._apart * self._decay, np.empty((3, *self.matrix.shape))
        np.multiply(self._apart, pull, out=slopes[0])
        np.multiply(-warped[:, None] - warped, self.matrix, out=slopes[1])
        half = (self._rate * pull + self._fade * self.matrix) * -shift[:, None]
        np.add(half, half.T, out=slopes[2])
        return slopes


def principal_root(positions: Array, settings: Array) -> Array:
    """A root of `LagCovariance` whose columns are its principal directions, the largest first."""
    return _principal_root(positions.tobytes(), settings.tobytes())


@lru_cache(maxsize=64)  # a model asks for its priors' roots again whenever any of them changes
def _principal_root(positions: bytes, settings: bytes) -> Array:
    covariance = LagCovariance(np.frombuffer(positions), np.frombuffer(settings))
    variances, axes = np.linalg.eigh(covariance.matrix)
    root = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
    root.flags.writeable = False
    return root
