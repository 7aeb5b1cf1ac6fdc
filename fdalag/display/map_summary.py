"""The maps that `fit_map` makes, in a few lines of text."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.layout import notes_of
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import in_words, stated_units
from fdalag.display.effect_rows import Row
from fdalag.display.summary import Section, as_text
from fdalag.maps.cell import Caution, Status
from fdalag.wording import counted, number

LAG_MAPS = {
    "window_start": "window's start",
    "window_end": "window's end",
    "peak_lag": "peak lag",
    "median_lag": "lag holding 50%",
}


def map_summary(maps: xr.Dataset) -> str:
    status = maps["status"]
    flags = zip(status.attrs["flag_values"], status.attrs["flag_meanings"].split(), strict=True)
    counts = {meaning.replace("_", " "): int((status == code).sum()) for code, meaning in flags}
    parts = [Section("Cells", [(meaning, f"{n:,}") for meaning, n in counts.items() if n])]
    for name in maps.attrs["predictors"].split("\n"):
        parts.append(Section(name, list(_predictor_rows(maps, name))))
    parts.append(Section("Accuracy", [("cross-validated R2", _quartiles(maps["cv_r2"]))]))
    title = f"Lag maps of {maps.attrs['response']}: the median, and the middle half, of the cells"
    return as_text(title, parts, (), notes_of(maps))


def doubtful_cells(maps: xr.Dataset, predictor: str) -> tuple[Array, str]:
    """The fitted cells whose lags should not be interpreted, and why."""
    own, fitted = _maps_of(maps, predictor), maps["status"].values <= Status.FITTED_WITH_WARNINGS
    if "significant" in own:
        return fitted & (own["significant"].values != 1), "not significant"
    flags = own["warnings"].fillna(0).values.astype(int) if "warnings" in own else 0
    return fitted & (flags & Caution.ADDS_NOTHING > 0), "adds nothing"


def _maps_of(maps: xr.Dataset, predictor: str) -> dict[str, xr.DataArray]:
    return {v.attrs["quantity"]: v for v in maps.values() if v.attrs.get("predictor") == predictor}


def _predictor_rows(maps: xr.Dataset, name: str) -> Iterator[Row]:
    own, (doubtful, why) = _maps_of(maps, name), doubtful_cells(maps, name)
    ends = own["window_end"]
    trusted = ends.notnull() & ~doubtful
    if doubtful.any():
        yield (
            why,
            f"in {counted(doubtful.sum(), 'cell')}" + ", left out below" * bool(trusted.any()),
        )
    if "warnings" in own:
        flags, bits = own["warnings"].attrs, own["warnings"].fillna(0).values.astype(int)
        masks = np.atleast_1d(flags["flag_masks"])
        for mask, meaning in zip(masks, flags["flag_meanings"].split(), strict=True):
            if (count := int(np.count_nonzero(bits & int(mask)))) and meaning.replace(
                "_", " "
            ) != why:
                yield meaning.replace("_", " "), f"in {counted(count, 'cell')}"
    if not trusted.any():
        return
    scale = LagScale.of(ends.attrs.get("units", ""), float(ends.max()))
    for quantity, title in LAG_MAPS.items():
        yield title, _quartiles(own[quantity].where(trusted) * scale.factor, scale.unit)
    sums = own["cumulative_effect"]
    yield "cumulative effect", _quartiles(sums.where(trusted), in_words(stated_units(sums.attrs)))


def _quartiles(variable: xr.DataArray, units: str = "") -> str:
    low, middle, high = (number(each, 2) for each in np.nanquantile(variable, [0.25, 0.5, 0.75]))
    return f"{middle} {units}".rstrip() + f" ({low} to {high})"
