"""The consecutive hours, days, weeks or months into which a regular record divides time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.lattice import is_regular
from fdalag.core.samples import Array, usual_step
from fdalag.dataset.time.calendars import DAY, month_of, month_start
from fdalag.dataset.time.coverage import MONTH, Coverage, usual_months

# As shares of a step. Rounded times and summer time stay within the first; the 28th and the 31st
# of a month within the second.
ON_STEP = 0.05
SAME_PLACE = 0.15


@dataclass(frozen=True)
class Steps:
    """Step k runs from `start + k * length`, or from the month `start + k * months`."""

    start: float
    length: float = 0.0  # in ticks, or in the unit of undated times; 0 if `months` is given
    months: int = 0
    covered: bool = False  # each value covers its step, and is not an instant in the middle of it

    @property
    def duration(self) -> float:
        """The usual length of a step."""
        return self.length or self.months * MONTH

    def count(self, ticks: Array, calendar: str | None) -> Array:
        """The number of steps, with its fraction, from `start` to each tick."""
        if not self.months or calendar is None:
            return (ticks - self.start) / self.length
        months = month_of(ticks, calendar)
        begins, ends = month_start(months, calendar), month_start(months + 1, calendar)
        return (months - self.start + (ticks - begins) / (ends - begins)) / self.months


def find_steps(ticks: Array, gaps: Array, coverage: Coverage, calendar: str | None) -> Steps | None:
    """The steps of a record, or None if it is not regular.

    `ticks` are its distinct stamps in order, and `gaps` the times between a subject's neighbours.
    """
    if not is_regular(gaps):
        return None
    if calendar and (months := usual_months(gaps)):
        found = _calendar_steps(ticks, months, coverage, calendar)
        if found is not None:
            return found
    usual = usual_step(gaps)
    if calendar and abs(usual / DAY - round(usual / DAY)) < ON_STEP < usual / DAY - 0.5:
        length = float(round(usual / DAY) * DAY)
    else:
        length = _mean_step(ticks, usual, calendar)
    drift = (ticks - ticks[0]) / length
    drift -= np.rint(drift)
    if np.ptp(drift) > 2 * ON_STEP:
        return None
    first = ticks[:1]
    if abs(coverage.duration / length - 1) < ON_STEP:
        return Steps(float(coverage.bounds(first, calendar)[0][0]), length, covered=True)
    if calendar and not length % DAY and coverage.duration <= DAY:
        day = float(coverage.middles(first, calendar)[0] // DAY * DAY)
        if length == 7 * DAY and coverage.duration:
            return Steps(day, length, covered=True)
        return Steps(day + (DAY - length) / 2, length)
    return Steps(float(coverage.middles(first, calendar)[0]) - length / 2, length)


def _mean_step(ticks: Array, usual: float, calendar: str | None) -> float:
    """The step from the whole span, over which the rounding of single times averages out."""
    length = float(ticks[-1] - ticks[0]) / max(np.rint(np.diff(ticks) / usual).sum(), 1)
    if calendar is None:
        neat_step = float(f"{length:.4g}")  # times may be 32-bit
        return neat_step if abs(neat_step / length - 1) < 3e-7 else float(f"{length:.14g}")
    neat = (round(length / size) * size for size in (60e6, 1e6, 1e3))
    span = (ticks[-1] - ticks[0]) / length
    return next((each for each in neat if abs(each / length - 1) * span < ON_STEP), length)


def _calendar_steps(ticks: Array, months: int, coverage: Coverage, calendar: str) -> Steps | None:
    if coverage.months == months:
        firsts = month_of(coverage.bounds(ticks, calendar)[0], calendar)
        return None if np.ptp(firsts % months) else Steps(int(firsts[0]), 0.0, months, True)
    ticks = coverage.middles(ticks, calendar)
    places = Steps(0, months=1).count(ticks, calendar)
    drift = (places - places[0]) / months
    if np.ptp(drift - np.rint(drift)) > SAME_PLACE / min(months, 3):
        return None
    month, share = divmod(float(places[0]), 1)
    if months == 12:
        month -= month % 12
    elif share > 0.1:  # stamped at the end of a quarter, or in its middle
        month -= months - 1 if share > 0.9 else months // 2
    steps = Steps(int(month), 0.0, months, covered=True)
    # Stamps on either side of the turn of a month do not say which month they mean.
    return steps if np.ptp(steps.count(ticks, calendar) % 1) < 0.5 else None
