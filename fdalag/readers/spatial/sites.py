"""The curves of a grid, or of the nearest stations, at given sites."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.layout import PLACES, SUBJECT
from fdalag.dataset.limits import check_size
from fdalag.errors import DataError
from fdalag.readers.merge import merge
from fdalag.readers.netcdf.arrays import TimeAxes, dense_curve, global_attrs, observed
from fdalag.readers.netcdf.own import read_own
from fdalag.readers.netcdf.packing import Packing, plain_attrs, unpack, unpack_counting
from fdalag.readers.netcdf.scalars import name_by_place
from fdalag.readers.netcdf.structure import Structure
from fdalag.readers.options import Options, Source
from fdalag.readers.spatial.geometry import Grid
from fdalag.readers.subjects import as_text

_BLOCK = 4_000_000  # values read at a time
_BAND = 32  # rows of an unchunked file that cost about as much to read together as one alone


def read_at_sites(found: Structure, source: Source, sites: Source, method: str) -> None:
    """Fill `source` with the grid's curves at the subjects of `sites`, without loading the grid."""
    assert sites.labels is not None
    grid = _grid(found, source)
    own, corners, weights, inside = _locate(grid, sites, method, source)
    gridded = [name for name in found.timed if set(found.space) <= set(found.data[name].dims)]
    mask_counts = {name: Counter[str]() for name in gridded}
    cells = np.column_stack([own, corners])
    series = {name: _read_cells(found, name, cells, mask_counts[name]) for name in gridded}
    empty = {name: np.isnan(values[:, 0]).all(axis=1) for name, values in series.items()}
    holding = functools.partial(_cells_with_data, found)
    moved = _move_to_data(grid, sites, own, inside, empty, holding, method, source)
    axes = TimeAxes(found, source)
    for name in found.timed:
        variable = found.data.variables[name]
        if name in series:
            if moved.any():
                mask_counts[name].clear()
                series[name] = _read_cells(
                    found, name, np.column_stack([own, own]), mask_counts[name]
                )
            Packing.of(variable).report(mask_counts[name], name, source, " in the sites' cells")
            values = _blend(series.pop(name)[:, 1:], weights, sites.labels, source)
        else:
            values = unpack_counting(variable.compute(), name, source)
        source.curves[name] = dense_curve(values, axes.of(name), plain_attrs(variable), source)
    if found.fixed:
        source.note(f"{names.listing(found.fixed)} have no time, and were not taken at the sites.")
    source.labels, source.attrs = sites.labels, global_attrs(found.data)
    _record_distance(grid, own, sites, method, source)


def is_gridded(found: Structure) -> bool:
    """Whether all places share their times, so that single places can be read from the file."""
    times = [found.data.variables[time] for time in found.timed.values()]
    ragged = {"sample_dimension", "instance_dimension"}
    return (
        bool(found.space)
        and not any(set(time.dims) & set(found.space) for time in times)
        and not any(ragged & variable.attrs.keys() for variable in found.data.variables.values())
    )


def with_nearest_stations(
    sources: list[Source], offered: list[Source], sites: Source, method: str
) -> list[Source]:
    """The sources, with the stations among `offered` replaced by those nearest to the sites.

    Files of the same variables make one network. One whose subjects are the sites stays as it is.
    """
    assert sites.labels is not None
    networks: dict[frozenset[str], list[Source]] = {}
    for source in offered:
        name_by_place(source)
        if source.curves and set(PLACES) <= source.values.keys():
            networks.setdefault(frozenset(source.curves), []).append(source)
    if not networks:
        raise DataError(
            "sites= needs a grid or stations with latitudes and longitudes; no source has them."
        )
    named = set(as_text(sites.labels))
    others = [
        group
        for group in networks.values()
        if any(each.labels is None or set(as_text(each.labels)) - named for each in group)
    ]
    for group in others or list(networks.values()):
        stations = Source(group[0].title + " and others" * (len(group) > 1))
        read_own(merge(group), stations, Options())
        _take_nearest(stations, sites, method)
        sources = [stations, *(each for each in sources if all(each is not g for g in group))]
    return sources


def _take_nearest(stations: Source, sites: Source, method: str) -> None:
    assert sites.labels is not None
    assert stations.labels is not None
    lat, lon = (stations.values[name].values[:, None] for name in PLACES)
    grid = Grid(lat, lon, rectangular=False)
    own, _, _, inside = _locate(grid, sites, method, stations)
    holding = {n: np.asarray(observed(c)) for n, c in stations.curves.items() if not c.shared}
    empty = {name: ~cells[own] for name, cells in holding.items()}
    _move_to_data(grid, sites, own, inside, empty, holding.__getitem__, method, stations)
    stations.note(f"The sites took the stations {names.listing(stations.labels[own])}.")
    stations.values = {}
    stations.take(own, sites.labels)
    _record_distance(grid, own, sites, method, stations)


def _locate(
    grid: Grid, sites: Source, method: str, source: Source
) -> tuple[Array, Array, Array, Array]:
    """Each site's own cell, the cells that it takes, their weights, and whether it is inside."""
    assert sites.labels is not None
    lat, lon = _coordinates(sites)
    scattered = not grid.rectangular and grid.lat.shape[1] == 1
    if scattered and method == "bilinear":
        raise source.error("Its places are scattered points, so the method cannot be 'bilinear'.")
    if not np.isfinite(grid.lat + grid.lon).any():
        raise source.error("All its latitudes or longitudes are missing.")
    corners, weights, inside = grid.locate(lat, lon)
    own = corners[np.arange(len(lat)), weights.argmax(axis=1)]
    if not grid.rectangular:
        own = grid.nearest(lat, lon)
    if method != "nearest_valid" and not inside.all():
        raise source.error(
            f"Site(s) {names.listing(sites.labels[~inside])} lie "
            f"{'far from the stations, which span' if scattered else 'off the grid, which spans'} "
            f"latitudes {np.nanmin(grid.lat):g} to {np.nanmax(grid.lat):g} and longitudes "
            f"{np.nanmin(grid.lon):g} to {np.nanmax(grid.lon):g}. Are latitude and longitude "
            "swapped? The method 'nearest_valid' takes the closest cell however far it is."
        )
    if method != "bilinear":
        corners, weights = own[:, None], np.ones((len(own), 1))
    return own, np.where(weights > 0, corners, own[:, None]), weights, inside


def _move_to_data(
    grid: Grid,
    sites: Source,
    own: Array,
    inside: Array,
    empty: dict[str, Array],
    cells_with_data: Callable[[str], Array],
    method: str,
    source: Source,
) -> Array:
    """Change `own` for the sites whose cells are `empty`, or refuse them. Returns who moved."""
    assert sites.labels is not None
    moved = np.zeros(len(own), bool)
    if method != "nearest_valid":
        for name, masked in empty.items():
            # A variable that is empty everywhere says nothing about the sites.
            if masked.any() and (not masked.all() or cells_with_data(name).any()):
                raise source.error(
                    f"Site(s) {names.listing(sites.labels[masked])} lie in cells with no data for "
                    f"{name!r}. The method 'nearest_valid' takes the closest cell that has data."
                )
        return moved
    if inside.all() and not any(map(np.any, empty.values())):
        return moved
    holding = {name: cells for name in empty if (cells := cells_with_data(name)).any()}
    valid = np.all(list(holding.values()), axis=0)
    if not holding or not valid.any():
        raise source.error("No cell holds data for every variable. Choose some with variables=.")
    moved = np.any([empty[name] for name in holding], axis=0) | ~inside
    if moved.any():
        lat, lon = _coordinates(sites)
        own[moved] = grid.nearest(lat[moved], lon[moved], valid)
        source.warn(
            f"Site(s) {names.listing(sites.labels[moved])} took the nearest cell with data, up to "
            f"{grid.kilometres(own, lat, lon)[moved].max():,.1f} km away."
        )
    return moved


def _record_distance(grid: Grid, own: Array, sites: Source, method: str, source: Source) -> None:
    distance = grid.kilometres(own, *_coordinates(sites))
    described = {"long_name": "distance from the site to the centre of its cell", "units": "km"}
    source.values["site_distance"] = xr.Variable(SUBJECT, distance, described)
    source.subject_name = sites.subject_name
    source.note(
        f"Taken at {len(own):,} sites ({method}), up to {distance.max():,.1f} km from a centre."
    )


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


def _grid(found: Structure, source: Source) -> Grid:
    if not (found.lat and found.lon and found.space):
        raise source.error("Sites need a grid with latitudes and longitudes, and none was found.")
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


def _read_cells(found: Structure, name: str, cells: Array, counts: Counter[str]) -> Array:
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
            series[members, start : start + stride] = packing(stored, counts)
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
