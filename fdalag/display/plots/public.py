"""The public plots that are not methods. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_data(
    data: Any,
    name: str | Iterable[str] | None = None,
    *,
    kind: str = "overview",
    period: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw curves and their sampling design, and give the matplotlib figure.

    Parameters
    ----------
    data
        Anything that `curves` takes.
    name
        A variable or several; by default every curve. A per-subject value gets a histogram.
    kind
        "curves"; "sampling", the times at which each subject was observed; "pairs", the number
        of subjects seen at each pair of times; or "overview", the first two side by side.
    period
        Cut dated records into subjects, as in `fit`.
    ax
        Axes for a single panel.

    Examples
    --------
    >>> import fdalag
    >>> figure = fdalag.plot_data(fdalag.example("fulda"), "discharge", period="year")
    >>> figure.axes[0].get_ylabel()
    'river discharge (m³ s⁻¹)'
    """
    from fdalag.display.plots import data_plots

    return data_plots.plot_data(data, name, kind, period, ax)


def plot_map(
    maps: xr.Dataset | str | os.PathLike[str],
    name: str | Iterable[str] | None = None,
    *,
    ax: Axes | None = None,
    coastlines: bool | None = None,
) -> Figure:
    """Draw the maps that `fit_map` gave or wrote, and give the matplotlib figure.

    `name` is a variable of the maps, or several. By default they are each predictor's window, peak
    lag and cumulative effect, the cross-validated R² and the status. Cells are hatched where the
    predictor is not significant or, without a test, adds nothing. A single map can go on `ax`.
    `coastlines` need the package basemap-data, and by default are drawn if it is installed.

    Examples
    --------
    >>> import fdalag
    >>> grid = fdalag.example("storm1996").isel(lat=[16, 17], lon=[18, 19])
    >>> maps = fdalag.fit_map(grid, "t_anom", {"v_anom": (0, "24h")}, period="day", workers=1)
    >>> fdalag.plot_map(maps, "v_anom_peak_lag").axes[0].get_title("left")
    'v_anom: peak lag'
    """
    from fdalag.display.plots import map_plots

    return map_plots.plot_map(maps, name, ax, coastlines)
