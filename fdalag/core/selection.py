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


def profile_intervals(selection: Selection, level: float) -> Intervals:
    """Central posterior intervals for the start and the end, which hold the chosen ones. Without
    those posteriors, the ends of all windows whose log evidence is near enough to the best.
    """
    if selection.lags is not None and selection.end_probabilities is not None:
        below, tails = (
            selection.end_probabilities.cumsum(axis=1),
            [(1 - level) / 2, (1 + level) / 2],
        )
        low, high = selection.lags.take([each.searchsorted(tails) for each in below], mode="clip").T
        chosen = selection.windows[selection.chosen]
        return _tidy(np.minimum(low, chosen), np.maximum(high, chosen))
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
    return _tidy(low, high)


def _tidy(low: Array, high: Array) -> Intervals:
    a_low, b_low, a_high, b_high = (float(f"{lag:.12g}") for lag in (*low, *high))
    return (a_low, a_high), (b_low, b_high)
