"""One predictor's effect summed over its window: by value, by group, by time or lag by lag."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fdalag.core.inference import bands
from fdalag.core.samples import Array
from fdalag.display.findings import Finding
from fdalag.display.plots import canvas, effect_axes, time_axes
from fdalag.display.plots.canvas import BLUE, COLOURS, DASHES, INK, Entries, label, named
from fdalag.display.plots.effect_axes import shown
from fdalag.model.effects import totals
from fdalag.wording import counted, percent

_MOST_NAMED = 25
_BINS, _STRIP = 30, 0.13  # of the histogram, and its share of the panel's height


def draw_cumulative(ax: Axes, found: Finding) -> None:
    if found.effect.nonlinear:
        draw = _by_value
    elif found.groups:
        draw = _by_group
    else:
        draw = _by_time if found.varies_with_time else _by_lag
    entries = draw(ax, found)
    label(ax, effect_axes.title("Cumulative effect of", found))
    canvas.legend(ax, entries)


def _by_value(ax: Axes, found: Finding) -> Entries:
    """The exposure-response curve, over the distribution of the predictor."""
    values = np.linspace(*found.fitted_range, 200)
    values = np.union1d(values, np.clip(found.reference, *found.fitted_range))
    contrasts, few = found.contrasts(values, found.reference), len(found.groups) <= len(COLOURS)
    entries: Entries = []
    for group, name in enumerate(found.groups):
        if few:
            entries.append((_curve(ax, found, values, contrasts, group), named(name)))
        else:
            sums = shown(found, totals(found, contrasts, None, group)[0])
            (line,) = ax.plot(values, sums, color=BLUE, linewidth=0.6, alpha=0.5)
            entries = [(line, counted(len(found.groups), "group"))]
    if not (few and found.groups):
        entries.append((_curve(ax, found, values, contrasts), "sum over the window"))
    entries += _band_key(found)
    effect_axes.mark_sizes(ax, found)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low - 1.1 * _STRIP * (high - low), high])))
    edges = np.linspace(*found.fitted_range, _BINS + 1)
    shares = np.diff(np.interp(edges[1:], found.percentiles, np.linspace(0, 1, 101)), prepend=0)
    heights, strip = _STRIP * shares / shares.max(), ax.get_xaxis_transform()
    ax.fill_between(edges, [*heights, 0], step="post", color="0.72", linewidth=0, transform=strip)
    entries.append((Patch(color="0.72"), "share of the data"))
    turn, none = found.turning_point, shown(found, np.zeros(2))
    (point,) = ax.plot(
        [found.reference], none[:1], "o", color=INK, markersize=5, zorder=5, clip_on=False
    )
    if turn is not None and turn.value == found.reference and found.supported_level:
        ax.plot(turn.limits(found.level), none, color=INK, marker="|", linewidth=1.5, zorder=5)
        entries.append((point, f"turning point, {percent(found.level)}"))
    else:
        entries.append((point, "reference"))
    ax.set_xlim(*found.fitted_range)
    label(ax, x=canvas.variable_label(found.name, found.stored.labels[found.name]))
    return entries


def _by_group(ax: Axes, found: Finding) -> Entries:
    sums = shown(found, np.array([found.totals(group)[0] for group in range(len(found.groups))]))
    order, rows = np.argsort(sums[:, 0], kind="stable"), np.arange(len(sums))
    few = len(rows) <= _MOST_NAMED
    (dots,) = ax.plot(sums[order, 0], rows, "o", color=BLUE, markersize=5 if few else 1.5)
    common = ax.axvline(shown(found, found.totals())[0, 0], color=INK, linestyle="--", linewidth=1)
    entries: Entries = [(dots, "sum over the window"), (common, "mean of the groups")]
    if found.supported_level:
        bars = ax.hlines(rows, *sums[order, 1:].T, color=BLUE, linewidth=1.4 if few else 0.4)
        entries.append((bars, f"{percent(found.level)} limits"))
    ax.set_yticks(rows if few else [], [named(found.groups[k]) for k in order] if few else [])
    for text in ax.get_yticklabels():
        canvas.literal(text)
    ax.set_ylim(-0.7, len(rows) - 0.3)
    label(ax, y=named(found.effect.by) + f" ({len(rows):,}, in order of effect)" * (not few))
    effect_axes.mark_sizes(ax, found, across=True)
    units = effect_axes.size_label(found).replace("\n", " ")
    label(ax, x=units)  # on one line, above the legend
    return entries


def _by_time(ax: Axes, found: Finding) -> Entries:
    places = time_axes.place(found.stored.clock, found.times)
    line = _curve(ax, found, places, found.columns)
    ax.set_xlim(places[0], places[-1])
    time_axes.mark(found.stored.clock, ax.xaxis)
    effect_axes.mark_sizes(ax, found)
    return [(line, "sum over the window"), *_band_key(found)]


def _by_lag(ax: Axes, found: Finding) -> Entries:
    from scipy.integrate import cumulative_trapezoid

    lags, step = bands.lag_grid(found.effect), found.effect.step
    heights = bands.surface(found.effect, lags, found.shown_contrasts)[:, 0]
    accrued = step * heights.cumsum() if step else cumulative_trapezoid(heights, lags, initial=0)
    places, marker = lags * found.lag_scale.factor, "o" if step and len(lags) < 40 else ""
    (line,) = ax.plot(places, shown(found, accrued), color=BLUE, marker=marker, markersize=4)
    entries: Entries = [(line, "sum up to this lag")]
    if found.supported_level:
        limits = shown(found, found.totals()[0, 1:])
        (bar,) = ax.plot(places[[-1, -1]], limits, color=INK, marker="_")
        entries.append((bar, f"{percent(found.level)} limits of the total"))
    effect_axes.mark_sizes(ax, found)
    effect_axes.mark_lags(ax, found, found.window)
    return entries


def _curve(ax: Axes, found: Finding, x: Array, contrasts: Array, group: int = -1) -> object:
    sums, lower, upper = shown(found, totals(found, contrasts, found.supported_level, group))
    colour, dash = COLOURS[max(group, 0)], DASHES[max(group, 0)]
    (line,) = ax.plot(x, sums, color=colour, linestyle=dash, linewidth=2)
    if found.supported_level:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return line


def _band_key(found: Finding) -> Entries:
    key = Patch(color=INK if found.groups else BLUE, alpha=0.2, linewidth=0)
    return [(key, f"{percent(found.level)} band")] if found.supported_level else []
