"""What a fit takes from the readers beyond the curves themselves."""

from __future__ import annotations

import xarray as xr

from fdalag.dataset.layout import resolve_name
from fdalag.readers.sources import read_alike, reading_options

__all__ = ["levels_of", "read_alike", "reading_options"]


def levels_of(data: xr.Dataset, name: str) -> list[str]:
    """The order of a category's levels, where the data state one."""
    return data.variables[resolve_name(data, name)].attrs.get("fdalag_levels", "").splitlines()
