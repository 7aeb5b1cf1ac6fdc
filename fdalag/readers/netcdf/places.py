"""Finding or computing the latitudes and longitudes of a Dataset."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.readers import vocabulary
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.netcdf.reshaping import marked_as
from fdalag.readers.options import Source

_PLACE_ATTRS = ("units", "standard_name", "long_name", "_CoordinateAxisType")


def is_grid_mapping(variable: xr.Variable) -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & variable.attrs.keys())


def find_place(data: xr.Dataset, axis: str) -> str | None:
    """The variable that holds true latitudes or longitudes."""
    usual = vocabulary.find(
        data.variables, vocabulary.LATITUDE if axis == "latitude" else vocabulary.LONGITUDE
    )
    stated = [str(v.attrs.get(key)) for v in data.variables.values() for key in _PLACE_ATTRS]
    if not usual and not any(re.search("(?i)degree|^l[ao]", text) for text in stated):
        return None  # without paying for the import
    from cf_xarray.criteria import coordinate_criteria

    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    marked = [
        str(name)
        for name, variable in data.variables.items()
        for key, accepted in coordinate_criteria[axis].items()
        if str(variable.attrs.get(key)) in accepted and name not in bounds
    ]
    usual = [name for name in usual if not _is_projected(data.variables[name])]
    found = [*(name for name in usual if name in marked), *marked, *usual]
    return next((name for name in found if data.variables[name].dtype.kind in "fiu"), None)


def _is_projected(variable: xr.Variable) -> bool:
    """Whether an axis that is named like a latitude or longitude says that it is something else."""
    marked = str(variable.attrs.get("standard_name")).startswith(("grid_", "projection_"))
    return marked or bool(
        re.fullmatch(r"k?m|(kilo)?met(er|re)s?", str(variable.attrs.get("units")))
    )


def with_true_places(data: xr.Dataset, source: Source) -> xr.Dataset:
    """Latitudes and longitudes for a grid that has only those about a rotated pole (CF 5.6)."""
    axes = [marked_as(data, f"grid_{n}itude", (f"r{n[:3]}",)) for n in ("lat", "long")]
    poles = [v.attrs for v in data.variables.values() if "grid_north_pole_latitude" in v.attrs]
    if None in axes or not poles or "grid_north_pole_longitude" not in poles[0]:
        return data
    data = data.rename({name: f"r{name}" for name in axes if name in ("lat", "lon")})
    stored = [data.variables[f"r{name}" if name in ("lat", "lon") else name] for name in axes]
    lat, lon = xr.broadcast(*(xr.DataArray(unpack(v.compute()), dims=v.dims) for v in stored))
    top, turn, own = (
        float(np.ravel(poles[0].get(name, 0))[0])
        for name in (
            "grid_north_pole_latitude",
            "grid_north_pole_longitude",
            "north_pole_grid_longitude",
        )
    )
    up, around = np.radians(lat.values.astype(float)), np.radians(lon.values.astype(float) - own)
    x, y, z = np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)
    sine, cosine = np.sin(np.radians(top)), np.cos(np.radians(top))
    north = np.degrees(np.arcsin((x * cosine + z * sine).clip(-1, 1)))
    east = (turn + np.degrees(np.arctan2(y, x * sine - z * cosine))) % 360 - 180
    source.note("Latitudes and longitudes were computed from the rotated pole.")
    return data.assign_coords(
        lat=(lat.dims, north, {"standard_name": "latitude", "units": "degrees_north"}),
        lon=(lat.dims, east, {"standard_name": "longitude", "units": "degrees_east"}),
    )


def with_gathered_places(data: xr.Dataset) -> xr.Dataset:
    """Give each point of a list of cells, such as those on land, its coordinates (CF 8.2)."""
    for name, variable in data.variables.items():
        dims = str(variable.attrs.get("compress", "")).split()
        if dims and variable.dims == (name,) and set(dims) <= data.sizes.keys():
            index = np.unravel_index(variable.values, [data.sizes[dim] for dim in dims])
            return data.isel({d: xr.Variable(name, i) for d, i in zip(dims, index, strict=True)})
    return data


def place_labels(lat: Array, lon: Array) -> Array:
    """Names such as "N40.000 W105.000"."""
    return np.char.add(np.char.add(degree_labels(lat, "NS"), " "), degree_labels(lon, "EW")).astype(
        object
    )


def degree_labels(values: Array, letters: str) -> Array:
    """Latitudes or longitudes as text such as "N40.000", which sorts within a hemisphere."""
    if letters == "EW":
        values = (values + 180) % 360 - 180
    spacing = np.abs(np.diff(values))
    decimals = 3 if spacing[spacing > 0].min(initial=1) > 0.002 else 6
    width = decimals + (4 if letters == "EW" else 3)
    rounded = np.round(np.round(values, decimals + 1) + 1e-9, decimals)  # singles meet doubles
    return np.array([f"{letters[int(v < 0)]}{abs(v):0{width}.{decimals}f}" for v in rounded])
