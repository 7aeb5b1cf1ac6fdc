"""CF packing, fill values, valid ranges and flags, undone; and a count of what that masks."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.categories import LEVELS
from fdalag.readers.options import Source

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_NEVER_WRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_KEPT_ATTRS = ("units", "long_name", "standard_name", "comment", LEVELS)
_NO_UNITS = ("", "1", "-", "none", "n/a", "na", "unitless", "dimensionless", "flag", "class")
_REASONS = {
    "unwritten": "were never written",
    "flagged": "are flag codes",
    "outside": "lie outside its valid range",
}
_LAZY_VALUES_COUNTED = 20_000_000
_UNLIMITED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Packing:
    """How to turn a variable's values into numbers. It is applied after cells are chosen."""

    dtype: np.dtype  # of the result
    unsigned: bool
    scale: float
    offset: float
    fills: tuple[float, ...]  # as the variable holds them
    # The rest are ranges of unpacked values.
    unwritten: tuple[tuple[float, float], ...]
    flags: tuple[tuple[float, float], ...]
    valid: tuple[float, float]
    flags_are_gaps: bool  # the variable is a measurement, and not one of categories
    range_holds: bool  # the values are still those of a file, and not sums or other results

    @classmethod
    def of(cls, variable: xr.Variable) -> Packing:
        """For a variable as the file holds it, or as xarray has already unpacked it."""
        attrs, dtype = variable.attrs, variable.dtype
        stated = {**variable.encoding, **attrs}
        stored = np.dtype(variable.encoding.get("dtype", dtype))
        scale, offset = (_first(stated, *pair) for pair in (("scale_factor", 1), ("add_offset", 0)))
        unsigned = str(stated.get("_Unsigned")).lower() == "true" and stored.kind == "i"

        def around(code: float) -> tuple[float, float]:
            code += 256**stored.itemsize if unsigned and code < 0 else 0
            value = code * scale + offset
            slack = 1e-3 * abs(value) if abs(code) > 1e36 else 1e-7 * abs(value)
            slack = abs(scale) / 2 if stored.kind in "iu" else slack
            return value - slack, value + slack

        fills = [*_numbers(attrs.get("_FillValue")), *_numbers(attrs.get("missing_value"))]
        if dtype.kind == "f":  # a fill stated as a double must meet values stored as singles
            with np.errstate(over="ignore"):
                fills = list(np.array(fills, float).astype(dtype))
        blank = _NEVER_WRITTEN.get(stored.str[1:])
        if stored.kind != "f" and ("_FillValue" in stated or unsigned):
            blank = None
        flags = [] if "flag_masks" in attrs else _numbers(attrs.get("flag_values"))
        packed = (scale, offset) != (1, 0)
        # An axis can have no gaps, so a range that would make some is left over from other data.
        is_axis = isinstance(variable, xr.IndexVariable)
        still_packed = bool({"scale_factor", "add_offset"} & attrs.keys())
        small = dtype == np.float32 and not (still_packed and packed)
        return cls(
            np.dtype(np.float32 if small else float),
            unsigned and dtype.kind == "i",
            scale if still_packed else 1.0,
            offset if still_packed else 0.0,
            tuple(fills),
            () if blank is None else (around(blank),),
            tuple(map(around, flags)),
            _UNLIMITED if is_axis else _valid_range(attrs, stored, unsigned, scale, offset),
            packed or str(attrs.get("units", "")).strip().lower() not in _NO_UNITS,
            still_packed or "dtype" in variable.encoding,
        )

    def __call__(self, stored: Array, counts: Counter[str] | None = None) -> Array:
        """Floats with NaN for gaps; `stored` itself if nothing needs changing.

        `counts` gains the number of values, and of those that meet each reason for masking.
        """
        if not isinstance(stored, np.ndarray):
            return stored.map_blocks(self, dtype=self.dtype)
        gaps = np.isnan(stored) if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
        blank = np.count_nonzero(gaps)
        for fill in self.fills:
            gaps |= stored == fill
        if self.unsigned:
            stored = stored.astype(stored.dtype.str.replace("i", "u"))
            gaps |= np.isin(stored, self.fills)
        values = stored.astype(self.dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
        counts = Counter() if counts is None else counts
        counts["values"] += gaps.size - int(np.count_nonzero(gaps))
        for reason, ranges in (("unwritten", self.unwritten), ("flagged", self.flags)):
            for low, high in ranges:
                hit = (values >= np.float64(low)) & (values <= np.float64(high)) & ~gaps
                counts[reason] += int(np.count_nonzero(hit))
                gaps = gaps | hit if reason == "unwritten" or self.flags_are_gaps else gaps
        if self.valid != _UNLIMITED:
            hit = (
                (values < np.float64(self.valid[0])) | (values > np.float64(self.valid[1]))
            ) & ~gaps
            counts["outside"] += int(np.count_nonzero(hit))
            gaps = gaps | hit if self.range_holds else gaps
        return np.where(gaps, np.nan, values) if np.count_nonzero(gaps) > blank else values

    def report(self, counts: Counter[str], name: str, source: Source, among: str = "") -> None:
        """Count what was masked in a note, or in a warning if it is over 1% of the values."""
        masked = {reason: counts[reason] for reason in _REASONS if counts[reason]}
        if not self.flags_are_gaps and 0 < masked.pop("flagged", 0) < counts["values"]:
            codes = ", ".join(f"{sum(ends) / 2:.6g}" for ends in self.flags)
            source.warn(
                f"{counts['flagged']:,} value(s) of {name!r}{among} are among its flag_values, and "
                f"were kept. If they stand for gaps, pass missing=[{codes}]."
            )
        if not self.range_holds and masked.pop("outside", 0):
            source.warn(
                f"{counts['outside']:,} value(s) of {name!r}{among} lie outside its valid range. "
                "They were kept, since the range describes a file's values and not those "
                "computed from them. If they are wrong, set them to NaN."
            )
        if not masked:
            return
        reasons = " and ".join(f"{count:,} {_REASONS[reason]}" for reason, count in masked.items())
        text = f"Of {counts['values']:,} values of {name!r}{among}, {reasons}. They count as gaps."
        if masked.get("outside", 0) > max(1, 0.01 * counts["values"]):
            source.warn(f"{text} If the range is out of date, delete that attribute.")
        elif masked.get("flagged", 0) > max(1, 0.01 * counts["values"]):
            source.warn(text)
        else:
            source.note(text)


def unpack(variable: xr.Variable) -> Array:
    """The variable's numbers, loaded unless it is chunked."""
    return Packing.of(variable)(variable.data)


def unpack_counting(variable: xr.Variable, name: str, source: Source) -> Array:
    """`unpack`, with a report of what was masked. Chunked values are counted only in part."""
    packing, counts, among = Packing.of(variable), Counter[str](), ""
    values = packing(variable.data, counts)
    if variable.chunks is not None and (packing.flags or packing.valid != _UNLIMITED):
        rows = _LAZY_VALUES_COUNTED * variable.shape[0] // max(variable.size, 1) + 1
        packing(variable[:rows].values, counts)
        among = " (the first of more)" * (rows < variable.shape[0])
    packing.report(counts, name, source, among)
    return values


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
