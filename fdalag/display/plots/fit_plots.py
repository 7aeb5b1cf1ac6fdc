"""`Fit.plot`: which panels each kind of plot has, and where they go."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdalag.arguments import confidence_level
from fdalag.display.findings import caveat, varies_with_time
from fdalag.display.plots import canvas, check_plots
from fdalag.display.plots.canvas import PANEL, WIDE
from fdalag.display.plots.check_plots import HeldOut
from fdalag.display.plots.effect_plots import draw_cumulative, draw_profile, draw_surface
from fdalag.display.plots.selection_plot import draw_selection
from fdalag.display.plots.subjects import find_subjects
from fdalag.errors import DataError, warn

if TYPE_CHECKING:
    from fdalag.model.result import Fit

EFFECT_PLOTS: dict[str, Callable[[Axes, Fit, str, float], None]] = {
    "profile": draw_profile,
    "surface": draw_surface,
    "cumulative": draw_cumulative,
    "selection": draw_selection,
}
_KINDS = ("overview", *EFFECT_PLOTS, "curves", "residuals")
_SUBJECTS_SHOWN, _RECORDS_SHOWN = 6, 3


def plot_fit(
    fit: Fit, kind: str, name: str | None, ax: Axes | None, level: float, subjects: Any
) -> Figure:
    canvas.check_kind(kind, _KINDS)
    level, names = confidence_level(level), list(fit.windows)
    if name is not None:
        fit.stored.term(name)
        names = [name]
    if subjects is not None and kind != "curves":
        raise DataError("subjects= applies to the kind 'curves' only.")
    if kind != "residuals" and (doubt := caveat(fit)):
        warn(doubt)
    if kind == "overview":
        if ax is not None:
            raise DataError("The overview has several panels. With ax=, give a kind: 'profile'.")
        return _overview(fit, names, level)
    if kind == "curves":
        return plot_curves(HeldOut.of(fit), ax, level, subjects)
    if kind == "residuals":
        return _residuals(HeldOut.of(fit), ax)
    if kind == "selection":
        names = _searched(fit, names)
    axes = canvas.panels(len(names), ax, remedy="Choose a predictor with name=")
    for panel, each in zip(axes, names, strict=True):
        EFFECT_PLOTS[kind](panel, fit, each, level)
    return canvas.figure_of(axes[0])


def kinds_for(fit: Fit, name: str) -> list[str]:
    """The plots of one predictor that have something of their own to show."""
    useful = {
        "surface": varies_with_time(fit, name),
        "selection": not fit.stored.spec.lags[name].is_fixed,
    }
    return [kind for kind in EFFECT_PLOTS if useful.get(kind, True)]


def plot_curves(held: HeldOut, ax: Axes | None, level: float, subjects: Any) -> Figure:
    if not held.has_curves:
        if subjects is not None:
            raise DataError("Each subject has one value, so all are drawn. Leave out subjects=.")
        (ax,) = canvas.panels(1, ax)
        check_plots.draw_agreement(ax, held)
        return canvas.figure_of(ax)
    long = held.fit.stored.clock.period is not None
    if subjects is None:
        count = 1 if ax is not None else _RECORDS_SHOWN if long else _SUBJECTS_SHOWN
        records = check_plots.typical_records(held, count)
    else:
        records = dict.fromkeys(find_subjects(held.labels, subjects), "")
    columns, size = (1, WIDE) if long else (3, (3.9, 3.1))
    axes = canvas.panels(len(records), ax, columns=columns, size=size, remedy="Name one subject")
    ticks = 10 if long and ax is None else 5
    for panel, (record, remark) in zip(axes, records.items(), strict=True):
        entries = check_plots.draw_curves(panel, held, record, level, remark, ticks)
    canvas.shared_legend(axes, entries)
    return canvas.figure_of(axes[0])


def _residuals(held: HeldOut, ax: Axes | None) -> Figure:
    checks = list(check_plots.residual_checks(held).values())[: None if ax is None else 1]
    axes = canvas.panels(len(checks), ax, columns=2 if len(checks) == 4 else 3, size=(4.2, 3.2))
    for panel, draw in zip(axes, checks, strict=True):
        draw(panel, held)
    return canvas.figure_of(axes[0])


def _searched(fit: Fit, names: list[str]) -> list[str]:
    searched = [name for name in names if "selection" in kinds_for(fit, name)]
    if not searched:
        raise DataError(
            f"The window of {names[0]!r} was fixed, so there is no selection to plot. Give "
            "candidates, or fdalag.search."
        )
    return searched


def _overview(fit: Fit, names: list[str], level: float) -> Figure:
    """A row for each predictor, and one of held-out predictions if the data were kept."""
    rows = [kinds_for(fit, name) for name in names]
    rows = [[kind for kind in row if kind != "cumulative" or len(row) < 4] for row in rows]
    held = None if fit.stored.data is None else HeldOut.of(fit)
    columns = max(map(len, rows))
    heights = [PANEL[1]] * len(rows) + [3.0] * (held is not None)
    figure = canvas.new_figure((PANEL[0] * columns, sum(heights)))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for row, (name, kinds) in enumerate(zip(names, rows, strict=True)):
        for column, kind in enumerate(kinds):
            EFFECT_PLOTS[kind](figure.add_subplot(grid[row, column]), fit, name, level)
    if held is None:
        return figure
    if held.has_curves:
        ((record, remark),) = check_plots.typical_records(held, 1).items()
        ax = figure.add_subplot(grid[-1, :-1])
        entries = check_plots.draw_curves(ax, held, record, level, remark, 5 * (columns - 1))
        canvas.legend(ax, entries, 3)
    else:
        for column, draw in zip(
            range(columns - 1), check_plots.residual_checks(held).values(), strict=False
        ):
            draw(figure.add_subplot(grid[-1, column]), held)
    check_plots.draw_agreement(figure.add_subplot(grid[-1, -1]), held)
    return figure
