"""Writing CSV and NetCDF so that a failure leaves no partial file."""

from __future__ import annotations

import contextlib
import datetime
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.dataset.layout import CONVENTIONS
from fdalag.errors import FdalagError

# Text that a spreadsheet would run. Apostrophes in front count too, so escaping can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")


def escape(text: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text, 1) else text


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, without its index, as UTF-8."""
    safe = frame.rename(columns=escape)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(escape))
    with replacing(path) as draft:
        # With CRLF as the terminator, a cell that holds either character is quoted.
        safe.to_csv(draft, index=False, lineterminator="\r\n", encoding="utf-8")


def write_netcdf(
    dataset: xr.Dataset, path: str | os.PathLike[str], compressed: Collection[str] = ()
) -> None:
    """Write CF NetCDF-4, ignoring any packing that the variables inherited from a file."""
    clean = dataset.drop_encoding()
    stamp = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    history = f"{clean.attrs.get('history', '')}\n{stamp} written by fdalag".lstrip()
    clean.attrs = {"title": "fdalag output", **clean.attrs}
    clean.attrs.update(Conventions=CONVENTIONS, history=history)
    for name, variable in clean.variables.items():
        if not {"long_name", "standard_name"} & set(variable.attrs):
            variable.attrs = {**variable.attrs, "long_name": str(name)}
        if name in compressed:
            variable.encoding.update(zlib=True, complevel=1, shuffle=True)
        if name in clean.dims:
            variable.encoding["_FillValue"] = None  # CF allows no gaps in an axis
        if variable.dtype.kind == "M" and variable.chunks is None:
            variable.encoding["calendar"] = "proleptic_gregorian"
            variable.attrs = {**variable.attrs, "units_metadata": "leap_seconds: none"}
        if variable.dtype.kind == "O" and not variable.size:
            variable.data = np.empty(variable.shape, str)
    with replacing(path) as draft:
        clean.to_netcdf(draft, engine="netcdf4")


def writable(path: str | os.PathLike[str]) -> Path:
    """The full path, once it is known that a file can lie there."""
    if not isinstance(path, str | os.PathLike):
        raise FdalagError(f"Cannot write to {path!r}. Give the path of a file.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FdalagError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise FdalagError(f"Cannot write {path}: it exists and is not an ordinary file.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the writing succeeds."""
    target = writable(path)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists():  # a private file stays private, also while its successor is written
            draft.touch(mode=0o600, exist_ok=False)
        yield draft
        if target.exists():
            with contextlib.suppress(OSError, AttributeError):  # not every user or system can
                os.chown(draft, -1, target.stat().st_gid)
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise FdalagError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)
