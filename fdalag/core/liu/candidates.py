"""The windows that the paper's estimator tries."""

from __future__ import annotations

from itertools import combinations, pairwise
from math import comb

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.specification import LagRequest
from fdalag.errors import DataError

# Each candidate costs a grid of ridge fits, so a search's default steps are coarse.
_CELLS = 10
_MOST_WINDOWS = 10_000
# Real effects are sharp near lag 0, so a step there is at most this share of its lag.
_GROWTH = 0.4


def candidate_windows(name: str, lags: LagRequest, resolution: float) -> list[Window]:
    """Those asked for, or every pair of a search's ends. `resolution` is the predictor's step."""
    ends = search_ends(lags, resolution).tolist() if lags.is_free else []
    count = len(lags.windows) or comb(len(ends), 2)
    if count > _MOST_WINDOWS:
        raise DataError(
            f"{name!r} has {count:,} candidate windows, and the limit of method='liu2019' is "
            f"{_MOST_WINDOWS:,}. Use a larger step, or method='spline'."
        )
    return list(lags.windows or combinations(ends, 2))


def search_ends(lags: LagRequest, resolution: float) -> Array:
    """The lags at which a searched window may start or end."""
    if lags.step is not None:
        return _stepped(lags.hull, lags.step)
    length = lags.longest - lags.shortest
    steps = length / resolution
    if steps < 4 or abs(steps - round(steps)) >= 1e-3:
        return _refined(_stepped(lags.hull, length / _CELLS), resolution, length / _CELLS)
    resolution = length / round(steps)  # times may be 32-bit
    step = resolution * max(round(round(steps) / _CELLS + 1e-6), 1)
    ends = _refined(_stepped(lags.hull, step), resolution, step)
    whole = np.unique(np.round((ends[1:-1] - ends[0]) / resolution + 1e-6))
    return np.concatenate([ends[:1], _tidy(ends[0] + whole * resolution), ends[-1:]])


def _stepped(hull: Window, step: float) -> Array:
    count = max(int(np.ceil((hull[1] - hull[0]) / step - 1e-6)), 1)
    return np.concatenate([hull[:1], _tidy(hull[0] + step * np.arange(1, count)), hull[1:]])


def _tidy(lags: Array) -> Array:
    """0.3, not 0.30000000000000004."""
    return np.array([float(f"{lag:.12g}") for lag in lags])


def _refined(ends: Array, resolution: float, widest: float) -> Array:
    """`ends`, with steps that are too wide split so that their widths grow with the lag."""
    nodes = [ends[:1]]
    for first, last in pairwise(ends):
        lags = first + (last - first) * np.linspace(0, 1, 65) ** 3
        width = np.minimum(np.maximum(_GROWTH * (lags[1:] + lags[:-1]) / 2, resolution), widest)
        needed = np.concatenate([[0], np.cumsum(np.diff(lags) / width)])
        parts = max(int(needed[-1] + 1e-6), 1)
        inner = np.interp(np.arange(1, parts) * needed[-1] / parts, needed, lags)
        nodes.append(np.append(inner, last))
    return np.concatenate(nodes)
