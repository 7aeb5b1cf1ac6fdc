"""A lag effect along its window and summed over it, with confidence bands from its draws.

`contrasts` is always (columns, functions of `LagEffect.basis`). A column picks out one time or a
mean over times, or for a non-linear term one value less the reference. Group -1 is the common one.
"""

from __future__ import annotations

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.inference.draws import Draws
from fdalag.core.lag_features import whole_lags
from fdalag.core.samples import Array, Window
from fdalag.core.terms.effects import LagEffect

_TIMES = 61
_FEWEST_LAGS, _MOST_LAGS = 60, 1500


def lag_grid(term: LagEffect) -> Array:
    """The window's whole lags; or even lags that are fine enough to show its narrowest cell."""
    if term.step is not None:
        return whole_lags(term.window, term.step)
    first, last = term.window
    narrowest = np.diff(np.unique(term.lag_basis.breaks)).min()
    cells = min(np.ceil((last - first) / narrowest - 1e-6), _MOST_LAGS)
    return np.linspace(first, last, int(cells * np.ceil(_FEWEST_LAGS / cells)) + 1)


def time_grid(span: Window) -> Array:
    return np.linspace(*span, _TIMES if span[1] > span[0] else 1)


def surface(term: LagEffect, lags: Array, contrasts: Array, group: int = -1) -> Array:
    """(lags, columns) the effect for one unit of lag, at lags within the window."""
    return term.lag_basis(lags) @ term.coefficients[group] @ contrasts.T


def surface_band(
    term: LagEffect,
    draws: Draws,
    contrasts: Array,
    level: float,
    group: int = -1,
    simultaneous: bool = False,
) -> Array:
    """(2, lags, columns) at `lag_grid(term)`.

    A simultaneous band holds at all points at once, by the largest standardised error of each draw
    (Ruppert, Wand and Carroll 2003, section 6.5).
    """
    lags = lag_grid(term)
    estimate = surface(term, lags, contrasts, group)
    hats, inside = Basis(draws.lags, 1)(lags), in_window(draws.windows, lags)
    band, spread = np.empty((2, *estimate.shape)), np.empty(estimate.shape)
    worst = np.zeros(len(draws.windows))
    for column, contrast in enumerate(contrasts @ draws.rotation):
        drawn = draws.values[:, group] @ contrast @ hats.T * inside
        band[:, :, column] = limits(drawn, estimate[:, column], level)
        if simultaneous:
            misses = np.abs(drawn - estimate[:, column])
            spread[:, column] = np.maximum(np.sqrt((misses**2).mean(axis=0)), np.finfo(float).tiny)
            worst = np.maximum(worst, (misses / spread[:, column]).max(axis=1))
    if not simultaneous:
        return band
    reach = np.quantile(worst, level) * spread
    return np.stack([np.minimum(band[0], estimate - reach), np.maximum(band[1], estimate + reach)])


def window_sum(term: LagEffect, contrasts: Array, group: int = -1) -> Array:
    """(columns,) the sum of the weights of the whole lags, or the integral over the window."""
    lags, widths = _summation(term.lag_basis.breaks, term.step)
    return widths @ surface(term, lags, contrasts, group)


def drawn_sums(term: LagEffect, draws: Draws, contrasts: Array, group: int = -1) -> Array:
    """(draws, columns) `window_sum` of each draw, over its own window."""
    lags, widths = _summation(np.union1d(draws.lags, draws.windows), term.step)
    by_node = in_window(draws.windows, lags) * widths @ Basis(draws.lags, 1)(lags)
    return np.einsum("dn,dnk->dk", by_node, draws.values[:, group]) @ (contrasts @ draws.rotation).T


def sum_band(
    term: LagEffect, draws: Draws, contrasts: Array, level: float, group: int = -1
) -> Array:
    """(2, columns) the limits of `window_sum`."""
    drawn = drawn_sums(term, draws, contrasts, group)
    return limits(drawn, window_sum(term, contrasts, group), level)


def limits(drawn: Array, estimate: Array, level: float) -> Array:
    """(2, columns) percentile limits of (draws, columns), widened to hold the estimate."""
    # Sorting whole rows is several times faster than np.quantile's partial sort of columns.
    ordered = np.sort(np.ascontiguousarray(drawn.T), axis=1)
    share, whole = np.modf((1 - level) / 2 * (len(drawn) - 1))
    low, high = (
        side[:, int(whole)] * (1 - share) + side[:, int(whole) + (share > 0)] * share
        for side in (ordered, ordered[:, ::-1])
    )
    return np.stack([np.minimum(low, estimate), np.maximum(high, estimate)])


def in_window(windows: Array, lags: Array) -> Array:
    """(windows, lags) whether each window holds each lag, its ends included."""
    slack = 1e-9 * np.abs(windows).max()
    return (lags >= windows[:, :1] - slack) & (lags <= windows[:, 1:] + slack)


def quadrature(breaks: Array) -> tuple[Array, Array]:
    """Gauss's points and weights, exact for any quintic between each two breaks."""
    breaks = np.unique(breaks)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _summation(breaks: Array, step: float | None) -> tuple[Array, Array]:
    """Lags, and the stretch that each stands for, between the first break and the last."""
    if step is None:
        return quadrature(breaks)
    lags = whole_lags((breaks[0], breaks[-1]), step)
    return lags, np.full(len(lags), step)
