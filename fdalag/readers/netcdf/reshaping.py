"""Datasets of other shapes, such as forecasts, rewritten as fields along one time."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.dataset import categories, names
from fdalag.dataset.limits import check_size
from fdalag.dataset.time.calendars import from_ticks, show
from fdalag.dataset.time.clock import seconds_in
from fdalag.readers import vocabulary
from fdalag.readers.netcdf.cf_time import Axis, has_time_units, read_axis
from fdalag.readers.netcdf.packing import unpack
from fdalag.readers.netcdf.time_units import months_after
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text

_STEP_NAMES = (
    "step",
    "forecastperiod",
    "leadtime",
    "lead",
    "forecasthour",
    "predictiontimedelta",
    "forecastmonth",
)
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
    step = marked_as(data, "forecast_period", _STEP_NAMES)
    issued = marked_as(data, "forecast_reference_time", _ISSUE_NAMES)
    if step is None or issued is None or not has_time_units(data.variables[issued]):
        return data
    if data.variables[step].dtype.kind == "m":  # so that select= can name a step
        hours = data.variables[step].values / np.timedelta64(1, "h")
        attrs = {**data.variables[step].attrs, "units": "hours"}
        data = data.assign_coords({step: (data.variables[step].dims, hours, attrs)})
    reference, ahead = data.variables[issued].copy(deep=False), data.variables[step]
    if vocabulary.given([step, issued], (*options.subject, *options.time)):
        return data
    valid = marked_as(data, "time", ("validtime",), exclude=issued)
    if valid is not None and {*reference.dims, *ahead.dims} <= set(data.variables[valid].dims):
        return data.set_coords(valid)
    kind = reference.attrs.get("standard_name")
    only_named = kind != "forecast_reference_time" and names.plain(issued) == "time"
    if only_named and set(ahead.dims) <= set(reference.dims) and (ahead.ndim or kind == "time"):
        return data  # it is the valid time already
    axis = read_axis(data, issued, source, at_stamps=True)
    times = _after(xr.Variable(reference.dims, axis.ticks), ahead, step, axis.calendar)
    if times is None:
        return data
    known = xr.Variable(reference.dims, axis.known) & xr.Variable(
        ahead.dims, np.isfinite(unpack(ahead.compute()))
    )
    stamps = from_ticks(np.atleast_1d(times.values), axis.calendar).reshape(times.shape)
    stamps[~known.transpose(*times.dims).values] = None  # NaT, if they are datetime64
    source.note(f"Values were placed at {issued!r} plus {step!r}.")
    reference.attrs = {**reference.attrs, "standard_name": "forecast_reference_time"}
    return data.assign_coords(
        {issued: reference, _VALID: (times.dims, stamps, {"standard_name": "time"})}
    )


def along_valid_time(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    """Successive forecasts joined into one record, if no two are for the same time."""
    step = marked_as(data, "forecast_period", _STEP_NAMES)
    valid = marked_as(data, "time", ("validtime",), ndim=2)
    if step not in data.sizes or valid is None or step not in data.variables[valid].dims:
        return data
    if vocabulary.given(data.variables[valid].dims, options.subject):
        return data
    return along_one_time(data, valid, str(step), source, options)


def along_dates(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    """Dimensions of years and of months as one time, unless the user has given them other roles."""
    dims = [vocabulary.find(data.indexes, vocabulary.PARTS[part])[:1] for part in ("year", "month")]
    if not all(dims) or vocabulary.given([*dims[0], *dims[1]], (*options.subject, *options.time)):
        return data
    year, month = (data.variables[dim[0]] for dim in dims)
    whole = all(each.dtype.kind in "iu" for each in (year, month))
    if (
        not whole
        or "time" in data.variables
        or not 1 <= month.values.min() <= month.values.max() <= 12
    ):
        return data
    months = 12 * (year.astype(np.int64) - 1970) + month.astype(np.int64) - 1
    times = (months.dims, months.values, {"units": "months since 1970-01-01"})
    return along_one_time(data.assign_coords(time=times), "time", dims[1][0], source, options)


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


def marked_as(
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


def _after(
    start: xr.Variable, step: xr.Variable, name: str, calendar: str | None
) -> xr.Variable | None:
    """The ticks that lie a step after each start; None if the steps are no lengths of time."""
    from_one = names.plain(name) == "forecastmonth"  # month 1 is that of issue
    seconds = seconds_in("month" if from_one else str(step.attrs.get("units", "")))
    if step.dtype.kind not in "fiu" or seconds is None or calendar is None:
        return None
    amounts = xr.Variable(step.dims, np.nan_to_num(unpack(step.compute()).astype(float)) - from_one)
    if seconds < 27 * 86400:
        return start + (amounts * seconds).round().astype(np.int64) * 10**6
    sizes = {**start.sizes, **step.sizes}
    ticks, months = (
        start.set_dims(sizes),
        (amounts * round(seconds / (30.4375 * 86400))).set_dims(sizes),
    )
    later = months_after(months.values.ravel(), ticks.values.ravel(), calendar)
    return xr.Variable(ticks.dims, later.reshape(ticks.shape))


def _refuse_overlap(data: xr.Dataset, axis: Axis, inner: str, source: Source) -> None:
    ticks = np.sort(axis.ticks[axis.known])
    if len(again := ticks[1:][np.diff(ticks) == 0]):
        labels = [label_text(label) for label in data[inner].values[:9]]
        raise source.error(
            f"Several values of {inner!r} ({names.listing(labels)}) are for the same time, such as "
            f"{show(from_ticks(again, axis.calendar)[0])}. Choose one with "
            f"select={{{inner!r}: {labels[0]}}}."
        )


def with_coded_text(data: xr.Dataset, along: set, space: tuple[str, ...], roles: set) -> xr.Dataset:
    """Text that changes `along` a time, such as the observer, as the codes of its categories."""
    coded = {}
    for name, text in data.data_vars.items():
        if name in roles or text.dtype.kind not in "OSUT" or text.chunks is not None:
            continue
        if len(others := set(text.dims) - set(space)) != 1 or not others <= along:
            continue
        cells = ["" if pd.isna(cell) else label_text(cell) for cell in text.values.ravel()]
        levels = sorted(set(cells) - {""})
        if levels and categories.are_few(len(levels), len(cells) - cells.count("")):
            codes = pd.Index(levels).get_indexer(pd.Index(cells)).reshape(text.shape)
            attrs = {"long_name": text.attrs.get("long_name", name), **categories.listed(levels)}
            coded[name] = xr.Variable(text.dims, np.where(codes < 0, np.nan, codes), attrs)
    return data.assign(coded)
