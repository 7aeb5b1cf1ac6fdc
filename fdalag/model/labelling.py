"""Coordinates, units and history for a fit's outputs."""

from __future__ import annotations

from typing import Any, TypeVar

import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.units import ratio
from fdalag.model.stored import StoredFit

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_LINK_SCALES = {"log": "log rate", "logit": "log odds"}


def described(stored: StoredFit, name: str, prefix: str) -> dict[str, str]:
    """The attributes of something in the units of variable `name`."""
    labels = stored.labels[name]
    return {
        "long_name": f"{prefix} {labels.get('long_name', name)}",
        "units": labels.get("units", "1"),
    }


def link_scale(stored: StoredFit) -> str:
    """Words such as "the log odds of ", if the effects do not add up to the response itself."""
    link = stored.estimate.model.family.link_name
    scale = "rate" if stored.spec.accumulates else _LINK_SCALES.get(link)
    return f"the {scale} of " if scale else ""


def link_units(stored: StoredFit) -> str:
    if not stored.estimate.model.family.is_linear:
        return "1"
    units = stored.labels[stored.response].get("units", "1")
    return ratio(units, stored.clock.unit) if stored.spec.accumulates else units


def effect_attrs(
    stored: StoredFit, name: str, what: str, per_unit: bool = True, per_lag: bool = False
) -> dict[str, str]:
    """An effect may be for each unit of a linear predictor, and for each unit of the lag."""
    per_unit = per_unit and not stored.term(name).nonlinear
    below = stored.labels[name].get("units", "") * per_unit, stored.clock.unit * per_lag
    title = f"{what} of {name} on {link_scale(stored)}{stored.response}"
    return {"long_name": title, "units": ratio(link_units(stored), *below)}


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
