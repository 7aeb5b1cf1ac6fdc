"""Numbers, counts and users' names as text."""

from __future__ import annotations

import math

_PLURALS = {"child": "children", "person": "people", "species": "species", "series": "series"}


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


def plural(noun: str) -> str:
    """Of a noun, or of a phrase such as "run of 3 years"."""
    head, of, rest = noun.partition(" of ")
    regular = f"{head[:-1]}ies" if head.endswith(("ty", "ry")) else f"{head}s"
    return _PLURALS.get(head, regular) + of + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def printable(text: object) -> str:
    """Names come from files, and must not steer a terminal or break a line."""
    return "".join(each if each.isprintable() else " " for each in str(text))


def shortened(text: object, most: int) -> str:
    plain = printable(text)
    return plain if len(plain) <= most else f"{plain[: most - 1]}…"
