"""Minimising minus a log likelihood over a few settings, repeatably and in few evaluations.

This is Fisher scoring. Each objective gives the mean of the expected information and the average
information of Gilmour, Thompson and Cullis (1995). For the log of a variance that is r times too
small, the step is then 2(r - 1) / (r + 1): nearly log r, and never wild.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import lapack

_STEPS_A_UNIT = 32
_LONGEST_STEP = 3.0
_MOST_STEPS = 40
# The gain in log likelihood that may be left: the settings are then within a fifth of a standard
# error of the best.
TOLERANCE = 0.02
# A search is given up if this many times the gain in sight would still not beat its rival.
_HOPE = 4.0


class Trial(Protocol):
    """An objective at some settings."""

    settings: Array
    score: float

    def derivatives(self) -> tuple[Array, Array]:
        """The score's gradient, and a positive semi-definite stand-in for its curvature."""


T = TypeVar("T", bound=Trial)


def minimise(
    trial: Callable[[Array], T],
    start: Array,
    bounds: Array,
    rival: float = np.inf,
    tolerance: float = TOLERANCE,
) -> tuple[T, float]:
    """The trial with the lowest score inside `bounds`, or any once it cannot beat `rival`; and how
    much lower that score is than the start's.

    Settings are rounded. Noise in the last digits of the data, as from summing them in another
    order, then leaves the path and the answer exactly as they were.
    """
    low, high = rounded(bounds.T)
    best = trial(rounded(np.minimum(np.maximum(start, low), high)))
    first = best.score
    last: tuple[Array, Array] | None = None
    for _ in range(_MOST_STEPS if len(start) else 0):
        here = best.settings
        gradient, curvature = best.derivatives()
        if last is not None:
            curvature = _with_secant(curvature, last[0], gradient - last[1])
        room = np.maximum(low - here, -_LONGEST_STEP), np.minimum(high - here, _LONGEST_STEP)
        step = _newton_step(gradient, curvature, *room)
        slope = float(gradient @ step)
        foreseen = -slope - float(step @ curvature @ step) / 2
        if not foreseen > tolerance / 4 or best.score - _HOPE * foreseen > rival + 0.5:
            break
        found, shortened = _downhill(trial, best, step, slope)
        if found is None:
            break
        gained, best, last = best.score - found.score, found, (found.settings - here, gradient)
        # What a step leaves to gain goes as the square of the quadratic model's relative error.
        error = 1.0 if shortened else abs(gained / foreseen - 1) + np.abs(step).max() / 8
        if max(gained, foreseen) * (error**2 + 0.02) < tolerance:
            break
    return best, first - best.score


def rounded(logs: Array) -> Array:
    return np.rint(logs * _STEPS_A_UNIT) / _STEPS_A_UNIT


def _downhill(
    trial: Callable[[Array], T], best: T, step: Array, slope: float
) -> tuple[T | None, bool]:
    """A better trial along this step, if there is one, and whether the step had to be shortened."""
    share = 1.0
    while -slope * share > TOLERANCE / 4:
        settings = rounded(best.settings + share * step)
        if (settings == best.settings).all():
            break
        found = trial(settings)
        if (rise := found.score - best.score) < -1e-6:
            return found, share < 1
        # To the lowest point of the parabola through what is known.
        share *= max(0.1, -slope * share / (rise - slope * share) / 2)
    return None, True


def _with_secant(curvature: Array, step: Array, change: Array) -> Array:
    """Corrected to agree with the gradient's change over the last step: Powell's damped BFGS."""
    expected = curvature @ step
    size, seen = float(step @ expected), float(step @ change)
    if not size > 1e-9:
        return curvature
    if seen < 0.2 * size:
        share = 0.8 * size / (size - seen)
        change, seen = share * change + (1 - share) * expected, 0.2 * size
    return curvature + change[:, None] * (change / seen) - expected[:, None] * (expected / size)


def _newton_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The quadratic model's minimum within these bounds, by the active-set method. With so few
    settings, lists are quicker than arrays.
    """
    size, ridge = len(gradient), 1e-9 * curvature.trace() + 1e-12
    lows, highs, step, slope = low.tolist(), high.tolist(), [0.0] * size, gradient.tolist()

    def can_move(k: int) -> bool:
        return step[k] > lows[k] if slope[k] > 0 else step[k] < highs[k]

    free, ridged = list(filter(can_move, range(size))), curvature.copy()
    ridged.ravel()[:: size + 1] += ridge
    for _ in range(3 * size):
        system = ridged if len(free) == size else ridged.take(free, 0).take(free, 1)
        onward, share, blocked = [], 1.0, None
        if free:
            _, solved, failed = lapack().dposv(system, [-slope[k] for k in free])
            if failed:
                break
            onward = solved.tolist()
        for k, move in zip(free, onward, strict=True):
            limit = highs[k] if move > 0 else lows[k]
            if abs(limit - step[k]) < share * abs(move):
                share, blocked = (limit - step[k]) / move, (k, limit)
        for k, move in zip(free, onward, strict=True):
            step[k] = min(max(step[k] + share * move, lows[k]), highs[k])
        if blocked is not None:
            step[blocked[0]] = blocked[1]
            free.remove(blocked[0])
        elif len(free) == size:
            break
        slope = (gradient + curvature @ step).tolist()
        if blocked is None:
            if not (leaving := [k for k in range(size) if k not in free and can_move(k)]):
                break
            insort(free, max(leaving, key=lambda k: abs(slope[k])))
    return np.array(step)
