"""Checks of plain arguments, with messages that name them."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from fdalag.errors import DataError


def whole_number(value: Any, name: str, least: int) -> int:
    """Accepts 5.0, which is how R sends 5."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and float(value).is_integer() and value >= least):
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def finite_numbers(values: Any, name: str) -> np.ndarray:
    """One number or a list of them, as a 1-D array."""
    with contextlib.suppress(ValueError):  # lists of unequal lengths
        given = np.atleast_1d(values)
        if (
            given.ndim == 1
            and given.size
            and given.dtype.kind in "fiu"
            and np.isfinite(given).all()
        ):
            return given.astype(float)
    raise DataError(f"{name} takes finite numbers, not {values!r:.60}.")


def finite_number(value: Any, name: str) -> float:
    if len(given := finite_numbers(value, name)) > 1:
        raise DataError(f"{name} takes one number here, not {len(given):,}.")
    return float(given[0])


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
