"""Lags as dates, when they all count back from one day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.dataset.time.calendars import DAY, month_of, month_start
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.time.periods import MONTHS, Period
from fdalag.model.stored import StoredFit
from fdalag.wording import number

COMMON_YEAR = 2002  # it has no leap day, nor have the years before and after it


@dataclass(frozen=True)
class Countback:
    """The fixed time from which all rows' lags count back, so that a lag is also a date.

    `time` is a plain number, or days since 1970 on the calendar. If the same day serves every
    year, it lies in `COMMON_YEAR`.
    """

    time: float
    scale: LagScale
    calendar: str | None = None
    every_year: bool = False

    @classmethod
    def of(cls, stored: StoredFit, name: str, scale: LagScale) -> Countback | None:
        """None if the rows stand at different times, or each covers many steps."""
        clock, (first, last), step = stored.clock, stored.span, stored.sampling[name].step
        covered = stored.coding.alignment.response.duration / (DAY if clock.dated else 1)
        if stored.spec.accumulates or covered > 1.2 * max(step, clock.dated):
            return None
        if clock.calendar is None:
            return cls(first, scale) if first == last else None
        if scale.unit not in ("days", "months"):
            return None
        if clock.period is None:
            return cls(clock.origin + first, scale, clock.calendar) if first == last else None
        period = Period.parse(clock.period, clock.calendar)
        if period.kind != "year" or last - first > 1:  # a leap year moves a date by a day
            return None
        # Counted as in the year after a common one, or in that year itself.
        for year in (COMMON_YEAR - 1, COMMON_YEAR):
            opens = month_start(np.array([12 * year + period.first_month]), clock.calendar)
            day = opens[0] / DAY + first
            if month_of(np.array([round(day * DAY)]), clock.calendar)[0] // 12 == COMMON_YEAR:
                break
        return cls(day, scale, clock.calendar, True)

    def span(self, lags: Window, word: str = "to") -> str:
        """Such as "19 March to 24 May", "October of the year before to May" or "weeks 13 to 20"."""
        if self.calendar is None:
            times = dict.fromkeys(number(self.time - lag, 6) for lag in lags[::-1])
            unit = self.scale.unit if len(times) > 1 else self.scale.singular
            return f"{unit or 'time' + 's' * (len(times) > 1)} {f' {word} '.join(times)}"
        (first, then), (last, now) = (self._date(lag) for lag in lags[::-1])
        return f" {word} ".join(dict.fromkeys([first + then * (then != now), last])) + now

    def within(self, lags: Window) -> str:
        """Such as "between 3 March and 2 April", or "at 3 March"."""
        return f"between {self.span(lags, 'and')}" if lags[0] < lags[1] else f"at {self.span(lags)}"

    def month_starts(self, longest: float) -> tuple[Array, Array]:
        """The lags at which months start, back to the `longest`, and those months since year 0."""
        latest = self._month(0)
        months = latest - np.arange(int(longest / 28) + 2)
        if self.scale.unit == "months":  # whole lags, which stand for their whole months
            return (latest - months) / self.scale.factor, months
        return np.floor(self.time) - month_start(months, str(self.calendar)) / DAY, months

    def _month(self, lag: float) -> int:
        if self.scale.unit == "months" and lag:
            return self._month(0) - round(lag * self.scale.factor)
        return int(month_of(np.array([self._day(lag) * DAY]), str(self.calendar))[0])

    def _day(self, lag: float) -> int:
        return int(np.floor(self.time) - round(lag))

    def _date(self, lag: float) -> tuple[str, str]:
        """The day and the month, and words for the year."""
        month = self._month(lag)
        day = self._day(lag) - month_start(np.array([month]), str(self.calendar))[0] // DAY + 1
        date = f"{day} " * (self.scale.unit != "months") + MONTHS[month % 12].title()
        if not self.every_year:
            return date, f" {month // 12}"
        back = COMMON_YEAR - month // 12
        return date, {0: "", 1: " of the year before"}.get(back, f", {back} years before")
