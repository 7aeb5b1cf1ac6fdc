"""Tables that come with types: pandas, polars and Arrow frames, Parquet files and R's data."""

from __future__ import annotations

import warnings
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.errors import DataError
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source
from fdalag.readers.subjects import label_text
from fdalag.readers.tables.table import Table, clean_names

T = TypeVar("T")
_NEEDS_ARROW = "needs pyarrow, which the extra brings: pip install '.[arrow]' in a clone."


def table_of(frame: pd.DataFrame | pd.Series, wide: bool = False) -> Table:
    """A DataFrame as a table. An index with a name, dates, text or years becomes a column."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    labelled = frame.index.dtype.kind in "MmOf" or any(frame.index.names)
    keys = (*vocabulary.SUBJECT, *vocabulary.TIME, *vocabulary.WEAK_TIME)
    if not labelled and not vocabulary.find(frame.columns, keys):
        numeric = all(dtype.kind in "fi" for dtype in frame.dtypes)
        labelled = numeric and (wide or vocabulary.are_years(frame.index.to_numpy()))
    if labelled and not set(frame.index.names) <= set(frame.columns):
        titles = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=titles, allow_duplicates=True)
    elif labelled:
        frame = frame.reset_index(drop=True)
    frame = frame.set_axis(clean_names([label_text(name) for name in frame.columns]), axis=1)
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype):
            import pyarrow

            plain = _from_arrow(pyarrow.table({"cells": pyarrow.array(frame[name])}))
            frame = frame.assign(**{str(name): plain["cells"].set_axis(frame.index)})
    return Table(frame)


def as_pandas(frame: Any) -> pd.DataFrame | None:
    """A polars, Arrow or similar frame as a DataFrame; None for any other object."""
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # polars' LazyFrame
        frame = frame.collect()
    if not hasattr(frame, "__arrow_c_stream__"):
        return None
    if find_spec("pyarrow"):
        import pyarrow

        try:
            return _from_arrow(pyarrow.table(frame))
        except pyarrow.ArrowException:  # a single column
            return None
    if not hasattr(frame, "get_columns"):
        raise DataError(f"A {type(frame).__name__} {_NEEDS_ARROW}")
    return pd.DataFrame(frame.to_dict(as_series=False))


def read_arrow(raw: bytes, source: Source, options: Options) -> Table:
    """A Parquet or Feather file."""
    if not find_spec("pyarrow"):
        raise source.error(f"A Parquet or Arrow file {_NEEDS_ARROW}")
    import pyarrow.feather
    import pyarrow.parquet

    reader = pyarrow.parquet if raw.startswith(b"PAR1") else pyarrow.feather
    try:
        frame = _from_arrow(reader.read_table(pyarrow.BufferReader(raw)))
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise source.error("This Parquet or Arrow file is damaged or cut short.") from None
    return table_of(frame, options.wide is not None)


def read_r(raw: bytes, source: Source, options: Options) -> Table:
    """A data frame or matrix from an .rds or .rda file, read with rdata."""
    import rdata

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.DatetimeIndex(_r_instants(days, 86400)).to_period("D").array,
        "POSIXct": _r_zoned,
        "difftime": _r_durations,
        "integer64": _r_integers,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes, such as tibbles, that add nothing
            parsed = rdata.parser.parse_data(raw)
            content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception:  # the parser has no error type of its own
        raise source.error(
            "This R file is damaged, or holds more than plain columns, such as a matrix from "
            "scale(). Save a plain data frame, or a CSV file."
        ) from None
    frames = {}
    for name, value in content.items() if isinstance(content, dict) else [("", content)]:
        if isinstance(value, xr.DataArray) and value.ndim == 2:
            value = value.to_pandas().rename_axis(index=None, columns=None)
        if isinstance(value, pd.DataFrame):
            frames[str(name)] = value
    frame = frames[""] if "" in frames else choose(frames, "data frame", source, options)
    return table_of(frame, options.wide is not None)


def choose(parts: dict[str, T], kind: str, source: Source, options: Options) -> T:
    """The sheet or data frame that `sheet=` names, or else the only one."""
    if not parts:
        raise source.error(f"It has no {kind} with a header and at least two columns.")
    name = names.match(options.sheet, parts) if options.sheet else None
    if name is not None:
        source.used.add("sheet")
    elif len(parts) == 1 and (not options.sheet or kind != "sheet"):
        (name,) = parts
    else:
        raise source.error(f"Choose a {kind} with sheet=. There are {names.listing(parts)}.")
    return parts[name]


def _from_arrow(table: Any) -> pd.DataFrame:
    """Long integers with gaps stay exact, since they may be labels."""
    return table.to_pandas(types_mapper=lambda kind: pd.Int64Dtype() if kind == "int64" else None)


def _r_numbers(amounts: Any) -> Array:
    return np.ma.filled(np.ma.asarray(amounts, float), np.nan)


def _r_instants(amounts: Any, seconds: float) -> Array:
    return np.round(_r_numbers(amounts) * seconds * 1e6).astype("datetime64[us]")


def _r_zoned(seconds: Any, attrs: dict[str, Any]) -> Any:
    if str(np.ravel(attrs.get("tzone", ""))[0]) in ("UTC", "GMT"):
        return _r_instants(seconds, 1)  # also how R holds clock times whose zone is unknown
    return pd.DatetimeIndex(_r_instants(seconds, 1), tz="UTC").array


def _r_durations(amounts: Any, attrs: dict[str, Any]) -> Array:
    """R's `hms` is a time of day. Any other difference of times keeps its numbers."""
    if "hms" not in np.ravel(attrs.get("class", "")):
        return _r_numbers(amounts)
    return np.round(_r_numbers(amounts) * 1e6).astype("timedelta64[us]")


def _r_integers(doubles: Any, attrs: dict[str, Any]) -> Any:
    """bit64 keeps the bits of an integer in a double. The lowest integer is its NA."""
    integers = np.asarray(np.ma.getdata(doubles), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
