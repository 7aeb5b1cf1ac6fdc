"""Lining a response's rows up with each predictor, whatever their stamps and sources.

A predictor is met in one of three ways.

whole     It is regular and the response falls on its steps. A window holds whole observations.
held      Its values cover their steps, but the response does not fall on them. It is a step
          function, with edges halfway between its times.
instants  Its values are points of a curve.

In the first two its axis counts steps, so it is evenly spaced even if the steps are months.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array, Samples, usual_step
from fdalag.dataset.curve import Curve
from fdalag.dataset.layout import is_value, select_subjects
from fdalag.dataset.records import (
    first_subjects,
    in_ticks,
    observed_times,
    on_steps,
    regular_record,
)
from fdalag.dataset.time.calendars import DAY, YEAR_DAYS
from fdalag.dataset.time.clock import Clock, record_ends
from fdalag.dataset.time.coverage import Coverage, duration_text, usual_months
from fdalag.dataset.time.periods import Period
from fdalag.dataset.time.steps import ON_STEP, SAME_PLACE, Steps, find_steps

WHOLE, HELD, INSTANTS = "whole", "held", "instants"
_TIE = 1e-4  # of a step: a time this near an edge is on it


@dataclass(frozen=True)
class Rows:
    """The times at which the response is fitted or predicted."""

    ticks: Array  # (rows,) the data's own stamps, from `to_ticks`
    calendar: str | None
    attrs: Mapping[str, Any] = field(default_factory=dict)  # of the response's curve, if it has one
    starts: Array | None = None  # (rows,) the tick at which each row's period starts, if any


@dataclass(frozen=True)
class Placed:
    """A predictor and the response's rows on one axis, in the clock's unit."""

    record: Samples
    positions: Array  # (rows,) with whole lags, exactly the time of the observation at lag 0
    widths: Array | None  # (rows,) a row is the mean of the model over (position - width, position]
    notes: tuple[str, ...]  # what had to be done to these particular data


@dataclass(frozen=True)
class Lags:
    """How the lags of one predictor are counted."""

    mode: str = INSTANTS
    step: float | None = None  # of the axis, in the clock's unit; None for instants
    step_name: str = ""  # "day", "month", "6 hours"; empty for instants and undated data
    steps: Steps | None = None
    coverage: Coverage = field(default_factory=Coverage)
    spacing: float = 0.0  # the usual time between observations, in ticks
    later_on_edge: bool = False  # a time on the edge of two steps belongs to the later one

    def integrated(self) -> Lags:
        """For windows that do not hold whole observations."""
        if self.steps is not None and self.steps.covered:
            return replace(self, mode=HELD)
        return Lags(coverage=self.coverage, spacing=self.spacing)

    def index(self, counts: Array) -> Array:
        """The step that holds each of these counts of steps."""
        return np.floor(counts + (_TIE if self.later_on_edge else -_TIE)).astype(np.int64)


@dataclass(frozen=True)
class Alignment:
    """What was decided at fit time. `Alignment()` takes every stamp as an instant, as it stands."""

    response: Coverage = field(default_factory=Coverage)
    predictors: dict[str, Lags] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what was assumed: at most one sentence a variable

    @classmethod
    def infer(
        cls, data: xr.Dataset, clock: Clock, response: str, predictors: Iterable[str]
    ) -> Alignment:
        predictors = list(predictors)
        if is_value(data, response):
            ticks, gaps, coverage = _ends(data, clock, predictors), np.zeros(0), Coverage()
        else:
            ticks, gaps, coverage = _sampling(data, clock, response)
        found = {
            name: _choose(*_sampling(data, clock, name), ticks, coverage, clock)
            for name in predictors
        }
        notes = [_predictor_note(name, lags, clock) for name, lags in found.items()]
        finest = min((lags.spacing for lags in found.values()), default=np.inf)
        if any(_is_longer(coverage, lags) for lags in found.values()):
            what = coverage.describe(clock.dated)
            notes.append(f"Each value of {response!r} was taken as a mean or total over {what}.")
        elif every := _readings_every(coverage, gaps, clock, finest):
            notes.append(
                f"Each value of {response!r} was taken as a reading on its day. For {every} "
                "means or totals, pass stamped='start' or 'end'."
            )
        return cls(coverage, found, tuple(filter(None, notes)))

    def lags(self, name: str) -> Lags:
        return self.predictors.get(name, Lags())

    def with_lags(self, predictors: dict[str, Lags], clock: Clock) -> Alignment:
        """With the predictors' lags counted in these ways, and the notes to match."""
        notes = {
            _predictor_note(name, self.predictors[name], clock): _predictor_note(name, lags, clock)
            for name, lags in predictors.items()
        }
        changed = filter(None, (notes.get(note, note) for note in self.notes))
        return replace(self, predictors=predictors, notes=tuple(changed))

    def place(
        self,
        name: str,
        curve: Curve,
        clock: Clock,
        rows: Rows,
        history: float,
        periods: tuple[Array, Array] | None = None,
    ) -> Placed:
        """A loaded predictor, of the fit or of any later data, lined up with `rows`.

        Without a period the record has the curve's subjects, or one if the curve is shared. With
        a period, `periods` gives the subject of the curve (0 if shared) and the starting tick of
        each stretch to cut, which reaches `history` back from the rows.
        """
        lags, calendar, notes = self.lags(name), rows.calendar, list[str]()
        record = in_ticks(curve, clock.check(name, curve), calendar)
        response, own = Coverage(), Coverage()
        if name in self.predictors:
            response = Coverage.stated(rows.attrs) or self.response
            own = Coverage.stated(curve.attrs) or _unstated(lags, record.times, calendar)
        if lags.steps is None:
            shift = DAY // 2 if lags.coverage == Coverage(DAY) else 0  # dates stay whole numbers
            record = regular_record(name, record, calendar, notes)
            record = replace(record, times=own.middles(record.times, calendar) - shift)
            positions, widths = _instant_rows(rows, response, lags, clock, shift)
            starts = periods and periods[1]
            if periods is None:
                record = replace(record, times=clock.model_time(record.times, calendar))
        else:
            record = on_steps(name, record, own, lags.steps, lags.index, calendar, notes)
            positions, widths = _stepped_rows(name, rows, response, lags, clock, notes)
            if periods is None:
                first = _first_step(lags, np.array([clock.origin * DAY]), calendar)
                record = replace(record, times=_axis(record.times - first, lags, clock))
            else:  # cut as if each step were a whole number of ticks long
                size = round(float(lags.step or 0) * DAY)
                record = replace(record, times=record.times * size)
                starts = _first_step(lags, periods[1], calendar) * size
        if periods is not None:
            assert starts is not None
            earliest = (positions if widths is None else positions - widths).min(initial=0)
            period = Period.parse(clock.period, str(calendar))
            latest = positions.max(initial=0)
            record = period.cut(record, periods[0], starts, history - earliest, latest)
            if lags.steps is not None:
                record = replace(
                    record, times=_axis(np.rint(record.times / lags.step), lags, clock)
                )
        return Placed(record, positions, widths, tuple(notes))


def _sampling(data: xr.Dataset, clock: Clock, name: str) -> tuple[Array, Array, Coverage]:
    """The distinct ticks of the first subjects' values, the gaps within subjects, and coverage."""
    curve = first_subjects(data, name)[0]
    own = clock.check(name, curve)
    ticks, gaps = observed_times(curve)
    return ticks, gaps, Coverage.of(curve.attrs, ticks, own)


def _ends(data: xr.Dataset, clock: Clock, predictors: list[str]) -> Array:
    """Where a response without times stands."""
    if clock.response_time is not None:
        return np.array([clock.response_time])
    some = select_subjects(data, slice(1000))
    seen, last = map(np.array, zip(*(record_ends(some, p) for p in predictors), strict=True))
    return np.unique(last.min(axis=0)[seen.all(axis=0)])


def _choose(
    ticks: Array, gaps: Array, coverage: Coverage, rows: Array, response: Coverage, clock: Clock
) -> Lags:
    calendar = clock.calendar
    instants = Lags(coverage=coverage, spacing=usual_step(gaps) if len(gaps) else 0.0)
    steps = find_steps(ticks, gaps, coverage, calendar)
    if steps is None or not len(rows):
        return instants
    # Where a row falls on an edge, values that their sources stamped alike belong together.
    if steps.covered:
        later = (coverage.original_stamp or coverage.stamp) in ("start", "within")
    else:
        later = (response.original_stamp or response.stamp) == "end" or steps.length == DAY
    step = steps.length / (DAY if calendar else 1)
    if steps.months:
        step = YEAR_DAYS[str(calendar)] * steps.months / 12
    name = duration_text(steps.length, steps.months).removeprefix("1 ") if calendar else ""
    lags = Lags(WHOLE, step, name, steps, coverage, steps.duration, later)
    if not _off_step(_counts(rows, response, lags, calendar)[0], response, lags, calendar):
        return lags
    return replace(lags, mode=HELD) if steps.covered else instants


def _is_longer(response: Coverage, lags: Lags) -> bool:
    return response.duration > (1 + SAME_PLACE) * lags.spacing > 0


def _readings_every(response: Coverage, gaps: Array, clock: Clock, finest: float) -> str:
    """The word for a response's step, if its values may well be totals over finer predictors."""
    if not (clock.dated and len(gaps) and response == Coverage(DAY)):
        return ""
    if usual_months(gaps) == 1 and finest < 20 * DAY:
        return "monthly"
    return "weekly" if usual_step(gaps) == 7 * DAY and finest < 7 * DAY else ""


def _counts(
    ticks: Array, response: Coverage, lags: Lags, calendar: str | None
) -> tuple[Array, Array | None]:
    """In steps: where each row stands, and the length of its interval if that is over a step."""
    assert lags.steps is not None
    if not _is_longer(response, lags):
        return lags.steps.count(response.middles(ticks, calendar), calendar), None
    low, high = (lags.steps.count(edge, calendar) for edge in response.bounds(ticks, calendar))
    return high - 0.5 * (lags.mode == WHOLE), high - low


def _off_step(counts: Array, response: Coverage, lags: Lags, calendar: str | None) -> bool:
    """Whether rows at these counts fail to fall on the predictor's steps."""
    assert lags.steps is not None
    places = counts - lags.index(counts)
    if lags.steps.covered or response.duration >= (1 - SAME_PLACE) * lags.spacing:
        return bool(np.ptp(places) > SAME_PLACE)
    if calendar and not lags.spacing % DAY:  # values of one date line up
        days = (places - 0.5) * lags.spacing / DAY
        return bool(np.ptp(days) > SAME_PLACE or np.abs(days).max() > 0.5 + _TIE)
    return bool(np.abs(places - 0.5).max() > ON_STEP)


def _unstated(lags: Lags, ticks: Array, calendar: str | None) -> Coverage:
    """What the values of a predictor cover, if their source does not say."""
    if lags.coverage.duration < DAY or calendar is None:
        return Coverage()
    return Coverage.of({}, ticks, calendar)


def _first_step(lags: Lags, starts: Array, calendar: str | None) -> Array:
    """The step that stands at the origin of the axis, for each start of model time."""
    assert lags.steps is not None
    if calendar is None:
        return np.zeros(len(starts), np.int64)
    return np.floor(lags.steps.count(starts, calendar) + _TIE).astype(np.int64)


def _axis(steps: Array, lags: Lags, clock: Clock) -> Array:
    """The time on the axis of the middle of each step."""
    assert lags.steps is not None
    assert lags.step is not None
    if not clock.dated:
        return steps * lags.step + (lags.steps.start + lags.step / 2)
    return (steps + 0.5 * (lags.mode == HELD)) * lags.step


def _stepped_rows(
    name: str, rows: Rows, response: Coverage, lags: Lags, clock: Clock, notes: list[str]
) -> tuple[Array, Array | None]:
    counts, lengths = _counts(rows.ticks, response, lags, rows.calendar)
    starts = np.array([clock.origin * DAY]) if rows.starts is None else rows.starts
    if lags.mode == HELD:
        steps = counts - 0.5
    else:
        steps, lengths = lags.index(counts), None if lengths is None else np.rint(lengths)
        if len(counts) and _off_step(counts, response, lags, rows.calendar):
            notes.append(
                f"Some times lie between the steps of {name!r}. Each was given the "
                f"{lags.step_name or 'step'} that holds it as lag 0."
            )
    positions = _axis(steps - _first_step(lags, starts, rows.calendar), lags, clock)
    return positions, None if lengths is None else lengths * lags.step


def _instant_rows(
    rows: Rows, response: Coverage, lags: Lags, clock: Clock, shift: int
) -> tuple[Array, Array | None]:
    ticks, widths = response.middles(rows.ticks, rows.calendar), None
    if _is_longer(response, lags):
        low, ticks = response.bounds(rows.ticks, rows.calendar)
        widths = (ticks - low) / (DAY if clock.dated else 1)
    if rows.starts is None:
        return clock.model_time(ticks - shift, rows.calendar), widths
    return (ticks - shift - rows.starts) / DAY, widths


def _predictor_note(name: str, lags: Lags, clock: Clock) -> str:
    if lags.steps is None or not clock.dated:
        return ""
    step = lags.step_name
    if lags.mode == HELD:
        start = " from its date" * (lags.spacing == 7 * DAY and lags.coverage.duration == DAY)
        return f"Each value of {name!r} was taken to hold for its {step}{start}."
    if lags.steps.covered or lags.spacing == DAY:
        return f"Lag 0 of {name!r} is its value for the response's own {step}."
    return ""
