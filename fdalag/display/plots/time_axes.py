"""Model time on an axis: real dates on any calendar, or the seasons, days or hours of a period."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis

from fdalag.core.samples import Array, Window
from fdalag.dataset.time.calendars import (
    DAY,
    YEAR_DAYS,
    from_ticks,
    month_of,
    month_start,
    show,
    spoken,
)
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.periods import MONTHS, Period
from fdalag.display.countback import COMMON_YEAR
from fdalag.display.plots.canvas import literal, with_units
from fdalag.wording import number

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_HOUR = 1 / 24
# For ticks that are years, months, days, hours, minutes or seconds apart.
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


def place(clock: Clock, times: Array) -> Array:
    """Where model times go on an axis that `mark` has labelled."""
    if not clock.dated or clock.period is not None:
        return np.asarray(times, float)
    return np.asarray(times, float) + clock.origin + _epoch(clock)


def mark(clock: Clock, axis: Axis, most: int = 6) -> None:
    """Give the axis its label, and up to about `most` ticks."""
    if clock.calendar is None:
        title = with_units("Time", clock.unit)
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]))
    elif clock.period is not None:
        title = _mark_period(Period.parse(clock.period, clock.calendar), axis, most)
    elif _is_gregorian(clock) and _in_matplotlibs_years(axis):
        title, locator = "Date", dates.AutoDateLocator(minticks=3, maxticks=most + 1)
        axis.axis_date()
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, **_DATE_FORMATS))
    else:
        title = "Date" if _is_gregorian(clock) else f"Date ({spoken(clock.calendar)} calendar)"
        axis.set_major_locator(_CalendarLocator(clock.calendar, _epoch(clock), most))
        axis.set_major_formatter(_CalendarFormatter(clock.calendar, _epoch(clock)))
    literal(axis.set_label_text(title))


def round_times(clock: Clock, span: Window, count: int) -> dict[float, str]:
    """Round times that are spread over the span, with their names for a legend."""
    first, last = span
    times = first + (last - first) * (np.arange(count) + 0.5) / count
    if clock.dated:
        steps = [step for step in (1, _HOUR, _HOUR / 60) if 4 * count * step <= last - first]
        step = max(steps, default=_HOUR / 3600)
    else:
        step = 10 ** np.floor(np.log10((last - first) / (4 * count)))
    return {time: _name_time(clock, time) for time in (np.round(times / step) * step).tolist()}


def _name_time(clock: Clock, time: float) -> str:
    if clock.calendar is None:
        return f"time {time:.10g}"
    if clock.period is None:
        return show(clock.stamps(np.array([time]))[0]).removesuffix(":00")
    period = Period.parse(clock.period, clock.calendar)
    if period.kind == "year":
        starts = _month_starts(period)
        month = int(np.searchsorted(starts[:12], time, "right")) - 1
        return f"{int(time - starts[month]) + 1} {_month_name(period.first_month + month)}"
    if period.kind in ("day", "week"):
        day, minutes = divmod(round(time * 1440), 1440)
        weekday = f"{_WEEKDAYS[day % 7]} " * (period.kind == "week")
        return f"{weekday}{minutes // 60:02d}:{minutes % 60:02d}"
    return f"day {number(time)}"


def _is_gregorian(clock: Clock) -> bool:
    return clock.stamps(np.zeros(1)).dtype.kind == "M"


def _epoch(clock: Clock) -> float:
    """Where 1970 begins on an axis. Users can move it for matplotlib's own dates."""
    return float(dates.date2num(np.datetime64("1970-01-01"))) if _is_gregorian(clock) else 0.0


def _in_matplotlibs_years(axis: Axis) -> bool:
    """Whether the view, with room for a tick beyond each end, lies in the years 1 to 9999."""
    low, high = sorted(axis.get_view_interval())
    first, last = dates.date2num(np.array(["0001-01-01", "9999-12-31"], "datetime64[D]"))
    return bool(first < low - (high - low) and high + (high - low) < last)


def _mark_period(period: Period, axis: Axis, most: int) -> str:
    if period.kind == "year":
        names = [_month_name(period.first_month + month) for month in range(13)]
        starts = _month_starts(period)
        axis.set_major_locator(_EveryFew(starts, most))
        axis.set_major_formatter(lambda day, _: names[np.abs(starts - day).argmin()])
        axis.set_minor_locator(ticker.FixedLocator(starts.tolist()))
        return "Time of year"
    if period.kind == "day":
        axis.set_major_locator(_EveryFew(np.arange(25) * _HOUR, most))
        axis.set_major_formatter(lambda day, _: f"{round(day * 24):02d}:00")
        return "Time of day"
    if period.kind == "week":
        axis.set_major_locator(_EveryFew(np.arange(8.0), 8))
        axis.set_major_formatter(lambda day, _: _WEEKDAYS[round(day) % 7])
        return "Day of the week"
    return f"Days since the start of the {period.kind}"


def _month_starts(period: Period) -> Array:
    """(13,) days since the start of a year without a leap day."""
    months = 12 * COMMON_YEAR + period.first_month + np.arange(13)
    starts = month_start(months, period.calendar)
    return (starts - starts[0]) / DAY


def _month_name(month: int) -> str:
    return MONTHS[month % 12][:3].title()


class _EveryFew(ticker.Locator):
    """Every first, second, third, ... of some places, whichever leaves room in the view."""

    def __init__(self, places: Array, most: int) -> None:
        self._places, self._most = places, most

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        seen = np.count_nonzero((self._places > low) & (self._places <= high))
        stride = next((n for n in (1, 2, 3, 4) if seen <= n * self._most), 6)
        return self._places[::stride].tolist()


class _CalendarLocator(ticker.Locator):
    """Starts of years, months, days or hours on a CF calendar.

    nc-time-axis is not used because its ticks are not round: 20 hours or 40 days apart, say.
    """

    def __init__(self, calendar: str, epoch: float, most: int) -> None:
        self._calendar, self._epoch, self._most = calendar, epoch, most

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = np.sort(self.axis.get_view_interval()) - self._epoch
        return [day + self._epoch for day in self._between(low, high)]

    def _between(self, low: float, high: float) -> list[float]:
        """In days since 1970."""
        needed = (high - low) / max(self._most - 2, 3)  # these labels are long
        for step in (*np.array([1, 3, 6, 12]) * _HOUR, 1, 2, 5, 10, 15):
            if step >= needed:
                return (step * np.arange(np.ceil(low / step), high // step + 1)).tolist()
        strides = (1, 2, 3, 6, *(12 * n * 10**power for power in range(6) for n in (1, 2, 5)))
        month = YEAR_DAYS[self._calendar] / 12
        stride = next((n for n in strides if n * month >= needed), strides[-1])
        first, last = month_of((np.array([low, high]) * DAY).astype(np.int64), self._calendar)
        months = stride * np.arange(-(-first // stride), last // stride + 1)
        return (month_start(months, self._calendar) / DAY).tolist() if len(months) else []


class _CalendarFormatter(ticker.Formatter):
    def __init__(self, calendar: str, epoch: float) -> None:
        self._calendar, self._epoch = calendar, epoch

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        """ISO dates, without the endings that all of them share."""
        ticks = np.round((np.asarray(values) - self._epoch) * 1440).astype(np.int64) * (DAY // 1440)
        texts = [show(stamp) for stamp in from_ticks(ticks, self._calendar)]
        for _ in range(2):
            if len(texts) > 1 and all(text.endswith("-01") for text in texts):
                texts = [text[:-3] for text in texts]
        return [text.removesuffix(":00").replace(" ", "\n") for text in texts]
