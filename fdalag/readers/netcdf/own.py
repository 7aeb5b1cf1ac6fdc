"""Datasets that `curves` has made before: in memory, or written to a file and opened again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import layout, repair
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import from_ticks
from fdalag.readers.netcdf.cf_time import has_time_units, holds_dates, read_axis
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import as_labels, label_text

_STORAGE = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_DATE_STORAGE = ("units", "calendar")


def restore(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset | None:
    """The Dataset ready for use, or None if it is not, or no longer, in our layout."""
    if layout.MARK not in data.attrs:
        return None
    if "source" in data.encoding:
        data = _decode(data, source, options)
    data = repair.realign(data)
    return data if repair.is_laid_out(data) else None


def read_own(data: xr.Dataset, source: Source, options: Options) -> None:
    """Fill `source`, so that the Dataset can be merged with others."""
    source.settled, source.notes = True, layout.notes_of(data)
    source.offered = [str(name) for name in data.variables]
    source.attrs = {key: value for key, value in data.attrs.items() if key != layout.NOTES}
    counts = [name for name, v in data.variables.items() if "sample_dimension" in v.attrs]
    structural = (SUBJECT, layout.NUMBER, *counts)
    for name in map(str, data.variables):
        variable = data.variables[name]
        if name in data.data_vars and not options.wanted(name):
            continue
        if name in data.data_vars and layout.is_curve(data, name):
            curve = layout.read_curve(data, name)
            if curve.values.dtype.kind != "f":
                curve = replace(curve, values=curve.values.astype(float))
            source.curves[name] = curve
        elif variable.dims == (SUBJECT,) and name not in structural:
            source.values[name] = xr.Variable(SUBJECT, _plain(variable.values), variable.attrs)
    labels = layout.labels_of(data)
    if source.values or not all(c.shared for c in source.curves.values()) or len(labels) > 1:
        source.labels = as_labels(labels)


def carry_extras(data: xr.Dataset, own: list[xr.Dataset], options: Options) -> xr.Dataset:
    """Put back what is neither a curve nor a value, such as a simulation's true surfaces."""
    for each in own:
        for name, extra in each.data_vars.items():
            fits = all(data[d].equals(extra[d]) for d in extra.dims if d in data.sizes)
            if layout.is_extra(each, name) and options.wanted(name) and fits:
                data[name] = extra
    return data


def _plain(values: Array) -> Array:
    if values.dtype.kind in "fiub":
        return values.astype(float)
    return np.array(["" if pd.isna(cell) else label_text(cell) for cell in values], object)


def _decode(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    if options.chunks is not None and SUBJECT in data.sizes:
        data = layout.chunk_subjects(data, (SUBJECT,), options.chunks)
    on_disk = [v for v in data.variables.values() if v.chunks is None and "source" in v.encoding]
    check_size(sum(v.size for v in on_disk), source.title, "Read it in pieces with chunks=.")
    decoded = {}
    for name, variable in data.variables.items():
        attrs = {key: value for key, value in variable.attrs.items() if key not in _STORAGE}
        small = name in data.coords and variable.dims == (SUBJECT,)
        if variable.chunks is None or small:
            variable = variable.compute()
        if variable.dtype.kind in "fi" and has_time_units(variable) and not holds_dates(variable):
            values = _dates(variable, source)
            attrs = {key: value for key, value in attrs.items() if key not in _DATE_STORAGE}
        elif variable.dtype.kind == "f" or len(attrs) < len(variable.attrs):
            values = unpack(variable) if variable.dtype.kind in "fiu" else variable.data
        elif variable.dtype.kind in "UT" and variable.chunks is None:
            values = variable.values.astype(object)
        else:
            values = variable.data
        decoded[name] = xr.Variable(variable.dims, values, attrs)
    coords = {name: decoded.pop(name) for name in data.coords}
    return xr.Dataset(decoded, coords, data.attrs)


def _dates(variable: xr.Variable, source: Source) -> Array:
    def decode(stored: Array) -> Array:
        piece = xr.Dataset({"stamps": (variable.dims, stored, variable.attrs)})
        axis = read_axis(piece, "stamps", source)
        return from_ticks(axis.ticks, axis.calendar)

    if variable.chunks is None or not variable.size:
        return decode(variable.values)
    return variable.data.map_blocks(decode, meta=decode(variable[:1].values)[:0])
