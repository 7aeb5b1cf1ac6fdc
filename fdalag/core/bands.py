"""Confidence bands and summaries of a coefficient surface, from draws of it."""

from __future__ import annotations

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.diagnostics import Sampling
from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array
from fdalag.core.terms.effects import LagEffect

_TIMES = 61
_FEWEST_LAGS, _MOST_LAGS = 60, 1500


def lag_grid(term: LagEffect) -> Array:
    """Even lags across the window, fine enough to show its narrowest cell."""
    first, last = term.window
    cells = min(np.ceil((last - first) / np.diff(term.lag_basis.breaks).min() - 1e-6), _MOST_LAGS)
    return np.linspace(first, last, int(cells * np.ceil(_FEWEST_LAGS / cells)) + 1)


def time_grid(span: tuple[float, float]) -> Array:
    return np.linspace(*span, _TIMES if span[1] > span[0] else 1)


def window_sum(term: LagEffect, times: Array) -> Array:
    """(times,) the integral of the surface over the window."""
    knots, order = term.lag_basis.knots, term.lag_basis.degree + 1
    areas = (knots[order:] - knots[:-order]) / order
    return term.basis(times) @ (areas @ term.coefficients[-1])


def effect_lags(term: LagEffect, times: Array, sampling: Sampling) -> tuple[float, float, float]:
    """The lag at which the size of the effect, averaged over time, peaks, and the lags by which
    half and nine tenths of it have accrued.

    Times count by how much the predictor varies: the effect of sunshine at night is unknown and
    idle. The peak is the lag of the observation with most effect: data resolve nothing finer.
    """
    lags = np.union1d(lag_grid(term), term.lag_basis.breaks)
    weights = np.interp(times - lags[:, None], sampling.times, sampling.deviations)
    size = np.average(np.abs(term.surface(lags, times)), axis=1, weights=weights)
    accrued = np.concatenate([[0], np.cumsum(np.diff(lags) * (size[1:] + size[:-1]))])
    half, most = np.interp(np.array([0.5, 0.9]) * accrued[-1], accrued, lags).tolist()
    step = min(sampling.step, (lags[-1] - lags[0]) / 3)
    peaks = lags
    if step == sampling.step:
        peaks = step * np.arange(np.ceil(lags[0] / step - 1e-6), lags[-1] / step + 1e-6)
    offsets = np.linspace(-0.975, 0.975, 40)
    around = np.interp(peaks[:, None] + step * offsets, lags, size, left=0, right=0)
    return float(f"{peaks[(around @ (1 - np.abs(offsets))).argmax()]:.12g}"), half, most


def surface_band(
    term: LagEffect, draws: Draws, times: Array, level: float, together: bool
) -> Array:
    """(2, lags, times) at `lag_grid(term)`. With `together`, it holds at all points at once."""
    lags = lag_grid(term)
    estimate, hats = term.surface(lags, times), Basis(draws.lags, 1)(lags)
    slack = 1e-9 * (lags[-1] - lags[0])
    inside = (lags >= draws.windows[:, :1] - slack) & (lags <= draws.windows[:, 1:] + slack)
    band, spread = np.empty((2, *estimate.shape)), np.empty(estimate.shape)
    worst = np.zeros(len(draws.values))
    for column, weights in enumerate(_time_weights(draws, times)):
        drawn = draws.values[:, -1] @ weights @ hats.T * inside
        band[:, :, column] = _percentiles(drawn, estimate[:, column], level)
        if together:
            misses = np.abs(drawn - estimate[:, column])
            spread[:, column] = np.maximum(np.sqrt((misses**2).mean(axis=0)), np.finfo(float).tiny)
            worst = np.maximum(worst, (misses / spread[:, column]).max(axis=1))
    if together:
        reach = np.quantile(worst, level) * spread
        band[0], band[1] = (
            np.minimum(band[0], estimate - reach),
            np.maximum(band[1], estimate + reach),
        )
    return band


def sum_band(term: LagEffect, draws: Draws, times: Array, level: float) -> Array:
    """(2, times) for `window_sum`, each draw summed over its own window."""
    middles, widths = (draws.lags[1:] + draws.lags[:-1]) / 2, np.diff(draws.lags)
    inside = (middles > draws.windows[:, :1]) & (middles < draws.windows[:, 1:])
    heights = (draws.values[:, -1, 1:] + draws.values[:, -1, :-1]) / 2
    sums = np.einsum("dc,dck->dk", inside * widths, heights) @ _time_weights(draws, times).T
    return _percentiles(sums, window_sum(term, times), level)


def _time_weights(draws: Draws, times: Array) -> Array:
    return draws.basis(times) @ draws.rotation


def _percentiles(drawn: Array, estimate: Array, level: float) -> Array:
    # Sorting whole rows is several times faster than np.quantile's partial sort of columns.
    ordered = np.sort(np.ascontiguousarray(drawn.T), axis=1)
    share, whole = np.modf((1 - level) / 2 * (len(drawn) - 1))
    low, high = (
        side[:, int(whole)] * (1 - share) + side[:, int(whole) + (share > 0)] * share
        for side in (ordered, ordered[:, ::-1])
    )
    return np.stack([np.minimum(low, estimate), np.maximum(high, estimate)])
