"""`plot_data`: which variables to draw, and in which panels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdalag.arguments import variable_names
from fdalag.core.samples import Array, Samples
from fdalag.dataset import layout
from fdalag.dataset.panel import subject_curves, subject_values
from fdalag.dataset.time.clock import Clock
from fdalag.display.plots import canvas, sample_plots
from fdalag.display.plots.canvas import BLUE, label, named
from fdalag.errors import DataError, warn
from fdalag.readers import curves
from fdalag.wording import counted

_PANELS = {
    "curves": (sample_plots.draw_curves, "{}"),
    "sampling": (sample_plots.draw_sampling, "Times of {}"),
    "pairs": (sample_plots.draw_pairs, "Pairs of times of {}"),
}
_MOST_VARIABLES, _MOST_LEVELS = 12, 15
_MOST_LAZY_SUBJECTS = 1000
_SIZE = (4.8, 2.9)


def plot_data(source: Any, name: Any, kind: str, period: str | None, ax: Axes | None) -> Figure:
    canvas.check_kind(kind, ("overview", *_PANELS))
    data = _in_memory(curves(source))
    names = _variables(data, name)
    kinds = ["curves", "sampling"] if kind == "overview" else [kind]
    single = len(layout.labels_of(data)) == 1 and period is None
    if kind == "overview" and (single or ax is not None):
        kinds = ["curves"]  # one record's gaps show in its curve
    plan = [(n, k) for n in names for k in (["values"] if _is_timeless(data, n) else kinds)]
    columns, size = 2, canvas.PANEL if kind == "pairs" else _SIZE
    if single and kind != "pairs":
        columns, size = 1, (canvas.WIDE[0], 2.2)
    remedy = "Choose one variable with name="
    axes = canvas.panels(len(plan), ax, columns=columns, size=size, remedy=remedy)
    read = {n: _samples(data, n, period) for n in names if not _is_timeless(data, n)}
    for panel, (each, what) in zip(axes, plan, strict=True):
        quantity = canvas.variable_label(each, data[each].attrs)
        if what == "values":
            _draw_values(panel, each, quantity, subject_values(data, each))
            continue
        draw, title = _PANELS[what]
        how_many = draw(panel, *read[each])
        title = title.format(named(each)) + (how_many and f" ({how_many})")
        label(panel, title, y=quantity if what == "curves" else None)
    return canvas.figure_of(axes[0])


def _in_memory(data: xr.Dataset) -> xr.Dataset:
    subjects = len(layout.labels_of(data))
    if subjects > _MOST_LAZY_SUBJECTS and any(each.chunks for each in data.data_vars.values()):
        warn(f"The data are chunked, so only the first {_MOST_LAZY_SUBJECTS:,} subjects are drawn.")
        return layout.select_subjects(data, slice(_MOST_LAZY_SUBJECTS))
    return data


def _variables(data: xr.Dataset, asked: Any) -> list[str]:
    """Per-subject values go last, so that each curve's panels share a row."""
    names = [layout.resolve_name(data, each) for each in variable_names(asked, "name")]
    if not names:
        every = [str(each) for each in data.data_vars if layout.is_curve(data, str(each))]
        names = [each for each in every if data[each].notnull().any()]
        if len(names) > _MOST_VARIABLES:
            warn(f"Only {_MOST_VARIABLES} of {len(names)} variables are drawn. Choose with name=.")
        names = names[:_MOST_VARIABLES]
    if not names:
        raise DataError("The data hold no curve with observations, so there is nothing to draw.")
    return sorted(names, key=lambda each: _is_timeless(data, each))


def _is_timeless(data: xr.Dataset, name: str) -> bool:
    """One value a subject, with no time or with one time for all."""
    if layout.is_value(data, name):
        return True
    curve = layout.read_curve(data, name)
    return curve.counts is None and len(curve.times) == 1


def _samples(data: xr.Dataset, name: str, period: str | None) -> tuple[Samples, Clock, Array]:
    if not data[name].notnull().any():
        raise DataError(f"Variable {name!r} has no observations.")
    if layout.read_curve(data, name).shared:
        data = layout.select_subjects(data, slice(1))
        data = data.assign_coords(subject=np.array([layout.EVERYONE], object))
    clock = Clock.infer(data, name, (), period)
    labels, samples = subject_curves(data, clock, name)
    return samples, clock, labels


def _draw_values(ax: Axes, name: str, quantity: str, values: Array) -> None:
    known = values[~pd.isna(values)]
    if known.dtype.kind == "f":
        ax.hist(known, "sturges", color=BLUE, edgecolor="w")
        ax.locator_params("y", integer=True)
        label(ax, x=quantity, y="Subjects")
    else:
        counts = pd.Series(known).value_counts().iloc[:_MOST_LEVELS]
        ax.barh(range(len(counts)), counts.to_numpy(), color=BLUE)
        ax.set_yticks(range(len(counts)), [named(each) for each in counts.index])
        for text in ax.get_yticklabels():
            canvas.literal(text)
        ax.invert_yaxis()
        ax.locator_params("x", integer=True)
        label(ax, x="Subjects")
    canvas.open_frame(ax)
    label(ax, f"{named(name)} ({counted(len(known), 'subject')})")
