"""Recording on each curve the interval that its values cover, where a source or the user says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fdalag.core.samples import Array
from fdalag.dataset import names
from fdalag.dataset.curve import Curve
from fdalag.dataset.records import observed_times
from fdalag.dataset.time.calendars import (
    DAY,
    calendar_of,
    from_ticks,
    month_of,
    month_start,
    to_ticks,
)
from fdalag.dataset.time.coverage import INTERVAL, MONTH, Coverage
from fdalag.dataset.time.steps import Steps, find_steps
from fdalag.readers.options import Source

_ROWS_ASKED = 100_000  # of a ragged curve, to find its step


def record_intervals(
    sources: list[Source], stamped: str | Mapping[str, str] | None
) -> dict[str, str]:
    """Mark the curves, and return what `stamped` came to mean for each variable."""
    said = _variables_meant(sources, stamped)
    for source in sources:
        for name, curve in source.curves.items():
            mark = said.get(name)
            if (middles := _mid_month(source, curve, mark)) is not None:
                curve = marked(replace(curve, times=middles), Coverage(months=1))
            elif INTERVAL not in curve.attrs:
                coverage = _from_mark(curve, mark) or _from_source(source, curve)
                curve = marked(curve, coverage)
                if mark and coverage:
                    what = coverage.describe(calendar_of(curve.times) is not None)
                    source.note(f"Each value of {name!r} was taken to cover {what}.")
            source.curves[name] = curve
    stated = {name for s in sources for name, c in s.curves.items() if INTERVAL in c.attrs}
    if stamped and not (said or stated or isinstance(stamped, Mapping)):
        sources[0].warn(f"stamped={stamped!r} had no effect: no variable has regular times.")
    return said


def marked(curve: Curve, coverage: Coverage | None) -> Curve:
    if coverage is None:
        return curve
    dated = calendar_of(curve.times) is not None
    return replace(curve, attrs={**curve.attrs, **coverage.attrs(dated)})


def _variables_meant(
    sources: list[Source], stamped: str | Mapping[str, str] | None
) -> dict[str, str]:
    """One word is meant for the variables with the longest step.

    So daily weather keeps its dates beside weekly counts. Yearly readings come last.
    """
    curves = [item for source in sources for item in source.curves.items()]
    if not isinstance(stamped, str):
        wanted = (stamped or {}).items()
        return {
            name: mark for key, mark in wanted for name, _ in curves if names.match(key, [name])
        }
    monthly = {name for name, curve in curves if any(_monthly_stamps(curve))}
    ranks = dict.fromkeys(monthly, MONTH)
    for name, curve in curves:
        if INTERVAL not in curve.attrs and (steps := _steps(curve)) is not None:
            ranks[name] = 0 if steps.months == 12 else steps.duration
    least = 0.9 * max(ranks.values(), default=0)
    return {name: stamped for name, rank in ranks.items() if rank >= least or name in monthly}


def _steps(curve: Curve) -> Steps | None:
    return find_steps(*sampling(curve), Coverage(), calendar_of(curve.times))


def sampling(curve: Curve) -> tuple[Array, Array]:
    """`observed_times`, without loading the values of many subjects."""
    times = np.asarray(curve.times if curve.counts is None else curve.times[:_ROWS_ASKED])
    values = np.asarray(curve.values) if curve.shared else np.zeros(len(times))
    counts = None
    if curve.counts is not None:
        counts = np.diff(np.cumsum(curve.counts).clip(max=len(times)), prepend=0)
    return observed_times(Curve(times, values, counts))


def _from_mark(curve: Curve, mark: str | None) -> Coverage | None:
    steps = _steps(curve) if mark else None
    if steps is None:
        return None
    if steps.months:
        first = curve.rows().times[:1] if curve.shared else np.asarray(curve.times[:1])
        at_start, at_end = _at_turn_of_month(to_ticks(first), str(calendar_of(first)))
        if not (at_start or (at_end and mark == "end")):
            return (
                Coverage(months=1) if steps.months == 1 else Coverage(steps.duration, 0, str(mark))
            )
    return Coverage(steps.length, steps.months, str(mark))


def _from_source(source: Source, curve: Curve) -> Coverage | None:
    """From stamps such as "2001-03" or local midnights, or from `cell_methods` without bounds."""
    calendar = calendar_of(curve.times)
    if source.months_named and calendar:
        ticks = to_ticks(np.asarray(curve.times[:_ROWS_ASKED]))
        if _at_turn_of_month(ticks, calendar)[0]:
            return Coverage(0, source.months_named, "start")
    if source.local_days and calendar:
        return Coverage(DAY, 0, "start")
    if curve.attrs.get("cell_methods", "time: point") == "time: point":
        return None
    steps = _steps(curve)
    if steps is None:
        return None
    if calendar and (steps.length == DAY or steps.months in (1, 12)):
        return Coverage(steps.length, steps.months)
    if steps.months:
        return Coverage(0, steps.months, "within") if not steps.start % steps.months else None
    if calendar and steps.length > DAY and not (to_ticks(np.asarray(curve.times[:9])) % DAY).any():
        return Coverage(steps.length, 0, "start")
    return Coverage(steps.length, 0, "middle")


def _at_turn_of_month(ticks: Array, calendar: str) -> tuple[bool, bool]:
    """Whether all ticks lie on the first day of a month, and whether all lie on the last."""
    months = month_of(ticks, calendar)
    begins, ends = month_start(months, calendar), month_start(months + 1, calendar)
    return bool((ticks - begins < DAY).all()), bool((ends - ticks <= DAY).all())


def _monthly_stamps(curve: Curve) -> tuple[bool, bool]:
    """Whether the curve has a value on the first day of each month, and whether on the last."""
    calendar = calendar_of(curve.times)
    first = np.diff(np.unique(to_ticks(np.asarray(curve.times[:40])))) / DAY
    if calendar is None or len(first) < 2 or not 28 <= np.median(first) <= 31 or first.min() < 28:
        return False, False
    return _at_turn_of_month(to_ticks(np.asarray(curve.times)), calendar)


def _mid_month(source: Source, curve: Curve, mark: str | None) -> Array | None:
    """The middles of the months whose starts or ends the user says that the stamps mark."""
    if source.settled and not mark:
        return None
    at_start, at_end = _monthly_stamps(curve)
    if at_end and not mark and not {INTERVAL, "cell_methods"} & curve.attrs.keys():
        source.warn(
            "Monthly values are stamped at the month's end and have no time bounds. A predictor "
            "then stands for its month, but a response for its last day. If they are means or "
            "totals, pass stamped='end'."
        )
    if not mark or not (at_start or at_end):
        return None
    if at_end and mark == "start":
        raise source.error("The stamps are the last days of months, so they cannot be starts.")
    source.note("Monthly values were placed in the middle of their month.")
    ticks, calendar = to_ticks(np.asarray(curve.times)), calendar_of(curve.times)
    return from_ticks(Coverage(0, 1, mark).middles(ticks, calendar), calendar)
