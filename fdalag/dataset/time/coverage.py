"""Whether a value is an instant or covers an interval, and where its stamp sits in that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdalag.core.samples import Array, usual_step
from fdalag.dataset.time.calendars import DAY, month_of, month_start
from fdalag.errors import DataError

INTERVAL, STAMP, FIRST_STAMP = "fdalag_interval", "fdalag_stamp", "fdalag_original_stamp"
MONTH = 30.4375 * DAY  # on average
_TICKS = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": DAY // 24,
    "minute": 60_000_000,
    "second": 1_000_000,
}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_STAMPS = ("within", "start", "middle", "end")


@dataclass(frozen=True)
class Coverage:
    """The interval of which each value of a curve is the total or mean. The default is an instant.

    `stamp` is "start", "middle", "end", or "within" for the calendar day, month, quarter or year
    that holds the stamp.
    """

    length: float = 0.0  # in ticks, or in the unit of undated times; 0 if `months` is given
    months: int = 0
    stamp: str = "within"
    original_stamp: str = ""  # "start" or "end", if the reader moved the stamps from there

    @classmethod
    def stated(cls, attrs: Mapping[str, Any]) -> Coverage | None:
        """What a reader has recorded in a curve's attributes, if anything."""
        if INTERVAL not in attrs:
            return None
        text, stamp = str(attrs[INTERVAL]), str(attrs.get(STAMP, "within"))
        if text == "instant":
            return cls()
        number, _, unit = text.partition(" ")
        unit, original = unit.removesuffix("s"), str(attrs.get(FIRST_STAMP, ""))
        try:
            months = int(number) * _MONTHS[unit] if unit in _MONTHS else 0
            length = 0.0 if months else float(number) * (_TICKS[unit] if unit else 1)
        except (ValueError, KeyError):
            months, length = 0, 0.0
        if not 0 < months + length < np.inf or stamp not in _STAMPS:
            raise DataError(
                f"Cannot read the attributes {INTERVAL}={text!r} and {STAMP}={stamp!r}. Remove "
                "them, and say what the stamps mark with stamped=."
            )
        return cls(length, months, stamp, original)

    @classmethod
    def of(cls, attrs: Mapping[str, Any], ticks: Array, calendar: str | None) -> Coverage:
        """What is stated; or else a date without a time of day covers that day."""
        if (stated := cls.stated(attrs)) is not None:
            return stated
        return (
            cls(DAY) if calendar and len(ticks) and (ticks // DAY * DAY == ticks).all() else cls()
        )

    @classmethod
    def between(
        cls, low: Array, high: Array, stamps: Array, calendar: str | None
    ) -> Coverage | None:
        """For values to be placed midway between these bounds; None if their lengths vary much."""
        widths = high - low
        usual = float(np.median(widths)) if len(widths) else 0.0
        if not usual or np.mean(np.abs(widths - usual) <= 0.25 * usual) < 0.9:
            return None
        share = float(np.median((stamps - low) / usual))
        original = "start" if share < 0.1 else "end" if share > 0.9 else ""
        if calendar is None:
            return cls(usual, 0, "middle", original)
        if months := usual_months(widths):
            # Some files end a month on its last day, or at its last second.
            first = month_of(low + DAY, calendar)
            if np.mean(np.abs(month_start(first, calendar) - low) <= DAY) >= 0.9:
                whole = months in _MONTHS.values() and not (first % months).any()
                return cls(0, months, "within" if whole else "middle")
        starts = np.diff(np.unique(low))
        if len(starts) and usual < np.median(starts) <= 1.05 * usual:  # as 00:00 to 23:00 is a day
            usual = float(np.median(starts))
        if usual == DAY and not (low % DAY).any():
            return cls(DAY)
        return cls(usual, 0, "middle", original)

    def attrs(self, dated: bool) -> dict[str, str]:
        """The inverse of `stated`."""
        if not self.duration:
            return {INTERVAL: "instant"}
        moved = {FIRST_STAMP: self.original_stamp} if self.original_stamp else {}
        return {INTERVAL: duration_text(self.length, self.months, dated), STAMP: self.stamp} | moved

    @property
    def duration(self) -> float:
        """The usual length of an interval."""
        return self.length or self.months * MONTH

    def bounds(self, ticks: Array, calendar: str | None) -> tuple[Array, Array]:
        """The ticks at which the interval of each stamp begins and ends."""
        if self.months and calendar:
            first = self._first_month(ticks, calendar)
            return month_start(first, calendar), month_start(first + self.months, calendar)
        length = round(self.length) if calendar else self.length
        if not length or self.stamp == "start":
            low = ticks
        elif self.stamp == "within":
            low = ticks // length * length
        elif self.stamp == "middle":
            low = ticks - (length // 2 if calendar else length / 2)
        elif calendar and length > DAY:  # the week ending on a date includes that date
            low = ticks + DAY * (ticks % DAY == 0) - length
        else:
            low = ticks - length
        return low, low + length

    def middles(self, ticks: Array, calendar: str | None) -> Array:
        if not self.duration:
            return ticks
        low, high = self.bounds(ticks, calendar)
        return low + ((high - low) // 2 if calendar else (high - low) / 2)

    def describe(self, dated: bool) -> str:
        """Such as "its day" or "1 week, ending at its stamp"."""
        if not self.duration:
            return "an instant"
        text = duration_text(self.length, self.months, dated)
        if self.stamp == "within":
            return f"its {text.removeprefix('1 ')}"
        where = {"start": "starting at", "middle": "centred on", "end": "ending at"}[self.stamp]
        return f"{text} {where} its stamp"

    def _first_month(self, ticks: Array, calendar: str) -> Array:
        if self.stamp == "end":  # on the last day of a month, or on the first of the next
            return month_of(ticks + DAY, calendar) - self.months
        if self.stamp == "middle":
            return month_of(ticks - round((self.months - 1) * MONTH / 2), calendar)
        months = month_of(ticks, calendar)
        return months - months % self.months if self.stamp == "within" else months


def duration_text(length: float, months: int = 0, dated: bool = True) -> str:
    """A length of time in the largest unit that divides it, such as "6 hours"."""
    if not dated:
        return f"{length:.12g}"
    amount, units = (months, _MONTHS) if months else (length, _TICKS)
    unit = next((name for name, size in units.items() if not amount % size), "second")
    count = amount / units[unit]
    return f"{count:.12g} {unit}{'s' * int(count != 1)}"


def usual_months(steps: Array) -> int:
    """The number of calendar months that these steps in ticks usually span, or 0."""
    usual = usual_step(steps) / MONTH
    return next((months for months in (1, 2, 3, 4, 6, 12) if abs(usual - months) < 0.2), 0)
