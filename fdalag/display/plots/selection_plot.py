"""How plausible each start and each end of a window is."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import softmax

from fdalag.core.samples import Array
from fdalag.core.selection import critical_score
from fdalag.display.findings import Finding
from fdalag.display.plots import canvas, effect_axes
from fdalag.display.plots.canvas import BLUE, GREY, RED, Entries, label, named
from fdalag.wording import percent

_MOST_BARS = 15


def draw_selection(ax: Axes, found: Finding) -> None:
    selection = found.stored.estimate.selections[found.name]
    few = not selection.free and len(selection.windows) <= _MOST_BARS
    entries = _candidates(ax, found) if few else _ends(ax, found)
    canvas.open_frame(ax)
    doubt = (
        " (adds nothing)" if found.adds_nothing else " (not identifiable)" * (not found.identified)
    )
    label(ax, f"Window of {named(found.name)}{doubt}")
    canvas.legend(ax, entries, 3)


def end_probabilities(found: Finding) -> tuple[Array, Array]:
    """Lags, and (2, lags) the probability that the window starts and that it ends at each.

    For the paper's estimator, whose scores are no likelihood, they are shares of the resamples.
    """
    selection = found.stored.estimate.selections[found.name]
    if selection.lags is not None and selection.end_probabilities is not None:
        return selection.lags, selection.end_probabilities
    windows, weights = selection.windows, softmax(-selection.scores)
    if found.stored.spec.method != "spline":
        windows = found.draws.windows
        weights = np.full(len(windows), 1 / len(windows))
    lags = np.union1d(selection.windows, windows)
    return lags, np.array(
        [np.bincount(lags.searchsorted(e), weights, len(lags)) for e in windows.T]
    )


def _ends(ax: Axes, found: Finding) -> Entries:
    """Each is scaled to its own highest point, and shaded within the summary's limits."""
    lags, shares = end_probabilities(found)
    places, entries = lags * found.lag_scale.factor, Entries()
    edges = canvas.cell_edges(places)
    densities = shares / np.diff(edges) if found.request.is_free else shares
    names = ("start", "end") if found.countback is None else ("closes", "opens")
    for side, (name, colour) in enumerate(zip(names, (BLUE, RED), strict=True)):
        heights = densities[side] / densities[side].max()
        entries.append((ax.stairs(heights, edges, color=colour, linewidth=1.3), name))
        if found.intervals is not None:
            low, high = found.intervals[side]
            inside = np.abs(lags - lags.clip(low, high)) <= 1e-9 * lags[-1]
            ax.stairs(heights * inside, edges, color=colour, alpha=0.25, fill=True, linewidth=0)
    ax.set(ylim=(-0.09, 1.05), yticks=[0, 0.5, 1])
    held = np.append(
        lags[(densities > 0.005 * densities.max(axis=1)[:, None]).any(axis=0)], found.window
    )
    held = np.append(held, found.intervals or ())
    reach = 0.15 * np.ptp(held) + 2 * (found.effect.step or 0)
    shortest, longest = found.request.hull
    effect_axes.mark_lags(
        ax, found, (max(held.min() - reach, shortest), min(held.max() + reach, longest))
    )
    by_evidence = found.stored.spec.method == "spline"
    label(ax, y=f"Relative {'probability' if by_evidence else 'frequency in resamples'}")
    return entries + effect_axes.mark_ends(ax, found, (BLUE, RED))


def _candidates(ax: Axes, found: Finding) -> Entries:
    """Each is a bar over its lags, at the height of its score."""
    selection = found.stored.estimate.selections[found.name]
    best = selection.scores.min()
    if found.stored.spec.method == "spline":
        excess, score = selection.scores - best, "Log evidence below the best"
        plausible = excess <= critical_score(found.level)
        meaning = f"{percent(found.level)} plausible"
    else:
        excess = 100 * (selection.scores / max(best, np.finfo(float).tiny) - 1)
        plausible, meaning = selection.plausible, "within 2 s.e."
        score = "Held-out error above the best (%)"
    plausible = plausible & (found.identified and found.supported_level is not None)
    styles: dict[str, dict[str, Any]] = {
        "chosen": {"color": RED, "linewidth": 3},
        meaning: {"color": BLUE, "linewidth": 1.8},
        "others": {"color": GREY, "linewidth": 1.2, "linestyle": "--"},
    }
    used = {}
    for number, window in enumerate(selection.windows * found.lag_scale.factor):
        kind = (
            "chosen" if number == selection.chosen else meaning if plausible[number] else "others"
        )
        (used[kind],) = ax.plot(
            window, [excess[number]] * 2, marker="|", markersize=9, **styles[kind]
        )
    effect_axes.mark_lags(ax, found, selection.hull)
    label(ax, y=score)
    return [(used[kind], kind) for kind in styles if kind in used]
