"""The penalty of a lag term, as a Gaussian prior.

A lag term has *components*: the common effect, each group's departure from it, and optional ones
that let it change with time or bend with the predictor's value. Over the window, each component is
either flat or a Matern 3/2 process in the lag. The lag axis can be stretched near 0 and the process
can fade along it, which suits an effect that is sharp at first and has a long tail.

As in Zellner's (1986) g-prior, the variance is scaled to the data, so that every window expects
the same signal and none is favoured for its length.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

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

    def without(self, variance: int) -> LagPrior:
        """With the log variance at this place of the settings lowered until it has no effect."""
        lowered = self.settings - 60 * (np.arange(len(self.settings)) == variance)
        return replace(self, settings=lowered)


def lag_covariance(positions: Array, settings: Array) -> tuple[Array, Array]:
    """The covariance at these shares of the range of lags; its slopes in the last 3 settings."""
    stretch = max(settings[STRETCH], 1e-4)
    bend = np.expm1(stretch)
    warped = np.log1p(bend * positions) / stretch
    shift = (positions * (bend + 1) / (1 + bend * positions) - warped) / stretch
    rate = np.sqrt(3) * np.exp(-settings[LENGTH])
    apart = rate * (warped[:, None] - warped)
    distance = np.abs(apart)
    height = np.exp(-settings[FADE] * warped)
    decay = np.exp(-distance) * height[:, None] * height
    covariance = (1 + distance) * decay
    covariance.flat[:: len(positions) + 1] *= 1 + _NUGGET
    by_fade = -(warped[:, None] + warped) * covariance
    by_stretch = -rate * apart * decay * (shift[:, None] - shift)
    by_stretch -= settings[FADE] * (shift[:, None] + shift) * covariance
    return covariance, np.array([distance**2 * decay, by_fade, by_stretch])
