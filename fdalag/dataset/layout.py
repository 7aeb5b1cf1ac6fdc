"""How curves sit in an `xarray.Dataset`.

dense     y(subject, time)         the dimension is `time`, or `time_y` where axes differ
shared    y(time)                  one series for all subjects
ragged    y(y_obs)                 with y_time(y_obs) and the CF count y_count(subject)
value     y(subject)

A CF count no longer describes its rows once xarray has subset or reordered either dimension.
So `subject_number(subject)` and `y_owner(y_obs)` also tie each row to its subject.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array, Sparse
from fdalag.dataset import names
from fdalag.dataset.calendars import calendar_of, to_ticks
from fdalag.dataset.curve import Curve, sorted_rows
from fdalag.errors import DataError

SUBJECT = "subject"
NUMBER = "subject_number"
EVERYONE = "all"  # the only subject of data that name none
MARK = "fdalag_layout"
NOTES = "fdalag_notes"
READING = "fdalag_reading"  # JSON: the options that the data were read with
PLACES = ("lat", "lon")


def build(
    labels: Array | None,
    curves: Mapping[str, Curve],
    values: Mapping[str, xr.Variable],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Lay out curves and per-subject values."""
    labels = np.array([EVERYONE], object) if labels is None else labels
    coords = {SUBJECT: xr.Variable(SUBJECT, labels, {"long_name": "subject"})}
    variables: dict[str, xr.Variable] = {}
    axes: dict[str, Curve] = {}
    numbers = np.arange(len(labels), dtype=np.int32)
    for name, curve in curves.items():
        stem = _free_stem(name, {*curves, *values, *coords})
        if curve.counts is None:
            dim = next((dim for dim, other in axes.items() if _same_axis(curve, other)), None)
            if dim is None:
                dim = f"time_{stem}" if axes or "time" in (*curves, *values) else "time"
                axes[dim], coords[dim] = curve, _time_variable(dim, curve)
            dims = (dim,) if curve.shared else (SUBJECT, dim)
        else:
            dims = (dim := f"{stem}_obs",)
            coords[NUMBER] = xr.Variable(SUBJECT, numbers, {"long_name": "number of the subject"})
            coords.update(_ragged_coordinates(name, dim, curve, numbers))
        variables[name] = xr.Variable(dims, curve.values, curve.attrs)
    if clashes := [name for name in (*curves, *values) if name in coords]:
        raise DataError(
            f"The variable name {clashes[0]!r} is needed for a coordinate. Rename the variable, "
            "or choose the others with variables=[...]."
        )
    for name, value in values.items():
        (coords if name in PLACES else variables)[name] = value
    return xr.Dataset(variables, coords, {**attrs, MARK: 1})


def labels_of(data: xr.Dataset) -> Array:
    return data.variables[SUBJECT].values


def notes_of(data: xr.Dataset) -> list[str]:
    return str(data.attrs.get(NOTES, "")).splitlines()


def resolve_name(data: xr.Dataset, name: str) -> str:
    """The variable that `name` means; case, spaces and punctuation need not match."""
    if isinstance(name, str) and name in data.data_vars:
        return name
    offered = [*data.data_vars, *(c for c in data.coords if data.variables[c].dims == (SUBJECT,))]
    found = names.match(name, offered)
    if found is None:
        why = "".join(f" {note}" for note in notes_of(data) if repr(name) in note)
        raise DataError(f"No variable {name!r}.{why} {names.suggestion(name, data.data_vars)}")
    return found


def is_value(data: xr.Dataset, name: str) -> bool:
    """Whether the variable has one value a subject, and no times."""
    return data.variables[resolve_name(data, name)].dims == (SUBJECT,)


def ragged_dims(data: xr.Dataset) -> dict[str, str]:
    """The name of the count variable of each sample dimension."""
    return {
        variable.attrs["sample_dimension"]: str(name)
        for name, variable in data.variables.items()
        if variable.attrs.get("sample_dimension") in data.sizes
    }


def is_time_dim(data: xr.Dataset, dim: object) -> bool:
    return (dim == "time" or str(dim).startswith("time_")) and dim in data.coords


def is_curve(data: xr.Dataset, name: str) -> bool:
    dims = data.variables[name].dims
    if len(dims) == 1 and dims[0] in ragged_dims(data):
        return True
    return bool(dims) and dims[:-1] in ((), (SUBJECT,)) and is_time_dim(data, dims[-1])


def read_curve(data: xr.Dataset, name: str) -> Curve:
    """A variable with its times. Nothing is copied or loaded."""
    name = resolve_name(data, name)
    variable = data.variables[name]
    if variable.dims == (SUBJECT,):
        raise DataError(
            f"Variable {name!r} is constant within each subject, so it is not a curve. "
            "Use it as a covariate, as groups, or as a response with one value a subject."
        )
    if not is_curve(data, name) or variable.dtype.kind not in "fiub":
        raise DataError(
            f"Variable {name!r} is not a curve of numbers: it has dimensions {variable.dims} "
            f"and type {variable.dtype}. A curve has a subject and a time."
        )
    dim = str(variable.dims[-1])
    count = ragged_dims(data).get(dim)
    time = data.variables[dim if count is None else _companion(dim, "time")]
    return Curve(
        time.values if count is None else time.data,
        variable.data,
        None if count is None else data.variables[count].values,
        dict(variable.attrs),
        str(time.attrs.get("units", "")),
    )


def select_subjects(data: xr.Dataset, index: slice | Array) -> xr.Dataset:
    """The subjects at these positions. Chunked data stay lazy."""
    indexers: dict[str, slice | Array] = {SUBJECT: index}
    for dim, count in ragged_dims(data).items():
        counts = data.variables[count].values
        if isinstance(index, slice) and index.step in (None, 1):
            start, stop, _ = index.indices(len(counts))
            first = int(counts[:start].sum())
            indexers[dim] = slice(first, first + int(counts[start:stop].sum()))
        else:
            indexers[dim] = Sparse(counts, np.empty(0), np.empty(0)).rows_of(index)
    return data.isel(indexers)


def chunk_subjects(data: xr.Dataset, space: tuple[str, ...], subjects: int) -> xr.Dataset:
    """Dask chunks of about this many whole curves; `space` holds the subjects' dimensions."""
    sizes = dict.fromkeys(data.sizes, -1)
    if space:
        row = int(np.prod([data.sizes[dim] for dim in space[1:]]))
        sizes[space[0]] = max(1, subjects // row)
        for dim in ragged_dims(data):
            sizes[dim] = max(1, data.sizes[dim] * subjects // data.sizes[space[0]])
    return data.chunk(sizes)


def realign(data: xr.Dataset) -> xr.Dataset:
    """Make the ragged counts true again after xarray's `isel`, `sel`, `sortby` or `dropna`."""
    counts_of = ragged_dims(data)
    for dim in map(str, data.sizes):
        if _companion(dim, "owner") not in data.variables:
            continue
        if dim not in counts_of or NUMBER not in data.variables:
            raise DataError(
                f"The sparse variable along {dim!r} was taken without its subjects. Pass the whole "
                "Dataset, or choose variables with fdalag.curves(data, variables=[...])."
            )
        if not data.variables[NUMBER].dims:  # one subject, chosen with a scalar
            return realign(_restore_subject(data))
        count, owner = data.variables[counts_of[dim]], data.variables[_companion(dim, "owner")]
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
            time = data.variables.get(_companion(str(dim), "time"))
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


def is_extra(data: xr.Dataset, name: object) -> bool:
    """Whether a variable is only carried along, as a simulation's true surfaces are."""
    return MARK in data.attrs and "lag" in data.variables[name].dims


def _regroup(data: xr.Dataset, dim: str, count: str) -> xr.Dataset:
    numbers = data.variables[NUMBER].values
    owners = data.variables[_companion(dim, "owner")].values
    position = np.full(max(numbers.max(initial=0), owners.max(initial=0)) + 1, -1)
    position[numbers] = np.arange(len(numbers))
    kept = np.flatnonzero(position[owners] >= 0)
    owners = position[owners[kept]]
    ticks = to_ticks(data.variables[_companion(dim, "time")].values[kept])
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


def _free_stem(name: str, taken: set[str]) -> str:
    """What a curve's coordinates are named after. CF lists them with spaces between."""
    stem = re.sub(r"\W", "_", name)
    while taken & {f"time_{stem}", *(f"{stem}_{r}" for r in ("obs", "time", "count", "owner"))}:
        stem += "_"
    return stem


def _companion(dim: str, role: str) -> str:
    return f"{dim.removesuffix('_obs')}_{role}"


def _holds_times(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return not variable.size or hasattr(variable[:1].values[0], "calendar")
    return variable.dtype.kind in "fiM" and " since " not in str(variable.attrs.get("units"))


def _ragged_coordinates(
    name: str, dim: str, curve: Curve, numbers: Array
) -> dict[str, xr.Variable]:
    assert curve.counts is not None
    if curve.lazy:
        import dask.array

        rows = dask.array.arange(len(curve.values), chunks=curve.values.chunks)  # type: ignore[attr-defined]
        ends = dask.array.from_array(np.cumsum(curve.counts), chunks=-1)
        owners = dask.array.searchsorted(ends, rows, side="right").astype(np.int32)
    else:
        owners = np.repeat(numbers, curve.counts)
    count = {"long_name": f"number of observations of {name}", "sample_dimension": dim}
    return {
        _companion(dim, "time"): _time_variable(dim, curve),
        _companion(dim, "count"): xr.Variable(SUBJECT, curve.counts.astype(np.int32), count),
        _companion(dim, "owner"): xr.Variable(
            dim, owners, {"long_name": f"{NUMBER} of each observation"}
        ),
    }


def _time_variable(dim: str, curve: Curve) -> xr.Variable:
    attrs = {"long_name": "time"}
    if calendar_of(curve.times):
        attrs["standard_name"] = "time"
    elif curve.time_units:
        attrs["units"] = curve.time_units
    return xr.Variable(dim, curve.times, attrs)


def _same_axis(first: Curve, second: Curve) -> bool:
    return first.times is second.times or (
        first.times.dtype == second.times.dtype and np.array_equal(first.times, second.times)
    )
