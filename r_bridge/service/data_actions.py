"""What the R package asks about data, smoothers and FPCA.

A source from R is a path, a DataFrame, or curves that R holds as the bytes of a NetCDF file.
"""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import tempfile
from collections.abc import Callable, Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import fdalag
from fdalag.dataset import names
from fdalag.dataset.layout import is_curve, is_value, resolve_name
from fdalag.errors import DataError, collecting_warnings
from fdalag.readers import inspection, shipped
from fdalag.readers.options import Options
from fdalag.readers.writing import replacing, write_netcdf
from fdalag.remedies import for_r

from .origins import locate

Named = dict[str, Any]
_READING = {option.name for option in dataclasses.fields(Options)}
_SMOOTHERS: dict[str, Callable[..., xr.DataArray]] = {
    "mean": fdalag.smooth_mean,
    "covariance": fdalag.smooth_covariance,
    "cross_covariance": fdalag.smooth_cross_covariance,
}


@contextlib.contextmanager
def scratch_file(content: bytes = b"") -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fdalag.nc")
        path.write_bytes(content)
        yield path


def as_bytes(data: xr.Dataset) -> bytes:
    with scratch_file() as path:
        write_netcdf(data, path)
        return path.read_bytes()


def opened(sources: list[Any]) -> list[Any]:
    def restore(content: bytes) -> xr.Dataset:
        with scratch_file(content) as path:
            data = fdalag.curves(path).load()
            data.close()
            return data

    return [restore(source) if isinstance(source, bytes) else source for source in sources]


def split_options(options: Mapping[str, Any]) -> tuple[Named, Named]:
    """R has one `...`: the options that are for `curves`, and the rest."""
    reading = {name: value for name, value in options.items() if name in _READING}
    return reading, {name: value for name, value in options.items() if name not in _READING}


def with_options(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a function, and word an unknown option for someone who cannot see its signature."""
    known = inspect.signature(function).parameters
    if all(each.kind != each.VAR_KEYWORD for each in known.values()):
        for name in options.keys() - known.keys():
            offered = list(known)[len(arguments) :]
            raise DataError(f"Unknown option {name!r}. {names.suggestion(name, offered)}")
    return function(*arguments, **options)


def labelled(array: xr.DataArray) -> Named:
    coords = {dim: array[dim].values for dim in array.dims}
    return {"values": array.values, "coords": coords, "attrs": array.attrs}


def curves(sources: list[Any], options: Named) -> Named:
    data = fdalag.curves(*opened(sources), **options)
    return {"bytes": as_bytes(data), "origin": locate(sources, options)}


def simulate(design: str, n: int, seed: int | None) -> Named:
    return {"bytes": as_bytes(fdalag.simulate(design, n, seed=seed)), "origin": {}}


def describe(sources: list[Any], options: Named) -> str:
    return for_r(inspection.describe(*opened(sources), **options))


def example_file(name: str) -> str:
    if name not in shipped.EXAMPLES:
        raise DataError(f"No example {name!r}. {names.suggestion(name, shipped.EXAMPLES)}")
    return str(resources.files("fdalag.data") / name / f"{name}.nc")


def write_bytes(content: bytes, path: str) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def to_frame(sources: list[Any], variables: list[str] | None, options: Named) -> Named:
    """The variables side by side, with a row for each subject and time that has any of them."""
    data = fdalag.curves(*opened(sources), **options)
    if variables is None:
        every = map(str, data.data_vars)
        variables = [name for name in every if is_curve(data, name) or is_value(data, name)]
    table = pd.DataFrame()
    for name in sorted(variables, key=lambda name: is_value(data, name)):
        frame = fdalag.to_frame(data, name)
        if levels := data[resolve_name(data, name)].attrs.get("fdalag_levels"):
            frame[name] = pd.Categorical(frame[name], levels.splitlines())
        table = _joined(table, frame) if len(table.columns) else frame
    return {"table": table, "origin": locate(sources, options, variables[0])}


def smooth(what: str, sources: list[Any], variables: list[str], options: Named) -> Named:
    reading, options = split_options(options)
    data = fdalag.curves(*opened(sources), **reading)
    smoothed = with_options(_SMOOTHERS[what], data, *variables, **options)
    return {"array": labelled(smoothed), "origin": locate(sources, reading, variables[0])}


def fpca(sources: list[Any], name: str, options: Named) -> Named:
    reading, options = split_options(options)
    data = fdalag.curves(*opened(sources), **{"variables": [name], **reading})
    result = with_options(fdalag.fpca, data, name, **options)
    arrays = ("mean", "covariance", "eigenvalues", "explained", "eigenfunctions", "scores")
    numbers = ("name", "n_components", "noise_variance", "mean_bandwidth", "covariance_bandwidth")
    return {
        "parts": {part: getattr(result, part) for part in (*numbers, "kernel")}
        | {part: getattr(result, part).values for part in arrays}
        | {"time": result.mean["time"].values, "text": repr(result)},
        "subjects": result.scores["subject"].values,
        "bytes": as_bytes(data),
        "origin": locate(sources, reading, name),
    }


def restore_fpca(held: Named) -> fdalag.FPCA:
    """An FPCA has no file format; with its settings known, it is quick to fit again."""
    with collecting_warnings():
        options = split_options(held["settings"])[1]
        return fdalag.fpca(opened([held["bytes"]]), held["name"], **options)


def fpca_predict(held: Named, sources: list[Any], scores: bool, options: Named) -> Named:
    result = restore_fpca(held)
    data = fdalag.curves(*opened(sources), **options)
    predicted = result.predict_scores(data) if scores else result.predict(data)
    return {
        "values": predicted.values,
        "subjects": predicted["subject"].values,
        "origin": locate(sources, options, result.name),
    }


def _joined(table: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    if "time" not in frame:
        return table.merge(frame, "left" if "time" in table else "outer", "subject")
    keys = ["subject", "time"]
    if table[keys].equals(frame[keys]):
        return pd.concat([table, frame.drop(columns=keys)], axis=1)
    # Repeated times are paired off in order, where a plain join would multiply them.
    sides = (side.set_index([*keys, side.groupby(keys).cumcount()]) for side in (table, frame))
    return pd.concat(sides, axis=1).sort_index().droplevel(2).reset_index()


ALL = (curves, describe, example_file, fpca, fpca_predict, simulate, smooth, to_frame, write_bytes)
