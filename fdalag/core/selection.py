"""The scores of the windows tried: which to report, and how far its ends can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Window

Intervals = tuple[Window, Window]


@dataclass(frozen=True)
class Selection:
    """One predictor's candidates. Among joint candidates, a window may appear more than once."""

    windows: Array  # (tried, 2)
    scores: Array  # (tried,) lower is better
    chosen: int
    plausible: Array  # (tried,) bool
    hull: Window  # the range of lags that was open to the search
    free: bool  # whether the ends were searched, so that the truth may lie between those tried
    lags: Array | None = None  # (n,) the lags at which a window could start or end
    end_probabilities: Array | None = None  # (2, n) the posterior of the start and of the end
    resolution: float | None = None  # of the ends that were tried near the chosen ones


def critical_score(level: float) -> float:
    """How far above the best score a window may lie at this level of confidence.

    An end of a window is a change point, whose log likelihood ratio has the distribution function
    (1 - exp(-x))^2 in the limit, with a longer tail than that of a smooth parameter.
    """
    return float(-np.log1p(-np.sqrt(level)))


def probabilities(scores: Array) -> Array:
    weights = np.exp(scores.min() - scores)
    return weights / weights.sum()


def most_central(windows: Array, scores: Array) -> int:
    """The plausible window whose ends are, on average, nearest to those of the true one."""
    weights, distance = probabilities(scores), np.zeros(len(scores))
    for end in windows.T:
        lags, which = np.unique(end, return_inverse=True)
        distance += (np.abs(lags[:, None] - lags) @ np.bincount(which, weights))[which]
    distance[scores > scores.min() + critical_score(0.95)] = np.inf
    return int(np.round(distance / np.ptp(windows), 9).argmin())


def profile_intervals(selection: Selection, level: float) -> Intervals:
    """The ends of all windows whose log evidence is near enough to the best."""
    near = selection.scores <= selection.scores.min() + critical_score(level)
    near[selection.chosen] = True
    return _spanning(selection, selection.windows[near].min(0), selection.windows[near].max(0))


def resampled_intervals(selection: Selection, windows: Array, level: float) -> Intervals:
    """Percentile intervals from the windows chosen in resamples."""
    chosen = selection.windows[selection.chosen]
    low = np.quantile(windows, (1 - level) / 2, axis=0, method="lower")
    high = np.quantile(windows, (1 + level) / 2, axis=0, method="higher")
    return _spanning(selection, np.minimum(low, chosen), np.maximum(high, chosen))


def _spanning(selection: Selection, low: Array, high: Array) -> Intervals:
    if selection.free:  # the truth may lie between the steps, as far as the nearest end rejected
        ends = np.unique([*selection.windows.ravel(), *selection.hull])
        low, high = (np.abs(ends[:, None] - lags).argmin(axis=0) for lags in (low, high))
        low, high = ends.take(low - 1, mode="clip"), ends.take(high + 1, mode="clip")
    a_low, b_low, a_high, b_high = (float(f"{lag:.12g}") for lag in (*low, *high))
    return (a_low, a_high), (b_low, b_high)
