"""A grid that stays a grid, for fitting cell by cell."""

from __future__ import annotations

import importlib.util
from typing import Any

import numpy as np
import xarray as xr

from fdalag.dataset import layout
from fdalag.dataset.curve import Curve
from fdalag.dataset.limits import check_size
from fdalag.readers.arrays import TimeAxes, dense_curve, global_attrs
from fdalag.readers.merge import merge
from fdalag.readers.options import Options, Source
from fdalag.readers.packing import plain_attrs, unpack
from fdalag.readers.sources import check_names, each_source, opened
from fdalag.readers.structure import Structure, analyse
from fdalag.readers.timing import align_times

_CHUNK_VALUES = 8_000_000


def open_grid(*grids: Any, **given: Any) -> xr.Dataset:
    """Unpacked variables `(time, row, column)` with decoded times; lazy if dask is installed.

    It takes the sources and options of `curves`. Variables with other times than the first
    run along `time_<name>`, and a series without cells has only its time.
    """
    options = Options.of(**given)
    sources: list[Source] = []
    first: Structure | None = None
    for source, item in each_source(grids):
        found = analyse(opened(item, source, options), source, options)
        if len(found.space) != 2:
            raise source.error("No grid was found: it needs two spatial dimensions and a time.")
        if first is not None and not _places(found).equals(_places(first)):
            raise source.error(f"Its grid is not that of {sources[0].title}.")
        first = first or found
        axes = TimeAxes(found, source)
        for name in found.timed:
            source.curves[name] = _cells_by_time(found, name, axes, source)
        source.attrs = global_attrs(found.data)
        sources.append(source)
    assert first is not None
    check_names(sources, options)
    align_times(sources, options)
    shape = tuple(first.data.sizes[dim] for dim in first.space)
    for source in sources:
        source.labels = np.arange(shape[0] * shape[1])
    flat = merge(sources)
    grid = _places(first).assign_coords(
        {n: c for n, c in flat.coords.items() if n != layout.SUBJECT}
    )
    for name in map(str, flat.data_vars):
        variable = flat[name]
        if variable.ndim == 2:
            values = variable.data.T.reshape(-1, *shape)
            grid[name] = ((variable.dims[1], *first.space), values, variable.attrs)
        else:
            grid[name] = variable.variable
    return grid.assign_attrs({k: v for k, v in flat.attrs.items() if k != layout.MARK})


def _places(found: Structure) -> xr.Dataset:
    data, places = found.data, {}
    for name in filter(data.variables.__contains__, (*found.space, found.lat, found.lon)):
        variable = data.variables[name].compute()
        values = unpack(variable) if variable.dtype.kind == "f" else variable.values
        places[name] = xr.Variable(variable.dims, values, plain_attrs(variable))
    return xr.Dataset(coords=places)


def _cells_by_time(found: Structure, name: str, axes: TimeAxes, source: Source) -> Curve:
    variable = found.data.variables[name]
    space = [dim for dim in found.space if dim in variable.dims]
    if space and variable.chunks is None and "source" in variable.encoding:
        if importlib.util.find_spec("dask") is None:
            check_size(variable.size, source.title, "Install 'fdalag[dask]' to read it in pieces.")
        else:
            rows = max(1, _CHUNK_VALUES * variable.sizes[space[0]] // max(variable.size, 1))
            whole = dict.fromkeys(variable.dims, -1)
            variable = xr.DataArray(variable).chunk({**whole, space[0]: rows}).variable
    values = unpack(variable.transpose(*space, ...))
    values = values.reshape(-1, values.shape[-1]) if space else values
    curve = dense_curve(values, axes.of(name), plain_attrs(variable), source)
    if curve.counts is not None:
        raise source.error(f"The times of {name!r} repeat. Drop the repeats first.")
    return curve
