"""What a fit takes from the readers beyond the curves themselves."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

from fdalag.dataset.layout import resolve_name
from fdalag.errors import DataError, collecting_warnings, warn
from fdalag.readers import curves


def reading_options(data: xr.Dataset) -> dict[str, Any]:
    """The options with which `curves` read these data."""
    return json.loads(data.attrs.get("fdalag_reading", "{}"))


def read_alike(data: Any, options: Mapping[str, Any]) -> xr.Dataset:
    """New data, read as the fitted data were, unless they lack a column that was named then."""
    if isinstance(data, xr.Dataset) and "fdalag_notes" in data.attrs:
        return curves(data)
    for unnamed in ((), ("subject",), ("time",), ("subject", "time")):
        try:
            with collecting_warnings() as messages:
                read = curves(data, **{k: v for k, v in options.items() if k not in unnamed})
        except DataError as error:
            if not str(error).startswith(("subject= names", "time= names")):
                raise
        else:
            break
    for message in messages:
        warn(message)
    return read


def levels_of(data: xr.Dataset, name: str) -> list[str]:
    """The order of a category's levels, where the data state one."""
    return data.variables[resolve_name(data, name)].attrs.get("fdalag_levels", "").splitlines()
