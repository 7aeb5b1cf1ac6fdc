"""Predictions for new or fitted data, labelled with the data's own subjects and times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.frame import Frame
from fdalag.core.samples import Array
from fdalag.core.source import blocks_of
from fdalag.dataset.columns import is_weekday
from fdalag.dataset.layout import has_variable, labels_of, resolve_name
from fdalag.dataset.time.calendars import DAY, calendar_of, from_ticks, to_ticks
from fdalag.dataset.time.stamps import as_stamps
from fdalag.dataset.transforms import argument_of, with_transforms
from fdalag.errors import DataError, collecting_diagnostics
from fdalag.model.checks import extrapolation
from fdalag.model.estimation import observed_means
from fdalag.model.labelling import annotate, described
from fdalag.model.preparation.response import running_totals
from fdalag.model.preparation.sources import blocks_for
from fdalag.model.stored import FittedData, StoredFit
from fdalag.parallel.blocks import Runner, only
from fdalag.parallel.lazy_rows import Columns, count_rows, lazy_columns, stand_in
from fdalag.parallel.resources import single_blas

_PLACES = ("subject", "time")


def predict_dataset(
    stored: StoredFit, data: xr.Dataset, times: Any, level: float | None
) -> xr.Dataset:
    """The predictions are lazy if the data are chunked."""
    spec, name = stored.spec, stored.response
    needed = [*stored.coding.covariates, spec.offset, *(lags.by for lags in spec.lags.values())]
    # Without a random category, a weight or the trials, a row is a typical one.
    optional = [*spec.random, *((spec.weights, spec.trials) if level else ())]
    first_readings = name if spec.accumulates and times is None else None
    data = with_transforms(data, filter(None, [*spec.lags, *needed, *optional, first_readings]))
    extrapolation.warn_of_units(stored, data)
    # The response only says which rows are wanted, so it need not be transformed.
    offered = (each for each in (name, argument_of(name)) if each and has_variable(data, each))
    response = next((resolve_name(data, each) for each in offered), None) if times is None else None
    if response is None and times is None and not stored.clock.timeless_response:
        raise DataError(
            f"The data have no {name!r}, so there are no rows to predict. "
            "Say when to predict, with times=."
        )
    present = [
        each for each in optional if each and (has_variable(data, each) or is_weekday(data, each))
    ]
    variables = list(dict.fromkeys([*filter(None, needed), *present]))
    bare = replace(stored, data=None, drawn={}, draw=None, baseline=None)
    predictor = _Predictor(bare, response, variables, times, level)
    chunked = any(variable.chunks for variable in data.values())
    columns = predictor.lazily(data) if chunked else predictor(data)
    if times is None:
        if not len(columns["time"]):
            raise DataError(
                f"Every value of {name!r} is missing, so there are no rows to predict. Say when "
                "to predict, with times=, or put any number in the rows that are wanted."
            )
        return _along_rows(stored, columns, "predict", level)
    subjects, count = labels_of(data), len(np.atleast_1d(times))
    stamps = columns["time"][:count]
    predictions = xr.Dataset(
        {
            key: (_PLACES, values.reshape(len(subjects), count), _attrs(stored, key, level))
            for key, values in columns.items()
            if key not in _PLACES
        },
        {"subject": ("subject", subjects), "time": ("time", stamps)},
    )
    ticks = to_ticks(as_stamps(times, "times", calendar_of(stamps)))
    if (np.diff(ticks) < 0).any():  # they were computed in sorted order
        predictions = predictions.isel(time=ticks.argsort(kind="stable").argsort())
    return annotate(stored, predictions, "predict")


def predict_fitted(
    stored: StoredFit, times: Any, level: float | None, held_out: bool = False
) -> xr.Dataset:
    """Predictions for the rows that the fit keeps; with `held_out`, those of cross-validation."""
    if times is not None:
        raise DataError("times= needs the data whose subjects are to be predicted.")
    data = stored.fitted_data()
    means = data.predicted[:, int(held_out)]
    columns = {"predicted": means, **_limits(stored, data.frame, means, level)}
    if data.readings is not None:
        columns = _fitted_totals(data, columns)
    return _along_rows(stored, _placed(stored, data, columns), "predict", level)


def fitted_rows(stored: StoredFit) -> xr.Dataset:
    data = stored.fitted_data()
    columns = dict(zip(("predicted", "cross_validated"), data.predicted.T.copy(), strict=True))
    if data.readings is not None:
        columns = {"observed": data.readings.copy(), **_fitted_totals(data, columns)}
    else:
        columns = {"observed": observed_means(data.frame), **columns}
    return _along_rows(stored, _placed(stored, data, columns), "fitted")


def residuals(stored: StoredFit) -> xr.DataArray:
    fitted = fitted_rows(stored)
    missed = (fitted["observed"] - fitted["predicted"]).rename("residuals")
    missed.attrs = described(stored, stored.response, "residual of")
    return annotate(stored, missed, "residuals")


@dataclass(frozen=True)
class _Predictor:
    stored: StoredFit
    response: str | None  # if its rows are those to predict
    columns: list[str]  # the variables of which each row has a value
    times: Any
    level: float | None

    @property
    def history(self) -> dict[str, float]:
        return {name: term.window[1] for name, term in self.stored.estimate.model.lags.items()}

    def __call__(self, data: xr.Dataset) -> Columns:
        """Each row's `subject`, `time` and `predicted`; with a level, `lower` and `upper`."""
        stored, coding, model = self.stored, self.stored.coding, self.stored.estimate.model
        panel, values = coding.read(data, self.response, self.history, self.columns, self.times)
        absent = {name: np.full(len(panel.ticks), np.nan) for name in coding.factors}
        records = coding.record_codes(panel.records)[panel.sources]
        frame = coding.frame(stored.spec, panel, absent | values, records, np.zeros_like(records))
        widths = frame.widths
        if widths is not None:  # a total's first reading covers no time
            frame = replace(frame, widths=np.nan_to_num(widths, nan=model.step))
        parts = [model.predict(block) for block in blocks_of(frame) if block.n_rows]
        means = np.concatenate([np.empty(0), *parts])
        extrapolation.warn_of_rows(stored, panel, absent | values, frame, means)
        if self.level is not None:
            extrapolation.warn_if_sparser(stored, data)
        columns = {"predicted": means, **_limits(stored, frame, means, self.level)}
        if coding.totals is not None and widths is not None:
            columns = _totals(columns, widths, np.nan_to_num(frame.response.values))
            unknown = np.isnan(means) & ~np.isnan(widths)
            if self.response is None:  # there is no reading to go on from
                unknown = (
                    running_totals(np.where(np.isnan(widths), np.nan, unknown), 0.0 * unknown) > 0
                )
            columns = {name: np.where(unknown, np.nan, each) for name, each in columns.items()}
        return _adjusted(stored, panel.row_subjects, panel.row_times, columns)

    def lazily(self, data: xr.Dataset) -> Columns:
        """Dask arrays. With `times` they are (subjects, times), and rows are not labelled."""
        names = [*self.history, *self.columns, *filter(None, [self.response])]
        data, coding = only(data, [n for n in names if not is_weekday(data, n)]), self.stored.coding
        with collecting_diagnostics():  # about values that are not real
            tried = self(stand_in(data))
        dtypes = {name: column.dtype for name, column in tried.items()}
        count = 0 if self.times is None else len(tried["time"])
        blocks = blocks_for(data, names, coding, max(self.history.values()), count)
        works = [
            replace(self, stored=replace(self.stored, coding=replace(coding, adjustment=own)))
            for own in (block.adjustment for block in blocks)
        ]
        if self.times is None:
            with single_blas() as threads:
                counts = count_rows(blocks, self.response, Runner(None, threads))
            return lazy_columns(blocks, works, [(rows,) for rows in counts], dtypes)
        shapes = [(len(block.labels), count) for block in blocks]
        dtypes = {name: dtype for name, dtype in dtypes.items() if name not in _PLACES}
        return {**tried, **lazy_columns(blocks, works, shapes, dtypes)}


def _limits(stored: StoredFit, frame: Frame, means: Array, level: float | None) -> Columns:
    """The prediction interval of each row. That of a new record allows for its unknown level."""
    from scipy.special import ndtri

    if level is None:
        return {}
    family, spread = stored.estimate.model.family, stored.estimate.spread
    unknown = spread.record_variance * (frame.records[frame.owners] < 0)
    ones = np.ones(frame.n_rows)
    weights, trials = (
        ones if each is None else np.where(each > 0, each, 1)
        for each in (frame.weights, frame.trials)
    )
    trials = np.ceil(trials - 1e-6)  # a planned mean number need not be whole
    if family.is_linear:
        half = spread.half_width(frame.times, level) / np.sqrt(weights)
        half = np.hypot(half, ndtri((1 + level) / 2) * np.sqrt(unknown))
        return {"lower": means - half, "upper": means + half}
    own, common = spread.dispersion
    variance = own * family.variance(means) / trials
    variance += (common + unknown) * family.slope(means) ** 2
    tails = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
    return {name: family.quantile(tail, means, variance, trials) for name, tail in tails.items()}


def _totals(rates: Columns, widths: Array, readings: Array) -> Columns:
    """Predicted rates as running totals, which go on from the reading of each row that has no
    gain. The gains' errors are added as if they were independent.
    """
    totals = {name: running_totals(each * widths, readings) for name, each in rates.items()}
    if "upper" in rates:
        squares = ((rates["upper"] - rates["predicted"]) * widths) ** 2
        half = np.sqrt(running_totals(squares, np.zeros(len(widths))).clip(0))
        totals.update(lower=totals["predicted"] - half, upper=totals["predicted"] + half)
    return totals


def _fitted_totals(data: FittedData, rates: Columns) -> Columns:
    """As `_totals`, with the reading that starts each run of gains put back for the while."""
    frame, readings, widths = data.frame, data.readings, data.frame.widths
    assert readings is not None
    assert widths is not None
    since = np.diff(data.ticks, prepend=0) / (DAY if data.calendar else 1)
    new_record = np.diff(frame.records[frame.owners], prepend=-1) != 0
    opens = np.flatnonzero(new_record | ~np.isclose(since, widths, rtol=1e-9, atol=0))
    earlier = (readings - frame.response.values * widths)[opens]
    totals = _totals(
        {name: np.insert(each, opens, np.nan) for name, each in rates.items()},
        np.insert(widths, opens, np.nan),
        np.insert(readings, opens, earlier),
    )
    added = opens + np.arange(len(opens))
    return {n: np.where(np.isnan(rates[n]), np.nan, np.delete(t, added)) for n, t in totals.items()}


def _placed(stored: StoredFit, data: FittedData, columns: Columns) -> Columns:
    subjects = stored.coding.records[data.frame.records[data.frame.owners]]
    return _adjusted(stored, subjects, from_ticks(data.ticks, data.calendar), columns)


def _adjusted(stored: StoredFit, subjects: Array, stamps: Array, columns: Columns) -> Columns:
    """With each row's subject and time, and the response's climatology or trend put back."""
    adjustment = stored.coding.adjustment
    baseline = 0 if adjustment is None else adjustment.baseline(stored.response, subjects, stamps)
    return {"subject": subjects, "time": stamps, **{k: v + baseline for k, v in columns.items()}}


def _along_rows(
    stored: StoredFit, columns: Columns, call: str, level: float | None = None
) -> xr.Dataset:
    coords = {name: ("obs", columns.pop(name)) for name in _PLACES}
    variables = {name: ("obs", each, _attrs(stored, name, level)) for name, each in columns.items()}
    return annotate(stored, xr.Dataset(variables, coords), call)


def _attrs(stored: StoredFit, name: str, level: float | None) -> dict[str, str]:
    limit = name in ("lower", "upper")
    what = f"{name} {level:.4g} prediction limit of" if limit else name.replace("_", "-")
    attrs = described(stored, stored.response, what)
    return attrs | {"units": "1"} if stored.spec.family == "binomial" else attrs
