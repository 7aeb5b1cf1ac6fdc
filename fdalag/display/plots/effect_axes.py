"""The axes that plots of an effect share: its lags, with their calendar, and its size."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from fdalag.core.samples import Array, Window
from fdalag.dataset.time.periods import MONTHS
from fdalag.dataset.units import typeset
from fdalag.display.countback import COMMON_YEAR, Countback
from fdalag.display.findings import Finding
from fdalag.display.plots import canvas
from fdalag.display.plots.canvas import GREY, INK, Entries, named
from fdalag.wording import number, percent

# An effect that has halved within this share of the lags in view gets a square-root axis.
_SHARP = 0.08
_MOST_MONTHS = 7


def title(what: str, found: Finding) -> str:
    doubt = " (adds nothing)" * found.adds_nothing
    doubt += " (not converged)" * (not found.stored.estimate.converged)
    return f"{what} {named(found.name)}{doubt}"


def shown(found: Finding, changes: Array) -> Array:
    """Changes of the linear predictor as they are drawn: ratios, under a log or logit link."""
    return np.exp(np.clip(changes, -50, 50)) if found.effect_scale.ratio else changes


def size_label(found: Finding, density: bool = False) -> str:
    """A `density` is an effect for each unit of the lag."""
    scale, below = found.effect_scale, []
    if not found.effect.nonlinear and (found.units or scale.units or scale.ratio):
        below.append(found.units or "unit")
    if density and (below or scale.units or scale.ratio):
        below.append(found.lag_scale.singular or "unit of lag")
    units = " per ".join(["" if scale.ratio else scale.units, *below]).strip()
    if found.effect.nonlinear:
        units = ", ".join(filter(None, [units, f"against {found.value_text(found.reference)}"]))
    what = f"{scale.ratio.title()} ratio of" if scale.ratio else "Effect on"
    return f"{what} {named(found.stored.response)}" + (units and f"\n({typeset(units)})")


def mark_sizes(ax: Axes, found: Finding, across: bool = False, density: bool = False) -> None:
    """Label the axis of the effect's size, and draw the line of no effect."""
    axis, none = (ax.xaxis if across else ax.yaxis), float(shown(found, np.zeros(())))
    (ax.axvline if across else ax.axhline)(none, color=GREY, linewidth=0.7, zorder=1)
    canvas.literal(axis.set_label_text(size_label(found, density)))
    low, high = axis.get_data_interval()
    if found.effect_scale.ratio and high > 5 * low:
        (ax.set_xscale if across else ax.set_yscale)("log")
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(lambda ratio, _: number(ratio))
        axis.set_minor_formatter(ticker.NullFormatter())
    else:
        ax.ticklabel_format(axis="x" if across else "y", useOffset=False)
    canvas.open_frame(ax)


def mark_lags(ax: Axes, found: Finding, view: Window | None = None) -> None:
    """Label the lags in `view`. If they count back from a fixed day, time runs to the right."""
    scale, step = found.lag_scale, found.effect.step
    first, last = view or lags_in_view(found)
    margin = max(0.015 * (last - first), 0.6 * (step or 0))
    low, high = np.multiply([first - margin, last + margin], scale.factor)
    halved = found.lags.halved if view is None and found.countback is None else None
    if halved is not None and found.fades and halved - first < _SHARP * (last - first):
        _square_root_axis(
            ax, found.stored.sampling[found.name].step * scale.factor, last * scale.factor
        )
        canvas.label(ax, x=f"Lag ({scale.unit}{', ' * bool(scale.unit)}square-root scale)")
        ax.set_xlim((first - (step or 0) / 2) * scale.factor, high)
        return
    ax.set_xlim(low, high)
    if step and not round(step * scale.factor, 6) % 1:
        size = round(step * scale.factor)
        ticks = ticker.MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        ax.xaxis.set_major_locator(ticker.MultipleLocator(size) if high - low < 9 * size else ticks)
    canvas.mark_lags(ax.xaxis, "Lag", scale)
    if found.countback is not None:
        ax.invert_xaxis()
        _calendar_axis(ax, found.countback, last + margin)


def mark_ends(ax: Axes, found: Finding, colours: tuple[str, str] = (INK, INK)) -> Entries:
    """Draw the intervals of the window's ends along the lag axis."""
    if found.intervals is None:
        return []
    factor, overlap = found.lag_scale.factor, found.intervals[0][1] >= found.intervals[1][0]
    halo = [withStroke(linewidth=3, foreground="w")]
    along: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "zorder": 5}
    heights = (0.02, 0.05) if overlap else (0.025, 0.025)
    for limits, end, y, colour in zip(found.intervals, found.window, heights, colours, strict=True):
        lags = np.multiply(limits, factor)
        ax.plot(lags, [y, y], color=colour, marker="|", markersize=6, path_effects=halo, **along)
        ax.plot([end * factor], [y], color=colour, marker="o", markersize=3.5, **along)
    key = Line2D([], [], color=INK, marker="o", markersize=3.5)
    return [(key, f"window's ends, {percent(found.level)}")]


def lags_in_view(found: Finding) -> Window:
    """The window and its intervals, with some of the lags that the search turned down."""
    lags = np.ravel([found.window, *(found.intervals or ())])
    (shortest, longest), width = found.request.hull, np.ptp(lags) + 4 * (found.effect.step or 0)
    return max(shortest, lags.min() - 0.3 * width), min(longest, lags.max() + 0.2 * width)


def _square_root_axis(ax: Axes, step: float, longest: float) -> None:
    ax.set_xscale(
        "function",
        functions=(lambda lag: np.sqrt(np.maximum(lag + step, 0)), lambda x: x**2 - step),
    )
    ticks = [0.0]
    for lag in np.outer(10.0 ** np.arange(np.floor(np.log10(step)), 9), [1, 2, 5]).ravel():
        apart = np.sqrt(lag + step) - np.sqrt(ticks[-1] + step)
        if lag <= longest and apart > 0.055 * np.sqrt(longest):
            ticks.append(lag)
    ax.set_xticks(ticks, [number(lag) for lag in ticks])


def _calendar_axis(ax: Axes, dates: Countback, longest: float) -> None:
    factor = dates.scale.factor
    if dates.calendar is None:
        top = ax.secondary_xaxis("top", functions=(lambda x: dates.time - x,) * 2)
        top.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=longest > 4))
        canvas.literal(
            top.set_xlabel(canvas.with_units("Time", dates.scale.unit), fontsize="small")
        )
        return
    (lags, months), (low, high) = dates.month_starts(longest), sorted(ax.get_xlim())
    seen = (lags * factor >= low) & (lags * factor <= high)
    top = ax.secondary_xaxis("top")
    top.tick_params(labelsize="small")
    if seen.sum() < 2:
        lags = np.unique(np.linspace(max(low, 0), high - 0.5, 4).round()) / factor
        days = [" ".join(dates.span((lag, lag)).split()[:2]) for lag in lags]
        top.set_xticks(lags * factor, [day.removesuffix(" of").rstrip(",") for day in days])
        return
    stride = next((n for n in (1, 2, 3, 4, 6, 12) if seen.sum() <= n * _MOST_MONTHS), 24)
    top.set_xticks(lags[seen] * factor, minor=True)
    seen &= months % stride == 0
    names = ["1 " * (dates.scale.unit == "days") + MONTHS[m % 12][:3].title() for m in months[seen]]
    years = months[seen] // 12 - COMMON_YEAR * dates.every_year
    if years.any():
        before = [f"{year:d}".replace("-", "year \u2212") if year else "" for year in years]
        names = [f"{year}\n{name}" for year, name in zip(before, names, strict=True)]
    top.set_xticks(lags[seen] * factor, names)
