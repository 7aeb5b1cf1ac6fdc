"""The weight of one observation at each lag, and the lags that sum those weights up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.inference import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array, Window
from fdalag.core.terms.effects import LagEffect

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# From its peak, a triangle ends after 2 times the lags it takes to halve and a bell after 2.6,
# while an exponential still has an eighth of its height after 3.
_LONG_TAIL = 3.0


@dataclass(frozen=True)
class LagWeights:
    """How far the linear predictor moves when one observation of a regular predictor does.

    In an integral, an observation is held for a `step`, or joined to its neighbours by lines.
    """

    term: LagEffect
    step: float
    held: bool = False

    @property
    def lags(self) -> Array:
        """Of the observations that reach into the window."""
        if self.term.step is not None:
            return bands.lag_grid(self.term)
        first, last = np.array(self.term.window) / self.step
        reach = (0.5 if self.held else 1.0) - 1e-6
        return self.step * np.arange(np.ceil(first - reach), np.floor(last + reach) + 1) + 0.0

    def estimate(self, contrasts: Array, group: int = -1) -> Array:
        """(lags, columns)."""
        points, shares = self._shares(self.term.lag_basis.breaks)
        return shares @ bands.surface(self.term, points, contrasts, group)

    def band(self, draws: Draws, contrasts: Array, level: float, group: int = -1) -> Array:
        """(2, lags, columns) pointwise."""
        points, shares = self._shares(np.union1d(draws.lags, draws.windows))
        hats, inside = Basis(draws.lags, 1)(points), bands.in_window(draws.windows, points)
        columns = [
            bands.limits(draws.values[:, group] @ contrast @ hats.T * inside @ shares.T, own, level)
            for contrast, own in zip(
                contrasts @ draws.rotation, self.estimate(contrasts, group).T, strict=True
            )
        ]
        return np.stack(columns, axis=-1)

    def _shares(self, breaks: Array) -> tuple[Array, csr_array]:
        """Points, and the (lags, points) matrix that makes weights of a density's values there."""
        from scipy.sparse import csr_array, eye_array

        lags = self.lags
        if self.term.step is not None:
            return lags, self.term.step * eye_array(len(lags), format="csr")
        halves = lags[0] + self.step * np.arange(-2, 2 * len(lags) + 1) / 2
        points, widths = bands.quadrature(np.append(breaks, halves.clip(breaks[0], breaks[-1])))
        beyond, before = np.modf((points - lags[0]) / self.step + 1)
        beyond = np.rint(beyond) if self.held else beyond
        rows = np.concatenate([before - 1, before]).astype(int)
        columns = np.tile(np.arange(len(points)), 2)
        shares = np.concatenate([1 - beyond, beyond]) * widths[columns]
        kept = (rows >= 0) & (rows < len(lags)) & (points[columns] > halves[0])
        return points, csr_array(
            (shares[kept], (rows[kept], columns[kept])), (len(lags), len(points))
        )


@dataclass(frozen=True)
class Timing:
    """Where along the lags an effect lies, whatever its sign.

    `peak` and `halved` belong to the effect alone. `median` and `ninety` are shares of the sum over
    the window, so under a long tail they grow with the range that is searched.
    """

    peak: float
    median: float  # the lag by which half of the effect has accrued
    ninety: float
    halved: float | None  # where, after the peak, it has fallen to half; None if it never does
    flat: bool  # the same at every lag of the window
    tail: float  # its height over the last quarter of the way from the peak to the end, relative

    @classmethod
    def of_weights(cls, lags: Array, sizes: Array) -> Timing:
        """From the absolute weights of whole lags. Of equal weights the middle one is the peak."""
        accrued = np.cumsum(sizes)
        shares = lags[np.searchsorted(accrued, (np.array([0.5, 0.9]) - 1e-9) * accrued[-1])]
        highest = np.flatnonzero(sizes >= (1 - 1e-6) * sizes.max())
        return cls._of(lags, sizes, lags[highest[(len(highest) - 1) // 2]], *shares)

    @classmethod
    def of_density(cls, lags: Array, sizes: Array, step: float) -> Timing:
        """The peak is the lag of the observation with most effect: data resolve nothing finer."""
        accrued = np.concatenate([[0], np.cumsum(np.diff(lags) * (sizes[1:] + sizes[:-1]))])
        shares = np.interp(np.array([0.5, 0.9]) * accrued[-1], accrued, lags)
        width, peaks = min(step, (lags[-1] - lags[0]) / 3), lags
        if width == step:
            peaks = step * np.arange(np.ceil(lags[0] / step - 1e-6), lags[-1] / step + 1e-6)
        offsets = np.linspace(-0.975, 0.975, 40)
        around = np.interp(peaks[:, None] + width * offsets, lags, sizes, left=0, right=0)
        return cls._of(lags, sizes, peaks[(around @ (1 - np.abs(offsets))).argmax()], *shares)

    @classmethod
    def _of(cls, lags: Array, sizes: Array, peak: float, median: float, ninety: float) -> Timing:
        height = max(np.interp(peak, lags, sizes), np.finfo(float).tiny)
        flat, halved = bool(np.ptp(sizes) <= 1e-6 * height), None
        if not flat and len(fallen := np.flatnonzero((lags > peak) & (sizes <= height / 2))):
            around = [fallen[0], fallen[0] - 1]
            halved = float(np.interp(height / 2, sizes[around], lags[around]))
        tail = sizes[lags >= min(peak + 0.75 * (lags[-1] - peak), lags[-1])].mean() / height
        return cls(float(f"{peak:.12g}"), float(median), float(ninety), halved, flat, float(tail))

    def fades(self, end: float, limits: Window, longest: float, step: float) -> bool:
        """Whether the effect dies away, so that the data give its window no end of its own.

        The window's `end`, with these `limits`, was searched up to the lag `longest`.
        """
        if self.halved is None or self.tail > 0.25 or end - self.peak < 4 * step:
            return False
        long_tail = end - self.peak >= _LONG_TAIL * (self.halved - self.peak)
        return limits[1] >= longest - step / 2 or (long_tail and limits[1] - limits[0] > 2 * step)
