"""CF packing and fill values, undone."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fdalag.core.samples import Array

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_NEVER_WRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_NEVER_WRITTEN_FLOAT = (9.96e36, 9.98e36)
_KEPT_ATTRS = ("units", "long_name", "standard_name", "comment")


@dataclass(frozen=True)
class Packing:
    """How to turn stored values into numbers. It is applied after cells are chosen."""

    dtype: np.dtype  # of the result
    unsigned: bool
    fills: tuple[float, ...]  # as stored
    scale: float
    offset: float
    valid: tuple[float, float]  # as unpacked

    @classmethod
    def of(cls, variable: xr.Variable) -> Packing:
        """For a variable as the file holds it, or as xarray has already unpacked it."""
        attrs, dtype = variable.attrs, variable.dtype
        stated = {**variable.encoding, **attrs}
        stored = np.dtype(variable.encoding.get("dtype", dtype))
        scale, offset = (_first(stated, *pair) for pair in (("scale_factor", 1), ("add_offset", 0)))
        raw = dtype == stored or "scale_factor" in attrs or "add_offset" in attrs
        unsigned = str(stated.get("_Unsigned")).lower() == "true" and stored.kind == "i"
        fills = [*_numbers(attrs.get("_FillValue")), *_numbers(attrs.get("missing_value"))]
        if "_FillValue" not in stated and stored.str[1:] in _NEVER_WRITTEN and not unsigned:
            blank = _NEVER_WRITTEN[stored.str[1:]]
            fills.append(blank if raw else blank * scale + offset)
        if dtype.kind == "f":  # a fill stated as a double must meet values stored as singles
            with np.errstate(over="ignore"):
                fills = list(np.array(fills, float).astype(dtype))
        valid = _valid_range(attrs, stored, unsigned, scale, offset)
        if not ({"scale_factor", "add_offset"} & attrs.keys()):
            scale, offset = 1.0, 0.0
        small = dtype == np.float32 and (scale, offset) == (1, 0)
        result = np.dtype(np.float32 if small else float)
        return cls(result, unsigned and dtype.kind == "i", tuple(fills), scale, offset, valid)

    def __call__(self, stored: Array) -> Array:
        """Floats with NaN for gaps; `stored` itself if nothing needs changing."""
        if not isinstance(stored, np.ndarray):
            return stored.map_blocks(self, dtype=self.dtype)
        gaps = np.zeros(stored.shape, bool)
        for fill in self.fills:
            gaps |= stored == fill
        if self.unsigned:
            stored = stored.astype(stored.dtype.str.replace("i", "u"))
            gaps |= np.isin(stored, self.fills)
        if stored.dtype.kind == "f" and stored.dtype.itemsize > 2:
            gaps |= (stored > _NEVER_WRITTEN_FLOAT[0]) & (stored < _NEVER_WRITTEN_FLOAT[1])
        values = stored.astype(self.dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
        if self.valid != (-np.inf, np.inf):
            gaps |= (values < self.valid[0]) | (values > self.valid[1])
        return np.where(gaps, np.nan, values) if gaps.any() else values


def unpack(variable: xr.Variable) -> Array:
    """The variable's numbers, loaded unless it is chunked."""
    return Packing.of(variable)(variable.data)


def plain_attrs(variable: xr.Variable) -> dict[str, str]:
    """The attributes that stay true once values are unpacked and laid out anew."""
    found = {name: str(variable.attrs.get(name, "")).strip() for name in _KEPT_ATTRS}
    methods = str(variable.attrs.get("cell_methods", ""))
    if method := re.search(r"\b(?:\w*time|t):(?:\s*\w+:)*\s*(\w+)", methods):
        found["cell_methods"] = f"time: {method[1]}"
    return {name: text for name, text in found.items() if text and text != "unknown"}


def _numbers(attribute: object) -> list[float]:
    try:
        items = np.ravel(np.asarray([] if attribute is None else attribute))
        return items.tolist() if items.dtype.kind in "fiu" else items.astype(float).tolist()
    except ValueError:
        return []


def _first(stated: dict, name: str, default: float) -> float:
    return float([*_numbers(stated.get(name)), default][0])


def _valid_range(
    attrs: dict, stored: np.dtype, unsigned: bool, scale: float, offset: float
) -> tuple[float, float]:
    limits = _numbers(attrs.get("valid_range"))
    if len(limits) != 2:
        limits = [_first(attrs, "valid_min", -np.inf), _first(attrs, "valid_max", np.inf)]
    if unsigned:
        limits = [end + 256**stored.itemsize if -np.inf < end < 0 else end for end in limits]
    if stored == np.float32:
        with np.errstate(over="ignore"):
            limits = np.array(limits).astype(stored).tolist()
    if (scale, offset) == (1, 0):
        return limits[0], limits[1]
    # CF states the range in packed units. Some files give floats for packed integers: those are
    # in real units.
    stated = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    if stored.kind == "f" or not any(np.asarray(each).dtype.kind == "f" for each in stated):
        limits = sorted(end * scale + offset for end in limits)
    slack = abs(scale) / 2 if stored.kind != "f" else 0.0
    return limits[0] - slack, limits[1] + slack
