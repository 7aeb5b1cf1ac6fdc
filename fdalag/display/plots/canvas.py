"""Figures, colours and text that every plot shares. Nothing here changes matplotlib's settings."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import MultipleLocator
from matplotlib.transforms import ScaledTranslation

from fdalag.core.samples import Array
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import stated_units, typeset
from fdalag.errors import DataError
from fdalag.wording import shortened

# Okabe and Ito's colours, which people with any common colour blindness tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
INK, GREY, PALE = "0.1", "0.5", "0.87"
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))

PANEL = (4.6, 3.7)  # inches
WIDE = (9.2, 3.0)
_LONGEST_NAME = 36

Entries = list[tuple[Any, str]]  # of a legend: what was drawn, and its name


class _Figure(Figure):
    def _repr_mimebundle_(self, **ignored: Any) -> dict:
        """Jupyter would show a figure twice: as a cell's value, and as one that pyplot holds."""
        if "inline" in mpl.get_backend():
            import matplotlib.pyplot as plt

            plt.close(self)
        return {}


def new_figure(size: tuple[float, float], shown: bool = True) -> Figure:
    """Pyplot knows a `shown` figure, as `plt.show()` needs; it picks a backend that works."""
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06, wspace=0.04)
    if not shown:
        return Figure(size, layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout=layout, FigureClass=_Figure)


def panels(
    count: int,
    ax: Axes | None = None,
    *,
    columns: int = 3,
    size: tuple[float, float] = PANEL,
    shown: bool = True,
    remedy: str = "Leave out ax=",
) -> list[Axes]:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        if not isinstance(ax, Axes):
            raise DataError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
        if count > 1:
            raise DataError(f"This plot has {count} panels, and ax= holds one. {remedy}.")
        return [ax]
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure((size[0] * columns, size[1] * rows), shown)
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    return ax.figure.canvas.figure


def check_kind(kind: object, kinds: Collection[str]) -> None:
    if not isinstance(kind, str) or kind not in kinds:
        raise DataError(f"Unknown kind of plot {kind!r}. Choose from {', '.join(kinds)}.")


def named(name: object) -> str:
    return shortened(name, _LONGEST_NAME)


def with_units(name: object, units: str) -> str:
    if not units:
        return named(name)
    gap = " " if len(named(name) + units) < _LONGEST_NAME else "\n"
    return f"{named(name)}{gap}({typeset(units)})"


def variable_label(name: str, attrs: dict) -> str:
    """The long name if it fits on an axis, with the units."""
    long_name = str(attrs.get("long_name", name))
    return with_units(long_name if len(long_name) <= 28 else name, stated_units(attrs))


def label(ax: Axes, title: str | None = None, x: str | None = None, y: str | None = None) -> None:
    if title is not None:
        literal(ax.set_title(title, loc="left", fontsize="medium", fontweight="bold"))
    if x is not None:
        literal(ax.set_xlabel(x))
    if y is not None:
        literal(ax.set_ylabel(y))


def mark_lags(axis: Axis, title: str, scale: LagScale) -> None:
    """Call it once the axis has its limits."""
    width = np.ptp(axis.get_view_interval())
    if scale.unit == "hours" and 12 < width < 200:
        axis.set_major_locator(MultipleLocator(next(n for n in (3, 6, 12, 24) if width < 9 * n)))
    literal(axis.set_label_text(with_units(title, scale.unit)))


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=1)


def legend(ax: Axes, entries: Entries, columns: int = 2) -> None:
    """Under the axis label, where it hides no data."""
    drop = 3.1 * mpl.rcParams["font.size"] / 72
    drawn = ax.legend(
        *zip(*entries, strict=True),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, figure_of(ax).dpi_scale_trans),
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handlelength=1.8,
        handletextpad=0.5,
    )
    for text in drawn.get_texts():
        literal(text)


def shared_legend(axes: Sequence[Axes], entries: Entries) -> None:
    """One legend under all the panels. Several panels are always on a figure of our own."""
    if len(axes) == 1:
        legend(axes[0], entries, len(entries))
        return
    handles, texts = zip(*entries, strict=True)
    place: Any = "outside lower center"
    axes[0].figure.legend(handles, texts, loc=place, ncols=len(entries), frameon=False)


def colour_bar(ax: Axes, image: Any, title: str, **options: Any) -> Any:
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, aspect=25, **options)
    label(bar.ax, y=title)
    return bar


def about_zero(values: Array) -> dict[str, Any]:
    """Colours that are white at zero, and equally strong on both sides."""
    reach = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return {"cmap": DIVERGING, "norm": Normalize(-reach, reach)}


def dots(ax: Axes, x: Array, y: Array, colour: str = BLUE) -> Artist:
    """Points that stay readable, and small in a vector file, however many there are."""
    crowd = max(len(x), 100) / 100
    (drawn,) = ax.plot(
        x,
        y,
        linestyle="none",
        marker="o",
        markersize=max(4.5 / crowd**0.22, 1.2),
        markeredgewidth=0,
        color=colour,
        alpha=max(0.85 / crowd**0.25, 0.12),
        rasterized=len(x) > 2000,
    )
    return drawn


def cell_edges(centres: Array) -> Array:
    """Halfway between the centres, and as far again beyond the outer ones."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def spread_evenly(count: int, most: int) -> Array:
    """The places of at most `most` of `count` things, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def literal(text: Text) -> None:
    """Draw the text as it is written: never as TeX, and with fonts that have its letters."""
    text.set(parse_math=False, usetex=False)
    own = str(font_manager.findfont(text.get_fontproperties()))
    for letter in {each for each in text.get_text() if not each.isascii()}:
        if _has_letter(own, letter):
            continue
        if family := _family_with(letter):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), family])))
            text.set_fontweight("normal")
        else:  # an escape can be looked up, and an empty box cannot
            text.set_text(text.get_text().replace(letter, ascii(letter)[1:-1]))


def _has_letter(font_file: str, letter: str) -> bool:
    try:
        return bool(font_manager.get_font(font_file).get_char_index(ord(letter)))
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return False


@cache
def _family_with(letter: str) -> str | None:
    plain = [
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last")
    ]
    plain.sort(key=lambda font: ("Sans" not in font.name, font.name))
    return next((font.name for font in plain if _has_letter(font.fname, letter)), None)
