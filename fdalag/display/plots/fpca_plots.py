"""`FPCA.plot`: the mean, the covariance, the components and the recovered curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fdalag.arguments import whole_number
from fdalag.core.samples import Array, Dense
from fdalag.core.smoothing.pace import Components
from fdalag.dataset.layout import resolve_name
from fdalag.dataset.panel import subject_curves
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.units import stated_units, typeset
from fdalag.display.plots import canvas, sample_plots, time_axes
from fdalag.display.plots.canvas import (
    BLUE,
    COLOURS,
    DASHES,
    INK,
    PALE,
    RED,
    label,
    named,
    with_units,
)
from fdalag.display.plots.sample_plots import find_subjects
from fdalag.errors import DataError
from fdalag.readers import curves
from fdalag.wording import counted

if TYPE_CHECKING:
    from fdalag.fpca.components import FPCA

_MOST_MODES, _MOST_FUNCTIONS, _MOST_BARS = 3, 4, 10
_SUBJECTS_SHOWN = 6
_SIZE = (4.3, 3.4)


@dataclass(frozen=True)
class Decomposition:
    """A result, with the time axis and the unlabelled components behind it."""

    result: FPCA
    clock: Clock
    components: Components


def plot_fpca(
    shown: Decomposition,
    kind: str,
    ax: Axes | None,
    component: int | None,
    data: Any,
    subjects: Any,
) -> Figure:
    single: dict[str, Callable[[Axes, Decomposition], None]] = {
        "mean": _mean,
        "covariance": _covariance,
        "scree": _scree,
        "eigenfunctions": _eigenfunctions,
        "scores": _scores,
        "curves": _all_curves,
    }
    canvas.check_kind(kind, ("overview", *single, "modes"))
    if component is not None and kind != "modes":
        raise DataError("component= applies to the kind 'modes' only.")
    if (data is not None and kind != "curves") or (subjects is not None and data is None):
        raise DataError("data= applies to the kind 'curves' only, and subjects= needs it.")
    if kind == "modes":
        return _plot_modes(shown, ax, component)
    if data is not None:
        return _plot_subjects(shown, ax, data, subjects)
    draws = list(single.values()) if kind == "overview" else [single[kind]]
    axes = canvas.panels(len(draws), ax, size=_SIZE, remedy="Give a kind, such as 'mean'")
    for panel, draw in zip(axes, draws, strict=True):
        draw(panel, shown)
    return canvas.figure_of(axes[0])


def _mean(ax: Axes, shown: Decomposition) -> None:
    places, mean = _places(shown), shown.result.mean.values
    spread = np.sqrt((shown.components.loadings**2).sum(axis=1))
    (line,) = ax.plot(places, mean, color=INK, linewidth=2)
    band = ax.fill_between(places, mean - spread, mean + spread, color=PALE, linewidth=0)
    _over_time(ax, shown, f"Mean of {named(shown.result.name)}")
    canvas.legend(ax, [(line, "mean"), (band, "± 1 s.d. between subjects")])


def _covariance(ax: Axes, shown: Decomposition) -> None:
    places, values = _places(shown), shown.result.covariance.values
    colours = canvas.about_zero(values)
    image = ax.pcolormesh(places, places, values, shading="gouraud", rasterized=True, **colours)
    units = typeset(stated_units(shown.result.mean.attrs))
    squared = units and (f"{units}²" if units.lstrip("°").isalpha() else f"({units})²")
    canvas.colour_bar(ax, image, with_units("Covariance", squared))
    time_axes.mark(shown.clock, ax.xaxis, 5)
    time_axes.mark(shown.clock, ax.yaxis, 5)
    label(ax, "Covariance, without the noise")


def _scree(ax: Axes, shown: Decomposition) -> None:
    shares = 100 * _shares(shown)[: max(_MOST_BARS, shown.result.n_components + 1)]
    numbers, kept = np.arange(1, len(shares) + 1), shown.result.n_components
    entries: list[tuple[Any, str]] = [(ax.bar(numbers[:kept], shares[:kept], color=BLUE), "kept")]
    if kept < len(shares):
        entries.append((ax.bar(numbers[kept:], shares[kept:], color="0.7"), "left out"))
    (line,) = ax.plot(numbers, shares.cumsum(), color=INK, marker="o", markersize=4)
    ax.set(ylim=(0, 103), xlim=(0.4, len(shares) + 0.6))
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_BARS + 1, integer=True, min_n_ticks=1))
    canvas.open_frame(ax)
    title = f"{counted(kept, 'component')}: {shares[:kept].sum():.1f}% of the variance"
    label(ax, title, "Component", "Share of the variance (%)")
    canvas.legend(ax, [*entries, (line, "cumulative")], 3)


def _eigenfunctions(ax: Axes, shown: Decomposition) -> None:
    entries = []
    for k, values in enumerate(shown.result.eigenfunctions.values[:_MOST_FUNCTIONS]):
        (line,) = ax.plot(_places(shown), values, color=COLOURS[k], linestyle=DASHES[k])
        entries.append((line, f"{k + 1} ({_shares(shown)[k]:.0%})"))
    canvas.zero_line(ax)
    _over_time(ax, shown, "Eigenfunctions", "Eigenfunction")
    canvas.legend(ax, entries, _MOST_FUNCTIONS)


def _scores(ax: Axes, shown: Decomposition) -> None:
    scores = shown.result.scores.values
    if shown.result.n_components == 1:
        ax.hist(scores[:, 0], "sturges", color=BLUE, edgecolor="w")
        ax.locator_params("y", integer=True)
    else:
        canvas.dots(ax, scores[:, 0], scores[:, 1])
    canvas.open_frame(ax)
    second = "Subjects" if shown.result.n_components == 1 else "Score 2"
    label(ax, f"Scores of {counted(len(scores), 'subject')}", "Score 1", second)


def _all_curves(ax: Axes, shown: Decomposition) -> None:
    components = shown.components
    recovered = Dense(components.lattice.times, components.expand(shown.result.scores.values))
    how_many = sample_plots.draw_curves(
        ax, recovered, shown.clock, shown.result.scores["subject"].values
    )
    _over_time(ax, shown, f"Recovered ({how_many})")


def _plot_modes(shown: Decomposition, ax: Axes | None, component: int | None) -> Figure:
    numbers = list(range(1, min(shown.result.n_components, _MOST_MODES if ax is None else 1) + 1))
    if component is not None:
        numbers = [whole_number(component, "component", 1)]
        if numbers[0] > shown.result.n_components:
            raise DataError(
                f"There is no component {component}: {shown.result.n_components} were kept."
            )
    axes = canvas.panels(len(numbers), ax, size=_SIZE)
    places, mean = _places(shown), shown.result.mean.values
    for panel, k in zip(axes, numbers, strict=True):
        shift = 2 * shown.components.loadings[:, k - 1]
        entries = [
            (panel.plot(places, mean, color=INK, linewidth=2)[0], "mean"),
            (panel.plot(places, mean + shift, color=RED)[0], "score +2 s.d."),
            (panel.plot(places, mean - shift, color=BLUE, linestyle="--")[0], "\u22122 s.d."),
        ]
        if panel is not axes[0]:
            panel.sharey(axes[0])
        _over_time(panel, shown, f"Component {k} ({_shares(shown)[k - 1]:.0%} of the variance)")
        canvas.legend(panel, entries, 3)
    return canvas.figure_of(axes[0])


def _plot_subjects(shown: Decomposition, ax: Axes | None, source: Any, subjects: Any) -> Figure:
    """Each subject's observations, with the curve that is recovered from them."""
    data = curves(source)
    recovered = shown.result.predict(data).values
    labels, samples = subject_curves(data, shown.clock, resolve_name(data, shown.result.name))
    if subjects is None:
        chosen = canvas.spread_evenly(len(labels), _SUBJECTS_SHOWN if ax is None else 1).tolist()
    else:
        chosen = find_subjects(labels, subjects)
    axes = canvas.panels(len(chosen), ax, size=(3.7, 2.9), remedy="Name one subject")
    for panel, subject in zip(axes, chosen, strict=True):
        own, places = samples.take(slice(subject, subject + 1)).as_sparse(), _places(shown)
        entries = [
            (
                canvas.dots(panel, time_axes.place(shown.clock, own.times), own.values, INK),
                "observed",
            ),
            (panel.plot(places, recovered[subject], color=BLUE, linewidth=2)[0], "recovered"),
            (
                panel.plot(places, shown.result.mean, color="0.6", linestyle="--", zorder=1)[0],
                "mean",
            ),
        ]
        if panel is not axes[0]:
            panel.sharey(axes[0])
        _over_time(panel, shown, f"Subject {named(labels[subject])}")
    canvas.shared_legend(axes, entries)
    return canvas.figure_of(axes[0])


def _over_time(ax: Axes, shown: Decomposition, title: str, quantity: str | None = None) -> None:
    ax.margins(x=0.015)
    time_axes.mark(shown.clock, ax.xaxis, 5)
    canvas.open_frame(ax)
    label(
        ax,
        title,
        y=quantity or with_units(shown.result.name, stated_units(shown.result.mean.attrs)),
    )


def _places(shown: Decomposition) -> Array:
    return time_axes.place(shown.clock, shown.components.lattice.times)


def _shares(shown: Decomposition) -> Array:
    """Of every component, also those that were left out."""
    variances = shown.components.eigenvalues
    return variances / variances.sum()
