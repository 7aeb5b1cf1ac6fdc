"""Values that cannot be amounts: infinities, codes for "missing", and running totals."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import categories, names
from fdalag.dataset.curve import Curve, refuse_infinite
from fdalag.dataset.time.calendars import DAY, calendar_of, month_of, to_ticks
from fdalag.readers import vocabulary
from fdalag.readers.options import Options, Source

# Runs of nines or eights, such as -9.99, 7999 and 9998; and the limits and fill values of types.
_CODE = re.compile(r"\d?9{3,}|99|9{2,}[678]|8{3,}|7{4,}|3276[678]|65535|214748\d|340282\d|996921")
_MOST_CODES = 4
_PRECISION = 2e-7  # of a number that has been stored in single precision
_TIMES_ASKED = 20_000
_AMOUNTS = frozenset(("rain", "rainfall", "precip", "precipitation", "prcp", "ppt", "tp", "pr"))


def screen(source: Source, options: Options) -> None:
    """Mask the numbers given as `missing`, refuse infinities, and warn of what looks wrong."""
    marks = []
    for text in options.missing:
        with contextlib.suppress(ValueError):
            marks.append(float(text.replace(",", ".")))
    for name, curve in source.curves.items():
        if categories.LEVELS in curve.attrs:
            continue
        if marks:
            curve = replace(curve, values=_masked(source, name, curve.values, marks))
            if curve.counts is not None and not curve.lazy:
                kept = categories.replicated_curve(categories.stored_rows(curve))
                curve = replace(kept, attrs=curve.attrs, time_units=curve.time_units)
            source.curves[name] = curve
        refuse_infinite(name, curve, source.labels)
        if not curve.lazy and not source.settled:
            _warn_of_codes(source, name, curve.values)
            _warn_of_running_total(source, name, curve)
    for name, value in source.values.items():
        if value.dtype.kind == "f":
            source.values[name] = value.copy(data=_masked(source, name, value.values, marks))
            if name not in ("lat", "lon") and not source.settled:
                _warn_of_codes(source, name, source.values[name].values)


def _masked(source: Source, name: str, values: Array, marks: list[float]) -> Array:
    """The values with NaN for the marks. Those in memory are counted."""
    hits = np.zeros_like(values, bool)
    for mark in marks:
        exact = mark % 1 == 0 and abs(mark) < 1e7
        hits = hits | (values == mark if exact else np.isclose(values, mark, _PRECISION, 0))
    if isinstance(values, np.ndarray):
        source.count_masked(name, int(hits.sum()), int(np.sum(~np.isnan(values))))
    return np.where(hits, np.nan, values)


def _looks_like_code(value: float) -> bool:
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    if digits == "1":
        return abs(value) >= 1e20 or value in (-1, -1000, -10000)
    return value == -9 or (abs(value) >= 9 and _CODE.fullmatch(digits) is not None)


def _warn_of_codes(source: Source, name: str, values: Array) -> None:
    """Usual codes that are the lowest or highest values, and stand far from all the others."""
    if not values.size:
        return
    suspects: list[float] = []
    rest = values
    while len(suspects) < _MOST_CODES and rest.size:
        extremes = (float(way.reduce(rest, axis=None)) for way in (np.fmin, np.fmax))
        if not (found := [value for value in extremes if _looks_like_code(value)]):
            break
        suspects += dict.fromkeys(found)
        rest = rest[~np.isin(rest, found) & ~np.isnan(rest)]
    codes = [code for code in suspects if _stands_apart(code, values, rest)]
    if codes:
        listed = ", ".join(f"{code:.7g}" for code in sorted(codes))
        source.warn(
            f"{name!r} has the value {listed} {np.isin(values, codes).sum():,} time(s), far from "
            f"its others. If that stands for a missing value, pass missing=[{listed}]."
        )


def _stands_apart(code: float, values: Array, rest: Array) -> bool:
    if not rest.size:
        return abs(code) >= 999 or code <= -99
    low, high = float(rest.min()), float(rest.max())
    gap, often = max(low - code, code - high), np.count_nonzero(values == code) > 1
    if code in (-1, -9):  # only among amounts, such as rain, which are often zero
        amounts = low == 0 and high > 2 and rest.size > 20 and np.mean(rest == 0) > 0.1
        return bool(amounts and (code == -9 or (rest % 1).any() or high > 20))
    if 0 < code < 999:  # a real 99 or 9.99 is not rare
        return rest.size >= 5 and gap > max(high - low, code / 4) * (1 if often else 3)
    return gap >= 0.5 * max(high - low, abs(code) / 2) or code < 0 <= low


def _warn_of_running_total(source: Source, name: str, curve: Curve) -> None:
    """A series that falls only at one time of the day or year; or rain that never falls."""
    calendar = calendar_of(curve.times)
    if calendar is None or not curve.values.size or names.bare(name) in vocabulary.WEAK_TIME:
        return
    size = len(curve.times) if curve.counts is None else curve.counts[curve.counts.argmax()]
    start = 0 if curve.counts is None else curve.counts[: curve.counts.argmax()].sum()
    rows = slice(start, start + min(size, _TIMES_ASKED))
    values = np.atleast_2d(curve.values)[0, rows]
    seen = ~np.isnan(values)
    values, steps = values[seen], np.diff(values[seen])
    slack = 1e-4 * np.abs(values).max(initial=0)  # packing leaves small steps either way
    rises, falls = steps > slack, np.flatnonzero(steps < -slack) + 1
    if len(values) < 20 or values.min() < -slack or rises.sum() < max(5, 2 * len(falls)):
        return
    if len(np.unique(steps[rises])) < 2 and rises.sum() + len(falls) == len(steps):
        return  # a count of days or hours
    is_amount = bool(_AMOUNTS & set(vocabulary.words(name)))
    ticks = to_ticks(curve.times[rows][seen])
    restarts = len(falls) > 0 and np.median(values[falls] / values[falls - 1]) < 0.5
    months = month_of(ticks, calendar)
    if restarts and np.median(np.diff(ticks)) < DAY / 2 and _mostly_one(ticks[falls] % DAY):
        how = "starts again each day"
    elif restarts and is_amount and (months[falls] != months[falls - 1]).all():
        how = "starts again at the turn of a month"
    elif is_amount and not len(falls):
        how = "never falls"
    else:
        return
    source.warn(
        f"{name!r} looks like a running total: it accumulates, and {how}. It was read as it "
        "stands. For the amount in each step, take differences first."
    )


def _mostly_one(values: Array) -> bool:
    counts = np.unique(values, return_counts=True)[1]
    return bool(len(values) > 1 and counts.max() >= 0.9 * len(values))
