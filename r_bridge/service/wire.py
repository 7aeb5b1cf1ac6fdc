"""Values as bytes, to and from the R package. `fdalag/R/wire.R` is the other half.

reticulate's own conversions lose NA, long integers and length-one vectors, and break with some
versions of NumPy and pandas, so only bytes cross. A value is its kind as NUL-terminated text, a
32-bit count, and that many items. Numbers are little-endian; text is UTF-8.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdalag.core.samples import Array

_NA_INTEGER = -(2**31)
_NA_INTEGER64 = -(2**63)


def decode(message: bytes | bytearray) -> Any:
    return _Reader(bytes(message)).value()


def encode(value: Any) -> bytearray:
    return bytearray().join(_pieces(value))


class _Reader:
    def __init__(self, message: bytes) -> None:
        self._message, self._position = message, 0

    def value(self) -> Any:
        end = self._message.index(0, self._position)
        kind = self._message[self._position : end].decode()
        self._position = end + 1
        count = int(self._numbers("<i4", 1)[0])
        match kind:
            case "raw":
                return self._numbers("u1", count).tobytes()
            case "text":
                return self._numbers("u1", count).tobytes().decode().split("\0")[:-1]
            case "double":
                # R's NA is a signalling NaN, which would trip NumPy's invalid-value warning.
                numbers = self._numbers("<f8", count)
                return np.where(np.isnan(numbers), np.nan, numbers)
            case "integer":
                return self._numbers("<i4", count).astype(np.int64)
            case "integer64":
                numbers = self._numbers("<i8", count).copy()
                missing = numbers == _NA_INTEGER64
                return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers
        return _assemble(kind, [self.value() for _ in range(count)])

    def _numbers(self, dtype: str, count: int) -> Array:
        numbers = np.frombuffer(self._message, dtype, count, self._position)
        self._position += numbers.nbytes
        return numbers


def _assemble(kind: str, parts: list[Any]) -> Any:
    match kind, parts:
        case "null", []:
            return None
        case "list", _:
            return parts
        case "named", [names, *values]:
            return dict(zip(names, values, strict=True))
        case "frame", [names, *columns]:
            frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
            return frame.set_axis(names, axis=1)  # repeated names survive, to be reported
        case "array", [shape, values]:
            return values.reshape(shape, order="F")
        case "logical", [flags]:
            return flags.astype(bool)
        case "string", [levels, codes]:
            return np.array([None, *levels], dtype=object)[codes.clip(0)]
        case "factor", [levels, codes]:
            return pd.Categorical.from_codes(codes.clip(0) - 1, levels)
        case "duration", [seconds]:
            return _microseconds(seconds)
        case "date", [seconds]:
            return np.datetime64(0, "us") + _microseconds(seconds)
        case "instant", [seconds]:
            return pd.DatetimeIndex(np.datetime64(0, "us") + _microseconds(seconds), tz="UTC")
        case "items", [vector]:
            return [_plain(item) for item in vector]
        case "scalar", [vector]:
            return _plain(vector[0])
    raise ValueError(f"Unknown kind of value {kind!r}: the R package and fdalag do not match.")


def _microseconds(seconds: Array) -> Array:
    known = np.isfinite(seconds)
    ticks = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64)
    return np.where(known, ticks, _NA_INTEGER64).view("timedelta64[us]")


def _plain(item: Any) -> Any:
    """An argument as Python users would type it: R's 5 is a double, but means the integer."""
    if pd.isna(item):
        return None
    item = item.item() if isinstance(item, np.generic) else item
    return int(item) if isinstance(item, float) and item.is_integer() else item


def _head(kind: str, count: int) -> bytes:
    return kind.encode() + b"\0" + count.to_bytes(4, "little")


def _pieces(value: Any) -> Iterator[bytes]:
    if value is None:
        yield _head("null", 0)
    elif isinstance(value, bytes | bytearray):
        yield from (_head("raw", len(value)), bytes(value))
    elif isinstance(value, Mapping | pd.DataFrame):
        items = list(value.items())
        yield _head("frame" if isinstance(value, pd.DataFrame) else "named", len(items) + 1)
        yield from _text([str(name) for name, _ in items])
        for _, item in items:
            yield from _pieces(item)
    elif isinstance(value, list | tuple):
        yield _head("list", len(value))
        for item in value:
            yield from _pieces(item)
    elif isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        categories = pd.Categorical(value)
        yield _head("factor", 2)
        yield from _text(list(map(str, categories.categories)))
        yield from _vector(categories.codes.astype(np.int32) + 1)
    elif np.ndim(value) > 1:
        yield _head("array", 2)
        yield from _vector(np.array(np.shape(value)))
        yield from _vector(np.ravel(value, order="F"))
    else:
        yield from _vector(np.atleast_1d(value))


def _text(strings: list[str]) -> Iterator[bytes]:
    data = "".join(text.replace("\0", "") + "\0" for text in strings).encode(errors="replace")
    yield from (_head("text", len(data)), data)


def _vector(values: Array) -> Iterator[bytes]:
    kind = values.dtype.kind
    if kind == "f":
        yield from (_head("double", len(values)), values.astype("<f8").tobytes())
    elif kind in "iu" and ((values > _NA_INTEGER) & (values < 2**31)).all():
        yield from (_head("integer", len(values)), values.astype("<i4").tobytes())
    elif kind == "b":
        yield _head("logical", 1)
        yield from _vector(values.astype(np.int32))
    elif kind in "Mm":
        ticks = values.astype(f"{kind}8[us]")
        yield _head("instant" if kind == "M" else "duration", 1)
        yield from _vector(np.where(np.isnat(ticks), np.nan, ticks.view(np.int64) / 1e6))
    else:  # text, and what R has no exact type for: long integers and other calendars' dates
        codes, levels = pd.factorize(values)
        yield _head("string", 2)
        yield from _text([str(level) for level in levels])
        yield from _vector(codes + 1)
