"""Checks of plain arguments, with messages that name them."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

from fdalag.errors import DataError


def whole_number(value: Any, name: str, least: int) -> int:
    """Accepts 5.0, which is how R sends 5."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and float(value).is_integer() and value >= least):
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def confidence_level(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def variable_names(names: Any, argument: str) -> tuple[str, ...]:
    """One name, several, or None."""
    if names is None:
        return ()
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) for name in listed):
        raise DataError(f"{argument} takes names of variables in the data, not {names!r:.60}.")
    return tuple(dict.fromkeys(map(str, listed)))
