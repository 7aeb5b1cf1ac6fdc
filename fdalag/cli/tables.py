"""A fit's effects and predictions as tables, for CSV files."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.dataset.time.calendars import show
from fdalag.model.result import Fit

EFFECTS, TOTALS, ATTRIBUTABLE = "effects.csv", "totals.csv", "attributable.csv"
_TOTAL = {"total": "effect", "total_lower": "lower", "total_upper": "upper"}

Values = Mapping[str, list[float]]  # by predictor


def effect_tables(fit: Fit, at: Values, references: Values) -> dict[str, pd.DataFrame]:
    """`Fit.effect` by lag and in total, and for counts `Fit.attributable`, by the file's name."""
    parts: dict[str, list[pd.DataFrame]] = {EFFECTS: [], TOTALS: [], ATTRIBUTABLE: []}
    for name in fit.windows:
        reference = references[name][0] if name in references else None
        effect = fit.effect(name, at.get(name), reference)
        found = {
            EFFECTS: effect[list(_TOTAL.values())].to_dataframe(effect["effect"].dims),
            TOTALS: effect[list(_TOTAL)].rename(_TOTAL).to_dataframe(effect["total"].dims),
        }
        if not fit.stored.estimate.model.family.is_linear:
            found[ATTRIBUTABLE] = fit.attributable(name, reference).rename_axis("part")
        keys = {"predictor": name, "reference": effect.attrs["reference"]}
        for file, table in found.items():
            parts[file].append(table.reset_index().assign(**keys))
    tables = {file: pd.concat(each, ignore_index=True) for file, each in parts.items() if each}
    first = ["predictor", "group", "reference"]
    return {
        file: each.filter([*first, *each.columns.difference(first, sort=False)])
        for file, each in tables.items()
    }


def prediction_table(predictions: xr.Dataset) -> pd.DataFrame:
    names = ["subject", "time", *map(str, predictions.data_vars)]
    columns = xr.broadcast(predictions["predicted"], *(predictions[name] for name in names))[1:]
    table = {name: each.values.ravel() for name, each in zip(names, columns, strict=True)}
    if table["time"].dtype.kind == "O":
        table["time"] = np.array([show(time) for time in table["time"]], object)
    return pd.DataFrame(table)
