"""A fit's effects as the long tables that R's users and plots take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fdalag
from fdalag.core.inference import bands
from fdalag.model.fitted_term import FittedTerm

_LIMITS = ("lower", "upper")


def long_table(dataset: xr.Dataset, keys: list[str]) -> pd.DataFrame:
    names = [*keys, *map(str, dataset.data_vars)]
    sizes = dict(dataset[names[-1]].sizes)
    return pd.DataFrame({n: dataset[n].variable.set_dims(sizes).values.ravel() for n in names})


def effect_tables(effect: xr.Dataset) -> dict[str, Any]:
    """`Fit.effect` as the tables `by_lag` and `total`, with its reference."""
    totals = effect[["total", *(f"total_{side}" for side in _LIMITS)]]
    parts = {
        "by_lag": effect[["effect", *_LIMITS]],
        "total": totals.rename(total="effect", total_lower="lower", total_upper="upper"),
    }
    tables = {
        key: long_table(part, list(map(str, part["effect"].dims))) for key, part in parts.items()
    }
    references = (key for key in ("reference", "reference_limits") if key in effect.attrs)
    return tables | {key: np.asarray(effect.attrs[key], float) for key in references}


def profile_tables(fit: fdalag.Fit, name: str, at: Any, level: float) -> dict[str, Any]:
    """As `effect_tables`, but what Python's profile shows: for an integral, the density.

    The weights of an integral's observations taper at the window's ends, which its effect does not.
    """
    effect, term = fit.effect(name, at, level=level), FittedTerm(fit.stored, name)
    tables = effect_tables(effect) | {"density": term.effect.step is None}
    if term.effect.step is not None:
        return tables
    contrasts = term.contrasts(effect["value"].values, effect.attrs["reference"])
    lags, has_limits = bands.lag_grid(term.effect), effect["lower"].notnull().any()

    def heights(group: int) -> Any:
        line = bands.surface(term.effect, lags, contrasts, group)
        if not has_limits:
            return np.stack([line, line * np.nan, line * np.nan])
        band = bands.surface_band(term.effect, term.draws, contrasts, level, group, False)
        return np.stack([line, *band])

    keys = list(map(str, effect["effect"].dims))
    columns = np.moveaxis(term.each_group(heights), -3, 0).swapaxes(-1, -2)
    variables = {key: (keys, each) for key, each in zip(("effect", *_LIMITS), columns, strict=True)}
    density = xr.Dataset(variables, {**effect["total"].coords, "lag": lags})
    return tables | {"by_lag": long_table(density, keys)}
