"""A study and the R packages' answers in one file, so that it can be repeated without R.

The file is a NumPy `.npz` archive: a JSON index, and the arrays that it names, among them the
bytes of the fit's model file. Nothing is pickled.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fdalag
from fdalag.core.samples import Array, Dense, Sparse
from fdalag.errors import DataError
from fdalag.readers.writing import replacing

from .session import Answer
from .study import LagProblem, Study, Variable

_FORMAT = 1
_CLASSES = {kind.__name__: kind for kind in (Answer, Dense, LagProblem, Sparse, Study, Variable)}


def write(path: str | os.PathLike[str], study: Study, answers: Mapping[str, Answer | str]) -> None:
    arrays: dict[str, Any] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            # Named by content, since the checks share their curves and grids.
            content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
            arrays[key := hashlib.sha256(content).hexdigest()[:16]] = value
            return {"array": key}
        if isinstance(value, fdalag.Fit):
            with tempfile.TemporaryDirectory() as folder:
                value.save(file := Path(folder, "model.nc"))
                return {"model": pack(np.fromfile(file, np.uint8))}
        if dataclasses.is_dataclass(value):
            return {"class": type(value).__name__, "fields": pack(vars(value))}
        if isinstance(value, Mapping):
            return {"items": {name: pack(item) for name, item in value.items()}}
        return [pack(item) for item in value] if isinstance(value, tuple) else value

    index = json.dumps({"format": _FORMAT, "content": pack((study, answers))})
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez_compressed(file, index=index, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Study, dict[str, Answer | str]]:
    try:
        with np.load(path) as archive:
            index = json.loads(str(archive["index"]))
            if index["format"] == _FORMAT:
                return _unpack(index["content"], archive)
    except FileNotFoundError:
        raise DataError(f"There is no file {os.fspath(path)!r}.") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        pass
    raise DataError(
        f"{os.fspath(path)!r} is not a cross-check recorded by this version of fdalag. "
        "Make one with `fdalag crosscheck FILE... --record PATH`."
    )


def _unpack(value: Any, arrays: Mapping[str, Array]) -> Any:
    match value:
        case {"array": key}:
            return arrays[key]
        case {"model": content}:
            with tempfile.TemporaryDirectory() as folder:
                _unpack(content, arrays).tofile(file := Path(folder, "model.nc"))
                return fdalag.load(file)
        case {"class": name, "fields": fields}:
            return _CLASSES[name](**_unpack(fields, arrays))
        case {"items": items}:
            return {name: _unpack(item, arrays) for name, item in items.items()}
        case list():
            return tuple(_unpack(item, arrays) for item in value)
    return value
