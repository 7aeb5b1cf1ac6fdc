"""Opening NetCDF files and Zarr stores."""

from __future__ import annotations

import importlib.util
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from fdalag.dataset import names
from fdalag.dataset.limits import check_size
from fdalag.errors import DataError
from fdalag.readers.options import Options, Source

_DAMAGED = "This is not NetCDF, or it is damaged or cut short."


def open_arrays(path: Path, source: Source, options: Options) -> xr.Dataset:
    """The file as it is stored: nothing is loaded, unpacked or read as a date."""
    raw: dict[str, Any] = {
        "mask_and_scale": False,
        "decode_times": False,
        "decode_timedelta": False,
    }
    if path.is_dir() and not any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
        raise source.error("This is a folder. Name its files, with a pattern such as '*.nc'.")
    needed = ["zarr"] * path.is_dir() + ["dask"] * (path.is_dir() or options.chunks is not None)
    if any(importlib.util.find_spec(package) is None for package in needed):
        raise source.error("Zarr and chunks= need the extra: pip install '.[dask]' in a clone.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata that we read, or do without
            if path.is_dir():
                return xr.open_dataset(path, engine="zarr", chunks={}, **raw)
            _check_header(path, source)
            return xr.open_dataset(path, engine="netcdf4", cache=False, **raw)
    except DataError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError):
        raise source.error(_DAMAGED) from None


def _check_header(path: Path, source: Source) -> None:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        if not file.variables and file.groups:
            raise source.error(
                f"The data are in groups ({names.listing(file.groups)}). Pass "
                "xarray.open_dataset(path, group=...) instead of the path."
            )
        for name in file.variables.keys() & file.dimensions.keys():  # xarray loads these at once
            size = 10 * file.variables[name].size
            check_size(size, f"{source.title}: the index of {name!r}", "Cut the file down.")
        model = file.data_model
        if model.startswith("NETCDF3"):
            needed = sum(v.size * v.dtype.itemsize for v in file.variables.values())
            if path.stat().st_size < needed:
                raise source.error(_DAMAGED)
    # The NetCDF library reads zeros from beyond the end of a classic file. SciPy refuses.
    if model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        from scipy.io import netcdf_file

        netcdf_file(path, mmap=True).close()
