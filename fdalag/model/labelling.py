"""Coordinates, units and history for a fit's outputs."""

from __future__ import annotations

from typing import Any, TypeVar

import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.units import ratio
from fdalag.model.stored import StoredFit

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def described(stored: StoredFit, name: str, prefix: str) -> dict[str, str]:
    """The attributes of something in the units of variable `name`."""
    labels = stored.labels[name]
    return {
        "long_name": f"{prefix} {labels.get('long_name', name)}",
        "units": labels.get("units", "1"),
    }


def effect_attrs(stored: StoredFit, name: str, per_lag: bool) -> dict[str, str]:
    """An effect is in the response's units for each of the predictor's, and of the lag's."""
    above = stored.labels[stored.response].get("units", "1")
    below = [stored.labels[name].get("units", "1"), stored.clock.unit if per_lag else "1"]
    what = "effect" if per_lag else "cumulative effect"
    return {"long_name": f"{what} of {name} on {stored.response}", "units": ratio(above, *below)}


def lag_coordinate(stored: StoredFit, lags: Array) -> tuple[str, Array, dict[str, str]]:
    return "lag", lags, {"long_name": "lag", "units": stored.clock.unit or "1"}


def time_coordinate(stored: StoredFit, times: Array) -> tuple[str, Array, dict[str, Any]]:
    clock = stored.clock
    if clock.dated and clock.period is None:
        return "time", clock.stamps(times), {"standard_name": "time"}
    name = (
        "time"
        if clock.period is None
        else f"time since the start of the {clock.period.split('-')[0]}"
    )
    return "time", times, {"long_name": name, "units": clock.unit or "1"}


def annotate(stored: StoredFit, output: Labelled, call: str) -> Labelled:
    output.attrs["history"] = f"fdalag: {call} of a {stored.spec.method} fit of {stored.response}"
    return output
