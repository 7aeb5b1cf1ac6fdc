"""`Fit.plot`: which panels each kind of plot has, and where they go."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdalag.arguments import confidence_level
from fdalag.display.findings import Finding
from fdalag.display.plots import canvas, check_plots
from fdalag.display.plots.canvas import PANEL, WIDE
from fdalag.display.plots.check_plots import HeldOut
from fdalag.display.plots.effect_plots import draw_profile, draw_surface, has_surface
from fdalag.display.plots.sample_plots import find_subjects
from fdalag.display.plots.selection_plot import draw_selection
from fdalag.display.plots.total_plots import draw_cumulative
from fdalag.display.study import caveat
from fdalag.errors import DataError, warn
from fdalag.model.effects import compared
from fdalag.model.stored import StoredFit

EFFECT_PLOTS: dict[str, Callable[[Axes, Finding], None]] = {
    "profile": draw_profile,
    "surface": draw_surface,
    "cumulative": draw_cumulative,
    "selection": draw_selection,
}
_KINDS = ("overview", *EFFECT_PLOTS, "curves", "residuals")
_SUBJECTS_SHOWN, _RECORDS_SHOWN = 6, 3


def plot_fit(
    stored: StoredFit,
    kind: str,
    name: str | None,
    ax: Axes | None,
    level: float,
    subjects: Any,
    at: Any,
    reference: Any,
) -> Figure:
    canvas.check_kind(kind, _KINDS)
    level, names = confidence_level(level), list(stored.spec.lags) if name is None else [name]
    findings = [Finding(stored, each, level) for each in names]
    if at is not None or reference is not None:
        findings = [_comparing(findings, at, reference)]
    if subjects is not None and kind != "curves":
        raise DataError("subjects= applies to the kind 'curves' only.")
    if kind != "residuals" and (doubt := caveat(stored)):
        warn(doubt, "few_units")
    if kind == "overview":
        if ax is not None:
            raise DataError("The overview has several panels. With ax=, give a kind: 'profile'.")
        return _overview(stored, findings, level)
    if kind == "curves":
        return plot_curves(HeldOut.of(stored, level), ax, subjects)
    if kind == "residuals":
        return _residuals(HeldOut.of(stored, level), ax)
    if kind == "selection" and not (findings := [f for f in findings if not f.request.is_fixed]):
        raise DataError(
            f"The window of {names[0]!r} was fixed, so there is no selection to plot. Give "
            "candidates, or fdalag.search."
        )
    axes = canvas.panels(len(findings), ax, remedy="Choose a predictor with name=")
    for panel, found in zip(axes, findings, strict=True):
        EFFECT_PLOTS[kind](panel, found)
    return canvas.figure_of(axes[0])


def kinds_for(found: Finding) -> list[str]:
    """The plots of one predictor that have something of their own to show, the best first."""
    kinds = ["profile", "surface", "selection"]
    kinds.insert(0 if found.effect.nonlinear else 1 if found.groups else 3, "cumulative")
    useful = {"surface": has_surface(found), "selection": not found.request.is_fixed}
    return [kind for kind in kinds if useful.get(kind, True)]


def _comparing(findings: list[Finding], at: Any, reference: Any) -> Finding:
    if len(findings) > 1 or not findings[0].effect.nonlinear:
        raise DataError("at= and reference= apply to one non-linear predictor. Give it as name=.")
    values, reference = compared(findings[0], at, reference)
    chosen = () if at is None else tuple(values.tolist())
    return replace(findings[0], chosen_values=chosen, chosen_reference=reference)


def plot_curves(held: HeldOut, ax: Axes | None, subjects: Any) -> Figure:
    if not held.has_curves:
        if subjects is not None:
            raise DataError("Each subject has one value, so all are drawn. Leave out subjects=.")
        (ax,) = canvas.panels(1, ax)
        check_plots.draw_agreement(ax, held)
        return canvas.figure_of(ax)
    long = held.stored.clock.period is not None
    if subjects is None:
        count = 1 if ax is not None else _RECORDS_SHOWN if long else _SUBJECTS_SHOWN
        records = check_plots.typical_records(held, count)
    else:
        records = dict.fromkeys(find_subjects(held.labels, subjects), "")
    columns, size = (1, WIDE) if long else (3, (3.9, 3.1))
    axes = canvas.panels(len(records), ax, columns=columns, size=size, remedy="Name one subject")
    ticks = 10 if long and ax is None else 5
    for panel, (record, remark) in zip(axes, records.items(), strict=True):
        entries = check_plots.draw_curves(panel, held, record, remark, ticks)
    canvas.shared_legend(axes, entries)
    return canvas.figure_of(axes[0])


def _residuals(held: HeldOut, ax: Axes | None) -> Figure:
    checks = list(check_plots.residual_checks(held).values())[: None if ax is None else 1]
    axes = canvas.panels(len(checks), ax, columns=2 if len(checks) == 4 else 3, size=(4.2, 3.2))
    for panel, draw in zip(axes, checks, strict=True):
        draw(panel, held)
    return canvas.figure_of(axes[0])


def _overview(stored: StoredFit, findings: list[Finding], level: float) -> Figure:
    """A row for each predictor, and one of held-out predictions if the data were kept."""
    rows = [kinds_for(found)[: 4 if found.effect.nonlinear else 3] for found in findings]
    held = None if stored.data is None else HeldOut.of(stored, level)
    columns = max(map(len, rows))
    heights = [PANEL[1]] * len(rows) + [3.0] * (held is not None)
    figure = canvas.new_figure((PANEL[0] * columns, sum(heights)))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for row, (found, kinds) in enumerate(zip(findings, rows, strict=True)):
        for column, kind in enumerate(kinds):
            EFFECT_PLOTS[kind](figure.add_subplot(grid[row, column]), found)
    if held is None:
        return figure
    if held.has_curves:
        ((record, remark),) = check_plots.typical_records(held, 1).items()
        ax = figure.add_subplot(grid[-1, :-1])
        entries = check_plots.draw_curves(ax, held, record, remark, 5 * (columns - 1))
        canvas.legend(ax, entries, 3)
    else:
        for column, draw in zip(
            range(columns - 1), check_plots.residual_checks(held).values(), strict=False
        ):
            draw(figure.add_subplot(grid[-1, column]), held)
    check_plots.draw_agreement(figure.add_subplot(grid[-1, -1]), held)
    return figure
