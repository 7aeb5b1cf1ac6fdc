"""Many curves in one panel: their values, when they were observed, and which times meet."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.names import listing
from fdalag.dataset.time.clock import Clock
from fdalag.display.plots import canvas, time_axes
from fdalag.display.plots.canvas import BLUE, COLOURS, DASHES, label, named
from fdalag.errors import DataError
from fdalag.wording import counted, plural

_MOST_CURVES, _MOST_POINTS = 60, 300_000
_MOST_NAMED, _MOST_PANELS = 14, 60
_MOST_CELLS = 50
_BLOCK = 5000  # subjects counted at a time


def draw_curves(
    ax: Axes, samples: Samples, clock: Clock, labels: Array, noun: str = "subject"
) -> str:
    """Up to 60 subjects, spread over the data. Gives words for how many were drawn."""
    chosen, points = _some_subjects(samples, _MOST_CURVES)
    places = time_axes.place(clock, points.times)
    if isinstance(samples, Dense):  # its NaNs break the lines
        grid = time_axes.place(clock, samples.times)
        lines = [np.column_stack([grid, row]) for row in samples.values[chosen]]
    else:
        lines = np.split(np.column_stack([places, points.values]), points.starts[1:])
    dotted = bool(points.counts.mean() < (100 if isinstance(samples, Sparse) else 15))
    width = 1.1 if len(places) < 1000 else 0.6
    if len(lines) <= len(COLOURS):
        drawn = [
            ax.plot(*line.T, color=colour, linestyle=dash, linewidth=width, marker="." * dotted)[0]
            for line, colour, dash in zip(lines, COLOURS, DASHES, strict=False)
        ]
        if len(lines) > 1:
            canvas.legend(ax, list(zip(drawn, map(named, labels[chosen]), strict=True)), 3)
    else:
        alpha = float(np.clip(2 / len(lines) ** 0.5, 0.25, 0.6))
        many = LineCollection(lines, colors=BLUE, linewidths=0.6, alpha=alpha)
        ax.add_collection(many).set_rasterized(len(places) > 20_000)
        ax.autoscale_view()
        if dotted:
            canvas.dots(ax, places, points.values)
    if isinstance(samples, Dense) and not dotted:  # a value between two gaps makes no line
        seen = np.pad(~np.isnan(samples.values[chosen]), ((0, 0), (1, 1)))
        rows, columns = np.nonzero(seen[:, 1:-1] & ~seen[:, :-2] & ~seen[:, 2:])
        canvas.dots(ax, grid[columns], samples.values[chosen[rows], columns]).set(markersize=2)
    ax.margins(x=0.015)
    time_axes.mark(clock, ax.xaxis)
    canvas.open_frame(ax)
    return _how_many(len(chosen), samples.n_subjects, noun)


def draw_sampling(
    ax: Axes, samples: Samples, clock: Clock, labels: Array, noun: str = "subject"
) -> str:
    """A row of marks for each subject, at the times that it was observed."""
    chosen = canvas.spread_evenly(samples.n_subjects, _MOST_CURVES)
    points = samples.take(chosen).as_sparse()
    places, rows = time_axes.place(clock, points.times), points.owners
    # Marks that would fall on each other are drawn once.
    column = np.round(1000 * (places - places.min(initial=np.inf)) / (_extent(places) or 1))
    kept = np.unique(rows * 1001 + column, return_index=True)[1]
    height = float(min(100 / len(chosen), 9))
    marks: dict[str, Any] = {
        "marker": "|",
        "markersize": height,
        "markeredgewidth": 1.0,
        "linestyle": "none",
    }
    ax.plot(places[kept], rows[kept], color=BLUE, rasterized=len(kept) > 2000, **marks)
    ticks = canvas.spread_evenly(len(chosen), _MOST_NAMED if len(chosen) <= _MOST_NAMED else 8)
    ax.set_yticks(ticks, [named(each) for each in labels[chosen[ticks]]], fontsize="small")
    for text in ax.get_yticklabels():
        canvas.literal(text)
    ax.set_ylim(len(chosen) - 0.3, -0.7)
    ax.margins(x=0.015)
    time_axes.mark(clock, ax.xaxis)
    label(ax, y=noun.capitalize())
    canvas.open_frame(ax)
    return _how_many(len(chosen), samples.n_subjects, noun)


def draw_pairs(
    ax: Axes, samples: Samples, clock: Clock, labels: Array, noun: str = "subject"
) -> str:
    """A covariance can be estimated only where subjects were seen at both times."""
    edges, counts = pair_counts(samples)
    places, top = time_axes.place(clock, edges), max(counts.max(), 2)
    colours: dict[str, Any] = {"cmap": canvas.SEQUENTIAL, "norm": LogNorm(1, top)}
    image = ax.pcolormesh(places, places, np.ma.masked_equal(counts, 0), rasterized=True, **colours)
    ticks = LogLocator(subs=(1, 2, 5)) if top > 10 else MaxNLocator(integer=True)
    whole = FuncFormatter(lambda count, _: f"{count:,.0f}")
    bar = canvas.colour_bar(
        ax, image, f"{plural(noun).capitalize()} seen at both times", ticks=ticks, format=whole
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    time_axes.mark(clock, ax.xaxis, 5)
    time_axes.mark(clock, ax.yaxis, 5)
    return counted(samples.n_subjects, noun)


def pair_counts(samples: Samples) -> tuple[Array, Array]:
    """The edges of cells of time, and how many subjects were seen in each pair of cells."""
    times = np.unique(samples.times)
    if 1 < len(times) <= _MOST_CELLS:
        edges = canvas.cell_edges(times)
    else:
        edges = np.histogram_bin_edges(times, min(len(times), _MOST_CELLS))
    counts = np.zeros((len(edges) - 1,) * 2)
    for first in range(0, samples.n_subjects, _BLOCK):
        points = samples.take(slice(first, first + _BLOCK)).as_sparse()
        seen = np.zeros((points.n_subjects, len(counts)))
        seen[points.owners, np.searchsorted(edges[1:-1], points.times, "right")] = 1
        counts += seen.T @ seen
    return edges, counts


def find_subjects(labels: Array, asked: Any) -> list[int]:
    """The places of one label or several. The id 7 meets "7", and 7.0 as R sends it."""
    places = {str(each): place for place, each in enumerate(labels)}
    given = np.ravel(np.array(asked, object)).tolist()
    texts = [f"{each:.15g}" if isinstance(each, float) else str(each) for each in given]
    if not 0 < len(texts) <= _MOST_PANELS:
        raise DataError(f"subjects= names {len(texts):,}. Give from 1 to {_MOST_PANELS}.")
    for text in texts:
        if text not in places:
            raise DataError(f"There is no subject {text!r} to plot. There are {listing(labels)}.")
    return [places[text] for text in dict.fromkeys(texts)]


def _some_subjects(samples: Samples, most: int) -> tuple[Array, Sparse]:
    if isinstance(samples, Dense):
        counts = (~np.isnan(samples.values)).sum(axis=1)
    else:
        counts = samples.counts
    observed = np.flatnonzero(counts)
    most = int(np.clip(_MOST_POINTS // counts[observed].mean(), 1, most))
    chosen = observed[canvas.spread_evenly(len(observed), most)]
    return chosen, samples.take(chosen).as_sparse()


def _extent(values: Array) -> float:
    return float(np.ptp(values)) if len(values) else 0.0


def _how_many(drawn: int, total: int, noun: str) -> str:
    if total == 1:
        return ""
    return f"{drawn} of " * (drawn < total) + counted(total, noun)
