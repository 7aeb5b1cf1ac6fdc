"""Values that cannot be measurements: infinities, and numbers that stand for "missing"."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import categories
from fdalag.dataset.curve import refuse_infinite
from fdalag.readers.options import Options, Source

_NINES = (99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0)
_SENTINELS = np.array([*_NINES, 888.0, 8888.0, 32767.0, 32768.0, 1e20, 1e30, 1e35, 3.4028235e38])


def screen(source: Source, options: Options) -> None:
    marks = []
    for text in options.missing:
        with contextlib.suppress(ValueError):
            marks.append(float(text.replace(",", ".")))
    for name, curve in source.curves.items():
        if categories.LEVELS in curve.attrs:
            continue
        if marks:
            curve = replace(curve, values=_blank(curve.values, marks))
            if curve.counts is not None and not curve.lazy:
                kept = categories.replicated_curve(categories.stored_rows(curve))
                curve = replace(kept, attrs=curve.attrs, time_units=curve.time_units)
            source.curves[name] = curve
        refuse_infinite(name, curve, source.labels)
        if not curve.lazy:
            _warn_of_sentinel(source, name, curve.values)
    for name, value in source.values.items():
        if value.dtype.kind == "f":
            source.values[name] = value.copy(data=_blank(value.values, marks))
            if name not in ("lat", "lon"):
                _warn_of_sentinel(source, name, source.values[name].values)


def _blank(values: Array, marks: list[float]) -> Array:
    return np.where(np.isin(values, np.array(marks, values.dtype)), np.nan, values)


def _warn_of_sentinel(source: Source, name: str, values: Array) -> None:
    """A usual code that is the lowest or highest value, and stands far from all the others."""
    if source.settled or not values.size:
        return
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if 0 < extreme < 999 or not np.isclose(abs(extreme), _SENTINELS, 1e-7, 0).any():
            continue
        rest = values[(values != extreme) & ~np.isnan(values)]
        if len(rest):
            low, high = float(rest.min()), float(rest.max())
            gap = max(low - extreme, extreme - high)
            if gap < 0.5 * max(high - low, abs(extreme) / 2) and not extreme < 0 <= low:
                continue
        source.warn(
            f"{name!r} has the value {extreme:g} {np.count_nonzero(values == extreme):,} time(s), "
            f"far from its others. If that stands for a missing value, pass missing=[{extreme:g}]."
        )
