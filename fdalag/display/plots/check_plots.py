"""How well a fit predicts: held-out predictions beside the observations, and their residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fdalag.core.samples import Array, Sparse
from fdalag.dataset.layout import EVERYONE
from fdalag.dataset.time.calendars import DAY
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import stated_units
from fdalag.display.plots import canvas, time_axes
from fdalag.display.plots.canvas import BLUE, GREY, INK, RED, Entries, label, named, with_units
from fdalag.display.study import Nouns, is_adjusted
from fdalag.errors import collecting_diagnostics
from fdalag.model.checks.diagnostics import has_intervals
from fdalag.model.prediction import fitted_rows, predict_fitted
from fdalag.model.stored import StoredFit
from fdalag.wording import percent, plural

_MOST_DOTS = 20_000
_MOST_PERIODS, _MOST_ROWS = 40, 4000  # in one panel of a long record
_MOST_APART = 60  # rows, in the correlation within a subject
_FEWEST_PAIRS = 30


@dataclass(frozen=True)
class HeldOut:
    """The rows that have a cross-validated prediction."""

    stored: StoredFit
    level: float
    used: Array  # whether each of the fit's rows is among these
    rows: Sparse  # observed, on the response's own scale, in model time
    predicted: Array  # (rows,)
    records: Array  # (rows,) the data's own subject, as an index into `labels`
    labels: Array

    @classmethod
    def of(cls, stored: StoredFit, level: float) -> HeldOut:
        response, fitted = stored.fitted_data().frame.response, fitted_rows(stored)
        predicted = fitted["cross_validated"].values
        used = np.isfinite(predicted)
        rows = Sparse(response.counts, response.times, fitted["observed"].values).where(used)
        records, labels = pd.factorize(fitted["subject"].values[used])
        return cls(stored, level, used, rows, predicted[used], records, labels)

    @cached_property
    def limits(self) -> Array:
        """(2, rows) the prediction interval."""
        with collecting_diagnostics():
            found = predict_fitted(self.stored, None, self.level, held_out=True)
        return np.stack([found["lower"], found["upper"]])[:, self.used]

    @property
    def is_gaussian(self) -> bool:
        return self.stored.estimate.model.family.is_linear

    @cached_property
    def residuals(self) -> Array:
        """For counts and shares they are Pearson's."""
        trials, family = self.stored.fitted_data().frame.trials, self.stored.estimate.model.family
        variance = family.variance(self.predicted) / (1 if trials is None else trials[self.used])
        return (self.rows.values - self.predicted) / np.sqrt(variance)

    @property
    def nouns(self) -> Nouns:
        return Nouns.of(self.stored)

    @property
    def has_curves(self) -> bool:
        return bool(np.bincount(self.records).max() > 1)

    @property
    def errors(self) -> Array:
        """(labels,) root mean squared."""
        return np.sqrt(np.bincount(self.records, self.residuals**2) / np.bincount(self.records))

    def axis_label(self, what: str) -> str:
        if self.stored.spec.family == "binomial":
            return f"{what} (share)"
        return with_units(what, stated_units(self.stored.labels[self.stored.response]))

    @property
    def residual_label(self) -> str:
        return self.axis_label("Residual") if self.is_gaussian else "Pearson residual"

    def some(self) -> Array:
        """Rows to draw as dots: all, or a seeded sample that keeps the extreme residuals."""
        count = len(self.predicted)
        if count <= _MOST_DOTS:
            return np.arange(count)
        extremes = np.argsort(np.abs(self.residuals))[-100:]
        return np.union1d(np.random.default_rng(0).choice(count, _MOST_DOTS, False), extremes)


def typical_records(held: HeldOut, count: int) -> dict[int, str]:
    """Subjects spread from the best predicted to the worst, each with the words that say so."""
    order = np.argsort(held.errors, kind="stable")
    if count == 1 and len(order) > 1:
        return {order[len(order) // 2]: "median error"}
    places = canvas.spread_evenly(len(order), count)
    ranks = {0: "best", len(order) - 1: "worst"} if len(order) > 1 else {0: ""}
    return {int(order[k]): ranks.get(k, f"rank {k + 1:,} of {len(order):,}") for k in places}


def draw_curves(
    ax: Axes, held: HeldOut, record: int, remark: str = "", most_ticks: int = 6
) -> Entries:
    """One subject of the data, on its own dates. Gives the entries of a legend."""
    stored, rows = held.stored, np.flatnonzero(held.records == record)
    clock, times = stored.clock, held.rows.times
    subject = f"{held.nouns.record.capitalize()} {named(held.labels[record])}"
    subject = "" if held.labels[record] == EVERYONE else subject
    if clock.period is not None:
        rows, part = _middle_stretch(held, rows)
        remark = ", ".join(filter(None, [remark, part]))
        data = stored.fitted_data()
        days = data.ticks[held.used] / DAY
        clock = Clock("days", data.calendar, int(days[rows[0]] // 1))
        times = days - clock.origin
    places, predicted = time_axes.place(clock, times[rows]), held.predicted[rows]
    broken = _breaking_at_gaps(places)
    style: dict[str, Any] = {"marker": ".", "markersize": 4} if len(rows) <= 25 else {}
    (line,) = ax.plot(broken(places), broken(predicted), color=BLUE, **style)
    line.set_linewidth(1.2 if len(rows) < 500 else 0.7)
    seen = canvas.dots(ax, places, held.rows.values[rows], INK)
    few = len(rows) < 200
    seen.set(alpha=0.85 if few else 0.6, markersize=3.5 if few else 2, zorder=3 if few else 1.5)
    entries: Entries = [(seen, "observed"), (line, "predicted, held out")]
    if has_intervals(stored.estimate):
        lower, upper = map(broken, held.limits[:, rows])
        band = ax.fill_between(broken(places), lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        entries.append((band, f"{percent(held.level)} interval"))
    time_axes.mark(clock, ax.xaxis, most_ticks)
    ax.margins(x=0.015)
    canvas.open_frame(ax)
    gap = " " if len(subject + remark) < 6 * most_ticks else "\n"  # ticks stand for the width
    title = (subject or "Observed and predicted") + (remark and f"{gap}({remark})")
    quantity = canvas.variable_label(stored.response, stored.labels[stored.response])
    label(ax, title, y=held.axis_label(stored.response) if stored.spec.trials else quantity)
    return entries


def draw_agreement(ax: Axes, held: HeldOut) -> None:
    some = held.some()
    canvas.dots(ax, held.predicted[some], held.rows.values[some])
    low = min(held.predicted.min(), held.rows.values.min())
    high = max(held.predicted.max(), held.rows.values.max())
    ax.plot([low, high], [low, high], color=INK, linewidth=0.8)
    if not held.is_gaussian:  # a cloud of 0s and 1s shows nothing by itself
        _local_mean(ax, held.predicted, held.rows.values, "lower right")
    canvas.open_frame(ax)
    label(
        ax,
        f"Cross-validated R² {held.stored.estimate.accuracy.cv_r2:z.2f}"
        + " (adjusted response)" * is_adjusted(held.stored)
        + " (of the rate)" * held.stored.spec.accumulates
        + " (by deviance)" * (not held.is_gaussian),
        held.axis_label("Predicted, held out"),
        held.axis_label(f"Observed {held.stored.response}"),
    )


def residual_checks(held: HeldOut) -> dict[str, Callable[[Axes, HeldOut], None]]:
    """The panels that these data allow, by their captions."""
    checks: dict[str, Callable[[Axes, HeldOut], None]]
    checks = {"A bend or a funnel suggests transforming a variable.": _against_predicted}
    if held.is_gaussian:
        checks["Normal errors would follow the line."] = _quantiles
    if held.rows.counts.max() <= 1:
        return checks | {"A drift suggests a trend that the model lacks.": _by_subject}
    return checks | {
        "Shows when predictions are biased or less certain.": _by_time,
        "Correlation over time is usual, and the intervals allow for it.": _correlation,
    }


def correlation_within(residuals: Sparse, bins: int = 20) -> tuple[Array, Array]:
    """Times apart, and the correlation there of two residuals of one subject."""
    owners, times, values = (
        each[: 5 * _MOST_DOTS] for each in (residuals.owners, residuals.times, residuals.values)
    )
    offsets = range(1, min(residuals.counts.max(), _MOST_APART + 1))
    firsts = [np.flatnonzero(owners[offset:] == owners[:-offset]) for offset in offsets]
    first = np.concatenate(firsts)
    second = first + np.repeat(offsets, [len(each) for each in firsts])
    apart = times[second] - times[first]
    reach = np.quantile(apart, 0.9) if len(apart) else 0
    cell = np.ceil(apart * bins / (reach or 1) - 1e-6).astype(int).clip(0, bins + 1)
    a, b = values[first] - values.mean(), values[second] - values.mean()
    pairs, span, ab, aa, bb = (
        np.bincount(cell, each, bins + 2)[:-1] for each in (None, apart, a * b, a * a, b * b)
    )
    known = (pairs >= _FEWEST_PAIRS) & (aa * bb > 0)
    return span[known] / pairs[known], ab[known] / np.sqrt(aa * bb)[known]


def _against_predicted(ax: Axes, held: HeldOut) -> None:
    _residual_dots(ax, held, held.predicted)
    label(ax, "Held-out residuals", held.axis_label("Predicted"))


def _by_time(ax: Axes, held: HeldOut) -> None:
    clock = held.stored.clock
    _residual_dots(ax, held, time_axes.place(clock, held.rows.times))
    time_axes.mark(clock, ax.xaxis)
    label(ax, "Residuals over time")


def _by_subject(ax: Axes, held: HeldOut) -> None:
    """With one value a period, by date."""
    if held.stored.clock.period is None:
        _residual_dots(ax, held, np.arange(1.0, len(held.predicted) + 1))
        noun = held.nouns.subject
        label(ax, f"Residuals by {noun}", f"{noun.capitalize()}, in the data's order")
        return
    data = held.stored.fitted_data()
    clock = Clock("days", data.calendar)
    _residual_dots(ax, held, time_axes.place(clock, data.ticks[held.used] / DAY))
    time_axes.mark(clock, ax.xaxis)
    label(ax, "Residuals over time")


def _residual_dots(ax: Axes, held: HeldOut, across: Array) -> None:
    some, residuals = held.some(), held.residuals
    canvas.dots(ax, across[some], residuals[some])
    _local_mean(ax, across, residuals, "upper right")
    canvas.zero_line(ax)
    canvas.open_frame(ax)
    label(ax, y=held.residual_label)


def _local_mean(ax: Axes, x: Array, y: Array, corner: Any) -> None:
    if (bins := min(len(x) // 40, 20)) >= 3:
        parts = np.array_split(np.argsort(x, kind="stable"), bins)
        means = np.array([(x[part].mean(), y[part].mean()) for part in parts])
        (trend,) = ax.plot(*means.T, color=RED, linewidth=1.8)
        ax.legend([trend], ["local mean"], loc=corner, frameon=False, fontsize="small")


def _quantiles(ax: Axes, held: HeldOut) -> None:
    from scipy.special import ndtri

    ordered = np.sort(held.residuals)
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 600)[:-1]))
    kept = np.append(kept, len(normal) - 1)
    canvas.dots(ax, normal[kept], ordered[kept])
    low, high = np.quantile(ordered, [0.25, 0.75])
    through_quartiles = (low + high) / 2 + normal[[0, -1]] * (high - low) / (2 * ndtri(0.75))
    ax.plot(normal[[0, -1]], through_quartiles, color=INK, linewidth=0.8)
    canvas.open_frame(ax)
    label(ax, "Normal quantiles", "Standard normal quantile", held.residual_label)


def _correlation(ax: Axes, held: HeldOut) -> None:
    apart, values = correlation_within(Sparse(held.rows.counts, held.rows.times, held.residuals))
    scale = LagScale.of(held.stored.clock.unit, apart.max(initial=0))
    ax.plot(apart * scale.factor, values, color=BLUE, marker="o", markersize=3.5)
    if not len(apart):
        ax.text(0.5, 0.6, "too few pairs", color=GREY, ha="center", transform=ax.transAxes)
    ax.set(xlim=(0, None), ylim=(min(values.min(initial=0), -0.1) - 0.05, 1.02))
    canvas.zero_line(ax)
    canvas.open_frame(ax)
    label(
        ax,
        f"Correlation within each {held.nouns.subject}",
        with_units("Time apart", scale.unit),
        "Correlation",
    )


def _middle_stretch(held: HeldOut, rows: Array) -> tuple[Array, str]:
    """As many consecutive periods of a record as one panel can show, and words that say so."""
    periods, which = np.unique(held.rows.owners[rows], return_inverse=True)
    each = len(rows) / len(periods)
    daily_cycle = each > 2 * (held.stored.clock.period_length or 0)  # it needs more room
    most = _MOST_ROWS // (8 if daily_cycle else 1)
    count = int(min(_MOST_PERIODS if each > 3 else np.inf, max(most // each, 1)))
    if count >= len(periods):
        return rows, ""
    first = (len(periods) - count) // 2
    kept = rows[(which >= first) & (which < first + count)]
    return kept, f"the middle {count} of {len(periods):,} {plural(str(held.nouns.period))}"


def _breaking_at_gaps(places: Array) -> Callable[[Array], Array]:
    """Puts NaN where a line would otherwise bridge a long gap."""
    steps = np.diff(places)
    longest = max(10 * np.median(steps), 0.02 * steps.sum()) if len(steps) else np.inf
    gaps = np.flatnonzero(steps > longest) + 1
    return lambda values: np.insert(values, gaps, np.nan)
