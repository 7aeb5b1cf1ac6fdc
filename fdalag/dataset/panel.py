"""From a Dataset to the plain arrays, in model time, that the estimators work on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.dataset.curve import Curve, compact, refuse_infinite
from fdalag.dataset.layout import (
    EVERYONE,
    is_value,
    labels_of,
    read_curve,
    resolve_name,
    select_subjects,
)
from fdalag.dataset.limits import check_size
from fdalag.dataset.records import in_ticks, regular_record
from fdalag.dataset.repair import load_curve
from fdalag.dataset.time import calendars
from fdalag.dataset.time.calendars import DAY, calendar_of, from_ticks, show, to_ticks
from fdalag.dataset.time.clock import Clock, record_ends, usual_end
from fdalag.dataset.time.periods import Period
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError

__all__ = ["Panel", "samples_of", "select_subjects", "to_panel"]


@dataclass(frozen=True)
class Panel:
    """A model's subjects: those of the data, or with a period, their periods that have rows."""

    labels: Array  # (n,) str, for messages
    sources: Array  # (n,) index into data.subject
    response: Sparse  # in model time
    row_subjects: Array  # (rows,) the data's own subject labels
    row_times: Array  # (rows,) the data's own time stamps
    predictors: dict[str, Samples]
    values: dict[str, Array]  # (n,) float with NaN, or object with None
    notes: tuple[str, ...]


def to_panel(
    data: xr.Dataset,
    clock: Clock,
    response: str | None,
    history: Mapping[str, float],
    values: Iterable[str] = (),
    times: object = None,
) -> Panel:
    """The response's rows, or every subject at `times` (sorted), with what explains them."""
    subjects, notes = labels_of(data), list[str]()
    curves = {name: _checked(data, name) for name in history}
    found = [clock.check(name, curve) for name, curve in curves.items()]
    calendar = found[0] if found else clock.calendar
    if times is not None:
        asked = _rows_at(times, len(subjects), calendar)
    elif response is None or is_value(data, response):
        asked = _rows_at_end(data, clock, response, list(history), calendar, notes)
    else:
        asked = _checked(data, response)
    calendar = clock.check("times" if times is not None else str(response), asked)
    rows = _rows(asked, len(subjects), keep_missing=times is not None or response is None)
    ticks = _row_ticks(asked, rows, calendar)

    labels, sources = subjects.astype(str), np.arange(len(subjects))
    if clock.period is None or calendar is None:
        period, starts = None, np.empty(0)
        placed = Sparse(rows.counts, clock.model_time(ticks, calendar), rows.values)
    else:
        period = Period.parse(clock.period, calendar)
        placed, sources, starts = _split(rows, ticks, period)
        named = len(labels) > 1 or labels[0] != EVERYONE
        prefix = np.char.add(labels[sources], " ") if named else ""
        labels = np.char.add(prefix, period.labels(starts))

    predictors = {}
    for (name, curve), own in zip(curves.items(), found, strict=True):
        record = regular_record(name, in_ticks(curve, own, calendar), calendar, notes)
        owners = np.zeros_like(sources) if curve.shared else sources
        if period is not None:
            predictors[name] = period.cut(record, owners, starts, history[name])
        else:
            predictors[name] = _in_model_time(record, clock, calendar, len(subjects))

    def value_of(name: str) -> Array:
        if period is None or name == "subject" or is_value(data, name):
            return subject_values(data, name)[sources]
        return _period_values(
            data, clock, name, period, pd.MultiIndex.from_arrays([sources, starts])
        )

    return Panel(
        labels,
        sources,
        placed,
        np.repeat(subjects, rows.counts),
        rows.times,
        predictors,
        {name: value_of(name) for name in values},
        tuple(notes),
    )


def samples_of(data: xr.Dataset, clock: Clock, name: str) -> Samples:
    """One variable in model time. With a period, the subjects are those of `to_panel`."""
    curve, n = _checked(data, name), len(labels_of(data))
    calendar = clock.check(name, curve)
    if clock.period is not None:
        return compact(to_panel(data, clock, name, {}).response)
    return _in_model_time(in_ticks(curve), clock, calendar, n)


def subject_values(data: xr.Dataset, name: str) -> Array:
    """(subjects,) a per-subject value, or the value of a curve that no subject changes."""
    labels = labels_of(data)
    if name == "subject":  # as a category, whatever the labels look like
        return labels.astype(str).astype(object)
    if not is_value(data, name):
        rows = _checked(data, name).rows(len(labels))
        values = np.full(len(labels), np.nan)
        values[rows.owners] = rows.values
        changes = values[rows.owners] != rows.values
        if changes.any():
            raise DataError(
                f"Variable {name!r} changes over time for subject "
                f"{str(labels[rows.owners[changes.argmax()]])!r}, but one value a subject is "
                "needed here. Use it as a lagged predictor, or summarise it by subject."
            )
        return values
    values = data.variables[resolve_name(data, name)].values
    if values.dtype.kind not in "fiub":
        texts = values.astype(object).astype(str).astype(object)  # Zarr gives StringDType
        texts[pd.isna(values) | (texts == "")] = None
        return texts
    if np.isinf(values).any():
        raise DataError(
            f"Variable {name!r} is infinite for subject {str(labels[np.isinf(values)][0])!r}. "
            "Replace infinite values with NaN."
        )
    return values.astype(float)


def _period_values(
    data: xr.Dataset, clock: Clock, name: str, period: Period, wanted: pd.MultiIndex
) -> Array:
    """A curve's value in each (subject, start) of `wanted`, if no period changes it."""
    curve = _checked(data, name)
    calendar, rows = clock.check(name, curve), curve.rows(len(labels_of(data)))
    by_subject = pd.Series(rows.values).groupby(rows.owners).nunique()
    if calendar == period.calendar and (by_subject > 1).any():
        starts = period.starts(_row_ticks(curve, rows, calendar))
        by_period = pd.Series(rows.values).groupby([rows.owners, starts])
        if (by_period.nunique() == 1).all():
            return by_period.first().reindex(wanted).to_numpy(float)
    return subject_values(data, name)[wanted.get_level_values(0)]


def _checked(data: xr.Dataset, name: str) -> Curve:
    curve = read_curve(data, name)
    if curve.lazy:
        check_size(curve.values.size, f"Variable {name!r}", "Take fewer subjects at a time.")
    curve = load_curve(data, name)
    refuse_infinite(name, curve, labels_of(data))
    return curve


def _rows(curve: Curve, n: int, keep_missing: bool) -> Sparse:
    if keep_missing and curve.counts is not None:
        return Sparse(curve.counts, curve.times, curve.values)
    if curve.shared:
        check_size(n * len(curve.times), "The response rows", "Use fewer subjects or times.")
    return curve.rows(n)


def _row_ticks(curve: Curve, rows: Sparse, calendar: str | None) -> Array:
    if curve.times.dtype.kind == "O" and curve.counts is None:  # convert each date only once
        on_ticks = Curve(to_ticks(curve.times), curve.values)
        return on_ticks.rows(rows.n_subjects).times
    return to_ticks(rows.times).astype(np.int64 if calendar else float, copy=False)


def _rows_at(times: object, n: int, calendar: str | None) -> Curve:
    stamps = as_stamps(times, "times", calendar)
    own = calendar_of(stamps)
    ticks = np.sort(to_ticks(stamps))
    if own and calendar and calendars.share_dates(own, calendar):
        ticks, own = calendars.convert(ticks, own, calendar), calendar
    check_size(n * len(ticks), "The predictions", "Ask for fewer subjects or times.")
    stamps = np.tile(from_ticks(ticks, own), n)
    return Curve(stamps, np.full(len(stamps), np.nan), np.full(n, len(ticks)))


def _rows_at_end(
    data: xr.Dataset,
    clock: Clock,
    response: str | None,
    predictors: list[str],
    calendar: str | None,
    notes: list[str],
) -> Curve:
    """One row a subject, for a response that has no time."""
    n = len(labels_of(data))
    if response is None and not clock.timeless_response:
        raise DataError("The data have no response rows to predict. Say when, with times=.")
    if not predictors:
        return read_curve(data, str(response))
    values = np.full(n, np.nan) if response is None else subject_values(data, response)
    if values.dtype.kind != "f":
        raise DataError(f"The response {response!r} holds text. It must hold numbers.")
    if calendar is None:
        end = usual_end(data, predictors) if clock.response_time is None else clock.response_time
        stamps, where = np.full(n, end), f"the end of the predictors' record, time {show(end)}"
    else:
        seen, last = map(np.array, zip(*(record_ends(data, p) for p in predictors), strict=True))
        last = np.where(seen, last, last[seen].max() if seen.any() else 0)
        stamps = from_ticks(last.min(axis=0), calendar)
        where = "the end of each subject's own predictor record"
    notes.append(f"The response has no time, so lags count back from {where}.")
    return Curve(stamps, values, np.ones(n, np.int64))


def _split(rows: Sparse, ticks: Array, period: Period) -> tuple[Sparse, Array, Array]:
    """The rows by period; and the subject and the starting tick of each period."""
    starts, owners = period.starts(ticks), rows.owners
    opens = np.ones(len(ticks), bool)
    opens[1:] = (starts[1:] != starts[:-1]) | (owners[1:] != owners[:-1])
    first = np.flatnonzero(opens)
    counts = np.diff(first, append=len(ticks))
    return Sparse(counts, (ticks - starts) / DAY, rows.values), owners[first], starts[first]


def _retimed(record: Samples, times: Array) -> Samples:
    if isinstance(record, Dense):
        return Dense(times, record.values)
    return Sparse(record.counts, times, record.values)


def _in_model_time(record: Samples, clock: Clock, calendar: str | None, n: int) -> Samples:
    record = _retimed(record, clock.model_time(record.times, calendar))
    if record.n_subjects == n:
        return record
    if isinstance(record, Dense):
        return Dense(record.times, np.broadcast_to(record.values, (n, len(record.times))))
    check_size(n * len(record.times), "A shared predictor", "Use fewer subjects.")
    return record.take(np.zeros(n, np.int64))
