"""The scores of the windows that were tried."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fdalag.core.samples import Array
from fdalag.core.selection import Selection, critical_score
from fdalag.display.findings import has_intervals, lag_scale
from fdalag.display.plots import canvas
from fdalag.display.plots.canvas import BLUE, GREY, INK, RED, label, named
from fdalag.display.wording import percent

if TYPE_CHECKING:
    from fdalag.model.result import Fit

_MOST_BARS = 15
_CELLS_AROUND = 4  # of the mesh, shown beyond the plausible windows
_UNTRIED = "0.93"
_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "color": "w", "markeredgecolor": INK}


def draw_selection(ax: Axes, fit: Fit, name: str, level: float) -> None:
    selection, scale = fit.stored.estimate.selections[name], lag_scale(fit, name)
    windows, best = selection.windows * scale.factor, selection.scores.min()
    if fit.method == "spline":
        excess, score = selection.scores - best, "Log evidence below the best"
        plausible, meaning = excess <= critical_score(level), f"{percent(level)} plausible"
        top = 2.5 * critical_score(level)
    else:
        excess = 100 * (selection.scores / max(best, np.finfo(float).tiny) - 1)
        plausible, meaning = selection.plausible, "within 2 s.e."
        score, top = "Held-out error above the best (%)", max(3 * excess[plausible].max(), 10)
    identified = name not in fit.stored.flagged("not_identifiable")
    trusted = identified and has_intervals(fit)
    plausible = plausible & trusted
    if not selection.free and len(windows) <= _MOST_BARS:
        entries = _bars(ax, windows, excess, plausible, selection.chosen, meaning)
        canvas.mark_lags(ax.xaxis, "Lag", scale)
        label(ax, y=score)
    else:
        colours = {"cmap": f"{canvas.SEQUENTIAL}_r", "norm": Normalize(0, top)}
        draw = _lattice if selection.free else _points
        image, key = draw(ax, selection, windows, excess, plausible, colours)
        canvas.colour_bar(ax, image, score, extend="max")
        (star,) = ax.plot(*windows[selection.chosen], linestyle="none", **_STAR)
        star.set_zorder(5)
        entries = [(star, "chosen"), *[(key, meaning)] * trusted]
        entries += [(Patch(color=_UNTRIED), "not tried")] * selection.free
        canvas.mark_lags(ax.xaxis, "Start", scale)
        canvas.mark_lags(ax.yaxis, "End", scale)
    doubt = " (not identifiable)" * (not identified)
    label(ax, f"Windows of {named(name)}{doubt}")
    canvas.legend(ax, entries, 3)


def _bars(
    ax: Axes, windows: Array, excess: Array, plausible: Array, chosen: int, meaning: str
) -> list[tuple[Any, str]]:
    """Few candidates: each is a bar over its lags, at the height of its score."""
    styles: dict[str, dict[str, Any]] = {
        "chosen": {"color": RED, "linewidth": 3},
        meaning: {"color": BLUE, "linewidth": 1.8},
        "others": {"color": GREY, "linewidth": 1.2, "linestyle": "--"},
    }
    used = {}
    for number, (window, height) in enumerate(zip(windows, excess, strict=True)):
        kind = "chosen" if number == chosen else meaning if plausible[number] else "others"
        (used[kind],) = ax.plot(window, [height, height], marker="|", markersize=9, **styles[kind])
    canvas.open_frame(ax)
    return [(used[kind], kind) for kind in styles if kind in used]


def _points(
    ax: Axes, selection: Selection, windows: Array, excess: Array, plausible: Array, colours: dict
) -> tuple[Any, Any]:
    order = np.argsort(-excess)  # a window that joint candidates repeat shows its best score
    size = float(np.clip(6000 / len(windows), 6, 60))
    starts, ends = windows.T
    image = ax.scatter(starts[order], ends[order], s=size, c=excess[order], linewidths=0, **colours)
    rings = ax.scatter(starts[plausible], ends[plausible], size, facecolors="none", edgecolors=RED)
    return image, rings


def _lattice(
    ax: Axes, selection: Selection, windows: Array, excess: Array, plausible: Array, colours: dict
) -> tuple[Any, Any]:
    """A free search: each window tried colours the lags halfway to its neighbours."""
    ends, index = np.unique(windows, return_inverse=True)
    start, end = index.reshape(windows.shape).T
    borders = np.concatenate([ends[:1], (ends[1:] + ends[:-1]) / 2, ends[-1:]])
    scores, inside = np.full((len(ends), len(ends)), np.nan), np.zeros((len(ends),) * 2, bool)
    scores[end, start], inside[end, start] = excess, plausible
    image = ax.pcolormesh(borders, borders, scores, rasterized=True, **colours)
    edges = _outline(inside, borders)
    ax.add_collection(LineCollection(edges, colors=RED, capstyle="round", zorder=4))
    near = plausible | (np.arange(len(windows)) == selection.chosen)
    for limit, cells, first, last in ((ax.set_xlim, start, 0, -2), (ax.set_ylim, end, 1, -1)):
        low = borders[max(cells[near].min() - _CELLS_AROUND, first)]
        high = borders[min(cells[near].max() + 1 + _CELLS_AROUND, len(borders) + last)]
        limit(low - 0.04 * (high - low), high + 0.04 * (high - low))
    ax.set_facecolor(_UNTRIED)
    return image, Line2D([], [], color=RED)


def _outline(inside: Array, borders: Array) -> list[Array]:
    """The edges between the cells that are inside and those that are not."""
    padded = np.pad(inside, 1)
    rows, columns = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    level = np.array([[columns, rows], [columns + 1, rows]])
    rows, columns = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    upright = np.array([[columns, rows], [columns, rows + 1]])
    return list(borders[np.concatenate([level, upright], axis=2)].transpose(2, 0, 1))
