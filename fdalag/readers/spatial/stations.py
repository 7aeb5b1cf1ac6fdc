"""Stations in place of a grid's cells, for maps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import layout, names
from fdalag.dataset.columns import is_weekday
from fdalag.dataset.layout import PLACES, SUBJECT
from fdalag.dataset.transforms import underlying
from fdalag.errors import DataError, collecting_warnings
from fdalag.readers import files
from fdalag.readers.netcdf.structure import Structure, analyse
from fdalag.readers.options import Options
from fdalag.readers.sources import curves, each_source, opened
from fdalag.readers.spatial.grids import Grid, Tile
from fdalag.readers.subjects import as_labels, positions


def open_cells(
    given: Any, variables: Sequence[str], options: Options, stack: contextlib.ExitStack
) -> Grid | Stations:
    """The places that a map fits one by one: a grid's cells if there is a grid, else stations."""
    first, paths = None, []
    for source, item in each_source([given]):
        paths += [item] if isinstance(item, Path) else []
        in_file = isinstance(item, Path) and files.holds_arrays(item)
        if not (in_file or isinstance(item, xr.Dataset | xr.DataArray)):
            continue
        with collecting_warnings():  # the source is opened again to be read
            data = opened(item, source, options)
            if in_file:
                stack.callback(data.close)
            found = None if layout.MARK in data.attrs else analyse(data, source, options)
        if found and len(found.space) == 2:
            return Grid(given, variables, options, stack)
        first = first or (found if found and found.space else None)
    return Stations(curves(given, **asdict(options)), variables, first, paths)


class Stations:
    """Curves in memory, offered as `Grid` offers its cells.

    The map keeps the dimension and the order of `model`, if that names all the stations.
    """

    def __init__(
        self, data: xr.Dataset, variables: Sequence[str], model: Structure | None, paths: list[Path]
    ) -> None:
        labels = layout.labels_of(data)
        if len(labels) < 2:
            raise DataError(
                "No grid was found, and no stations: a map needs several places with a time. For "
                "one record, use fdalag.fit."
            )
        stored = (underlying(data, name) for name in variables if not is_weekday(data, name))
        self._wanted = list(dict.fromkeys(stored))
        if fixed := [name for name in self._wanted if layout.is_value(data, name)]:
            raise DataError(
                f"{fixed[0]!r} has one value a station, and a map fits each station by itself. "
                "Leave it out, or use fdalag.fit for all the stations together."
            )
        if all(layout.read_curve(data, name).shared for name in self._wanted):
            raise DataError(
                f"{names.listing(variables)} are the same at every station, so there is nothing "
                "to map. Use fdalag.fit."
            )
        dim, ids = SUBJECT, None
        if model is not None:
            own = labels if model.ids is None else as_labels(model.data[model.ids].values)
            order = positions(own, labels)
            order = order[order >= 0]
            if np.array_equal(np.sort(order), np.arange(len(labels))):
                data, dim, ids = layout.select_subjects(data, order), model.space[0], model.ids
        self._data, self.paths = data, paths
        self.dims: tuple[str, ...] = (dim,)
        self.shape: tuple[int, ...] = (len(labels),)
        self.places = {
            name: xr.Variable(dim, data[name].values, data[name].attrs)
            for name in PLACES
            if name in data.coords
        }
        for name in filter(None, (dim, ids)):
            self.places[name] = xr.Variable(dim, layout.labels_of(data), {"long_name": "station"})

    def field(self, name: str) -> Array:
        """(stations,) a variable that has no time."""
        if not layout.is_value(self._data, name):
            raise DataError(f"{name!r} changes over time, but one value a station is needed.")
        return self._data[layout.resolve_name(self._data, name)].values

    def tiles(self) -> list[Tile]:
        return [(slice(0, math.prod(self.shape)),)]

    def read(self, stations: Array) -> xr.Dataset:
        """Curves whose subjects are these stations, labelled by their positions."""
        others = [name for name in self._data.data_vars if name not in self._wanted]
        data = layout.select_subjects(self._data.drop_vars(others), stations)
        return data.assign_coords({SUBJECT: stations}).compute()

    def blank(self) -> xr.Dataset:
        return self.read(np.arange(1))

    def report_masking(self) -> list[str]:
        """The reader's notes. Its warnings were given when the stations were read."""
        return layout.notes_of(self._data)
