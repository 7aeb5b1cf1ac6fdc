"""`plot_map`: the maps that `fit_map` makes."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection, QuadMesh
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fdalag.arguments import variable_names
from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import stated_units
from fdalag.display.map_summary import LAG_MAPS, doubtful_cells, lag_scale
from fdalag.display.plots import canvas, coastlines
from fdalag.display.plots.canvas import BLUE, COLOURS, RED, label, named, with_units
from fdalag.errors import DataError
from fdalag.maps.cell import LIMITS, Status
from fdalag.readers.writing import replacing

_EFFECTS = {**LAG_MAPS, "cumulative_effect": "cumulative effect"}
_EFFECTS |= {name: "window's {1}, {2} 95% limit".format(*name.split("_")) for name in LIMITS}
_OVERVIEW = ("window_start", "window_end", "peak_lag", "cumulative_effect")
_SCORES = {"cv_r2": "", "cv_r2_intercept": " of the intercept", "cv_r2_baseline": " without lags"}
_NO_DATA, _NOT_FITTED = "0.88", "0.55"
_STATUS_COLOURS = (BLUE, COLOURS[5], _NO_DATA, COLOURS[4], RED)
_MOST_HATCHED = 20_000  # cells; beyond this the hatching is contoured
_VEIL: dict[str, Any] = {"facecolor": (1, 1, 1, 0.6), "edgecolor": "0.3", "linewidth": 0}
_HATCH = "////"
_ON_SHORES = 4  # many stations lie on a coast, whose line must not hide them
_DEGREES = {"north": "NS", "east": "EW"}


@dataclass(frozen=True)
class _Layout:
    """The grid, arranged so that columns run along x and rows along y."""

    maps: xr.Dataset
    x: xr.DataArray
    y: xr.DataArray

    @classmethod
    def of(cls, maps: xr.Dataset) -> _Layout:
        y, x = _coordinate(maps, "north", "lat"), _coordinate(maps, "east", "lon")
        if maps["status"].ndim == 1:  # stations; without places, they stand in a row
            if x is None or y is None:
                x = xr.DataArray(np.arange(maps["status"].size), name="station")
                y = xr.zeros_like(x).rename("")
            return cls(maps, x, y)
        rows, columns = maps["status"].dims
        if x is None or y is None:
            return cls(maps, maps[columns], maps[rows])
        if x.ndim == y.ndim == 1:
            maps = maps.sortby([x.name, y.name])
            maps = maps.roll({x.dims[0]: _shift_to_seam(maps[x.name].values)}, roll_coords=True)
            maps = maps.transpose(*y.dims, *x.dims, ...)
        east = maps[x.name].values.astype(float)
        for axis in range(east.ndim):
            east = np.unwrap(east, period=360, axis=axis)
        return cls(maps, maps[x.name].copy(data=east), maps[y.name])

    @property
    def is_geographic(self) -> bool:
        return self.y.name == getattr(_coordinate(self.maps, "north", "lat"), "name", None)

    @property
    def aspect(self) -> float:
        """Makes a kilometre as long northwards as eastwards, at the middle latitude."""
        middle = float(self.y.max() + self.y.min()) / 2
        return 1 / max(np.cos(np.radians(middle)), 0.2) if self.is_geographic else 1.0

    @property
    def shape(self) -> float:
        """Height over width."""
        height, width = (float(each.max() - each.min()) for each in (self.y, self.x))
        return self.aspect * height / width if height and width else 0


def save_map(maps: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        plot_map(maps, None, None, None, shown=False).savefig(draft, format="png", dpi=130)


def plot_map(
    source: Any, name: Any, ax: Axes | None, coasts: bool | None, shown: bool = True
) -> Figure:
    layout = _Layout.of(_opened(source))
    if coasts and not layout.is_geographic:
        raise DataError("Coastlines need a grid with latitudes and longitudes.")
    coasts = layout.is_geographic and coastlines.wanted(coasts)
    drawn = _variables(layout.maps, name)
    width = 4.6 if len(drawn) > 1 else 6.0
    size = width, 1.1 + (width - 1.6) * float(np.clip(layout.shape, 0.35, 1.4))
    columns = 2 if len(drawn) == 4 else 3
    remedy = "Choose one variable with name="
    axes = canvas.panels(len(drawn), ax, columns=columns, size=size, shown=shown, remedy=remedy)
    keys: dict[str, Patch] = {}
    for panel, each in zip(axes, drawn, strict=True):
        keys |= _draw(panel, layout, each)
        if coasts:
            coastlines.draw_coastlines(panel)
    if keys:
        canvas.shared_legend(axes, [(patch, text) for text, patch in keys.items()])
    return canvas.figure_of(axes[0])


def _opened(source: Any) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        try:
            source = xr.load_dataset(source, engine="netcdf4", decode_timedelta=False)
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot read maps from {source}: {error}") from None
    if not (isinstance(source, xr.Dataset) and "status" in source and source["status"].ndim <= 2):
        raise DataError("plot_map takes the whole Dataset that fit_map gave, or its file's path.")
    return source


def _variables(maps: xr.Dataset, asked: Any) -> list[str]:
    space = set(maps["status"].dims)
    known = [str(name) for name, each in maps.data_vars.items() if set(each.dims) == space]
    chosen = []
    for name in variable_names(asked, "name"):
        if (found := names.match(name, known)) is None:
            raise DataError(f"The maps have no {name!r}. {names.suggestion(name, known)}")
        chosen.append(found)
    effects = [name for name in known if maps[name].attrs.get("quantity") in _OVERVIEW]
    return chosen or [*effects, *(name for name in ("cv_r2", "status") if name in known)]


def _draw(ax: Axes, layout: _Layout, name: str) -> dict[str, Patch]:
    maps, variable = layout.maps, layout.maps[name]
    quantity, status = variable.attrs.get("quantity"), maps["status"].values
    if quantity == "warnings":
        variable = _first_warning(variable)
    if quantity in ("warnings", "significant"):
        variable = variable.copy(
            data=np.where(status <= Status.FITTED_WITH_WARNINGS, variable, np.nan)
        )
    values, title, scale_label, colours = _appearance(variable, maps)
    ax.set_facecolor(_NO_DATA)
    keys = {"masked": Patch(color=_NO_DATA)} if (status == Status.MASKED).any() else {}
    failed = (status > Status.MASKED) & np.isnan(values)
    if failed.any():
        _mesh(ax, layout, np.where(failed, 1.0, np.nan), cmap=ListedColormap([_NOT_FITTED]))
        keys["could not be fitted"] = Patch(color=_NOT_FITTED)
    image = _mesh(ax, layout, values, **colours)
    if quantity in _EFFECTS:
        doubtful, why = doubtful_cells(maps, variable.attrs["predictor"])
        if doubtful.any():
            _hatch(ax, image, doubtful)
            keys[why] = Patch(hatch=_HATCH, **_VEIL)
    # An inset keeps the bar as tall as the map, whose shape is fixed.
    beyond = (values < image.norm.vmin).any() + 2 * (values > image.norm.vmax).any()
    extend = ("neither", "min", "max", "both")[beyond]
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.025, 0, 0.035, 1)), extend=extend)
    label(bar.ax, y=scale_label)
    if meanings := _meanings(variable):
        bar.minorticks_off()
        flags = variable.attrs["flag_values"]
        counted = [f"{m} ({(values == k).sum():,})" for k, m in zip(flags, meanings, strict=True)]
        bar.set_ticks(flags, labels=counted, fontsize="small")
    if layout.is_geographic and 0.15 < layout.shape < 4:  # a thin strip would leave no room
        ax.set_aspect(layout.aspect)
    for axis, coordinate, way in ((ax.xaxis, layout.x, "east"), (ax.yaxis, layout.y, "north")):
        if layout.is_geographic:
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10]))
            axis.set_major_formatter(partial(_degrees, way))
        else:
            units = stated_units(coordinate.attrs)
            canvas.literal(axis.set_label_text(with_units(coordinate.name, units)))
    label(ax, title)
    return keys


def _appearance(variable: xr.DataArray, maps: xr.Dataset) -> tuple[Array, str, str, dict[str, Any]]:
    """The values to draw, the title, the colour bar's label, and the colours."""
    attrs, values = variable.attrs, variable.values.astype(float)
    quantity, units = attrs.get("quantity", variable.name), stated_units(attrs)
    known, title = values[np.isfinite(values)], named(variable.name)
    if "predictor" in attrs:
        title = f"{named(attrs['predictor'])}: {_EFFECTS.get(quantity, quantity.replace('_', ' '))}"
    if quantity in (*LAG_MAPS, *LIMITS):
        scale = lag_scale(maps, attrs["predictor"])
        return values * scale.factor, title, with_units("Lag", scale.unit), _from_zero(known, scale)
    if quantity == "cumulative_effect":  # a few wild cells must not wash out the rest
        usual = np.quantile(np.abs(known), [0.98], method="higher") if len(known) else known
        return values, title, with_units("Effect", units), canvas.about_zero(usual)
    if meanings := _meanings(variable):
        palette = _STATUS_COLOURS if quantity == "status" else ("w", *COLOURS)
        borders = BoundaryNorm(np.arange(len(meanings) + 1) - 0.5, len(meanings))
        colours = {"cmap": ListedColormap(palette[: len(meanings)]), "norm": borders}
        return values, title.replace("status", "Status"), "", colours
    if quantity in ("pvalue", "qvalue"):
        norm = LogNorm(known.min(initial=0.01), 1)
        return values, title, f"{quantity[0]}-value", {"cmap": "viridis_r", "norm": norm}
    if quantity in _SCORES:
        title = f"Cross-validated R²{_SCORES[quantity]}"
        return values, title, "R²", {"cmap": "cividis", "norm": Normalize(0, 1)}
    return values, title, with_units(variable.name, units), {"cmap": canvas.SEQUENTIAL}


def _from_zero(lags: Array, scale: LagScale) -> dict[str, Any]:
    top = lags.max(initial=0) * scale.factor or 1
    return {"cmap": canvas.SEQUENTIAL, "norm": Normalize(0, top)}


def _first_warning(flags: xr.DataArray) -> xr.DataArray:
    """Bits cannot be coloured, so each cell shows its lowest."""
    bits, meanings = flags.fillna(0).values.astype(int), f"none {flags.attrs['flag_meanings']}"
    first = flags.copy(data=np.frexp(bits & -bits)[1])
    return first.assign_attrs(flag_values=np.arange(len(meanings.split())), flag_meanings=meanings)


def _meanings(variable: xr.DataArray) -> list[str]:
    if "flag_values" not in variable.attrs:
        return []
    words = variable.attrs["flag_meanings"].replace("fitted_with_", "with_").split()
    return [each.replace("_", " ") for each in words]


def _mesh(ax: Axes, layout: _Layout, values: Array, **colours: Any) -> Collection:
    x, y = layout.x.values, layout.y.values
    if values.ndim == 1:
        return ax.scatter(
            x, y, c=values, edgecolors="0.3", linewidths=0.4, zorder=_ON_SHORES, **colours
        )
    if x.ndim == y.ndim == 1:
        x, y = canvas.cell_edges(x), canvas.cell_edges(y)
    return ax.pcolormesh(x, y, np.ma.masked_invalid(values), rasterized=True, **colours)


def _hatch(ax: Axes, mesh: Collection, cells: Array) -> None:
    if not isinstance(mesh, QuadMesh):
        ax.scatter(
            *np.asarray(mesh.get_offsets())[cells].T, hatch=_HATCH, zorder=_ON_SHORES, **_VEIL
        )
        return
    corners = np.asarray(mesh.get_coordinates())
    if cells.sum() > _MOST_HATCHED:
        centres = (corners[1:, 1:] + corners[:-1, :-1]).transpose(2, 0, 1) / 2
        ax.contourf(*centres, cells, [0.5, 1.5], colors="none", hatches=[_HATCH]).set(**_VEIL)
        return
    rows, columns = np.nonzero(cells)
    boxes = corners[np.add.outer(rows, [0, 0, 1, 1]), np.add.outer(columns, [0, 1, 1, 0])]
    ax.add_collection(PolyCollection(list(boxes), hatch=_HATCH, **_VEIL), autolim=False)


def _coordinate(maps: xr.Dataset, way: str, prefix: str) -> xr.DataArray | None:
    """Latitude or longitude: by its CF units, or else by its name."""
    placed = [each for each in maps.coords.values() if each.ndim and each.dtype.kind in "fi"]
    by_units = [each for each in placed if way in str(each.attrs.get("units", "")).lower()]
    by_name = [each for each in placed if str(each.name).lower().startswith(prefix)]
    return next(iter(by_units + by_name), None)


def _shift_to_seam(longitudes: Array) -> int:
    """How far to roll sorted longitudes so that a region across their seam is in one piece."""
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    return -int(gaps.argmax()) - 1 if gaps.max() > 1.5 * gaps[-1] > 0 else 0


def _degrees(way: str, value: float, position: object) -> str:
    if way == "east":
        value = (value + 180) % 360 - 180
    side = "" if round(abs(value), 6) in (0, 180) else _DEGREES[way][int(value < 0)]
    return f"{round(abs(value), 6):g}°{side}"
