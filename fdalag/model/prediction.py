"""Predictions for new data, labelled with the data's own subjects and times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.mesh import sampling_step
from fdalag.core.samples import Array, Samples
from fdalag.core.study import block_slices
from fdalag.dataset.layout import labels_of, resolve_name
from fdalag.dataset.panel import to_panel
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.dataset.time.stamps import as_stamps
from fdalag.errors import DataError, collecting_warnings, warn
from fdalag.model.labelling import annotate, described
from fdalag.model.record import Record
from fdalag.model.request import growth
from fdalag.parallel.blocks import Runner, cut_blocks, only
from fdalag.parallel.lazy_rows import Columns, count_rows, lazy_columns, stand_in
from fdalag.parallel.resources import single_blas

# Times this far outside those fitted, as a share of their span, still count as inside.
_MARGIN = 0.05
_PLACES = ("subject", "time")


def predict_dataset(
    record: Record, data: xr.Dataset, times: Any, level: float | None
) -> xr.Dataset:
    """The predictions are lazy if the data are chunked."""
    _check_units(record, data)
    response = (
        resolve_name(data, record.response)
        if times is None and _has(data, record.response)
        else None
    )
    if response is None and times is None and not record.clock.timeless_response:
        raise DataError(
            f"The data have no {record.response!r}, so there are no rows to predict. "
            "Say when to predict, with times=."
        )
    predictor = _Predictor(record, response, times, level)
    chunked = any(variable.chunks for variable in data.values())
    columns = predictor.lazily(data) if chunked else predictor(data)
    subjects, stamps = (columns.pop(name) for name in _PLACES)
    if times is None and not len(stamps):
        raise DataError(
            f"Every value of {record.response!r} is missing, so there are no rows to predict. Say "
            "when to predict, with times=, or put any number in the rows that are wanted."
        )
    if times is None:
        dims: tuple[str, ...] = ("obs",)
        coords = {"subject": ("obs", subjects), "time": ("obs", stamps)}
    else:
        dims, subjects, count = _PLACES, labels_of(data), len(np.atleast_1d(times))
        coords = {"subject": ("subject", subjects), "time": ("time", stamps[:count])}
        columns = {name: each.reshape(len(subjects), count) for name, each in columns.items()}
    variables = {}
    for name, values in columns.items():
        what = "predicted" if name == "predicted" else f"{name} {level:.4g} prediction limit of"
        variables[name] = dims, values, described(record, record.response, what)
    predictions = xr.Dataset(variables, coords)
    if times is not None:  # they were computed in sorted order
        ticks = to_ticks(as_stamps(times, "times", calendar_of(stamps)))
        if (np.diff(ticks) < 0).any():
            predictions = predictions.isel(time=ticks.argsort(kind="stable").argsort())
    return annotate(record, predictions, "predict")


@dataclass(frozen=True)
class _Predictor:
    record: Record
    response: str | None  # if its rows are those to predict
    times: Any
    level: float | None

    @property
    def history(self) -> dict[str, float]:
        return {name: term.window[1] for name, term in self.record.estimate.model.terms.items()}

    @property
    def variables(self) -> list[str]:
        return [*self.history, *self.record.covariates.levels, *filter(None, [self.response])]

    def __call__(self, data: xr.Dataset) -> Columns:
        """Each row's `subject`, `time` and `predicted`; with a level, `lower` and `upper`."""
        record, model = self.record, self.record.estimate.model
        if record.adjustment is not None:
            data = record.adjustment.apply(data)
        values = record.covariates.levels
        panel = to_panel(data, record.clock, self.response, self.history, values, self.times)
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
        columns = {"subject": panel.row_subjects, "time": panel.row_times, "predicted": predicted}
        if self.level is not None:
            _warn_if_thinner(record, panel.predictors)
            half = record.estimate.spread.half_width(rows.times, self.level)
            columns.update(lower=predicted - half, upper=predicted + half)
        return columns

    def lazily(self, data: xr.Dataset) -> Columns:
        """Dask arrays. With `times` they are (subjects, times), and rows are not labelled."""
        data, record = only(data, self.variables), self.record
        with collecting_warnings():  # about values that are not real
            tried = self(stand_in(data))
        dtypes = {name: column.dtype for name, column in tried.items()}
        count = 0 if self.times is None else len(tried["time"])
        blocks = cut_blocks(data, record.adjustment, growth(record.clock, self.history), count)
        works = [replace(self, record=replace(record, adjustment=b.adjustment)) for b in blocks]
        if self.times is None:
            with single_blas() as threads:
                counts = count_rows(blocks, self.response, Runner(None, threads))
            return lazy_columns(blocks, works, [(rows,) for rows in counts], dtypes)
        shapes = [(len(block.labels), count) for block in blocks]
        dtypes = {name: dtype for name, dtype in dtypes.items() if name not in _PLACES}
        return {**tried, **lazy_columns(blocks, works, shapes, dtypes)}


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
            "Every prediction is NaN: no row has its covariates and the history that the "
            "windows need."
        )
    if model.level_basis.size == 1 and all(t.time_basis.size == 1 for t in model.terms.values()):
        return
    first, last = record.span
    margin = _MARGIN * (last - first)
    if (record.clock.period_length or 0) > 27:
        margin = max(margin, 1.0)  # leap years shift a date by a day
    outside = (times < first - margin) | (times > last + margin)
    for start, end in record.gaps:
        outside |= (times > start + margin) & (times < end - margin)
    if count := (known & outside).sum():
        warn(
            f"{count} prediction(s) lie at times that the fit did not cover. Their intercept and "
            "effects are carried over from the nearest times that it did."
        )


def _warn_if_thinner(record: Record, predictors: Mapping[str, Samples]) -> None:
    for name, samples in predictors.items():
        if sampling_step(samples) > 2.01 * record.sampling[name].step:
            warn(
                f"{name!r} is observed less than half as often as in the fitted data. The "
                "prediction intervals do not allow for that, and are too narrow."
            )
