"""The model file: flat NetCDF, with readable estimates beside the exact state."""

from __future__ import annotations

import hashlib
import json
import os
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from fdalag.core.model import Draws
from fdalag.core.samples import Array
from fdalag.errors import DataError
from fdalag.model import outputs
from fdalag.model.record import Estimate, Record, Training
from fdalag.model.storage.codec import put_together, take_apart
from fdalag.model.storage.stored_kinds import KINDS
from fdalag.readers.writing import write_netcdf

FORMAT_VERSION = 1
_VERSION_ATTRIBUTE = "fdalag_format_version"


def write_model(
    record: Record, training: Training | None, draws: dict[str, Draws], path: str | os.PathLike[str]
) -> None:
    state = {"record": record, "training": training, "draws": draws}
    outline, reals, integers = take_apart(state, KINDS)
    text = np.frombuffer(json.dumps(outline).encode("ascii"), np.int8)
    runs = {"state_outline": text, "state_reals": reals, "state_integers": integers}
    dataset = _readable(record)
    for name, run in runs.items():
        dataset[name] = f"{name}_index", run, {"long_name": name.replace("_", " "), "units": "1"}
    dataset.attrs.update(
        {
            _VERSION_ATTRIBUTE: np.int32(FORMAT_VERSION),
            "fdalag_version": version("fdalag"),
            "checksum": _checksum(*runs.values()),
        }
    )
    write_netcdf(dataset, path)


def read_model(path: str | os.PathLike[str]) -> tuple[Record, Training | None, dict[str, Draws]]:
    import netCDF4

    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise DataError(f"There is no model file at {path!s:.200}.")
    damaged = f"{path} is damaged, or is not a NetCDF file. Restore it from a copy, or refit."
    try:
        with netCDF4.Dataset(Path(path).expanduser().resolve()) as file:
            _check_version(file.__dict__.get(_VERSION_ATTRIBUTE), path)
            file.set_auto_maskandscale(False)
            text, reals, integers = (
                file[f"state_{run}"][:] for run in ("outline", "reals", "integers")
            )
            if _checksum(text, reals, integers) != file.checksum:
                raise DataError(damaged)
            outline = json.loads(text.tobytes())
            state = put_together(outline, reals, integers, KINDS)
            return state["record"], state["training"], state["draws"]
    except DataError:
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, ValueError, TypeError) as error:
        raise DataError(damaged) from error


def as_stored(estimate: Estimate) -> Estimate:
    """With its arrays laid out as `read_model` gives them, so that both predict to the same bit."""
    return put_together(*take_apart(estimate, KINDS), KINDS)


def _check_version(found: object, path: object) -> None:
    if not isinstance(found, int | np.integer) or found < 1:
        raise DataError(f"{path} is not an fdalag model file. Those are written by fit.save.")
    if found > FORMAT_VERSION:
        raise DataError(
            f"{path} has model format version {found}, newer than the {FORMAT_VERSION} that this "
            "fdalag reads. Upgrade fdalag."
        )


def _readable(record: Record) -> xr.Dataset:
    """The estimates, for any NetCDF reader. Loading does not use them."""
    dataset = outputs.intercept(record).to_dataset()
    for number, (name, term) in enumerate(record.estimate.model.terms.items(), 1):
        suffix = name if re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII) else str(number)
        surface = outputs.surface(record, name, term).rename(lag=f"lag_{suffix}")
        dataset[f"coef_{suffix}"] = surface.assign_attrs(predictor=name, window=term.window)
    dataset.attrs = {"title": f"fdalag model of {record.response}", "method": record.method}
    return dataset


def _checksum(*runs: Array) -> str:
    digest = hashlib.sha256()
    for run in runs:
        digest.update(np.ascontiguousarray(run, run.dtype.newbyteorder("<")).data)
    return f"sha256:{digest.hexdigest()}"
