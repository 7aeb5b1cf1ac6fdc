"""`curves` and `at_sites`: any mix of files and objects as one Dataset."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fdalag.dataset import layout, names
from fdalag.errors import DataError
from fdalag.readers import files, vocabulary
from fdalag.readers.merge import merge
from fdalag.readers.netcdf.arrays import read_arrays
from fdalag.readers.netcdf.opening import open_arrays
from fdalag.readers.netcdf.own import carry_extras, read_own, restore
from fdalag.readers.netcdf.scalars import separate
from fdalag.readers.netcdf.structure import analyse
from fdalag.readers.options import Options, Source
from fdalag.readers.screening import screen
from fdalag.readers.spatial.sites import is_gridded, read_at_sites, with_nearest_stations
from fdalag.readers.subjects import as_text, label_text
from fdalag.readers.tables.formats.frames import as_pandas
from fdalag.readers.tables.long import read_cells
from fdalag.readers.timing import align_times
from fdalag.readers.unused import check_options
from fdalag.readers.years import check_reference_day


def curves(
    *sources: Any,
    subject: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Read curves from files and objects into one `xarray.Dataset`.

    A source is a path or pattern (NetCDF, Zarr, delimited text, xlsx, rds, rda, Parquet, rwl,
    crn), a pandas, polars or Arrow table, a Dataset or a DataArray. Sources may differ in their
    times; one without subjects serves all subjects. Every guess is listed in the result's attribute
    `fdalag_notes`. An option that has nothing to act on is refused or warned of.

    Parameters
    ----------
    subject, time
        The column, variable or dimension, or a list of names: those that one table has are
        combined, as plot and tree, or year, month and day. By default they are found from CF
        metadata and usual names.
    variables
        Read only these.
    select
        One label for each further dimension or column, such as `{"level": 500}`.
    sites, site_method
        Take grids or stations at the places of this table, as `at_sites` does.
    reference_day
        "MM-DD": the day on which values that are given by year fall.
    stamped
        "start" or "end": what the stamps of totals or means mark. It is applied to the variables
        with the longest step; `{variable: "end"}` names others.
    calendar
        Move all dates to this CF calendar.
    wide
        The name of the variable in a wide table, or `{file: name}`.
    sheet
        The sheet of a workbook, or the data frame of an R file.
    dayfirst, decimal, encoding, timezone
        Settle 03/04/2001, 1,234, a code page, and the zone of times of day that state none.
    missing
        More marks for a missing value, such as `[-9999, "n.m."]`.
    splice
        "first" or "last": the source whose values count where pieces of one record overlap.
    chunks
        Read NetCDF lazily with dask, this many subjects at a time.

    Examples
    --------
    >>> import pandas as pd, fdalag
    >>> heads = pd.DataFrame({"well": ["A", "A", "B"], "day": [1.0, 2.5, 2.0], "head": [4, 5, 7]})
    >>> rain = pd.DataFrame({"day": [0, 1, 2, 3], "rain": [0.0, 9.0, 2.0, 0.0]})
    >>> data = fdalag.curves(heads, rain, subject="well", time="day")
    >>> data["head"].dims, data["rain"].dims
    (('head_obs',), ('time',))
    """
    return _curves(sources, Options.of(subject=subject, time=time, **options), insist=True)


@dataclass(frozen=True)
class AlreadyRead:
    """Curves that this package has just laid out, and that need no second look."""

    data: xr.Dataset


def read_alike(data: Any, recorded: Mapping[str, Any]) -> xr.Dataset:
    """Read new data with the options that were recorded for earlier data.

    Unlike in `curves`, an option that does not apply to the new data is passed over in silence.
    """
    if isinstance(data, AlreadyRead):
        return data.data
    if isinstance(data, xr.Dataset) and layout.MARK in data.attrs:
        done = reading_options(data)
        recorded = {name: value for name, value in recorded.items() if name not in done}
    return _curves((data,), Options.of(**recorded), insist=False)


def reading_options(data: xr.Dataset) -> dict[str, Any]:
    """The options that shaped the meaning of these data."""
    return dict(json.loads(data.attrs.get(layout.READING, "{}")))


def at_sites(grid: Any, sites: Any, method: str = "nearest", **options: Any) -> xr.Dataset:
    """The curves of a grid, or of the nearest stations, at the sites of a table.

    The table has a subject, a latitude and a longitude.
    `method` is "nearest", "bilinear", or "nearest_valid", which moves a site that is off the grid
    or in a masked cell to the closest cell with data. `site_distance` gives the kilometres from
    each site to the centre of its cell. The options are those of `curves`.

    >>> import pandas as pd, fdalag
    >>> sites = pd.DataFrame({"site": ["Denver"], "lat": [39.74], "lon": [-104.99]})
    >>> data = fdalag.at_sites(fdalag.example("storm1996"), sites)
    >>> data["t"].shape, round(data["site_distance"].item())
    ((1, 64), 29)
    """
    if sites is None:
        raise DataError("sites must be a table with a subject, a latitude and a longitude column.")
    return curves(grid, sites=sites, site_method=method, **options)


def each_source(sources: Iterable[Any]) -> Iterator[tuple[Source, Any]]:
    """Each file, DataFrame or Dataset, with an empty `Source` to read it into."""
    items = [part for item in _flatten(sources) for part in _dated_apart(item)]
    if not items:
        raise DataError("No data were given. Pass a path, a DataFrame or a Dataset.")
    for number, item in enumerate(items, 1):
        if isinstance(item, Path):
            alike = sum(isinstance(each, Path) and each.name == item.name for each in items)
            yield Source(item.name if alike == 1 and item.name else str(item)), item
        else:
            yield Source(type(item).__name__ + f" {number}" * (len(items) > 1)), item


def _dated_apart(item: Any) -> list[Any]:
    """A Dataset of subjects that each have one date, beside a series that they share, as two."""
    if not isinstance(item, xr.Dataset) or any(each.ndim != 1 for each in item.values()):
        return [item]
    dates = {
        str(name): v.dims[0] for name, v in item.variables.items() if v.dtype.kind == "M" and v.ndim
    }
    series = {dim for name, dim in dates.items() if name == dim} & {
        v.dims[0] for v in item.values()
    }
    own = [
        dates[name] for name in vocabulary.find(dates, vocabulary.TIME) if dates[name] not in dates
    ]
    if len(own) != 1 or not series or layout.ragged_dims(item):
        return [item]
    return [item.drop_dims(series).drop_attrs(deep=False), item.drop_dims(own)]


def opened(item: Any, source: Source, options: Options) -> xr.Dataset:
    """A file, Dataset or DataArray as a Dataset, not yet decoded."""
    if isinstance(item, xr.DataArray):
        source.used |= set() if item.name else {"wide"}
        name = item.name or options.wide_name(source.title)
        if name is None:
            raise source.error("The DataArray has no name. Give it one with .rename('name').")
        return item.to_dataset(name=name)
    return open_arrays(item, source, options) if isinstance(item, Path) else item


def _flatten(sources: Iterable[Any]) -> Iterator[Any]:
    for item in sources:
        if isinstance(item, str | os.PathLike):
            yield from files.expand(item)
        elif isinstance(item, list | tuple):
            yield from _flatten(item)
        elif isinstance(item, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
            yield item
        elif (frame := as_pandas(item)) is not None:
            yield frame
        else:
            kind = f"{type(item).__module__.partition('.')[0]}.{type(item).__name__}"
            raise DataError(
                f"Cannot read curves from a {kind.removeprefix('builtins.')}. Pass a path, a "
                "pandas, polars or Arrow table, or an xarray Dataset or DataArray; for lists of "
                "values and times, use fdalag.from_lists."
            )


def _changes_nothing(options: Options) -> bool:
    """Whether the options leave data that `curves` has read before as they are."""
    changing = ("variables", "select", "reference_day", "missing", "calendar", "stamped")
    return options.sites is None and not any(getattr(options, name) for name in changing)


def _check_again(data: xr.Dataset, source: Source, options: Options) -> None:
    """Report options that were given with data that `curves` has read before."""
    if options != Options():
        _read_own(data, source, options)
        check_options([source], options)


def _read_own(data: xr.Dataset, source: Source, options: Options) -> None:
    """`read_own`. The options that the data were read with count as used."""
    read_own(data, source, options)
    earlier = reading_options(data)
    source.used |= earlier.keys()
    source.keys = [*earlier.get("subject", ()), *earlier.get("time", ())]


def _curves(sources: tuple[Any, ...], options: Options, insist: bool) -> xr.Dataset:
    if len(sources) == 1 and isinstance(sources[0], xr.Dataset) and _changes_nothing(options):
        data = restore(sources[0], source := Source("Dataset"), options)
        if data is not None:
            if insist:
                _check_again(data, source, options)
            return data
    try:
        with contextlib.ExitStack() as open_files:
            return _read(list(each_source(sources)), options, insist, open_files)
    except MemoryError:
        raise DataError(
            "The data do not fit in memory. Read less with variables=, select= or sites=, or "
            "read NetCDF in pieces with chunks=."
        ) from None


def _read(
    items: list[tuple[Source, Any]],
    options: Options,
    insist: bool,
    open_files: contextlib.ExitStack,
) -> xr.Dataset:
    sites = None if options.sites is None else _read_sites(options)
    sources = [source for source, _ in items]
    own, tables, arrays = [], [], []
    for source, item in items:
        with _reading(source):
            if isinstance(item, pd.DataFrame | pd.Series):
                tables.append((source, files.table_of(item, options.wide is not None)))
                continue
            if isinstance(item, Path) and not files.holds_arrays(item):
                tables.append((source, files.read_table(item, source, options)))
                continue
            data = opened(item, source, options)
            if isinstance(item, Path) and options.chunks is None and not item.is_dir():
                open_files.callback(data.close)
            restored = restore(data, source, options)
            arrays.append(source)
            if restored is not None:
                if len(items) == 1 and _changes_nothing(options):
                    if insist:
                        _check_again(restored, source, options)
                    return restored
                own.append(restored)
                _read_own(restored, source, options)
                continue
            found = analyse(data, source, options)
            if sites and (len(found.space) == 2 or (len(items) == 1 and is_gridded(found))):
                read_at_sites(found, source, sites, options.site_method)
            elif found.is_table:
                tables.append((source, files.table_of(found.as_frame(source))))
            else:
                read_arrays(found, source, options)
            source.used.add("chunks")
            if options.chunks and not any(curve.lazy for curve in source.curves.values()):
                source.note("Despite chunks=, it was read whole: its rows had to be sorted.")
    _read_tables(tables, [*sources, *filter(None, [sites])], options)
    sources += filter(None, [sites])
    if insist:
        check_options(sources, options)
    separate(sources)
    for source in sources:
        screen(source, options)
    options = align_times(sources, options, recorded=not insist)
    if insist:
        check_reference_day(sources, options.reference_day)
    if sites and not any("site_distance" in each.values and not each.settled for each in sources):
        sources = with_nearest_stations(sources, arrays, sites, options.site_method)
    data = carry_extras(merge(sources, options.splice), own, options)
    recorded: dict[str, Any] = {}
    for each in (*map(reading_options, own), options.recorded()):
        if isinstance(recorded.get("stamped"), dict) and isinstance(each.get("stamped"), dict):
            each["stamped"] = {**recorded["stamped"], **each["stamped"]}
        recorded.update(each)
    if recorded:
        data.attrs[layout.READING] = json.dumps(recorded, default=label_text)
    return data


@contextlib.contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise source.error(f"The file cannot be read: {error.strerror or error}.") from None
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise source.error(f"The file is damaged or cut short ({error}).") from None


def _read_tables(tables: list[tuple[Source, Any]], sources: list[Source], options: Options) -> None:
    """Read tables with a subject column first, since their labels may head a wide table."""

    def names_subjects(entry: tuple[Source, Any]) -> bool:
        columns = entry[1].frame.columns
        asked = vocabulary.given(columns, options.subject)
        return bool(asked or vocabulary.find(columns, vocabulary.SUBJECT))

    for source, table in sorted(tables, key=names_subjects, reverse=True):
        known: set[str] = set()
        if not names_subjects((source, table)):
            known = {x for each in sources if each.labels is not None for x in as_text(each.labels)}
        read_cells(table, source, options, known)
        if isinstance(options.wide, str) and "wide" in source.used:
            options = replace(options, wide=None)  # one name serves one table


def _read_sites(options: Options) -> Source:
    (source, item), *more = each_source([options.sites])
    plain = replace(options, variables=(), wide=None, sheet=None, select={})
    if more or isinstance(item, xr.Dataset | xr.DataArray):
        raise DataError("sites must be one table, with a subject, a latitude and a longitude.")
    if isinstance(item, Path):
        with _reading(source):
            table = files.read_table(item, source, plain)
    else:
        source.title, table = "The sites table", files.table_of(item)
    read_cells(table, source, plain, ())
    if source.labels is None:
        raise source.error("No subject column was found. Name it with subject=.")
    if source.curves:
        source.note(f"As a table of sites, it does not supply {names.listing(source.curves)}.")
        source.curves = {}
    return source
