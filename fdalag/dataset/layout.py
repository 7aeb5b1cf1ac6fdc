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
from fdalag.dataset.curve import Curve
from fdalag.dataset.time.calendars import GREGORIAN, calendar_of
from fdalag.errors import DataError

SUBJECT = "subject"
NUMBER = "subject_number"
EVERYONE = "all"  # the only subject of data that name none
MARK = "fdalag_layout"
NOTES = "fdalag_notes"
READING = "fdalag_reading"  # JSON: the options that the data were read with
PLACES = ("lat", "lon")
CONVENTIONS = "CF-1.11"
_HISTORY = "read by fdalag"
_PLACE_ATTRS = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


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
        variables[name] = xr.Variable(dims, curve.values, _described(name, curve.attrs))
    if clashes := [name for name in (*curves, *values) if name in coords]:
        raise DataError(
            f"The variable name {clashes[0]!r} is needed for a coordinate. Rename the variable, "
            "or choose the others with variables=[...]."
        )
    for name, value in values.items():
        described = {**_described(name, value.attrs), **_PLACE_ATTRS.get(name, {})}
        (coords if name in PLACES else variables)[name] = xr.Variable(
            value.dims, value.data, described
        )
    attrs = {"title": "curves", **_storable(attrs), "Conventions": CONVENTIONS, MARK: 1}
    if not (history := str(attrs.get("history", ""))).endswith(_HISTORY):
        attrs["history"] = f"{history}\n{_HISTORY}".lstrip()
    return xr.Dataset(variables, coords, attrs)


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


def has_variable(data: xr.Dataset, name: str) -> bool:
    try:
        resolve_name(data, name)
    except DataError:
        return False
    return True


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


def companion(dim: str, role: str) -> str:
    """The name of a sample dimension's "time", "count" or "owner"."""
    return f"{dim.removesuffix('_obs')}_{role}"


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
    time = data.variables[dim if count is None else companion(dim, "time")]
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


def is_extra(data: xr.Dataset, name: object) -> bool:
    """Whether a variable is only carried along, as a simulation's true surfaces are."""
    return MARK in data.attrs and "lag" in data.variables[name].dims


def _described(name: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """CF asks that every variable says what it is."""
    return dict(attrs) if "standard_name" in attrs else {"long_name": name, **attrs}


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Global attributes as NetCDF can hold them: numbers, lists of numbers, or text."""
    kept = {}
    for key, value in attrs.items():
        key = re.sub(r"[/\x00-\x1f]", "_", str(key)).strip()
        if value is None or not key[:1].isalnum():  # the library keeps "_" for its own
            continue
        several = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
        items = list(value) if several else [value]
        if items and all(np.isscalar(i) and np.asarray(i).dtype.kind in "fiu" for i in items):
            kept[key] = value
        else:
            kept[key] = ", ".join(map(str, items))
    return kept


def _free_stem(name: str, taken: set[str]) -> str:
    """What a curve's coordinates are named after. CF lists them with spaces between."""
    stem = re.sub(r"\W", "_", name)
    while taken & {f"time_{stem}", *(f"{stem}_{r}" for r in ("obs", "time", "count", "owner"))}:
        stem += "_"
    return stem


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
        companion(dim, "time"): _time_variable(dim, curve),
        companion(dim, "count"): xr.Variable(SUBJECT, curve.counts.astype(np.int32), count),
        companion(dim, "owner"): xr.Variable(
            dim, owners, {"long_name": f"{NUMBER} of each observation"}
        ),
    }


def _time_variable(dim: str, curve: Curve) -> xr.Variable:
    attrs = {"long_name": "time"}
    if calendar_of(curve.times):
        attrs["standard_name"] = "time"
        if calendar_of(curve.times) in (GREGORIAN, "standard", "julian"):
            attrs["units_metadata"] = "leap_seconds: none"
    elif curve.time_units:
        attrs["units"] = curve.time_units
    return xr.Variable(dim, curve.times, attrs, {"_FillValue": None})  # CF allows no gaps in time


def _same_axis(first: Curve, second: Curve) -> bool:
    return first.times is second.times or (
        first.times.dtype == second.times.dtype and np.array_equal(first.times, second.times)
    )
