"""`curves`: any mix of files and objects as one Dataset."""

from __future__ import annotations

from typing import Any

import xarray as xr

from fdalag.dataset import layout
from fdalag.errors import DataError


def curves(*sources: Any, subject: str | None = None, time: str | None = None) -> xr.Dataset:
    """Read curves into one Dataset."""
    if len(sources) == 1 and isinstance(sources[0], xr.Dataset):
        data = layout.realign(sources[0])
        if layout.is_laid_out(data):
            return data
    raise DataError("Only Datasets from simulate or from_lists can be read.")
