"""One predictor's effect along the lags: its profile, and its surface over time or value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fdalag.core.inference import bands
from fdalag.core.samples import Array
from fdalag.dataset.units import typeset
from fdalag.display.findings import Finding
from fdalag.display.plots import canvas, effect_axes, time_axes
from fdalag.display.plots.canvas import BLUE, COLOURS, DASHES, GREY, INK, Entries, label, named
from fdalag.display.plots.effect_axes import shown
from fdalag.display.study import without_limits
from fdalag.wording import counted, number, percent

_HATCH = "////"
_PROFILES = 3
_MOST_POINTS = 45  # whole lags in view, over all series, that are drawn as points with bars


def draw_profile(ax: Axes, found: Finding) -> None:
    """The weight of each whole lag; for an integral, the effect for each unit of lag."""
    effect, entries = found.effect, Entries()
    lags, series = bands.lag_grid(effect) * found.lag_scale.factor, list(_series(found))
    in_view = np.ptp(effect_axes.lags_in_view(found)) / (effect.step or np.nan) + 1
    points = bool(in_view * len(series) <= _MOST_POINTS or len(lags) <= 3)
    joined: dict[str, Any] = {"drawstyle": "steps-mid" if effect.step else "default"}
    for place, (name, contrast, group) in enumerate(series):
        colour = INK if len(series) == 1 else COLOURS[place % len(COLOURS)]
        heights, x = _heights(found, contrast, group)[:, 0], lags
        style: dict[str, Any] = {"linewidth": 1.6, "linestyle": DASHES[place % len(DASHES)]}
        if points:
            x = lags + 0.6 * _width(found) * ((place + 0.5) / len(series) - 0.5)
            style = {"linestyle": "none", "marker": "osD^v<"[place % 6], "markersize": 4}
        entries.append((ax.plot(x, heights, color=colour, zorder=4, **joined, **style)[0], name))
        if found.supported_level:
            lower, upper = shown(found, _band(found, contrast, group))[..., 0]
            if points:
                ax.vlines(x, lower, upper, color=colour, linewidth=1.1)
            else:
                fill: dict[str, Any] = {"color": colour, "alpha": 0.18, "linewidth": 0}
                ax.fill_between(x, lower, upper, step="mid" if effect.step else None, **fill)
    if len(found.groups) > len(COLOURS) and not effect.nonlinear:
        for group in range(len(found.groups)):
            heights = _heights(found, found.shown_contrasts, group)
            (line,) = ax.plot(lags, heights, color=BLUE, linewidth=0.6, alpha=0.5, **joined)
        entries.append((line, counted(len(found.groups), "group")))
    if found.supported_level:
        key = Line2D([], [], color=INK) if points else Patch(color=INK, alpha=0.18, linewidth=0)
        entries.append((key, f"{percent(found.level)} {'limits' if points else 'band'}"))
    if found.varies_with_time and not found.groups:
        moments = time_axes.round_times(found.stored.clock, found.stored.span, _PROFILES)
        for (time, moment), colour, dash in zip(moments.items(), COLOURS, DASHES, strict=False):
            heights = _heights(found, effect.basis(np.array([time])))
            (line,) = ax.plot(lags, heights, color=colour, linestyle=dash, linewidth=1)
            entries.append((line, moment))
    effect_axes.mark_sizes(ax, found, density=effect.step is None)
    ax.margins(y=0.1)
    effect_axes.mark_lags(ax, found)
    entries += effect_axes.mark_ends(ax, found)
    label(ax, effect_axes.title("Lag profile of", found))
    canvas.legend(ax, entries, 2 if effect.nonlinear else 3)


def has_surface(found: Finding) -> bool:
    return found.effect.nonlinear or found.varies_with_time


def draw_surface(ax: Axes, found: Finding) -> None:
    """By lag and by time or value. It is veiled where its pointwise band includes no effect."""
    if not has_surface(found):
        draw_profile(ax, found)
        return
    effect, clock, lags = found.effect, found.stored.clock, bands.lag_grid(found.effect)
    values = bands.surface(effect, lags, found.columns).T * _per_shown_lag(found)
    rows = (
        found.values(found.reference) if effect.nonlinear else time_axes.place(clock, found.times)
    )
    lags, copies = lags * found.lag_scale.factor, 2 if effect.step else 1
    if effect.step:  # each whole lag is a column of one colour
        lags = np.add.outer(lags, np.array([-0.499, 0.499]) * _width(found)).ravel()
    colours = _surface_colours(values)
    values = values.repeat(copies, axis=1)
    image = ax.pcolormesh(lags, rows, values, shading="gouraud", rasterized=True, **colours)
    size = effect_axes.size_label(found, density=effect.step is None)
    _mark_colours(canvas.colour_bar(ax, image, size), bool(found.effect_scale.ratio))
    for end in lags[[0, -1]]:
        edge = ax.axvline(end, color=INK, linewidth=1)
    entries: Entries = [] if found.intervals else [(edge, "window")]
    if found.supported_level:
        lower, upper = _band(found, found.columns)
        clearance = np.maximum(lower, -upper).T / colours["norm"].vmax
        _veil(ax, lags, rows, clearance.repeat(copies, axis=1))
        doubt = Patch(facecolor="w", edgecolor=GREY, hatch=_HATCH, linewidth=0.5)
        entries.append((doubt, f"not clear at {percent(found.level)}"))
    else:
        entries.append((Patch(visible=False), f"no band: {without_limits(found.stored)}"))
    ax.set_facecolor("0.95")
    ax.set_ylim(rows[0], rows[-1])
    effect_axes.mark_lags(ax, found)
    entries += effect_axes.mark_ends(ax, found)
    if effect.nonlinear:
        label(ax, y=canvas.variable_label(found.name, found.stored.labels[found.name]))
    else:
        time_axes.mark(clock, ax.yaxis)
    label(ax, effect_axes.title("Mean effect of" if found.groups else "Effect of", found))
    canvas.legend(ax, entries)


def _series(found: Finding) -> Iterator[tuple[str, Array, int]]:
    """The name, contrast and group of each line that gets a band."""
    contrasts = found.shown_contrasts
    if found.effect.nonlinear:
        for (value, what), contrast in zip(found.shown_values.items(), contrasts, strict=True):
            name = typeset(found.value_text(value)) + (what and f" ({what})")
            yield name, contrast[None], -1
    elif 0 < len(found.groups) <= len(COLOURS):
        yield from ((named(name), contrasts, group) for group, name in enumerate(found.groups))
    else:
        plain = "mean over time" if found.varies_with_time else "effect"
        yield "mean of the groups" if found.groups else plain, contrasts, -1


def _width(found: Finding) -> float:
    """Of a whole lag on the axis."""
    return (found.effect.step or 0) * found.lag_scale.factor


def _per_shown_lag(found: Finding) -> float:
    return found.effect.step or 1 / found.lag_scale.factor


def _heights(found: Finding, contrasts: Array, group: int = -1) -> Array:
    heights = bands.surface(found.effect, bands.lag_grid(found.effect), contrasts, group)
    return shown(found, heights * _per_shown_lag(found))


def _band(found: Finding, contrasts: Array, group: int = -1) -> Array:
    limits = bands.surface_band(found.effect, found.draws, contrasts, found.level, group)
    return limits * _per_shown_lag(found)


def _surface_colours(values: Array) -> dict[str, Any]:
    """Under a sharp peak they follow the square root of the effect, lest the rest be blank."""
    colours = canvas.about_zero(values)
    reach = colours["norm"].vmax
    if np.quantile(np.abs(values), 0.75) < 0.2 * reach:
        roots = (lambda x: np.sign(x) * np.abs(x) ** 0.5), (lambda x: np.sign(x) * x**2)
        colours["norm"] = FuncNorm(roots, -reach, reach)
    return colours


def _mark_colours(bar: Any, ratio: bool) -> None:
    """Round changes or ratios, about evenly spaced along the bar."""
    if ratio or isinstance(bar.norm, FuncNorm):
        changes = np.asarray(bar.norm.inverse(np.array([0.08, 0.22, 0.36, 0.5, 0.64, 0.78, 0.92])))
        rounded = np.unique([float(f"{x:.1g}") for x in (np.expm1(changes) if ratio else changes)])
        rounded = rounded[rounded > -1] if ratio else rounded
        texts = [number(x + ratio, 9).replace("-", "\u2212") for x in rounded]
        bar.set_ticks(np.log1p(rounded) if ratio else rounded, labels=texts)
        bar.ax.set_ylim(bar.norm.vmin, bar.norm.vmax)


def _veil(ax: Axes, lags: Array, rows: Array, clearance: Array) -> None:
    """`clearance` is how far the band stays from zero, as a share of the largest effect."""
    touching = 1e-9
    if clearance.min() < touching:
        levels = [clearance.min() - 1, touching]
        doubt = ax.contourf(
            lags, rows, clearance, levels, colors=[to_rgba("w", 0.55)], hatches=[_HATCH]
        )
        doubt.set(edgecolor=to_rgba("0.35", 0.4), linewidth=0)
    if clearance.min() < touching < clearance.max():
        ax.contour(lags, rows, clearance, [touching], colors="0.35", linewidths=0.5)
