"""Datasets of other shapes, rewritten as fields along one time with true latitudes."""

from __future__ import annotations

import numpy as np
import xarray as xr

from fdalag.dataset import names
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import from_ticks, show
from fdalag.dataset.time.clock import seconds_in
from fdalag.readers import vocabulary
from fdalag.readers.netcdf.cf_time import Axis, has_time_units, read_axis
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text

_STEP_NAMES = ("step", "forecastperiod", "leadtime", "lead", "forecasthour", "predictiontimedelta")
_ISSUE_NAMES = ("forecastreferencetime", "reftime", "inittime", "init", "time")
_VALID = "valid_time"


def durations_as_days(data: xr.Dataset) -> xr.Dataset:
    """Fields that xarray holds as timedelta64, such as a count of frost days, as numbers."""
    days = {
        name: xr.Variable(v.dims, v.data / np.timedelta64(1, "D"), {**v.attrs, "units": "days"})
        for name, v in data.data_vars.items()
        if v.dtype.kind == "m"
    }
    return data.assign(days) if days else data


def with_valid_time(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    """A forecast with the times that its values are for: the time of issue plus the step."""
    step = _marked(data, "forecast_period", _STEP_NAMES)
    issued = _marked(data, "forecast_reference_time", _ISSUE_NAMES)
    if step is None or issued is None or not has_time_units(data.variables[issued]):
        return data
    hours = _hours(data.variables[step])
    if hours is None or vocabulary.given([step, issued], options.subject):
        return data
    if data.variables[step].dtype.kind == "m":  # so that select= can name a step
        data = data.assign_coords({step: (hours.dims, hours.values, {"units": "hours"})})
    valid = _marked(data, "time", ("validtime",), exclude=issued if hours.size > 1 else None)
    dims = {*data.variables[issued].dims, *hours.dims}
    if vocabulary.given([step, issued], options.time):
        return data
    if valid is not None and (
        (valid != issued and dims <= set(data.variables[valid].dims))
        or (valid == issued and not hours.dims)
    ):
        return data.set_coords(valid)
    axis = read_axis(data, issued, source, at_stamps=True)
    start = xr.Variable(data.variables[issued].dims, axis.ticks)
    ticks = start + (hours.fillna(0) * 3600).round().astype(np.int64) * 10**6
    known = (start.copy(data=axis.known) & hours.notnull()).transpose(*ticks.dims)
    stamps = from_ticks(np.atleast_1d(ticks.values), axis.calendar).reshape(ticks.shape)
    stamps[~known.values] = None  # NaT, if they are datetime64
    source.note(f"Values were placed at {issued!r} plus {step!r}.")
    marks = {**data.variables[issued].attrs, "standard_name": "forecast_reference_time"}
    reference = data.variables[issued].copy(deep=False)
    reference.attrs = marks
    times = {issued: reference, _VALID: (ticks.dims, stamps, {"standard_name": "time"})}
    return data.assign_coords(times)


def along_valid_time(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    """Successive forecasts joined into one record, if no two are for the same time."""
    step = _marked(data, "forecast_period", _STEP_NAMES)
    valid = _marked(data, "time", ("validtime",), ndim=2)
    if step not in data.sizes or valid is None or step not in data.variables[valid].dims:
        return data
    if vocabulary.given(data.variables[valid].dims, options.subject):
        return data
    return along_one_time(data, valid, str(step), source, options)


def along_one_time(
    data: xr.Dataset, time: str, inner: str, source: Source, options: Options
) -> xr.Dataset:
    """The Dataset along one dimension in place of the two of its time variable."""
    dims = data.variables[time].dims
    if single := [dim for dim in dims if data.sizes[dim] == 1][:1]:
        return data.squeeze(single)
    axis = read_axis(data, time, source, at_stamps=True)
    _refuse_overlap(data, axis, inner, source)
    joined = {
        name: variable
        for name, variable in data.variables.items()
        if set(dims) <= set(variable.dims)
        and (name not in data.data_vars or name == time or options.wanted(name))
    }
    size = sum(variable.size for variable in joined.values() if variable.chunks is None)
    check_size(size, source.title, f"Choose variables=, or one {inner!r} with select=.")
    order = np.argsort(axis.ticks.ravel(), kind="stable")
    index = np.unravel_index(order[axis.known.ravel()[order]], axis.ticks.shape)
    picks = {dim: xr.Variable(time, each) for dim, each in zip(dims, index, strict=True)}
    for name, variable in joined.items():
        joined[name] = (variable if variable.chunks else variable.compute()).isel(picks)
    source.note(f"The dimensions {names.listing(dims)} were joined along {time!r}.")
    return data.drop_dims(dims).assign_coords({time: joined.pop(time)}).assign(joined)


def with_true_places(data: xr.Dataset, source: Source) -> xr.Dataset:
    """Latitudes and longitudes for a grid that has only those about a rotated pole (CF 5.6)."""
    axes = [_marked(data, f"grid_{n}itude", (f"r{n[:3]}",)) for n in ("lat", "long")]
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


def _marked(
    data: xr.Dataset,
    standard_name: str,
    usual: tuple[str, ...],
    exclude: str | None = None,
    ndim: int | None = None,
) -> str | None:
    """The variable with this standard name, or else a coordinate with a usual name."""
    offered = {n: v for n, v in data.variables.items() if n != exclude and ndim in (None, v.ndim)}
    marked = [n for n, v in offered.items() if v.attrs.get("standard_name") == standard_name]
    named = [n for each in usual for n in offered if names.plain(n) == each and n in data.coords]
    return next(map(str, (*marked, *named)), None)


def _hours(step: xr.Variable) -> xr.Variable | None:
    if step.dtype.kind == "m":
        return xr.Variable(step.dims, step.values / np.timedelta64(1, "h"))
    seconds = seconds_in(str(step.attrs.get("units", "")))
    if step.dtype.kind not in "fiu" or seconds is None or seconds > 27 * 86400:
        return None
    return xr.Variable(step.dims, unpack(step.compute()).astype(float) * seconds / 3600)


def _refuse_overlap(data: xr.Dataset, axis: Axis, inner: str, source: Source) -> None:
    ticks = np.sort(axis.ticks[axis.known])
    if len(again := ticks[1:][np.diff(ticks) == 0]):
        labels = [label_text(label) for label in data[inner].values[:9]]
        raise source.error(
            f"Several values of {inner!r} ({names.listing(labels)}) are for the same time, such as "
            f"{show(from_ticks(again, axis.calendar)[0])}. Choose one with "
            f"select={{{inner!r}: {labels[0]}}}."
        )
