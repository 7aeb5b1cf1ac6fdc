"""A predictor's past, summed or integrated against functions of the lag."""

from __future__ import annotations

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.frame import Predictor
from fdalag.core.integrals import has_history, lag_integrals
from fdalag.core.samples import Array, Dense, Window

# Times within this share of a step stand on the same observation.
_SLACK = 1e-3
_VALUES_A_BATCH = 500_000


def whole_lags(window: Window, step: float) -> Array:
    """The lags of the observations that a window holds, both ends included."""
    first, last = np.rint(np.array(window) / step)
    return step * np.arange(first, last + 1)


def known_history(predictor: Predictor, curves: Dense, owners: Array, window: Window) -> Array:
    """(rows,) whether the curve of each row, given by `owners`, is known all over the window."""
    if predictor.integration == "linear" or len(curves.times) < 2:
        return has_history(curves, owners, predictor.times, window)
    if predictor.integration == "held":
        edges = _edges(curves.times)
        slack = _SLACK * np.diff(edges).min()
        first = np.searchsorted(edges, predictor.times - window[1] + slack) - 1
        last = np.searchsorted(edges, predictor.times - window[0] - slack) - 1
        values = curves.values
    else:
        assert predictor.step is not None
        values, now = _on_steps(curves, predictor.times, predictor.step)
        last, first = (now - round(lag / predictor.step) for lag in window)
    known, points = (first >= 0) & (last < values.shape[1]), values.shape[1]
    if (missing := np.isnan(values)).any():
        gaps = np.zeros((len(values), points + 1), np.int32)
        np.cumsum(missing, axis=1, out=gaps[:, 1:])
        known &= gaps[owners, (last + 1).clip(0, points)] == gaps[owners, first.clip(0, points)]
    return known


def lag_features(predictor: Predictor, curves: Dense, owners: Array, basis: Basis) -> Array:
    """(rows, functions) B_k(s) X(t - s), summed or integrated over the span of the basis.

    Unknown values count as zero: ask `known_history` which rows can be used. A linear basis may
    have a break twice, and then jumps there.
    """
    if predictor.integration == "whole":
        assert predictor.step is not None
        return _sums(curves, owners, predictor.times, predictor.step, basis)
    held = predictor.integration == "held" and len(curves.times) > 1
    if held:
        curves = Dense(_edges(curves.times), np.pad(curves.values, ((0, 0), (0, 1))))
    return lag_integrals(curves, owners, predictor.times, basis, held)


def _sums(curves: Dense, owners: Array, times: Array, step: float, basis: Basis) -> Array:
    lags = whole_lags(basis.span, step)
    if not len(curves.times):
        return np.zeros((len(times), basis.size))
    values, now = _on_steps(curves, times, step)
    padded = np.zeros((len(values), values.shape[1] + 2 * len(lags)))
    np.copyto(padded[:, len(lags) : -len(lags)], step * values, where=~np.isnan(values))
    pasts = np.lib.stride_tricks.sliding_window_view(padded, len(lags), axis=1)
    earliest = (now - round(lags[-1] / step) + len(lags)).clip(0, pasts.shape[1] - 1)
    if basis.size == len(lags) and basis.degree == 1:  # a function for each lag
        return pasts[owners, earliest][:, ::-1]
    features = np.empty((len(times), basis.size))
    weights, batch = basis(lags[::-1]), max(_VALUES_A_BATCH // len(lags), 1)
    for start in range(0, len(times), batch):
        rows = slice(start, start + batch)
        features[rows] = pasts[owners[rows], earliest[rows]] @ weights
    return features


def _on_steps(curves: Dense, times: Array, step: float) -> tuple[Array, Array]:
    """The curves at every step, and (rows,) the place among these of each row's lag 0."""
    places = (curves.times - curves.times[0]) / step
    values = curves.values
    if np.abs(places - np.arange(len(places))).max() > _SLACK:  # filled gaps add points between
        on = np.abs(places - np.rint(places)) <= _SLACK
        values = np.full((len(values), round(places[on][-1]) + 1), np.nan)
        values[:, np.rint(places[on]).astype(int)] = curves.values[:, on]
    return values, np.ceil((times - curves.times[0]) / step - _SLACK).astype(int)


def _edges(middles: Array) -> Array:
    """Of the intervals whose middles these are."""
    inner = (middles[1:] + middles[:-1]) / 2
    return np.concatenate([2 * middles[:1] - inner[:1], inner, 2 * middles[-1:] - inner[-1:]])
