"""Which of the candidate windows the paper's estimator tries, and in what order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from fdalag.core.samples import Array, Window

Windows: TypeAlias = tuple[Window, ...]  # one a predictor

_LARGEST_EXHAUSTED = 100
_LARGEST_SWEPT = 30
# A window whose error is this many times the best one's, in every fold, has lost lags that matter.
_CLEARLY_WORSE = 1.1


def search_windows(
    choices: Sequence[Sequence[Window]], errors: Callable[[Windows, int], Array]
) -> None:
    """Ask for the folds' `errors(windows, expected number of calls)` of every combination, or
    along a descent.

    The descent starts from each predictor's longest window and moves one end at a time, then
    tries the windows around the best, where both ends move.
    """
    combinations = prod(len(own) for own in choices)
    if combinations <= _LARGEST_EXHAUSTED:
        for windows in product(*choices):
            errors(windows, combinations)
        return
    best = tuple(longest(own) for own in choices)
    expected = 3 * sum(len(_moves(own, now, 0)) for own, now in zip(choices, best, strict=True))

    def scored(windows: Windows) -> Array:
        return errors(windows, expected)

    while True:
        before = best
        for predictor, kind in product(range(len(choices)), range(3)):
            moves = _moves(choices[predictor], best[predictor], kind)
            best = _best_move(best, predictor, moves, scored, try_all=kind == 2)
        if best == before:
            return


def longest(windows: Sequence[Window]) -> Window:
    """The longest; of those equal but for rounding, the first."""
    lengths = np.array([end - start for start, end in windows])
    return windows[int(np.argmax(lengths >= lengths.max() * (1 - 1e-9)))]


def _best_move(
    best: Windows,
    predictor: int,
    moves: list[Window],
    errors: Callable[[Windows], Array],
    try_all: bool,
) -> Windows:
    """Long windows come first, so that those within one that was cut too short can be skipped."""
    least, too_short = errors(best), list[Window]()
    for move in sorted(moves, key=lambda window: window[0] - window[1]):
        if not try_all and any(_is_within(move, each) for each in too_short):
            continue
        found = errors(tried := (*best[:predictor], move, *best[predictor + 1 :]))
        if found.sum() < least.sum():
            best, least = tried, found
        elif _is_within(move, best[predictor]) and (found > _CLEARLY_WORSE * least).all():
            too_short.append(move)
    return best


def _is_within(inner: Window, outer: Window) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _moves(windows: Sequence[Window], now: Window, kind: int) -> list[Window]:
    """Kind 0 keeps the start, kind 1 keeps the end, and kind 2 gives the nearest windows."""
    if len(windows) <= _LARGEST_SWEPT:
        return list(windows)
    ends = np.array(windows)
    ranks = np.column_stack([np.unique(side, return_inverse=True)[1] for side in ends.T])
    apart = np.abs(ranks - ranks[list(windows).index(now)])
    if kind < 2:
        return [windows[int(index)] for index in np.flatnonzero(apart[:, kind] == 0)]
    # Windows that share no ends, as in a sliding list, can only be compared one by one.
    count = 9 if (apart.min(axis=1) == 0).sum() > 2 else len(windows)
    return [windows[index] for index in np.argsort(apart.max(axis=1), kind="stable")[:count]]
