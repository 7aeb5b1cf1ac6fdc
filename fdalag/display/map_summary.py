"""The maps that `fit_map` makes, in a few lines of text."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.dataset.layout import notes_of
from fdalag.dataset.time.calendars import YEAR_DAYS
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import in_words, stated_units
from fdalag.display.effect_rows import Row
from fdalag.display.summary import Section, as_text
from fdalag.maps.cell import Status, WarningFlag
from fdalag.wording import counted, number, plural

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
    period = json.loads(maps.attrs.get("settings", "{}")).get("period", "period").split("-")[0]
    scores = {
        "cross-validated R2": "cv_r2",
        "without the lags": "cv_r2_baseline",
        f"{plural(period)} fitted": "n_subjects",
    }
    known = {label: maps[name] for label, name in scores.items() if name in maps}
    rows = [(label, _quartiles(each)) for label, each in known.items() if each.notnull().any()]
    parts += [Section("Accuracy", rows)] if rows else []
    title = f"Lag maps of {maps.attrs['response']}: the median, and the middle half, of the cells"
    return as_text(title, parts, (), notes_of(maps))


def doubtful_cells(maps: xr.Dataset, predictor: str) -> tuple[Array, str]:
    """The fitted cells whose lags should not be interpreted, and why."""
    own, fitted = _maps_of(maps, predictor), maps["status"].values <= Status.FITTED_WITH_WARNINGS
    if "significant" in own:
        return fitted & (own["significant"].values != 1), "not significant"
    flags = own["warnings"].fillna(0).values.astype(int) if "warnings" in own else 0
    return fitted & (flags & WarningFlag.ADDS_NOTHING > 0), "adds nothing"


def lag_scale(maps: xr.Dataset, predictor: str) -> LagScale:
    """Months if every window ends on a whole month, as those of monthly data do."""
    own = _maps_of(maps, predictor)
    ends = own.get("window_end", next(iter(own.values())))
    unit, lags = stated_units(ends.attrs), ends.values[np.isfinite(ends.values)]
    for month in (days / 12 for days in YEAR_DAYS.values() if days % 12 and unit == "days"):
        if lags.any() and np.allclose(lags / month, np.rint(lags / month), rtol=0, atol=1e-6):
            return LagScale.of(unit, lags.max(), month, "month")
    return LagScale.of(unit, lags.max(initial=0))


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
    for flag in WarningFlag if "warnings" in own else ():
        meaning = str(flag.name).lower().replace("_", " ")
        count = int(np.count_nonzero(own["warnings"].fillna(0).values.astype(int) & flag))
        if count and meaning != why:
            yield meaning, f"in {counted(count, 'cell')}"
    if not trusted.any():
        return
    scale = lag_scale(maps, name)
    for quantity, title in LAG_MAPS.items():
        yield title, _quartiles(own[quantity].where(trusted) * scale.factor, scale.unit)
    sums = own["cumulative_effect"]
    yield "cumulative effect", _quartiles(sums.where(trusted), in_words(stated_units(sums.attrs)))


def _quartiles(variable: xr.DataArray, units: str = "") -> str:
    low, middle, high = (number(each, 2) for each in np.nanquantile(variable, [0.25, 0.5, 0.75]))
    return f"{middle} {units}".rstrip() + f" ({low} to {high})"
