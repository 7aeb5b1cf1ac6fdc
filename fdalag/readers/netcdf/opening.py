"""Opening NetCDF files and Zarr stores."""

from __future__ import annotations

import contextlib
import importlib.util
import re
import warnings
from collections import Counter
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from fdalag.dataset import names
from fdalag.dataset.limits import check_size
from fdalag.errors import DataError
from fdalag.readers.options import Options, Source

_DAMAGED = "This is not NetCDF, or it is damaged or cut short."
_NAMING_ATTRS = {"bounds", "climatology", "grid_mapping", "sample_dimension", "instance_dimension"}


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
            groups = {
                group: xr.open_dataset(path, engine="netcdf4", group=group, cache=False, **raw)
                for group in _check_header(path, source)
            }
            return _flatten(groups, source) if len(groups) > 1 else groups["/"]
    except DataError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError):
        raise source.error(_DAMAGED) from None


def _flatten(groups: dict[str, xr.Dataset], source: Source) -> xr.Dataset:
    """The variables of all groups in one Dataset. An ambiguous name gains its group's."""
    shared = groups["/"]
    kept = dict(shared.variables)
    coords, sizes = set(shared.coords), dict(shared.sizes)
    renamed_dims: dict[str, dict[Hashable, str]] = {"/": {}}
    uses = Counter(name for group in groups.values() for name in group.data_vars)
    for path, group in list(groups.items())[1:]:
        label = re.sub(r"\W+", "_", path).strip("_")
        inherited = renamed_dims[path.rpartition("/")[0] or "/"]
        new = {dim: name for dim, name in inherited.items() if dim not in group.variables}
        for dim, size in group.sizes.items():
            own = group.variables.get(dim)
            other = own is not None and dim in kept and not own.identical(kept[dim])
            if dim not in new and (other or sizes.get(dim, size) != size):
                new[dim] = f"{dim}_{label}"
        renamed_dims[path] = dict(new)
        for name, variable in group.variables.items():
            clashes = uses[name] > 1 or (name in kept and not variable.identical(kept[name]))
            if name not in group.sizes and (
                clashes or (name in kept and new.keys() & variable.dims)
            ):
                new[name] = f"{name}_{label}"
        group = group.rename(
            {old: new[old] for old in new if old in {*group.variables, *group.sizes}}
        )
        for variable in group.variables.values():
            for key in _NAMING_ATTRS & variable.attrs.keys():
                target = str(variable.attrs[key]).rpartition("/")[2]
                variable.attrs[key] = new.get(target, target)
        kept, sizes = {**group.variables, **kept}, {**group.sizes, **sizes}
        coords |= set(group.coords)
    source.note(f"Variables were also read from the groups {names.listing(list(groups)[1:])}.")
    axes = {name: kept.pop(name) for name in coords}
    flat = xr.Dataset(kept, axes, shared.attrs)
    flat.encoding = shared.encoding
    files = contextlib.ExitStack()
    for group in groups.values():
        files.callback(group.close)
    flat.set_close(files.close)
    return flat


def _check_header(path: Path, source: Source) -> list[str]:
    """The paths of the file's groups, once it is known to be whole and not too large to open."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        groups = [file]
        for group in groups:
            groups += group.groups.values()
            for name in group.variables.keys() & group.dimensions.keys():  # xarray loads these
                size = 10 * group.variables[name].size
                check_size(size, f"{source.title}: the index of {name!r}", "Cut the file down.")
        paths = [group.path for group in groups]
        model = file.data_model
        if model.startswith("NETCDF3"):
            needed = sum(v.size * v.dtype.itemsize for v in file.variables.values())
            if path.stat().st_size < needed:
                raise source.error(_DAMAGED)
    # The NetCDF library reads zeros from beyond the end of a classic file. SciPy refuses.
    if model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        from scipy.io import netcdf_file

        netcdf_file(path, mmap=True).close()
    return paths
