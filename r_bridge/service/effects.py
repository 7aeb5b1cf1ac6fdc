"""A fit's effects as the long tables that R's users and plots take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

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


def mean_over_time(fit: Any, name: str, level: float) -> dict[str, Any]:
    return effect_tables(fit.effect(name, level=level))
