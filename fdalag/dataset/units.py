"""Units of measurement: as CF attributes, and as a reader would write them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_CELSIUS = re.compile(r"\bdeg(?:rees?)?[_ ]?C(?:elsius)?\b")
_POWER = re.compile(r"(?<=[A-Za-z)])(?:\*\*|\^)?(-?\d)(?![\w.])")
# What `ratio` writes for a compound unit, or for a simple one with nothing above it.
_DIVISOR = re.compile(r"\(([^()]+)\)-1(?!\S)|^(\w+)-1$")


def stated_units(attrs: Mapping[str, Any]) -> str:
    """A variable's units; nothing for a pure number."""
    units = str(attrs.get("units", "")).strip()
    return "" if units == "1" else units


def ratio(above: str, *below: str) -> str:
    """A quotient as CF writes it, such as "K (m s-1)-1". Nothing is cancelled."""
    divisors = [f"{u}-1" if u.isalpha() else f"({u})-1" for u in below if u not in ("", "1")]
    return " ".join([above] * (above not in ("", "1")) + divisors) or "1"


def product_units(*factors: str) -> str:
    """The product in UDUNITS notation; unknown if any factor's units are."""
    if not all(factors):
        return ""
    words = [unit if re.fullmatch(r"[^\W\d]+", unit) else f"({unit})" for unit in factors]
    return " ".join(
        word + (f"^{words.count(word)}" if words.count(word) > 1 else "")
        for word in dict.fromkeys(words)
    )


def in_words(units: str) -> str:
    """A `ratio` in plain text: "K (m s-1)-1" is "K per m s-1"."""
    return _DIVISOR.sub(lambda found: f"per {found[1] or found[2]}", units)


def typeset(units: str) -> str:
    """As a journal prints them: CF's "m3 s-1 (mm day-1)-1" is "m³ s⁻¹ per mm day⁻¹"."""
    units = _CELSIUS.sub("°C", in_words(units))
    return _POWER.sub(lambda power: power[1].translate(_SUPERSCRIPTS), units)
