"""Numbers, lags, units and users' names as text."""

from __future__ import annotations

import math
from dataclasses import dataclass


def number(value: float, digits: int = 3) -> str:
    """Rounded to `digits` significant figures, but never cutting into the whole part."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object) -> str:
    """Names come from files, and must not steer a terminal or break a line."""
    return "".join(each if each.isprintable() else " " for each in str(text))


def shortened(text: object, most: int) -> str:
    plain = printable(text)
    return plain if len(plain) <= most else f"{plain[: most - 1]}…"


@dataclass(frozen=True)
class LagScale:
    """The unit in which lags are shown, of which `factor` make one unit of model time."""

    unit: str
    factor: float = 1.0

    @classmethod
    def of(cls, unit: str, longest: float, step: float = 0.0) -> LagScale:
        """Days, unless lags are short and the data finer than that."""
        if unit == "days" and step < 1 and longest <= 4:
            return cls("minutes", 1440.0) if longest <= 1 / 12 else cls("hours", 24.0)
        return cls(unit)

    @property
    def singular(self) -> str:
        return self.unit.removesuffix("s") if len(self.unit) > 3 else self.unit

    def amount(self, lag: float, digits: int = 4) -> str:
        value = number(lag * self.factor, digits)
        return f"{value} {self.singular if value == '1' else self.unit}".rstrip()

    def span(self, lags: tuple[float, float]) -> str:
        """Such as "1 to 85 days"."""
        if lags[0] == lags[1]:
            return self.amount(lags[0])
        return f"{number(lags[0] * self.factor, 4)} to {self.amount(lags[1])}"
