"""Lags in the unit that a reader counts them in."""

from __future__ import annotations

from dataclasses import dataclass

from fdalag.core.samples import Window
from fdalag.wording import number

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


@dataclass(frozen=True)
class LagScale:
    """The unit in which lags are shown, of which `factor` make one unit of model time."""

    unit: str
    factor: float = 1.0

    @classmethod
    def of(cls, unit: str, longest: float, step: float = 0.0, step_name: str = "") -> LagScale:
        """Days; but months for monthly data, and hours for short lags in data finer than daily."""
        count, _, kind = step_name.removesuffix("s").rpartition(" ")
        if kind in _MONTHS_IN:
            shown = 1 if kind == "year" else _MONTHS_IN[kind]
            return cls("years" if kind == "year" else "months", int(count or 1) * shown / step)
        if unit == "days" and step < 1 and longest <= 4:
            return cls("minutes", 1440.0) if 0 < longest <= 1 / 12 else cls("hours", 24.0)
        return cls(unit)

    @property
    def singular(self) -> str:
        return self.unit.removesuffix("s") if len(self.unit) > 3 else self.unit

    def amount(self, lag: float, digits: int = 4) -> str:
        value = number(lag * self.factor, digits)
        return f"{value} {self.singular if value == '1' else self.unit}".rstrip()

    def span(self, lags: Window) -> str:
        """Such as "1 to 85 days"."""
        if lags[0] == lags[1]:
            return self.amount(lags[0])
        first, last = (number(lag * self.factor, 4) for lag in lags)
        return f"{first} to {last} {self.unit}".rstrip()
