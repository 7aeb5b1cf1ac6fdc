"""One predictor's effect: its surface, its profile over lags, and its sum over the window."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from fdalag.core import bands
from fdalag.core.samples import Array, Window
from fdalag.dataset.units import stated_units, typeset
from fdalag.display.findings import Effect, averaged, effect_of, has_intervals, varies_with_time
from fdalag.display.plots import canvas, time_axes
from fdalag.display.plots.canvas import BLUE, COLOURS, DASHES, GREY, INK, label, named
from fdalag.display.wording import percent
from fdalag.errors import collecting_warnings

if TYPE_CHECKING:
    from fdalag.model.result import Fit

_HATCH = "////"
_PROFILES = 3


def draw_surface(ax: Axes, fit: Fit, name: str, level: float) -> None:
    """An effect that is the same at all times has no surface beyond its profile."""
    if not varies_with_time(fit, name):
        draw_profile(ax, fit, name, level)
        return
    effect, clock = effect_of(fit, name, level), fit.stored.clock
    surface, factor = fit.coef(name), effect.scale.factor
    lags, values = surface["lag"].values * factor, surface.values.T / factor
    times = time_axes.place(clock, bands.time_grid(fit.stored.span))
    colours = canvas.about_zero(values)
    image = ax.pcolormesh(lags, times, values, shading="gouraud", rasterized=True, **colours)
    canvas.colour_bar(ax, image, _effect_label(fit, effect))
    for end in lags[[0, -1]]:
        edge = ax.axvline(end, color=INK, linewidth=1)
    entries: list[tuple[Any, str]] = [] if effect.intervals else [(edge, "window")]
    if has_intervals(fit):
        with collecting_warnings():
            lower, upper = fit.confint(name, level).values
        _hatch_doubt(ax, lags, times, np.maximum(lower, -upper).T / factor / colours["norm"].vmax)
        doubt = Patch(facecolor="none", edgecolor=GREY, hatch=_HATCH, linewidth=0.5)
        entries.append((doubt, f"{percent(level)} band includes 0"))
    else:
        entries.append((Patch(visible=False), "too few subjects for a band"))
    ax.set_facecolor("0.95")
    ax.set_ylim(times[0], times[-1])
    entries += _mark_lags(ax, effect, level)
    time_axes.mark(clock, ax.yaxis)
    label(ax, _title("Effect of", effect))
    canvas.legend(ax, entries)


def draw_profile(ax: Axes, fit: Fit, name: str, level: float) -> None:
    effect, term, stored = effect_of(fit, name, level), fit.stored.term(name), fit.stored
    lags, times, factor = bands.lag_grid(term), bands.time_grid(stored.span), effect.scale.factor
    varying = varies_with_time(fit, name)
    mean = term.surface(lags, times).mean(axis=1)
    (line,) = ax.plot(lags * factor, mean / factor, color=INK, linewidth=2, zorder=4)
    entries: list[tuple[Any, str]] = [(line, "mean over time" if varying else "effect")]
    if has_intervals(fit):
        flat = averaged(term, fit.stored.draws(name), times)
        lower, upper = bands.surface_band(*flat, times[:1], level, False)[..., 0] / factor
        band = ax.fill_between(lags * factor, lower, upper, color=INK, alpha=0.18, linewidth=0)
        entries.append((band, f"{percent(level)} band"))
    entries += _mark_lags(ax, effect, level)
    moments = time_axes.round_times(stored.clock, stored.span, _PROFILES) if varying else {}
    for (time, moment), colour, dash in zip(moments.items(), COLOURS, DASHES, strict=False):
        heights = term.surface(lags, np.array([time]))[:, 0] / factor
        (line,) = ax.plot(lags * factor, heights, color=colour, linestyle=dash, linewidth=1.1)
        entries.append((line, moment))
    canvas.zero_line(ax)
    canvas.open_frame(ax)
    ax.margins(y=0.09)
    label(ax, _title("Lag profile of", effect), y=_effect_label(fit, effect))
    canvas.legend(ax, entries, 3)


def draw_cumulative(ax: Axes, fit: Fit, name: str, level: float) -> None:
    """By time; or, if the effect is the same at all times, as it builds up over the lags."""
    effect = effect_of(fit, name, level)
    draw = _sum_by_time if varies_with_time(fit, name) else _sum_by_lag
    entries = draw(ax, fit, effect, level)
    canvas.zero_line(ax)
    canvas.open_frame(ax)
    label(ax, _title("Cumulative effect of", effect), y=_effect_label(fit, effect, summed=True))
    canvas.legend(ax, entries)


def _sum_by_time(ax: Axes, fit: Fit, effect: Effect, level: float) -> list[tuple[Any, str]]:
    clock, times = fit.stored.clock, bands.time_grid(fit.stored.span)
    term, places = fit.stored.term(effect.name), time_axes.place(clock, times)
    (line,) = ax.plot(places, bands.window_sum(term, times), color=BLUE, linewidth=2)
    entries: list[tuple[Any, str]] = [(line, "sum over the window")]
    if has_intervals(fit):
        lower, upper = bands.sum_band(term, fit.stored.draws(effect.name), times, level)
        band = ax.fill_between(places, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        entries.append((band, f"{percent(level)} band"))
    ax.set_xlim(places[0], places[-1])
    time_axes.mark(clock, ax.xaxis)
    return entries


def _sum_by_lag(ax: Axes, fit: Fit, effect: Effect, level: float) -> list[tuple[Any, str]]:
    from scipy.integrate import cumulative_trapezoid

    profile = fit.coef(effect.name).isel(time=0)
    lags = profile["lag"].values
    accrued, places = cumulative_trapezoid(profile, lags, initial=0), lags * effect.scale.factor
    (line,) = ax.plot(places, accrued, color=BLUE, linewidth=2)
    entries: list[tuple[Any, str]] = [(line, "sum up to this lag")]
    if effect.cumulative_interval is not None:
        (bar,) = ax.plot(places[[-1, -1]], effect.cumulative_interval, color=INK, marker="_")
        entries.append((bar, f"{percent(level)} limits of the total"))
    canvas.mark_lags(ax.xaxis, "Lag", effect.scale)
    return entries


def _hatch_doubt(ax: Axes, lags: Array, times: Array, clearance: Array) -> None:
    """`clearance` is how far the band stays from zero, as a share of the largest effect."""
    touching = 1e-9
    if clearance.min() < touching:
        levels = [clearance.min() - 1, touching]
        doubt = ax.contourf(lags, times, clearance, levels, colors="none", hatches=[_HATCH])
        doubt.set(edgecolor=(0.35, 0.35, 0.35, 0.45), linewidth=0)
    if clearance.min() < touching < clearance.max():
        ax.contour(lags, times, clearance, [touching], colors="0.35", linewidths=0.6)


def _mark_lags(ax: Axes, effect: Effect, level: float) -> list[tuple[Any, str]]:
    """Label the lag axis, and draw the intervals of the window's ends along it."""
    factor, intervals = effect.scale.factor, effect.intervals or ()
    low, high = _lags_in_view(effect)
    ax.set_xlim(low * factor, high * factor)
    canvas.mark_lags(ax.xaxis, "Lag", effect.scale)
    overlap = effect.intervals is not None and effect.intervals[0][1] >= effect.intervals[1][0]
    halo = [withStroke(linewidth=3, foreground="w")]
    for interval, end, height in zip(intervals, effect.window, (0.02, 0.045), strict=False):
        along: dict[str, Any] = {
            "color": INK,
            "transform": ax.get_xaxis_transform(),
            "clip_on": False,
            "zorder": 5,
        }
        y = height if overlap else 0.025
        ax.plot(
            np.multiply(interval, factor),
            [y, y],
            marker="|",
            markersize=6,
            path_effects=halo,
            **along,
        )
        ax.plot([end * factor], [y], marker="o", markersize=3.5, **along)
    key = Line2D([], [], color=INK, marker="o", markersize=3.5)
    return [(key, f"window's ends, {percent(level)}")] if intervals else []


def _lags_in_view(effect: Effect) -> Window:
    """The window and its intervals, with some of the lags that the search turned down."""
    lags = np.ravel([effect.window, *(effect.intervals or ())])
    (shortest, longest), width = effect.choice.hull, np.ptp(lags)
    low, high = max(shortest, lags.min() - 0.4 * width), min(longest, lags.max() + 0.25 * width)
    return low - 0.015 * (high - low), high + 0.015 * (high - low)


def _title(what: str, effect: Effect) -> str:
    return f"{what} {named(effect.name)}" + " (adds nothing)" * effect.adds_nothing


def _effect_label(fit: Fit, effect: Effect, summed: bool = False) -> str:
    above = stated_units(fit.stored.labels[fit.response])
    if not (above or effect.units):
        return f"Effect on {named(fit.response)}"
    units = f"{above} per {effect.units or 'unit'}".strip()
    if not summed:
        units += f" per {effect.scale.singular or 'unit of lag'}"
    return f"Effect on {named(fit.response)}\n({typeset(units)})"
