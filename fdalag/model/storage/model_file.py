"""The model file: flat NetCDF, with readable estimates beside the exact state."""

from __future__ import annotations

import hashlib
import json
import os
import re
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from fdalag.core.estimate import Estimate
from fdalag.core.samples import Array
from fdalag.core.terms.effects import RecordEffect
from fdalag.errors import DataError
from fdalag.model import effects, outputs
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.storage import format1
from fdalag.model.storage.codec import RUNS, put_together, take_apart
from fdalag.model.stored import StoredFit
from fdalag.readers.writing import write_netcdf

FORMAT_VERSION = 2
_VERSION_ATTRIBUTE = "fdalag_format_version"
_RUNS = {1: ("reals", "integers"), 2: RUNS}


def write_model(stored: StoredFit, path: str | os.PathLike[str]) -> None:
    estimate, coding = stored.estimate, stored.coding
    by_record = any(isinstance(each, RecordEffect) for each in estimate.model.others)
    if stored.data is None and not (by_record or estimate.spread.record_variance):
        coding = replace(coding, records=coding.records[:0], fitted=coding.fitted[:0])
    outline, numbers = take_apart(replace(stored, coding=coding))
    text = np.frombuffer(json.dumps(outline, allow_nan=False).encode("ascii"), np.int8)
    runs = {f"state_{name}": run for name, run in {"outline": text, **numbers}.items()}
    dataset = _readable(stored)
    for name, run in runs.items():
        dataset[name] = f"{name}_index", run, {"long_name": name.replace("_", " "), "units": "1"}
    dataset.attrs.update(
        {
            _VERSION_ATTRIBUTE: np.int32(FORMAT_VERSION),
            "fdalag_version": version("fdalag"),
            "checksum": _checksum(*runs.values()),
        }
    )
    large = [str(name) for name, variable in dataset.items() if variable.size > 1000]
    write_netcdf(dataset, path, compressed=large)


def read_model(path: str | os.PathLike[str]) -> StoredFit:
    import netCDF4

    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise DataError(f"There is no model file at {path!s:.200}.")
    damaged = f"{path} is damaged, or is not a NetCDF file. Restore it from a copy, or refit."
    try:
        with netCDF4.Dataset(Path(path).expanduser().resolve()) as file:
            found = _known_version(file.__dict__.get(_VERSION_ATTRIBUTE), path)
            file.set_auto_maskandscale(False)
            text, *runs = (file[f"state_{name}"][:] for name in ("outline", *_RUNS[found]))
            if _checksum(text, *runs) != file.checksum:
                raise DataError(damaged)
        outline = json.loads(text.tobytes())
        if found == 1:
            return format1.migrate(outline, *runs)
        return put_together(outline, dict(zip(RUNS, runs, strict=True)))
    except DataError:
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, ValueError, TypeError) as error:
        raise DataError(damaged) from error


def as_stored(estimate: Estimate) -> Estimate:
    """With its arrays laid out as `read_model` gives them, so that both predict to the same bit."""
    return put_together(*take_apart(estimate))


def _known_version(found: object, path: object) -> int:
    if not isinstance(found, int | np.integer) or found < 1:
        raise DataError(f"{path} is not an fdalag model file. Those are written by fit.save.")
    if found > FORMAT_VERSION:
        raise DataError(
            f"{path} has model format version {found}, newer than the {FORMAT_VERSION} that this "
            "fdalag reads. Upgrade fdalag."
        )
    return int(found)


def _readable(stored: StoredFit) -> xr.Dataset:
    """The estimates, for any NetCDF reader. Loading does not use them."""
    dataset = outputs.intercept(stored).to_dataset()
    for number, (name, term) in enumerate(stored.estimate.model.lags.items(), 1):
        suffix = name if re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII) else str(number)
        surface = effects.surface(FittedTerm(stored, name))
        surface = surface.rename({dim: f"{dim}_{suffix}" for dim in surface.dims if dim != "time"})
        dataset[f"coef_{suffix}"] = surface.assign_attrs(predictor=name, window=term.window)
    dataset.attrs = {"title": f"fdalag model of {stored.response}", "method": stored.spec.method}
    return dataset


def _checksum(*runs: Array) -> str:
    digest = hashlib.sha256()
    for run in runs:
        digest.update(np.ascontiguousarray(run, run.dtype.newbyteorder("<")).data)
    return f"sha256:{digest.hexdigest()}"
