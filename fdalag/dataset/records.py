"""A predictor's observations as a record in ticks, or in whole steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from fdalag.core.lattice import average_repeats, is_regular
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.curve import Curve, compact, repeats
from fdalag.dataset.gaps import MOST_GROWTH, show_gaps
from fdalag.dataset.layout import labels_of, read_curve, select_subjects
from fdalag.dataset.limits import check_size
from fdalag.dataset.repair import load_curve
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, to_ticks
from fdalag.dataset.time.coverage import Coverage
from fdalag.dataset.time.steps import ON_STEP, Steps

_VALUES_ASKED = 2_000_000  # to learn how a variable is sampled; chunked data are not read in full


def in_ticks(curve: Curve, own: str | None = None, calendar: str | None = None) -> Samples:
    """The curve, with its stamps of the calendar `own` as ticks of `calendar`.

    A shared curve becomes one subject.
    """
    ticks = to_ticks(curve.times)
    record: Samples
    if curve.counts is None and len(ticks) and (np.diff(ticks) > 0).all():
        record = Dense(ticks, np.atleast_2d(np.asarray(curve.values, float)))
    else:
        record = Curve(ticks, curve.values, curve.counts).rows()
    if own and calendar and own != calendar:
        record = replace(record, times=calendars.convert(record.times, own, calendar))
    return record


def first_subjects(data: xr.Dataset, name: str) -> tuple[Curve, int | None]:
    """A loaded curve; of a large one, only the first subjects, whose number is then given."""
    curve, kept = read_curve(data, name), None
    if not curve.shared and curve.values.size > _VALUES_ASKED:
        kept = len(labels_of(data)) * _VALUES_ASKED // curve.values.size + 1
        data = select_subjects(data, slice(kept))
    return load_curve(data, name), kept


def observed_times(curve: Curve) -> tuple[Array, Array]:
    """The distinct ticks that have values, and the times between a subject's successive ones."""
    record = in_ticks(curve)
    if isinstance(record, Dense):
        seen = ~np.isnan(record.values)
        some = seen.any(axis=0)
        if not some.any() or (seen[seen.any(axis=1)] == some).all():
            ticks = record.times[some] if some.any() else record.times
            return ticks, np.diff(ticks)
    rows = record.as_sparse()
    return np.unique(rows.times), _gaps(rows)


def regular_record(name: str, record: Samples, calendar: str | None, notes: list[str]) -> Samples:
    """The record on one axis that skips no time, if only repeats or gaps stood in the way."""
    if isinstance(record, Sparse) and repeats(record).any():
        averaged = compact(average_repeats(record, 0))
        if isinstance(averaged, Dense):
            record = averaged
            notes.append(f"Values of {name!r} at repeated times were averaged.")
    if isinstance(record, Dense):
        record, interpolated = show_gaps(record, calendar)
        if interpolated:
            notes.append(f"{name!r} has no 29 February; those days were interpolated.")
    return record


def on_steps(
    name: str,
    record: Samples,
    coverage: Coverage,
    steps: Steps,
    index: Callable[[Array], Array],
    calendar: str | None,
    notes: list[str],
) -> Samples:
    """The record with the numbers of its steps as times. A dense one skips no step."""
    if steps.duration <= DAY or calendar is None:
        record = regular_record(name, record, calendar, notes)
    counts = steps.count(coverage.middles(record.times, calendar), calendar)
    numbers = index(counts)
    by_date = calendar is not None and steps.duration >= DAY
    between = not (steps.covered or by_date) and (np.abs(counts - numbers - 0.5) > ON_STEP).any()
    if isinstance(record, Dense) and not between and (np.diff(numbers) == 1).all():
        sampled = ~np.isnan(record.values).all(axis=0)
        if len(numbers) < 6 or 2 * (sampled[1:] & sampled[:-1]).sum() >= sampled.sum():
            return Dense(numbers, record.values)
    rows = replace(record, times=counts).as_sparse()
    gaps = _gaps(rows)
    usual = float(np.median(gaps)) if len(gaps) else 1.0
    if between or (usual > 1.5 and len(gaps) > 4 and is_regular(gaps)):
        rows = _interpolated(average_repeats(rows, 0), 1.5 * max(usual, 1))
        notes.append(f"{name!r} is not sampled on the model's steps, so it was interpolated.")
    else:
        rows = replace(rows, times=index(rows.times))
        if repeats(rows).any():
            rows = average_repeats(rows, 0)
            notes.append(f"Values of {name!r} within one of the model's steps were averaged.")
    return _unbroken(rows)


def gap_note(data: xr.Dataset, name: str, longest_filled: float, unit: str) -> str | None:
    """How many values a regular predictor lacks. `longest_filled` is in the clock's `unit`."""
    curve, kept = first_subjects(data, name)
    record = in_ticks(curve)
    calendar = calendars.calendar_of(curve.times)
    record = regular_record(name, record, calendar, [])  # which has its own note on leap days
    if isinstance(record, Dense) and not np.isnan(record.values.sum()):
        return None
    gaps = _gaps(record.as_sparse()) / (DAY if calendar else 1)
    if not is_regular(gaps):
        return None
    step = float(np.median(gaps))
    gaps = gaps[gaps > 1.501 * step]
    if not len(gaps):
        return None
    missing, short = np.rint(gaps / step) - 1, gaps <= longest_filled + 1e-3 * step
    said = []
    if short.any():
        said.append(
            f"{missing[short].sum():,.0f} missing value(s) of {name!r}, at most "
            f"{missing[short].max():,.0f} in a row, were filled by kriging."
        )
    if not short.all():
        said.append(
            f"{np.count_nonzero(~short):,} gap(s) in {name!r} of up to "
            f"{f'{gaps.max() - step:.4g} {unit}'.rstrip()} were too long to fill."
        )
    return " ".join(said) + (f" That counts the first {kept:,} subjects." if kept else "")


def _gaps(rows: Sparse) -> Array:
    gaps = np.diff(rows.times)[np.diff(rows.owners) == 0]
    return gaps[gaps > 0]


def _interpolated(rows: Sparse, longest: float) -> Sparse:
    """Straight lines between counts of steps at most `longest` apart, at each step's middle."""
    times, owners = rows.times - 0.5, rows.owners
    joined = np.append((np.diff(owners) == 0) & (np.diff(times) <= longest), False)
    following = np.minimum(np.arange(len(times)) + 1, len(times) - 1)
    first = np.ceil(times - ON_STEP).astype(np.int64)
    sizes = np.where(joined, first[following] - first, first - times <= ON_STEP)
    check_size(sizes.sum(), "The interpolated predictor", "Give it at the step of the fit.")
    row = np.repeat(np.arange(len(times)), sizes)
    numbers = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rise, run = rows.values[following] - rows.values, times[following] - times
    slopes = np.divide(rise, run, out=np.zeros(len(times)), where=joined)
    values = rows.values[row] + slopes[row] * (numbers - times[row])
    return Sparse(np.bincount(owners[row], minlength=rows.n_subjects), numbers, values)


def _unbroken(rows: Sparse) -> Samples:
    """Rows at whole steps on one axis, unless that would be nearly empty."""
    if not len(rows.times):
        return rows
    first, size = rows.times.min(), int(np.ptp(rows.times)) + 1
    if np.count_nonzero(rows.counts) * size > MOST_GROWTH * len(rows.times):
        return rows
    values = np.full((rows.n_subjects, size), np.nan)
    values[rows.owners, rows.times - first] = rows.values
    return Dense(first + np.arange(size), values)
