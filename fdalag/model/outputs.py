"""A fit's estimates as labelled arrays and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core import bands
from fdalag.core.model import Draws, Term
from fdalag.dataset.time.calendars import from_ticks
from fdalag.errors import warn
from fdalag.model import cautions
from fdalag.model.labelling import (
    annotate,
    described,
    effect_attrs,
    lag_coordinate,
    time_coordinate,
)
from fdalag.model.record import Record, Training


def surface(record: Record, name: str, term: Term) -> xr.DataArray:
    lags, times = bands.lag_grid(term), bands.time_grid(record.span)
    coords = {"lag": lag_coordinate(record, lags), "time": time_coordinate(record, times)}
    attrs = effect_attrs(record, name, per_lag=True)
    values = xr.DataArray(term.surface(lags, times), coords, ("lag", "time"), "coef", attrs)
    return annotate(record, values, "coef")


def band(
    record: Record, name: str, term: Term, draws: Draws, level: float, simultaneous: bool
) -> xr.DataArray:
    estimate = surface(record, name, term)
    values = bands.surface_band(term, draws, bands.time_grid(record.span), level, simultaneous)
    kind = "simultaneous" if simultaneous else "pointwise"
    title = f"{kind} confidence band of the {estimate.attrs['long_name']}"
    attrs = {**estimate.attrs, "long_name": title, "level": level}
    coords = {"bound": ["lower", "upper"], **estimate.coords}
    limits = xr.DataArray(values, coords, ("bound", "lag", "time"), "confint", attrs)
    return annotate(record, limits, "confint")


def cumulative(record: Record, name: str, term: Term, draws: Draws, level: float) -> xr.Dataset:
    times, attrs = bands.time_grid(record.span), effect_attrs(record, name, per_lag=False)
    variables = {"effect": ("time", bands.window_sum(term, times), attrs)}
    limits = bands.sum_band(term, draws, times, level)
    for side, values in zip(("lower", "upper"), limits, strict=True):
        title = f"{side} confidence limit of the {attrs['long_name']}"
        variables[side] = "time", values, {**attrs, "long_name": title}
    sums = xr.Dataset(variables, {"time": time_coordinate(record, times)}, {"level": level})
    return annotate(record, sums, "cumulative")


def intercept(record: Record) -> xr.DataArray:
    model, times = record.estimate.model, bands.time_grid(record.span)
    values = model.level_basis(times) @ model.level
    for term in model.terms.values():
        values -= term.centre * bands.window_sum(term, times)
    attrs = described(record, record.response, "intercept of")
    coords = {"time": time_coordinate(record, times)}
    return annotate(record, xr.DataArray(values, coords, "time", "intercept", attrs), "intercept")


def selection_table(record: Record) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {
                "predictor": name,
                "start": selection.windows[:, 0],
                "end": selection.windows[:, 1],
                "score": selection.scores,
                "chosen": np.arange(len(selection.scores)) == selection.chosen,
                "plausible": selection.plausible,
            }
        ).sort_values("score", kind="stable")
        for name, selection in record.estimate.selections.items()
    ]
    return pd.concat(tables, ignore_index=True)


def covariate_table(record: Record) -> pd.DataFrame:
    errors, groups = record.estimate.slope_errors, record.estimate.accuracy.groups
    if len(errors) and groups < cautions.FEWEST_FOR_INTERVALS:
        warn(f"{groups} independent subjects or groups are too few for standard errors.")
        errors = np.full(len(errors), np.nan)
    elif len(errors):
        cautions.check_enough(groups, "standard errors")
    index = pd.Index(record.covariates.columns, name="term", dtype=object)
    return pd.DataFrame({"estimate": record.estimate.model.slopes, "std_error": errors}, index)


def fitted_rows(record: Record, training: Training) -> xr.Dataset:
    rows = training.cohort.response
    subjects = training.subjects.repeat(rows.counts)
    stamps = from_ticks(training.ticks, training.calendar)
    values = np.column_stack([rows.values, training.predicted])
    if record.adjustment is not None:
        values += record.adjustment.baseline(record.response, subjects, stamps)[:, None]
    variables = {
        name: ("obs", column, described(record, record.response, name.replace("_", "-")))
        for name, column in zip(("observed", "predicted", "cross_validated"), values.T, strict=True)
    }
    coords = {"subject": ("obs", subjects), "time": ("obs", stamps)}
    return annotate(record, xr.Dataset(variables, coords), "fitted")
