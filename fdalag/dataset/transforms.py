"""Variables named as "log(flow)", "log1p(n)" or "sqrt(rain)". The text is never evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.categories import LEVELS
from fdalag.dataset.curve import first_place
from fdalag.dataset.layout import has_variable, is_value, labels_of, read_curve, resolve_name
from fdalag.errors import DataError

_CALL = re.compile(r"\s*(log1p|log|sqrt)\s*\((.+)\)\s*")
_FUNCTIONS = {
    "log": (np.log, "above 0. Use log1p() or sqrt() if there are zeros"),
    "log1p": (np.log1p, "above -1. Correct the value, or mark it as missing"),
    "sqrt": (np.sqrt, "of 0 or more. Correct the value, or mark it as missing"),
}
_KEPT_ATTRIBUTES = ("fdalag_", "cell_methods")


def argument_of(name: str) -> str | None:
    """ "flow" for "log(flow)"; None if the name is no such call."""
    return call[2].strip() if (call := _CALL.fullmatch(name)) else None


def underlying(data: xr.Dataset, name: str) -> str:
    """The stored variable that a name, transformed or not, is made of."""
    argument = argument_of(name)
    if argument is not None and has_variable(data, argument):
        name = argument
    return resolve_name(data, name)


def with_transforms(data: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The data with a variable for each such name that finds none, but whose argument does."""
    for name in names:
        call = _CALL.fullmatch(name)
        if call and not has_variable(data, name) and has_variable(data, call[2].strip()):
            stored = resolve_name(data, call[2].strip())
            data = data.assign({name: _transformed(data, name, call[1], stored)})
    return data


def _transformed(data: xr.Dataset, name: str, function: str, stored: str) -> xr.Variable:
    variable = data.variables[stored]
    if variable.dtype.kind not in "fiub" or LEVELS in variable.attrs:
        raise DataError(f"{name!r} needs numbers, but {stored!r} is a category.")
    attrs = {key: each for key, each in variable.attrs.items() if key.startswith(_KEPT_ATTRIBUTES)}
    units = variable.attrs.get("units", "1")
    attrs["long_name"] = f"{function} of {variable.attrs.get('long_name', stored)}"
    attrs["long_name"] += f" in {units}" * (units not in ("", "1"))
    if variable.chunks is not None:  # infinite values are refused when they are read
        values = variable.data.map_blocks(partial(_applied, function), dtype=float)
        return xr.Variable(variable.dims, values, attrs)
    values = _applied(function, variable.values)
    if (bad := np.isinf(values) & np.isfinite(variable.values)).any():
        labels = labels_of(data)
        if is_value(data, stored):
            where = f"for subject {str(labels[bad][0])!r}"
        else:
            where = first_place(read_curve(data, stored), bad, labels)
        raise DataError(
            f"Cannot take {name}: {stored!r} is {variable.values[bad][0]:g} {where} "
            f"({bad.sum():,} such in all), and {function}() needs values {_FUNCTIONS[function][1]}."
        )
    return xr.Variable(variable.dims, values, attrs)


def _applied(function: str, values: Array) -> Array:
    """Minus infinity where the function is not defined, so that no such value passes as missing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        result = _FUNCTIONS[function][0](values.astype(float))
    return np.where(np.isnan(result) & ~np.isnan(values), -np.inf, result)
