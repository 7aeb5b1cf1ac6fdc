"""Datasets as curves: the four CF time-series layouts, and grids with their cells as subjects."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import layout, names
from fdalag.dataset.curve import Curve, curve_of, sorted_rows
from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import from_ticks, show
from fdalag.readers.intervals import marked
from fdalag.readers.netcdf.cf_time import Axis, has_time_units, read_axis
from fdalag.readers.netcdf.packing import plain_attrs, unpack, unpack_counting
from fdalag.readers.netcdf.places import degree_labels
from fdalag.readers.netcdf.structure import Structure, refuse_mixed_levels
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import as_labels, label_text

_LAYOUT_ATTRS = ("conventions", "featuretype", "coordinates", layout.NOTES)


def read_arrays(found: Structure, source: Source, options: Options) -> None:
    """Fill `source` from a Dataset."""
    if not found.timed and not found.fixed and not options.variables:
        raise source.error(
            f"No variable runs along a time. Name the time with time=; there are "
            f"{names.listing(dict.fromkeys(source.offered))}."
        )
    if options.chunks is not None:
        found = replace(found, data=layout.chunk_subjects(found.data, found.space, options.chunks))
    variables = [found.data.variables[name] for name in (*found.timed, *found.fixed)]
    check_size(
        sum(float(np.prod(v.shape, dtype=float)) for v in variables if _on_disk(v)),
        source.title,
        "Read less with variables=, select= or sites=, or read it in pieces with chunks=.",
    )
    named = None
    if len(found.space) == 2:
        found = _order_cells(found, source)
    elif found.space:
        named = _name_subjects(found, source)
    axes = TimeAxes(found, source)
    for name in found.timed:
        source.curves[name] = _read_curve(found, name, axes.of(name), source)
    flags = {
        f
        for n in found.timed
        for f in str(found.data[n].attrs.get("ancillary_variables", "")).split()
    }
    if flags := {
        f for f in flags if f in found.data.variables and "flag_meanings" in found.data[f].attrs
    }:
        source.note(f"The quality flags in {names.listing(sorted(flags), 3)} were not applied.")
    if found.space:
        _read_values(found, source)
        if named is not None and not named.all():
            _drop_unnamed(source, named)
        _tidy_subjects(source, drop_empty=len(found.space) == 2)
    source.attrs = global_attrs(found.data)


def global_attrs(data: xr.Dataset) -> dict[str, object]:
    return {key: value for key, value in data.attrs.items() if key.lower() not in _LAYOUT_ATTRS}


class TimeAxes:
    """The time of each curve, decoded once."""

    def __init__(self, found: Structure, source: Source) -> None:
        self._found, self._source = found, source
        self._axes: dict[tuple[str, bool], Axis] = {}

    def of(self, name: str) -> Axis:
        data, time = self._found.data, self._found.timed[name]
        methods = str(data.variables[name].attrs.get("cell_methods", ""))
        key = (time, re.search(rf"\b(time|{re.escape(time)}):\s*point", methods) is not None)
        if key not in self._axes:
            self._axes[key] = read_axis(data, time, self._source, at_stamps=key[1])
        self._source.time_name = self._source.time_name or time
        return self._axes[key]


def dense_curve(values: Array, axis: Axis, attrs: dict[str, str], source: Source) -> Curve:
    """A curve from values whose last dimension is the axis, which may be unsorted."""
    ticks = axis.ticks
    if not axis.known.all() or (np.diff(ticks) < 0).any():
        kept = np.flatnonzero(axis.known)
        if len(kept) < len(ticks):
            source.warn(f"{len(ticks) - len(kept):,} step(s) without a time were left out.")
        kept = kept[np.argsort(ticks[kept], kind="stable")]
        ticks, values = ticks[kept], values[..., kept]
    curve = Curve(ticks, values, None, attrs, axis.units)
    if len(again := ticks[1:][np.diff(ticks) == 0]):
        source.note(f"The time {show(from_ticks(again, axis.calendar)[0])} repeats; all were kept.")
        if values.ndim == 2 and not curve.lazy:
            curve = curve_of(curve.rows(), attrs, axis.units)
    return marked(replace(curve, times=from_ticks(curve.times, axis.calendar)), axis.coverage)


def _on_disk(variable: xr.Variable) -> bool:
    return variable.chunks is None and "source" in variable.encoding


def _name_subjects(found: Structure, source: Source) -> Array:
    """Label the subjects, and say which have a name: a file may reserve room for more (CF 9.6)."""
    (dim,) = found.space
    source.subject_name = found.ids or dim
    if found.ids is None:
        source.note(f"Nothing names the subjects along {dim!r}, so they were numbered from 0.")
        source.labels = np.arange(found.data.sizes[dim])
        return np.ones(len(source.labels), bool)
    ids = found.data.variables[found.ids].compute()
    if ids.dtype.kind in "fiu":
        named = ~np.isnan(unpack(ids))
    else:
        named = np.array(
            [not pd.isna(cell) and bool(label_text(cell)) for cell in ids.values], bool
        )
    if not named.any():
        raise source.error(f"{found.ids!r} is empty. Name another variable with subject=.")
    labels = as_labels(ids.values[named])
    if (again := pd.Index(labels).duplicated()).any():
        raise source.error(
            f"{found.ids!r} gives the label {str(labels[again][0])!r} to several subjects. "
            "Make the labels distinct, or name another variable with subject=."
        )
    source.labels = labels[(np.cumsum(named) - 1).clip(0)]
    return named


def _drop_unnamed(source: Source, named: Array) -> None:
    assert source.labels is not None
    loaded = [curve for curve in source.curves.values() if not (curve.shared or curve.lazy)]
    holding = any(observed(curve)[~named].any() for curve in loaded)
    (source.warn if holding else source.note)(
        f"{np.count_nonzero(~named):,} subject(s) without a name were left out"
        f"{', though some have values' * holding}."
    )
    source.take(np.flatnonzero(named), source.labels[named])


def _order_cells(found: Structure, source: Source) -> Structure:
    """Label the cells by place, and order each axis so that the labels come out sorted."""
    data, parts = found.data, []
    places = [data.variables.get(name) for name in (found.lat, found.lon)]
    for dim, place, letters in zip(found.space, places, ("NS", "EW"), strict=True):
        if place is not None and place.dims == (dim,):
            texts = degree_labels(unpack(place.compute()).astype(float), letters)
        elif dim in data.indexes and data.indexes[dim].is_unique:
            texts = np.array([f"{dim}{label_text(label)}" for label in data[dim].values])
        else:
            width = len(str(data.sizes[dim]))
            texts = np.array([f"{dim}{index:0{width}d}" for index in range(data.sizes[dim])])
        texts, order = np.unique(texts, return_index=True)  # drops 360 where 0 is there too
        if len(order) < data.sizes[dim] or (np.diff(order) < 0).any():
            if all(v.chunks is None for v in data.variables.values()):
                data = _loaded(data, found)  # files are slow to read out of order
            data = data.isel({dim: order})
        parts.append(texts.astype(object))
    source.labels = (parts[0][:, None] + " " + parts[1]).ravel()
    source.note(f"The cells of the {len(parts[0])} x {len(parts[1])} grid are the subjects.")
    return replace(found, data=data)


def _loaded(data: xr.Dataset, found: Structure) -> xr.Dataset:
    return data.assign({n: data.variables[n].compute() for n in found.timed})


def _read_curve(found: Structure, name: str, axis: Axis, source: Source) -> Curve:
    data, time = found.data, found.data.variables[found.timed[name]]
    variable, attrs = data.variables[name], plain_attrs(data.variables[name])
    if time.ndim == 2:  # the incomplete layout: every subject has its own row of times
        values = unpack_counting(variable.transpose(*time.dims).compute(), name, source)
        owners = np.indices(values.shape)[time.dims.index(found.space[0])]
        return _ragged_curve(owners, axis, values, attrs, source)
    (dim,) = time.dims
    owners = _owners(found, str(dim), axis, source)
    subjects = np.zeros(len(axis.ticks)) if owners is None else owners
    refuse_mixed_levels(found, str(dim), subjects, axis.ticks, source)
    if owners is not None:
        return _ragged_curve(owners, axis, unpack_counting(variable, name, source), attrs, source)
    space = [each for each in found.space if each in variable.dims]
    if variable.chunks is None:
        variable = variable.compute()  # transposing first would read the file out of order
    values = unpack_counting(variable.transpose(*space, dim), name, source)
    if len(space) == 2:
        values = values.reshape(values.shape[0] * values.shape[1], values.shape[2])
    return dense_curve(values, axis, attrs, source)


def _owners(found: Structure, dim: str, axis: Axis, source: Source) -> Array | None:
    """The subject of each observation, if `dim` is the sample dimension of a ragged array."""
    for name, variable in found.data.variables.items():
        if variable.attrs.get("sample_dimension") == dim:
            counts = np.nan_to_num(unpack(variable.compute())).astype(np.int64)
            spare = found.data.sizes[dim] - counts.sum()  # reserved for later observations
            if spare < 0 or (counts < 0).any() or axis.known[counts.sum() :].any():
                raise source.error(
                    f"The counts in {name!r} add up to {counts.sum():,}, but {dim!r} has "
                    f"{found.data.sizes[dim]:,} observations. Read the whole ragged array with "
                    "fdalag.curves first, and choose subjects afterwards."
                )
            return np.append(np.repeat(np.arange(len(counts)), counts), np.full(spare, -1))
        if "instance_dimension" in variable.attrs and variable.dims == (dim,):
            owners = np.nan_to_num(unpack(variable.compute()), nan=-1).astype(np.int64)
            if source.labels is None or owners.max(initial=-1) >= len(source.labels):
                raise source.error(
                    f"The index {name!r} points beyond the subjects. It must count from 0, and "
                    "subjects must be chosen after fdalag.curves has read the ragged array."
                )
            return owners
    return None


def _ragged_curve(
    owners: Array, axis: Axis, values: Array, attrs: dict[str, str], source: Source
) -> Curve:
    assert source.labels is not None
    owners, ticks, values = owners.ravel(), axis.ticks.ravel(), values.ravel()
    placed = axis.known.ravel() & (owners >= 0)
    lazy = not isinstance(values, np.ndarray)
    if not placed.all():
        if not lazy and (lost := np.count_nonzero(~np.isnan(values[~placed]))):
            source.warn(f"{lost:,} value(s) without a time or a subject were left out.")
        owners, ticks, values = owners[placed], ticks[placed], values[np.flatnonzero(placed)]
    order = sorted_rows(owners, ticks)
    rows = Sparse(np.bincount(owners, minlength=len(source.labels)), ticks[order], values[order])
    if lazy:
        curve = Curve(rows.times, rows.values, rows.counts, attrs, axis.units)
    else:
        curve = curve_of(replace(rows, values=rows.values.astype(float)), attrs, axis.units)
    return marked(replace(curve, times=from_ticks(curve.times, axis.calendar)), axis.coverage)


def _read_values(found: Structure, source: Source) -> None:
    data = found.data
    sizes = {dim: data.sizes[dim] for dim in found.space}
    wanted = {"lat": found.lat, "lon": found.lon, **{name: name for name in found.fixed}}
    for key, name in wanted.items():
        variable = data.variables.get(name)
        if variable is None or not set(variable.dims) <= set(sizes) or has_time_units(variable):
            continue
        stored = variable.compute()
        if stored.dtype.kind in "fiub":
            values = unpack_counting(stored, str(name), source).astype(float)
        else:
            texts = ["" if pd.isna(cell) else label_text(cell) for cell in stored.values.ravel()]
            values = np.array(texts, object).reshape(stored.shape)
        spread = xr.Variable(stored.dims, values).set_dims(sizes).transpose(*sizes)
        source.values[key] = xr.Variable(SUBJECT, spread.values.ravel(), plain_attrs(variable))


def _tidy_subjects(source: Source, drop_empty: bool) -> None:
    assert source.labels is not None
    kept = np.argsort(source.labels, kind="stable")
    placed = [curve for curve in source.curves.values() if not curve.shared]
    if drop_empty and placed and not any(curve.lazy for curve in placed):
        holding = np.any([observed(curve) for curve in placed], axis=0)
        if holding.any() and not holding.all():
            source.note(f"{np.count_nonzero(~holding):,} cells that hold no data were left out.")
            kept = kept[holding[kept]]
    if len(kept) < len(source.labels) or (np.diff(kept) < 0).any():
        source.take(kept, source.labels[kept])


def observed(curve: Curve) -> Array:
    """(subjects,) whether each has any value."""
    return ~np.isnan(curve.values).all(axis=1) if curve.counts is None else curve.counts > 0
