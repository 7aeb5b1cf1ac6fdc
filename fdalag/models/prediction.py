"""Predictions for new data, labelled with the data's own subjects and times."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.core.study import block_slices
from fdalag.dataset.layout import labels_of, resolve_name
from fdalag.dataset.panel import Panel, to_panel
from fdalag.errors import DataError, warn
from fdalag.models.labelling import annotate, described
from fdalag.models.record import Record

# Times this far outside those fitted, as a share of their span, still count as inside.
_MARGIN = 0.05


def predict_dataset(
    record: Record, data: xr.Dataset, times: Any, level: float | None
) -> xr.Dataset:
    panel, columns = predict_rows(record, data, times, level)
    if times is None:
        dims: tuple[str, ...] = ("obs",)
        coords = {"subject": ("obs", panel.row_subjects), "time": ("obs", panel.row_times)}
    else:
        subjects = labels_of(data)
        dims, count = ("subject", "time"), len(panel.row_times) // len(subjects)
        coords = {"subject": ("subject", subjects), "time": ("time", panel.row_times[:count])}
        columns = {name: each.reshape(len(subjects), count) for name, each in columns.items()}
    return label_predictions(
        record, xr.Dataset({k: (dims, v) for k, v in columns.items()}, coords), level
    )


def label_predictions(record: Record, predictions: xr.Dataset, level: float | None) -> xr.Dataset:
    for name in predictions.data_vars:
        what = "predicted" if name == "predicted" else f"{name} {level:.4g} prediction limit of"
        predictions[name].attrs = described(record, record.response, what)
    return annotate(record, predictions, "predict")


def predict_rows(
    record: Record, data: xr.Dataset, times: Any, level: float | None
) -> tuple[Panel, dict[str, Array]]:
    """The rows asked for, and their `predicted`, with `lower` and `upper` if there is a level."""
    model = record.estimate.model
    _check_units(record, data)
    if record.adjustment is not None:
        data = record.adjustment.apply(data)
    history = {name: term.window[1] for name, term in model.terms.items()}
    response = record.response if times is None and _has(data, record.response) else None
    if response is None and times is None and not record.clock.timeless_response:
        raise DataError(
            f"The data have no {record.response!r}, so there are no rows to predict. "
            "Say when to predict, with times=."
        )
    panel = to_panel(data, record.clock, response, history, record.covariates.levels, times)
    rows, covariates = panel.response, record.covariates.matrix(panel.values, panel.labels)
    parts = [
        model.predict(
            rows.take(part),
            {name: samples.take(part) for name, samples in panel.predictors.items()},
            covariates[part],
        )
        for part in (block_slices(rows) if len(rows.times) else [])
    ]
    predicted = np.concatenate([np.empty(0), *parts])
    _warn_of_limits(record, rows.times, predicted)
    if record.adjustment is not None:
        predicted += record.adjustment.baseline(
            record.response, panel.row_subjects, panel.row_times
        )
    columns = {"predicted": predicted}
    if level is not None:
        half = record.estimate.spread.half_width(rows.times, level)
        columns.update(lower=predicted - half, upper=predicted + half)
    return panel, columns


def _has(data: xr.Dataset, name: str) -> bool:
    try:
        resolve_name(data, name)
    except DataError:
        return False
    return True


def _check_units(record: Record, data: xr.Dataset) -> None:
    for name in record.estimate.model.terms:
        fitted = record.labels[name].get("units")
        given = data.variables[resolve_name(data, name)].attrs.get("units")
        if fitted and given and fitted != given:
            warn(
                f"The model was fitted with {name!r} in {fitted}, but these data give it in "
                f"{given}. The values are used as they are; convert them if the units differ."
            )


def _warn_of_limits(record: Record, times: Array, predicted: Array) -> None:
    known, model = ~np.isnan(predicted), record.estimate.model
    if len(times) and not known.any():
        warn(
            "Every prediction is NaN: no row has its covariates and the history that the windows need."
        )
    if model.level_basis.size == 1 and all(t.time_basis.size == 1 for t in model.terms.values()):
        return
    first, last = record.span
    margin = max(
        _MARGIN * (last - first),
        1.0 if record.clock.period_length and record.clock.period_length > 27 else 0,
    )
    beyond = known & ((times < first - margin) | (times > last + margin))
    if beyond.any():
        warn(
            f"{beyond.sum()} prediction(s) lie at times that the fit did not cover. They use the "
            "intercept and effects of the nearest time that it did."
        )
