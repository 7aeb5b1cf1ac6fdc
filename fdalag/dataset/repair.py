"""Checking a Dataset's layout, and mending it after xarray's own subsetting."""

from __future__ import annotations

import numpy as np
import xarray as xr

from fdalag.dataset.curve import Curve, sorted_rows
from fdalag.dataset.layout import (
    MARK,
    NUMBER,
    SUBJECT,
    companion,
    is_curve,
    is_extra,
    is_time_dim,
    ragged_dims,
    read_curve,
    resolve_name,
)
from fdalag.dataset.time.calendars import to_ticks
from fdalag.errors import DataError


def load_curve(data: xr.Dataset, name: str) -> Curve:
    """A curve in memory. The order of chunked ragged rows is checked only now."""
    curve = read_curve(data, name)
    if curve.lazy and curve.counts is not None:
        name = resolve_name(data, name)
        dim = data.variables[name].dims[0]
        others = [each for each in data.sizes if each not in (dim, SUBJECT)]
        own = data.drop_dims(others).drop_vars(set(data.data_vars) - {name}, errors="ignore")
        return read_curve(realign(own.compute()), name)
    return curve.load()


def realign(data: xr.Dataset) -> xr.Dataset:
    """Make the ragged counts true again after xarray's `isel`, `sel`, `sortby` or `dropna`."""
    counts_of = ragged_dims(data)
    for dim in map(str, data.sizes):
        if companion(dim, "owner") not in data.variables:
            continue
        if dim not in counts_of or NUMBER not in data.variables:
            raise DataError(
                f"The sparse variable along {dim!r} was taken without its subjects. Pass the whole "
                "Dataset, or choose variables with fdalag.curves(data, variables=[...])."
            )
        if not data.variables[NUMBER].dims:  # one subject, chosen with a scalar
            return realign(_restore_subject(data))
        count, owner = data.variables[counts_of[dim]], data.variables[companion(dim, "owner")]
        numbers, counts = data.variables[NUMBER].values, count.values
        widened = [n for n, v in data.variables.items() if dim in v.dims and v.ndim > 1]
        if not widened and counts.sum() == owner.size:
            if owner.chunks is None:
                if np.array_equal(np.repeat(numbers, counts), owner.values):
                    continue
            elif (np.diff(numbers) > 0).all():
                continue
        if widened or len(np.unique(numbers)) < len(numbers):
            raise DataError(
                f"The sparse variables along {dim!r} no longer match the subjects, as after "
                "xarray's `where` or `concat`. Choose subjects with `sel` or `isel`, each once; "
                "join Datasets with fdalag.curves(first, second)."
            )
        data = _regroup(data, dim, counts_of[dim])
    return data


def is_laid_out(data: xr.Dataset) -> bool:
    """Whether this is, and still is, the result of `build`. Costs no pass over the values."""
    if MARK not in data.attrs or SUBJECT not in data.indexes:
        return False
    ragged = ragged_dims(data)
    for dim in data.sizes:
        if is_time_dim(data, dim):
            index = data.indexes[dim]
            if not index.is_monotonic_increasing or not _holds_times(data.variables[dim]):
                return False
        elif dim in ragged:
            time = data.variables.get(companion(str(dim), "time"))
            if time is None or not _holds_times(time):
                return False
            if time.chunks is None and time.dtype.kind != "O":
                ends = np.cumsum(data.variables[ragged[str(dim)]].values)
                falls = np.flatnonzero(~(time.values[1:] >= time.values[:-1])) + 1
                if (ends[np.searchsorted(ends, falls)] != falls).any():
                    return False
    return all(
        is_curve(data, str(name)) or data.variables[name].dims == (SUBJECT,) or is_extra(data, name)
        for name in data.data_vars
    )


def _regroup(data: xr.Dataset, dim: str, count: str) -> xr.Dataset:
    numbers = data.variables[NUMBER].values
    owners = data.variables[companion(dim, "owner")].values
    position = np.full(max(numbers.max(initial=0), owners.max(initial=0)) + 1, -1)
    position[numbers] = np.arange(len(numbers))
    kept = np.flatnonzero(position[owners] >= 0)
    owners = position[owners[kept]]
    ticks = to_ticks(data.variables[companion(dim, "time")].values[kept])
    counts = np.bincount(owners, minlength=len(numbers)).astype(np.int32)
    data = data.isel({dim: kept[sorted_rows(owners, ticks)]})
    return data.assign_coords({count: (SUBJECT, counts, data.variables[count].attrs)})


def _restore_subject(data: xr.Dataset) -> xr.Dataset:
    ragged = ragged_dims(data)
    restored = {
        name: variable.set_dims((SUBJECT, *variable.dims))
        for name, variable in data.variables.items()
        if not variable.dims or (name in data.data_vars and variable.dims[0] not in ragged)
    }
    coords = {name: restored.pop(name) for name in data.coords if name in restored}
    return data.drop_vars([*coords, *restored]).assign_coords(coords).assign(restored)


def _holds_times(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return not variable.size or hasattr(variable[:1].values[0], "calendar")
    return variable.dtype.kind in "fiM" and " since " not in str(variable.attrs.get("units"))
