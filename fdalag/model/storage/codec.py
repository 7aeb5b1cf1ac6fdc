"""Nested plain values as a JSON outline and two runs of numbers, without pickle."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from fdalag.core.samples import Array


def take_apart(value: Any, kinds: Mapping[str, type]) -> tuple[Any, Array, Array]:
    """The outline, and the reals and the integers of all the arrays in it, end to end."""
    names = {kind: name for name, kind in kinds.items()}
    reals: list[Array] = [np.zeros(0)]
    integers: list[Array] = [np.zeros(0, np.int64)]

    def outline(part: Any) -> Any:
        if isinstance(part, np.ndarray) and part.dtype.kind in "OU":
            return {"text": part.tolist(), "objects": part.dtype.kind == "O"}
        if isinstance(part, np.ndarray):
            run = reals if part.dtype.kind == "f" else integers
            start = sum(map(len, run))
            run.append(part.astype(run[0].dtype, copy=False).ravel())
            return {"array": part.dtype.name, "start": start, "shape": list(part.shape)}
        if isinstance(part, dict):
            return {"mapping": {key: outline(each) for key, each in part.items()}}
        if isinstance(part, list | tuple):
            items = list(map(outline, part))
            return items if isinstance(part, list) else {"tuple": items}
        if dataclasses.is_dataclass(part):
            stored = [field.name for field in dataclasses.fields(part) if field.init]
            fields = {name: outline(getattr(part, name)) for name in stored}
            return {"kind": names[type(part)], "fields": fields}
        return part.item() if isinstance(part, np.generic) else part

    return outline(value), np.concatenate(reals), np.concatenate(integers)


def put_together(outline: Any, reals: Array, integers: Array, kinds: Mapping[str, type]) -> Any:
    """The reverse of `take_apart`. Only the classes in `kinds` can be made."""

    def build(part: Any) -> Any:
        match part:
            case {"text": list(text), "objects": bool(objects)}:
                return np.array(text, object if objects else str)
            case {"array": str(dtype), "start": int(start), "shape": list(shape)}:
                run = reals if np.dtype(dtype).kind == "f" else integers
                return run[start : start + prod(shape)].astype(dtype).reshape(shape)
            case {"mapping": dict(mapping)}:
                return {key: build(each) for key, each in mapping.items()}
            case {"tuple": list(items)}:
                return tuple(map(build, items))
            case {"kind": str(kind), "fields": dict(fields)}:
                return kinds[kind](**{name: build(each) for name, each in fields.items()})
            case list():
                return list(map(build, part))
        return part

    return build(outline)
