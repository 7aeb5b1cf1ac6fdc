"""From a Dataset to the plain arrays, in model time, that the estimators work on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.diagnostics import distinct_curves
from fdalag.core.frame import Integration, Predictor
from fdalag.core.samples import Array, Dense, Samples, Sparse, first_seen
from fdalag.dataset.categories import stored_rows
from fdalag.dataset.curve import Curve, compact, refuse_infinite, repeats
from fdalag.dataset.layout import EVERYONE, is_value, labels_of, read_curve, resolve_name
from fdalag.dataset.limits import check_size
from fdalag.dataset.records import in_ticks
from fdalag.dataset.repair import load_curve
from fdalag.dataset.time import calendars
from fdalag.dataset.time.alignment import HELD, WHOLE, Alignment, Rows
from fdalag.dataset.time.calendars import DAY, calendar_of, from_ticks, show, to_ticks
from fdalag.dataset.time.clock import Clock, record_ends, usual_end
from fdalag.dataset.time.periods import Period
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError

# A running total starts afresh in each subject (each period of a record), or once in each record.
Totals = Literal["subject", "record"]

_INTEGRATION: dict[str, Integration] = {WHOLE: "whole", HELD: "held"}
# Each period carries its own history. Beyond both of these, that is too wasteful to be meant.
_MOST_COPIED_VALUES, _MOST_COPIES = 50_000_000, 20


@dataclass(frozen=True)
class Panel:
    """A model's subjects: those of the data, or with a period, their periods that have rows."""

    records: Array  # the labels of the data's own subjects
    sources: Array  # (n,) index into `records`
    period: Period | None
    starts: Array  # (n,) the tick at which each period starts; 0 without
    response: Sparse  # in model time
    ticks: Array  # (rows,) the data's own time stamps
    calendar: str | None
    # (rows,) each row's rank among the response's stored rows at its time, and their number
    replicates: tuple[Array, Array]
    notes: tuple[str, ...]
    curves: dict[str, Predictor] = field(default_factory=dict)
    prints: dict[str, Array] = field(default_factory=dict)  # (n,) as from `distinct_curves`
    widths: Array | None = None  # (rows,) of what a value covers; NaN where a total starts

    @cached_property
    def labels(self) -> Array:
        """(n,) for messages and legends."""
        return subject_labels(self.records[self.sources], self.period, self.starts)

    @cached_property
    def periods(self) -> Array:
        """(n,) 1 apart for periods that follow each other; 0 without."""
        return self.starts if self.period is None else self.period.numbers(self.starts)

    @cached_property
    def row_sources(self) -> Array:
        return self.sources.repeat(self.response.counts)

    @property
    def row_subjects(self) -> Array:
        return self.records[self.row_sources]

    @property
    def row_times(self) -> Array:
        return from_ticks(self.ticks, self.calendar)

    @property
    def predictors(self) -> dict[str, Samples]:
        """With each subject's own copy of its curve."""
        return {name: each.by_subject() for name, each in self.curves.items()}

    def place(self, row: int | np.integer) -> str:
        """Where a row is, for a message."""
        label = str(self.records[self.row_sources[row]])
        time = show(from_ticks(self.ticks[row : row + 1], self.calendar)[0])
        return f"for subject {label!r} " * (label != EVERYONE) + f"at time {time}"


def subject_labels(records: Array, period: Period | None, starts: Array) -> Array:
    """Names such as "oak 2004", from each subject's record and the tick at which it starts."""
    labels = records.astype(str)
    if period is None or not len(labels):
        return labels
    prefixes = np.where(labels == EVERYONE, "", np.char.add(labels, " "))
    return np.char.add(prefixes, period.labels(starts))


def to_panel(
    data: xr.Dataset,
    clock: Clock,
    response: str | None,
    history: Mapping[str, float],
    times: object = None,
    alignment: Alignment | None = None,
    totals: Totals | None = None,
) -> Panel:
    """The response's rows, or every subject at `times` (sorted), with the predictors' curves as
    far back as `history`. With `totals`, each row covers the time since the reading before it.
    """
    n, notes, alignment = len(labels_of(data)), list[str](), alignment or Alignment()
    curves = {name: checked_curve(data, name) for name in history}
    found = [clock.check(name, curve) for name, curve in curves.items()]
    calendar = found[0] if found else clock.calendar
    if times is not None:
        asked = _rows_at(times, n, calendar)
    elif response is None or is_value(data, response):
        asked = _rows_at_end(data, clock, response, list(history), calendar, notes)
    else:
        asked = checked_curve(data, response)
    calendar = clock.check("times" if times is not None else str(response), asked)
    rows, replicates = _rows(asked, n, calendar, times is not None or response is None)
    if clock.period is None or calendar is None:
        period, sources, starts = None, np.arange(n), np.zeros(n, np.int64)
        placed = replace(rows, times=clock.model_time(rows.times, calendar))
    else:
        period = Period.parse(clock.period, calendar)
        placed, sources, starts = _split(rows, period)
    panel = Panel(
        labels_of(data), sources, period, starts, placed, rows.times, calendar, replicates, ()
    )
    widths = None if totals is None else _since_last_reading(panel, totals)
    earlier = 0.0
    if widths is not None and period is not None:  # whole periods, so that blocks of data agree
        before = np.nanmax(widths - placed.times, initial=0) / period.nominal_days
        earlier = np.ceil(before) * period.nominal_days
    at = Rows(rows.times, calendar, asked.attrs, starts.repeat(placed.counts) if period else None)
    lined_up = {
        name: _predictor(name, curve, history[name] + earlier, panel, at, clock, alignment, notes)
        for name, curve in curves.items()
    }
    covering = [name for name, each in lined_up.items() if each[2] is not None]
    if covering and widths is None:
        finest = min(covering, key=lambda name: alignment.lags(name).spacing)
        placed, widths = replace(placed, times=lined_up[finest][0].times), lined_up[finest][2]
    return replace(
        panel,
        response=placed,
        notes=tuple(notes),
        curves={name: each[0] for name, each in lined_up.items()},
        prints={name: each[1] for name, each in lined_up.items()},
        widths=widths,
    )


def samples_of(data: xr.Dataset, clock: Clock, name: str) -> Samples:
    """One variable in model time. With a period, the subjects are those of `to_panel`."""
    curve, n = checked_curve(data, name), len(labels_of(data))
    calendar = clock.check(name, curve)
    if clock.period is not None:
        return compact(to_panel(data, clock, name, {}).response)
    record = in_ticks(curve)
    record = replace(record, times=clock.model_time(record.times, calendar))
    if record.n_subjects == n:
        return record
    if isinstance(record, Dense):
        return Dense(record.times, np.broadcast_to(record.values, (n, len(record.times))))
    check_size(n * len(record.times), "A shared variable", "Use fewer subjects.")
    return record.take(np.zeros(n, np.int64))


def subject_curves(data: xr.Dataset, clock: Clock, name: str) -> tuple[Array, Samples]:
    """The labels and curves of the subjects, or with a period of each period of each record."""
    if clock.period is None:
        return labels_of(data), samples_of(data, clock, name)
    panel = to_panel(data, clock, name, {})
    return panel.labels, compact(panel.response)


def subject_values(data: xr.Dataset, name: str) -> Array:
    """(subjects,) a per-subject value, or the value of a curve that no subject changes."""
    labels = labels_of(data)
    if name == "subject":  # as a category, whatever the labels look like
        return labels.astype(str).astype(object)
    if not is_value(data, name):
        rows = checked_curve(data, name).rows(len(labels))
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


def _predictor(
    name: str,
    curve: Curve,
    history: float,
    panel: Panel,
    rows: Rows,
    clock: Clock,
    alignment: Alignment,
    notes: list[str],
) -> tuple[Predictor, Array, Array | None]:
    """Its distinct curves, their fingerprints by subject, and the widths of the rows' intervals.

    Identical records are merged before they are cut into periods, so no copy is ever made.
    """
    index, cuts, first = np.zeros(len(panel.sources), np.int64), None, np.zeros(1, np.int64)
    if panel.period is not None and not curve.shared and len(panel.records) > 1:
        first, index, _ = distinct_curves(in_ticks(curve))
        curve = curve.take(first) if len(first) < len(panel.records) else curve
        index = index[panel.sources]
    elif not curve.shared:
        index = panel.sources
    periods = None
    if panel.period is not None:
        kept, numbers = first_seen(panel.periods * len(first) + index)
        cuts, periods, index = (index[kept], panel.starts[kept]), panel.periods[kept], numbers
        _refuse_long_history(name, curve, history, panel.period, len(kept))
    placed = alignment.place(name, curve, clock, rows, history, cuts)
    notes += placed.notes
    first, numbers, prints = distinct_curves(placed.record, periods)
    samples = placed.record if len(first) == len(numbers) else placed.record.take(first)
    lags = alignment.lags(name)
    integration, step = _INTEGRATION.get(lags.mode, "linear"), lags.step
    predictor = Predictor(
        samples, numbers[index], placed.positions, integration, step if lags.mode == WHOLE else None
    )
    return predictor, prints[index], placed.widths


def _refuse_long_history(
    name: str, curve: Curve, history: float, period: Period, count: int
) -> None:
    if history < _MOST_COPIES * period.nominal_days or not len(curve.times):
        return
    ticks = to_ticks(curve.times[:1000])
    step = np.median(np.abs(np.diff(ticks))) / DAY if len(ticks) > 1 else np.inf
    each = min(history / step if step else 0, curve.values.size)
    if count * each > max(_MOST_COPIED_VALUES, _MOST_COPIES * curve.values.size):
        raise DataError(
            f"Lags of {history:g} days reach {each:,.0f} values of {name!r} back from each of "
            f"{count:,} periods, too many to hold. Use a longer period=, or average {name!r} to "
            "a coarser step."
        )


def _since_last_reading(panel: Panel, totals: Totals) -> Array:
    runs = panel.response.owners if totals == "subject" else panel.row_sources
    widths = np.diff(panel.ticks, prepend=0) / (DAY if panel.calendar else 1)
    widths[np.diff(runs, prepend=-1) != 0] = np.nan
    if (widths == 0).any():
        raise DataError(
            f"There are two readings {panel.place((widths == 0).argmax())}, so no rate can be "
            "found between them. With accumulates=True, give one reading at a time."
        )
    return widths


def checked_curve(data: xr.Dataset, name: str) -> Curve:
    """A variable in memory, once it is known to fit there and to be finite."""
    curve = read_curve(data, name)
    if curve.lazy:
        check_size(curve.values.size, f"Variable {name!r}", "Take fewer subjects at a time.")
    curve = load_curve(data, name)
    refuse_infinite(name, curve, labels_of(data))
    return curve


def _rows(
    curve: Curve, n: int, calendar: str | None, keep_missing: bool
) -> tuple[Sparse, tuple[Array, Array]]:
    """The rows with their times as ticks, and `Panel.replicates`."""
    ticks = to_ticks(curve.times).astype(np.int64 if calendar else float, copy=False)
    rows = stored_rows(Curve(ticks, curve.values, curve.counts))
    if curve.shared and n > 1:
        check_size(n * len(curve.times), "The response rows", "Use fewer subjects or times.")
        rows = rows.take(np.zeros(n, np.int64))
    rank, count = (np.broadcast_to(each, rows.times.shape) for each in (0, 1))
    if (again := repeats(rows)).any():
        time = np.cumsum(~again) - 1
        rank, count = np.arange(len(time)) - np.flatnonzero(~again)[time], np.bincount(time)[time]
    if keep_missing or (seen := ~np.isnan(rows.values)).all():
        return rows, (rank, count)
    return rows.where(seen), (rank[seen], count[seen])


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
        raise DataError(
            f"The response {response!r} holds text. It must hold numbers, such as 0 and 1."
        )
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


def _split(rows: Sparse, period: Period) -> tuple[Sparse, Array, Array]:
    """The rows by period; and the subject and the starting tick of each period."""
    ticks, starts, owners = rows.times, period.starts(rows.times), rows.owners
    opens = np.ones(len(ticks), bool)
    opens[1:] = (starts[1:] != starts[:-1]) | (owners[1:] != owners[:-1])
    first = np.flatnonzero(opens)
    counts = np.diff(first, append=len(ticks))
    return Sparse(counts, (ticks - starts) / DAY, rows.values), owners[first], starts[first]
