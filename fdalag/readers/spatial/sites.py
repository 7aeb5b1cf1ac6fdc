"""The curves of a grid at given sites, read without loading the grid."""

from __future__ import annotations

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.limits import check_size
from fdalag.readers.netcdf.arrays import TimeAxes, dense_curve, global_attrs
from fdalag.readers.netcdf.packing import Packing, plain_attrs, unpack
from fdalag.readers.netcdf.structure import Structure
from fdalag.readers.options import Source
from fdalag.readers.spatial.geometry import Grid

_BLOCK = 4_000_000  # values read at a time
_BAND = 32  # rows of an unchunked file that cost about as much to read together as one alone


def read_at_sites(found: Structure, source: Source, sites: Source, method: str) -> None:
    """Fill `source` with the grid's curves at the subjects of `sites`."""
    assert sites.labels is not None
    labels, (lat, lon) = sites.labels, _coordinates(sites)
    grid = _grid(found, source, method)
    corners, weights, inside = grid.locate(lat, lon)
    own = corners[np.arange(len(lat)), weights.argmax(axis=1)]
    if not grid.rectangular:
        own = grid.nearest(lat, lon)
    if method != "nearest_valid" and not inside.all():
        raise source.error(
            f"Site(s) {names.listing(labels[~inside])} lie off the grid, which spans latitudes "
            f"{np.nanmin(grid.lat):g} to {np.nanmax(grid.lat):g} and longitudes "
            f"{np.nanmin(grid.lon):g} to {np.nanmax(grid.lon):g}. Are latitude and longitude "
            "swapped? The method 'nearest_valid' takes the closest cell however far it is."
        )
    if method != "bilinear":
        corners, weights = own[:, None], np.ones((len(own), 1))
    corners = np.where(weights > 0, corners, own[:, None])
    gridded = [name for name in found.timed if set(found.space) <= set(found.data[name].dims)]
    cells = np.column_stack([own, corners])
    series = {name: _read_cells(found, name, cells) for name in gridded}
    empty = {name: np.isnan(values[:, 0]).all(axis=1) for name, values in series.items()}
    if method == "nearest_valid" and (not inside.all() or any(map(np.any, empty.values()))):
        valid, masked = _valid_cells(found, empty, source)
        if (moved := masked | ~inside).any():
            own[moved] = grid.nearest(lat[moved], lon[moved], valid)
            for name in gridded:
                series[name][moved] = _read_cells(found, name, own[moved, None])
            source.warn(
                f"Site(s) {names.listing(labels[moved])} took the nearest cell with data, up to "
                f"{grid.kilometres(own, lat, lon)[moved].max():,.1f} km away."
            )
    else:
        _refuse_masked(found, empty, labels, source)
    axes = TimeAxes(found, source)
    for name in found.timed:
        variable = found.data.variables[name]
        if name in series:
            values = _blend(series.pop(name)[:, 1:], weights, labels, source)
        else:
            values = unpack(variable.compute())
        source.curves[name] = dense_curve(values, axes.of(name), plain_attrs(variable), source)
    source.labels, source.subject_name = labels, sites.subject_name
    source.attrs = global_attrs(found.data)
    distance = grid.kilometres(own, lat, lon)
    described = {"long_name": "distance from the site to the centre of its cell", "units": "km"}
    source.values["site_distance"] = xr.Variable(SUBJECT, distance, described)
    source.note(
        f"Taken at {len(own):,} sites ({method}), up to {distance.max():,.1f} km from a centre."
    )


def _refuse_masked(
    found: Structure, empty: dict[str, Array], labels: Array, source: Source
) -> None:
    for name, masked in empty.items():
        # A variable that is empty everywhere says nothing about the sites.
        if masked.any() and (not masked.all() or _cells_with_data(found, name).any()):
            raise source.error(
                f"Site(s) {names.listing(labels[masked])} lie in cells with no data for {name!r}. "
                "The method 'nearest_valid' takes the closest cell that has data."
            )


def _valid_cells(found: Structure, empty: dict[str, Array], source: Source) -> tuple[Array, Array]:
    """The cells that hold data for every variable that has any, and the sites outside them."""
    holding = {name: cells for name in empty if (cells := _cells_with_data(found, name)).any()}
    valid = np.all(list(holding.values()), axis=0)
    if not holding or not valid.any():
        raise source.error("No cell holds data for every variable. Choose some with variables=.")
    return valid, np.any([empty[name] for name in holding], axis=0)


def _coordinates(sites: Source) -> tuple[Array, Array]:
    assert sites.labels is not None
    found = [sites.values.get(name) for name in ("lat", "lon")]
    if any(each is None or each.dtype.kind != "f" for each in found):
        raise sites.error(
            "Sites need a latitude and a longitude column, in decimal degrees, with one value for "
            f"each site. The columns are {names.listing(sites.offered)}."
        )
    lat, lon = sites.values["lat"].values, sites.values["lon"].values
    if (wrong := ~((np.abs(lat) <= 90) & (np.abs(lon) <= 360))).any():
        raise sites.error(
            f"Site(s) {names.listing(sites.labels[wrong])} have no valid place: the first is at "
            f"latitude {lat[wrong][0]:g}, longitude {lon[wrong][0]:g}. Give decimal degrees."
        )
    return lat, lon


def _grid(found: Structure, source: Source, method: str) -> Grid:
    if not (found.lat and found.lon and found.space):
        raise source.error("Sites need a grid with latitudes and longitudes, and none was found.")
    if len(found.space) == 1 and method == "bilinear":
        raise source.error("Its places are scattered points, so the method cannot be 'bilinear'.")
    sizes = {dim: found.data.sizes[dim] for dim in found.space}
    places = [found.data.variables[name] for name in (found.lat, found.lon)]
    rectangular = [place.dims for place in places] == [(dim,) for dim in found.space]
    spread = []
    for place in places:
        place = place.isel({dim: 0 for dim in place.dims if dim not in sizes}).compute()
        values = xr.Variable(place.dims, unpack(place).astype(float)).set_dims(sizes)
        spread.append(values.transpose(*sizes).values.reshape(sizes[found.space[0]], -1))
    return Grid(spread[0], spread[1], rectangular)


def _tiles(variable: xr.Variable) -> dict[str, int]:
    """The extent of the pieces in which the variable is stored, so that each is read once."""
    if variable.chunks is not None:
        return {str(dim): max(sizes) for dim, sizes in variable.chunksizes.items()}
    stored = variable.encoding.get("preferred_chunks") or {}
    bands = {**dict.fromkeys(variable.dims, _BAND), variable.dims[-1]: variable.shape[-1]}
    return {str(dim): stored.get(dim, size) for dim, size in bands.items()}


def _read_cells(found: Structure, name: str, cells: Array) -> Array:
    """(*cells.shape, times) the series of these flat cell indices."""
    variable, space = found.data.variables[name], found.space
    (time,) = (str(dim) for dim in variable.dims if dim not in space)
    steps, packing, tiles = variable.sizes[time], Packing.of(variable), _tiles(variable)
    check_size(cells.size * steps, f"{name!r} at the sites", "Use fewer sites or a shorter record.")
    distinct, inverse = np.unique(cells, return_inverse=True)
    index = np.array(np.unravel_index(distinct, [variable.sizes[dim] for dim in space]))
    _, tile = np.unique(index // [[tiles[dim]] for dim in space], axis=1, return_inverse=True)
    series = np.empty((len(distinct), steps), packing.dtype)
    for number in range(tile.max(initial=-1) + 1):
        members = np.flatnonzero(tile.ravel() == number)
        low, high = index[:, members].min(axis=1), index[:, members].max(axis=1) + 1
        box = dict(zip(space, map(slice, low, high), strict=True))
        stride = max(1, _BLOCK // int(np.prod(high - low)))
        stride = stride // tiles[time] * tiles[time] or stride
        for start in range(0, steps, stride):
            block = variable.isel({**box, time: slice(start, start + stride)}).compute()
            stored = block.transpose(*space, time).values[tuple(index[:, members] - low[:, None])]
            series[members, start : start + stride] = packing(stored)
    return series[inverse.reshape(cells.shape)]


def _cells_with_data(found: Structure, name: str) -> Array:
    variable = found.data.variables[name]
    (time,) = (dim for dim in variable.dims if dim not in found.space)
    holding = np.zeros([variable.sizes[dim] for dim in found.space], bool)
    stride, packing = max(1, _BLOCK // holding.size), Packing.of(variable)
    for start in range(0, variable.sizes[time], stride):
        block = variable.isel({time: slice(start, start + stride)}).compute()
        holding |= ~np.isnan(packing(block.transpose(time, *found.space).values)).all(axis=0)
    return holding


def _blend(series: Array, weights: Array, labels: Array, source: Source) -> Array:
    """(sites, times) from (sites, corners, times). Corners that never hold data get no weight."""
    if weights.shape[1] == 1:
        return series[:, 0].copy()
    masked = np.isnan(series).all(axis=2)
    if (beside := masked.any(axis=1) & ~masked.all(axis=1)).any():
        source.note(f"Site(s) {names.listing(labels[beside])} use only neighbours that hold data.")
    weights = np.where(masked & beside[:, None], 0, weights)
    series[masked & beside[:, None]] = 0
    return np.einsum("sct,sc->st", series, weights / weights.sum(axis=1, keepdims=True))
