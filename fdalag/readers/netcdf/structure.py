"""What each dimension and variable of a Dataset stands for."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import layout, names
from fdalag.dataset.time.calendars import from_ticks
from fdalag.readers import vocabulary
from fdalag.readers.netcdf import reshaping
from fdalag.readers.netcdf.cf_time import bounds_name, has_time_units, read_axis
from fdalag.readers.netcdf.packing import unpack, unpack_counting
from fdalag.readers.netcdf.places import (
    find_place,
    place_labels,
    with_gathered_places,
    with_true_places,
)
from fdalag.readers.netcdf.scalars import scalars_of
from fdalag.readers.netcdf.time_units import counts_from_date
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text

_ID_ROLES = ("timeseries_id", "trajectory_id")


@dataclass(frozen=True)
class Structure:
    """A Dataset without leftover dimensions, and the roles of its variables."""

    data: xr.Dataset
    space: tuple[str, ...]  # the subject's dimension, a grid's two, or none
    ids: str | None
    lat: str | None
    lon: str | None
    timed: dict[str, str]  # the time variable of each curve
    fixed: list[str]  # variables with one value a subject or cell

    @property
    def is_table(self) -> bool:
        """Whether subjects and times run along one dimension, as the columns of a table do."""
        if not self.timed and len(self.space) == 1:  # the time may be given in parts
            parts = (vocabulary.PARTS["year"], vocabulary.PARTS["month"] + vocabulary.PARTS["doy"])
            return self.ids is None and all(vocabulary.find(self.fixed, each) for each in parts)
        return any(self.data.variables[time].dims == self.space for time in self.timed.values())

    def as_frame(self, source: Source) -> pd.DataFrame:
        variables, columns = self.data.variables, dict[str, object]()
        for time in list(self.timed.values())[:1]:
            axis = read_axis(self.data, time, source)
            numbers = np.arange(len(axis.ticks))
            columns["subject"] = variables[self.ids].values if self.ids else numbers
            columns["time"] = pd.Series(from_ticks(axis.ticks, axis.calendar)).where(axis.known)
        wanted = {name: name for name in (*self.timed, *self.fixed)}
        for key, name in {**wanted, "lat": self.lat, "lon": self.lon}.items():
            if name is not None and variables[name].dims == self.space:
                variable = variables[name].compute()
                numeric = variable.dtype.kind in "fiub"
                columns[key] = (
                    unpack_counting(variable, name, source) if numeric else variable.values
                )
        return pd.DataFrame(columns)


def analyse(data: xr.Dataset, source: Source, options: Options) -> Structure:
    source.offered += [str(name) for name in (*data.variables, *data.sizes)]
    data = reshaping.with_valid_time(reshaping.durations_as_days(data), source, options)
    data = reshaping.along_valid_time(_select(data, source, options), source, options)
    data = with_gathered_places(reshaping.along_dates(data, source, options))
    if find_place(data, "latitude") is None:
        data = with_true_places(data, source)
    lat, lon = find_place(data, "latitude"), find_place(data, "longitude")
    data, times = _times(data, source, options)
    data, space, ids = _space(data, times, lat, lon, source, options)
    if times and not space and data.variables[times[0]].ndim == 1:
        data, space, ids = _subjects_by_row(data, times[0], lat, lon, source)
    for time in times:
        own = data.variables[time].dims
        if len(own) == 2 and not (len(space) == 1 and space[0] in own):
            if set(own) & set(space):
                raise source.error(
                    f"The time {time!r} differs from cell to cell. Regrid it in time."
                )
            joined = reshaping.along_one_time(data, time, str(own[-1]), source, options)
            return analyse(joined, source, options)
    source.scalars = scalars_of(data, {lat: "lat", lon: "lon"}, bool(space), ids)
    along = {dim for time in times for dim in data.variables[time].dims} - set(space)
    if times and data.variables[times[0]].dims == space:
        along |= set(space)
    roles = {layout.NUMBER, ids, lat, lon, *times, *(bounds_name(data, time) for time in times)}
    roles |= {variable.attrs.get("bounds") for variable in data.variables.values()}
    if len(space) < 2 and not along & set(space):
        data = reshaping.with_coded_text(data, along, space, roles)
    timed, fixed, leftover = {}, [], {}
    for name, variable in data.variables.items():
        dims = {dim for dim in variable.dims if data.sizes[dim] != 1 or dim in {*along, *space}}
        structural = {"sample_dimension", "instance_dimension"} & variable.attrs.keys()
        if name in roles or structural or name in data.sizes or not options.wanted(name):
            continue
        if space and dims == set(space) and not (dims & along and variable.dtype.kind in "fiub"):
            fixed.append(str(name))
        elif name in data.data_vars and dims & along and variable.dtype.kind in "fiub":
            time = next(t for t in times if dims & along & set(data.variables[t].dims))
            extra = dims - set(data.variables[time].dims) - set(space)
            if extra or 0 < len(dims & set(space)) < len(space):
                leftover[str(name)] = sorted(map(str, extra or dims & set(space)))[0]
            elif counts_from_date(variable.attrs.get("units")):
                source.note(f"{name!r} was left out: it holds dates.")
            else:
                timed[str(name)] = time
        elif name in data.data_vars and dims:
            source.note(f"{name!r} was left out: it is neither a curve nor a subject's value.")
    leftover = {name: dim for name, dim in leftover.items() if not layout.is_extra(data, name)}
    for name, dim in leftover.items():
        labels = [label_text(label) for label in data[dim].values[:9]]
        text = (
            f"{name!r} has the further dimension {dim!r}, with {data.sizes[dim]} values "
            f"({names.listing(labels[:8])}). Choose one with select={{{dim!r}: {labels[0]}}}"
        )
        if not timed or options.variables:
            raise source.error(f"{text}, or make it the subject with subject={dim!r}.")
        source.warn(f"{text}; it was left out.")
    single = [d for d in data.sizes if data.sizes[d] == 1 and d not in {*along, *space}]
    return Structure(data.squeeze(single), space, ids, lat, lon, timed, fixed)


def _select(data: xr.Dataset, source: Source, options: Options) -> xr.Dataset:
    for asked, wanted in options.select.items():
        dim = names.match(asked, {*data.sizes, *data.variables})
        if dim is None or data[dim].ndim > 1:
            continue
        labels = np.atleast_1d(data[dim].values)
        hits = np.array([label_text(label) == label_text(wanted) for label in labels])
        if labels.dtype.kind in "fiu" and not hits.any():
            with contextlib.suppress(TypeError, ValueError):
                hits = np.isclose(labels, float(wanted), rtol=1e-6, atol=0)
        if not hits.any():
            offered = names.listing(map(label_text, labels), 20)
            raise source.error(f"{dim!r} has no value {wanted!r}. It has {offered}.")
        data = _as_indexed(data, data[dim].dims)
        chosen = int(hits.argmax()) if hits.sum() == 1 else np.flatnonzero(hits)
        data = data.isel(dict.fromkeys(data[dim].dims, chosen), drop=True)
    return data


def _as_indexed(data: xr.Dataset, dims: tuple) -> xr.Dataset:
    """A contiguous ragged array with an index for its count, if `dims` are its observations."""
    for name, count in data.variables.items():
        if (count.attrs.get("sample_dimension"),) == dims:
            counts = np.nan_to_num(unpack(count.compute())).astype(np.int64).clip(0)
            if counts.sum() == data.sizes[dims[0]]:
                owners = np.repeat(np.arange(count.size), counts)
                (subjects,) = count.dims
                data = data.assign_coords({subjects: data[subjects].values})  # so that it stays
                return data.assign({name: (dims, owners, {"instance_dimension": subjects})})
    return data


def _times(data: xr.Dataset, source: Source, options: Options) -> tuple[xr.Dataset, list[str]]:
    """The best time variable of each dimension that has one, best first."""
    asked = vocabulary.given([*data.variables, *data.sizes], options.time)
    for dim in (asked, "time"):
        lacking = dim in data.sizes and dim not in data.variables
        if lacking and not any(
            v.dims == (dim,) and has_time_units(v) for v in data.variables.values()
        ):
            source.warn(f"The dimension {dim!r} has no values, so its steps were numbered from 0.")
            data = data.assign_coords({dim: np.arange(data.sizes[dim])})
    ranks, ragged = {}, [(dim,) for dim in layout.ragged_dims(data)]
    bounds = {bounds_name(data, str(name)) for name in data.variables}
    for name, variable in data.variables.items():
        standard = variable.attrs.get("standard_name")
        marked = standard == "time" or variable.attrs.get("axis") == "T"
        usual = names.bare(name) in vocabulary.TIME
        ours = layout.MARK in data.attrs and variable.attrs.get("long_name") == "time"
        dated = has_time_units(variable) and (name in data.coords or name in data.sizes)
        own_axis = name in data.sizes or variable.dims[:1] in ragged
        alike = own_axis and "time" in re.split(r"[\W_\d]", str(name).lower())
        named = any(names.match(each, data.variables) == name for each in options.time)
        if (named or marked or usual or ours or dated or alike) and name not in bounds:
            issued = standard == "forecast_reference_time"
            ranks[str(name)] = (
                name != asked,
                issued,
                name not in data.sizes,
                not marked,
                not usual,
            )
    if not ranks:
        weak = vocabulary.find(data.indexes, vocabulary.WEAK_TIME)
        weak = [name for name in weak if not vocabulary.given([name], options.subject)]
        dated_variables = [str(n) for n, v in data.variables.items() if has_time_units(v)]
        if len(weak) > 1 and not dated_variables:
            raise source.error(f"The time may be {names.listing(weak)}. Pass subject= and time=.")
        ranks = dict.fromkeys((dated_variables or weak)[:1], (True,) * 5)
    ordered = [
        name
        for name in sorted(ranks, key=ranks.__getitem__)
        if data.variables[name].ndim <= 2 and not vocabulary.given([name], options.subject)
    ]
    if ordered and not any(data.variables[name].ndim for name in ordered):  # a file of one step
        name, edges = ordered[0], bounds_name(data, ordered[0])
        fields = [n for n, v in data.data_vars.items() if (v.ndim and n != name) or n == edges]
        data = data.set_coords(name)
        data = data.drop_vars([name, *fields]).merge(
            data[fields].expand_dims(name), compat="override"
        )
    chosen: dict[frozenset, str] = {}
    for name in ordered:
        dims = frozenset(data.variables[name].dims)
        # A date that belongs to a station, such as when it opened, is not another time axis.
        beside = any(
            dims < set(v.dims) and set(v.dims) & set(d)
            for v in data.data_vars.values()
            for d in chosen
        )
        if dims and (name in data.sizes or not beside):
            chosen.setdefault(dims, name)
    times = list(chosen.values())
    if times and times[0] not in (asked, "time") and layout.MARK not in data.attrs:
        source.note(f"The time was taken from {times[0]!r}.")
    return data, times


def _space(
    data: xr.Dataset,
    times: list[str],
    lat: str | None,
    lon: str | None,
    source: Source,
    options: Options,
) -> tuple[xr.Dataset, tuple[str, ...], str | None]:
    """The dimensions that tell subjects apart, and the variable that names them."""
    asked = vocabulary.given([*data.variables, *data.sizes], options.subject)
    if lat and lon and all(vocabulary.given([name], options.subject) for name in (lat, lon)):
        asked = None  # both together mean the grid's cells
    roles = [str(n) for n, v in data.variables.items() if v.attrs.get("cf_role") in _ID_ROLES]
    sure = vocabulary.find([*data.variables, *data.sizes], vocabulary.SURE_SUBJECT)
    for name in filter(None, (asked, *roles, *sure)):
        if name not in data.variables:
            return data, (name,), _ids(data, name)
        if data.variables[name].ndim == 0:  # a file of one station
            along = {dim for time in times for dim in data.variables[time].dims}
            skipped = {name, *times, *(bounds_name(data, time) for time in times)}
            widened = {
                n: v.set_dims((layout.SUBJECT, *v.dims))
                for n, v in data.variables.items()
                if n in (name, lat, lon)
                or (n in data.data_vars and n not in skipped and along & set(v.dims))
            }
            return data.drop_vars(widened).assign(widened), (layout.SUBJECT,), name
        if data.variables[name].ndim == 1:
            return data, (str(data.variables[name].dims[0]),), name
    stations = {*vocabulary.find(data.sizes, vocabulary.SUBJECT), *(data[lat].dims if lat else ())}
    along = {
        sorted(data.variables[time].dims, key=lambda dim: dim not in stations)[-1] for time in times
    }
    ragged = [v.dims[0] for v in data.variables.values() if "sample_dimension" in v.attrs]
    ragged += [v.attrs.get("instance_dimension") for v in data.variables.values()]
    dims = [str(dim) for dim in ragged if dim in data.sizes][:1]
    if not dims and lat and lon:
        both = dict.fromkeys((*data.variables[lat].dims, *data.variables[lon].dims))
        dims = [str(dim) for dim in both if dim not in along]
        if len(dims) == 2 and all(data.sizes[dim] == 1 for dim in dims):
            return data, (), None  # one cell, cut out to serve all subjects
    if not dims:
        carried = [v for v in data.data_vars.values() if not times or along & set(v.dims)]
        carried = [v for v in carried if not any(v.name == bounds_name(data, t) for t in times)]
        free = [str(d) for d in dict.fromkeys(d for v in carried for d in v.dims) if d not in along]
        dims = vocabulary.find(free, vocabulary.SUBJECT)[:1]
        free = [dim for dim in free if data.sizes[dim] > 1 and not _is_level(data, dim)]
        flat = sorted(names.plain(dim)[-1:] for dim in free) in (["x", "y"], ["n", "t"])
        if not dims and (len(free) == 1 or flat):
            dims = free
            source.note(f"The subjects were taken along {names.listing(dims)}.")
    return data, tuple(dims), _ids(data, dims[0]) if len(dims) == 1 else None


def _subjects_by_row(
    data: xr.Dataset, time: str, lat: str | None, lon: str | None, source: Source
) -> tuple[xr.Dataset, tuple[str, ...], str | None]:
    """What `_space` gives, for observations that each name their own station or place."""
    stamps = data.variables[time]
    along = [str(name) for name, each in data.variables.items() if each.dims == stamps.dims]
    named = [n for n in vocabulary.find(along, vocabulary.SUBJECT) if data[n].dtype.kind != "f"]
    placed = lat in along and lon in along
    if not (named or placed) or pd.Index(stamps.values).is_unique:
        return data, (), None
    if not named:
        places = (unpack(data.variables[name].compute()).astype(float) for name in (lat, lon))
        data, named = data.assign(place=(stamps.dims, place_labels(*places))), ["place"]
    source.note(f"The subjects were taken from {named[0]!r}.")
    return data, (str(stamps.dims[0]),), named[0]


def refuse_mixed_levels(
    found: Structure, dim: str, owners: Array, ticks: Array, source: Source
) -> None:
    """Values of one subject and time must not be those of different depths or members."""
    for name, variable in found.data.variables.items():
        # A measurement may be called "level" too, so a data variable must be marked as an axis.
        marked = name in found.data.coords or {"axis", "positive"} & variable.attrs.keys()
        if variable.dims == (dim,) and marked and _is_level(found.data, str(name)):
            rows = pd.DataFrame({"owner": owners, "time": ticks, "level": variable.values})
            if rows.duplicated(["owner", "time"]).mean() - rows.duplicated().mean() > 0.1:
                labels = [label_text(each) for each in rows["level"].unique()[:9]]
                raise source.error(
                    f"It has values at one time for several of {name!r} ({names.listing(labels)}). "
                    f"Choose one with select={{{name!r}: {labels[0]}}}."
                )


def _is_level(data: xr.Dataset, dim: str) -> bool:
    attrs = data[dim].attrs
    marked = attrs.get("axis") == "Z" or attrs.get("standard_name") == "realization"
    return marked or "positive" in attrs or names.plain(dim) in vocabulary.LEVEL


def _ids(data: xr.Dataset, dim: str) -> str | None:
    along = [str(name) for name, variable in data.variables.items() if variable.dims == (dim,)]
    numbering = dim in along and np.array_equal(data[dim].values, np.arange(data.sizes[dim]))
    usual = [name for name in vocabulary.find(along, vocabulary.SUBJECT) if name != dim]
    if dim in along and not (numbering and usual):
        return dim
    return usual[0] if usual else None
