"""The objects of the schema as JSON, with their arrays end to end in one run for each type."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite, prod
from typing import Any

import numpy as np

from fdalag.core.families import Family
from fdalag.core.samples import Array
from fdalag.model.storage.schema import KINDS, family_keys

RUNS = ("float64", "float32", "int64", "int8")
_NAMES = {kind.type: name for name, kind in KINDS.items()}


def take_apart(value: Any) -> tuple[Any, dict[str, Array]]:
    """The outline, and the runs of numbers that it points into."""
    runs: dict[str, list[Array]] = {name: [np.zeros(0, name)] for name in RUNS}

    def outline(part: Any) -> Any:
        part = part.item() if isinstance(part, np.generic) else part
        if isinstance(part, float) and not isfinite(part):
            return {"number": repr(part)}
        if part is None or isinstance(part, str | int | float):
            return part
        if isinstance(part, list | tuple):
            return list(map(outline, part))
        if isinstance(part, dict):
            return {"names": {key: outline(each) for key, each in part.items()}}
        if isinstance(part, np.ndarray) and part.dtype.kind in "OUT":
            labels = [
                each if isinstance(each, int | float) else str(each) for each in part.tolist()
            ]
            return {"text": labels, "objects": part.dtype.kind != "U"}
        if isinstance(part, np.ndarray):
            run = runs[_run_of(part.dtype)]
            start = sum(map(len, run))
            run.append(part.astype(run[0].dtype, copy=False).ravel())
            return {"array": part.dtype.name, "start": start, "shape": list(part.shape)}
        if isinstance(part, Family):
            name, values = "family", family_keys(part)
        else:
            name = _NAMES[type(part)]
            values = {key: getattr(part, own) for key, own in KINDS[name].attributes.items()}
        return {"kind": name, **{key: outline(each) for key, each in values.items()}}

    return outline(value), {name: np.concatenate(run) for name, run in runs.items()}


def put_together(outline: Any, runs: Mapping[str, Array]) -> Any:
    """The reverse of `take_apart`. Only the kinds of the schema can be made."""

    def build(part: Any, plain: bool) -> Any:
        match part:
            case {"kind": str(name), **values}:
                kind = KINDS[name]
                free = kind.plain
                return kind.build(
                    {str(key): build(each, key in free) for key, each in values.items()}
                )
            case {"names": dict(mapping)}:
                return {key: build(each, plain) for key, each in mapping.items()}
            case {"number": str(text)}:
                return float(text)
            case {"array": str(dtype)}:
                return array_in(part, runs[_run_of(np.dtype(dtype))])
            case {"text": list(text), "objects": bool(objects)}:
                return np.array(text, object if objects else str)
            case list():
                return (list if plain else tuple)(build(each, plain) for each in part)
        return part

    return build(outline, False)


def array_in(pointer: Mapping[str, Any], run: Array) -> Array:
    start, shape = pointer["start"], pointer["shape"]
    return run[start : start + prod(shape)].astype(pointer["array"]).reshape(shape)


def _run_of(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float32" if dtype.itemsize == 4 else "float64"
    return "int8" if dtype.name in ("bool", "int8") else "int64"
