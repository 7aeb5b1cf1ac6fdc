"""The smoothness penalty of a coefficient surface, written as a Gaussian prior.

beta(s, t) is a sum over modes of time. Each mode's coefficient is a Matern process in the lag, with
a variance that falls with the mode's frequency. The lag axis can be stretched near 0 and the
process can fade along it, which suits an effect that is sharp at first and has a long tail.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.mesh import Span
from fdalag.core.samples import Array
from fdalag.core.spline.modes import Modes

# A prior's settings, with the centre, spread and bounds of the weak prior that each has in turn.
_NAMES = ("size", "varying", "roll_off", "jump", "length", "fade", "stretch")
SIZE, VARYING, ROLL_OFF, JUMP, LENGTH, FADE, STRETCH = range(len(_NAMES))
_SETTINGS = np.array(
    [
        (3.0, 6.0, -12.0, 24.0),  # log variance of the constant mode, relative to the noise
        (-1.0, 3.0, -12.0, 8.0),  # log variance of the slowest other mode, relative to that
        (3.0, 2.0, 0.0, 8.0),  # the power of the frequency by which variances fall
        (-2.0, 3.0, -12.0, 4.0),  # log variance of the jump at a period's end, relative again
        (-0.5, 1.5, -4.0, 4.0),  # log correlation length, as a share of the range of lags
        (0.0, 3.0, 0.0, 12.0),  # fall of the log standard deviation over the range of lags
        (0.0, 3.0, 0.0, 8.0),  # log ratio of the axis's stretch at its start and at its end
    ]
)
USUAL, _SPREAD, BOUNDS = _SETTINGS[:, 0], _SETTINGS[:, 1], _SETTINGS[:, 2:]
# Keeps the covariance invertible when the correlation length dwarfs the cells.
_NUGGET = 1e-6


def surprise(settings: Array) -> tuple[float, Array]:
    """Minus the log prior density of the settings, and its slope."""
    distance = (settings - USUAL) / _SPREAD
    return float(distance @ distance) / 2, distance / _SPREAD


def mode_slopes(modes: Modes) -> Array:
    """(settings, modes): the modes' log variances are the settings times this."""
    slopes = np.zeros((len(USUAL), modes.size))
    slopes[SIZE] = 1
    slopes[VARYING, 1:] = 1
    slopes[ROLL_OFF, 1:] = -np.log(modes.frequencies[1:])
    slopes[JUMP, -1] = modes.cyclic
    return slopes


def changed(settings: Array, **changes: float) -> Array:
    """A copy with the named settings, such as `size`, moved by these amounts."""
    moved = settings.copy()
    for name, change in changes.items():
        moved[_NAMES.index(name)] += change
    return moved


@dataclass(frozen=True)
class SurfacePrior:
    """The prior's covariances for one predictor, as functions of the settings."""

    positions: Array  # (nodes,) the mesh, with the range of lags mapped to [0, 1]
    modes: Modes

    @classmethod
    def on(cls, nodes: Array, modes: Modes) -> SurfacePrior:
        return cls((nodes - nodes[0]) / (nodes[-1] - nodes[0]), modes)

    def lag_covariance(self, settings: Array, span: Span) -> Array:
        return self.lag_covariance_with_slopes(settings, span)[0]

    def lag_covariance_with_slopes(self, settings: Array, span: Span) -> tuple[Array, Array]:
        """(nodes, nodes), and its slopes in LENGTH, FADE and STRETCH."""
        position = self.positions[span[0] : span[1] + 1]
        stretch = max(settings[STRETCH], 1e-4)
        bend = np.expm1(stretch)
        warped = np.log1p(bend * position) / stretch
        shift = (position * (bend + 1) / (1 + bend * position) - warped) / stretch
        rate = np.sqrt(3) * np.exp(-settings[LENGTH])
        apart = rate * (warped[:, None] - warped)
        distance = np.abs(apart)
        height = np.exp(-settings[FADE] * (warped - 0.5))
        decay = np.exp(-distance) * height[:, None] * height
        covariance = (1 + distance) * decay
        covariance.flat[:: len(position) + 1] *= 1 + _NUGGET
        by_fade = (1 - warped[:, None] - warped) * covariance
        by_stretch = -rate * apart * decay * (shift[:, None] - shift)
        by_stretch -= settings[FADE] * (shift[:, None] + shift) * covariance
        return covariance, np.array([distance**2 * decay, by_fade, by_stretch])

    def precision(self, settings: Array, span: Span) -> Array:
        """The penalty matrix of a window's (node, mode) coefficients."""
        lags, _ = inverse(self.lag_covariance(settings, span))
        size = len(lags) * self.modes.size
        penalty = np.zeros((size, size))
        add_penalty(penalty, lags, np.exp(settings @ mode_slopes(self.modes)))
        return penalty


def inverse(covariance: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    factor = dpotrf(covariance, lower=True)[0]
    root = dtrtri(factor, lower=True)[0]
    return root.T @ root, 2 * float(np.log(factor.diagonal()).sum())


def mode_blocks(matrix: Array, nodes: int, modes: int) -> Array:
    """A (modes, nodes, nodes) view of the entries that pair each mode with itself."""
    down, across = matrix.strides
    strides = down + across, down * modes, across * modes
    return np.ndarray((modes, nodes, nodes), matrix.dtype, matrix.data, 0, strides)


def add_penalty(matrix: Array, lag_precision: Array, variances: Array) -> None:
    blocks = mode_blocks(matrix, len(lag_precision), len(variances))
    blocks += lag_precision / variances[:, None, None]
