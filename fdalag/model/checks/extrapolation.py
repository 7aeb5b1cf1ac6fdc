"""Warnings that a prediction reaches beyond what was fitted."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.frame import Frame
from fdalag.core.lag_features import known_history
from fdalag.core.samples import Array, Dense
from fdalag.core.terms.effects import CurveEffect, LagEffect, RecordEffect
from fdalag.dataset.columns import Column
from fdalag.dataset.layout import resolve_name
from fdalag.dataset.names import listing
from fdalag.dataset.panel import Panel, checked_curve
from fdalag.dataset.records import observed_times
from fdalag.dataset.time.calendars import DAY
from fdalag.errors import warn
from fdalag.model.preparation.covariates import as_category
from fdalag.model.stored import StoredFit

# Times or values this far outside those fitted, as a share of their span, still count as inside.
_MARGIN, _VALUE_MARGIN = 0.05, 1e-9


def warn_of_units(stored: StoredFit, data: xr.Dataset) -> None:
    for name in stored.spec.lags:
        fitted = stored.labels[name].get("units")
        given = data.variables[resolve_name(data, name)].attrs.get("units")
        if fitted and given and fitted != given:
            warn(
                f"The model was fitted with {name!r} in {fitted}, but these data give it in "
                f"{given}. The values are used as they are; convert them if the units differ.",
                "other_units",
                name,
            )


def warn_of_rows(
    stored: StoredFit,
    panel: Panel,
    columns: Mapping[str, Column],
    frame: Frame,
    predicted: Array,
) -> None:
    known = ~np.isnan(predicted)
    if frame.n_rows and not known.any():
        warn(
            "Every prediction is NaN: no row has its covariates and the history that the "
            "windows need.",
            "no_history",
        )
    for note in panel.notes:
        if note not in stored.notes:
            warn(note)
    _warn_of_times(stored, frame, known)
    _warn_of_strangers(stored, panel, columns, frame, known)
    for name, term in stored.estimate.model.lags.items():
        if term.nonlinear and known.any():
            _warn_of_values(name, term, frame, known)


def warn_if_sparser(stored: StoredFit, data: xr.Dataset) -> None:
    """Prediction intervals assume that the predictors are known as well as they were in the fit."""
    for name, sampling in stored.sampling.items():
        gaps = observed_times(checked_curve(data, name))[1] / (DAY if stored.clock.dated else 1)
        if not len(gaps) or np.median(gaps) > 2.01 * sampling.step:
            warn(
                f"{name!r} is observed less than half as often as in the fitted data. The "
                "prediction intervals do not allow for that, and are too narrow.",
                "sparser_sampling",
                name,
            )


def _warn_of_times(stored: StoredFit, frame: Frame, known: Array) -> None:
    model, times = stored.estimate.model, frame.times
    for trend in model.others:
        if isinstance(trend, CurveEffect) and trend.across_periods:
            first, last = trend.basis.breaks[[1, -2]]
            beyond = np.abs(frame.dates - (first + last) / 2) > (0.5 + _MARGIN) * (last - first)
            if count := (known & beyond).sum():
                warn(
                    f"{count} prediction(s) lie beyond the dates from which the trend was "
                    "estimated. There its straight part is held level, and its bends die away.",
                    "beyond_trend",
                )
    bases = [model.level.basis, *(each.basis for each in model.lags.values() if not each.nonlinear)]
    if all(basis.size == 1 for basis in bases):
        return
    first, last = stored.span
    margin = _MARGIN * (last - first)
    if (stored.clock.period_length or 0) > 27:
        margin = max(margin, 1.0)  # leap years shift a date by a day
    outside = (times < first - margin) | (times > last + margin)
    for start, end in stored.gaps:
        outside |= (times > start + margin) & (times < end - margin)
    if count := (known & outside).sum():
        warn(
            f"{count} prediction(s) lie at times that the fit did not cover. Their intercept and "
            "effects are carried over from the nearest times that it did.",
            "beyond_times",
        )


def _warn_of_strangers(
    stored: StoredFit, panel: Panel, columns: Mapping[str, Column], frame: Frame, known: Array
) -> None:
    """One warning for all the records and levels that have no effect of their own."""
    strangers = []
    own_levels = any(isinstance(each, RecordEffect) for each in stored.estimate.model.others)
    if own_levels and (new := known & (frame.records[frame.owners] < 0)).any():
        strangers.append(f"subject(s) {listing(pd.unique(panel.row_subjects[new]), 4)}")
    for name, codes in frame.factors.items():
        if (new := known & (codes < 0)).any():
            levels = pd.unique(as_category(columns[name])[new]).dropna()
            strangers.append(f"{name} {listing(levels, 4)}" if len(levels) else f"a missing {name}")
    if strangers:
        warn(
            f"The fit did not see {', or '.join(strangers)}. Those rows are predicted from the "
            "population.",
            "unseen_levels",
        )


def _warn_of_values(name: str, term: LagEffect, frame: Frame, known: Array) -> None:
    predictor, (low, high) = frame.predictors[name], term.basis.span
    curves = predictor.curves(term.recovery)
    beyond = np.abs(curves.values - (low + high) / 2) > (0.5 + _VALUE_MARGIN) * (high - low)
    if not beyond.any():
        return
    inside = Dense(curves.times, np.where(beyond, np.nan, curves.values))
    owners = predictor.index[frame.owners]
    if count := (known & ~known_history(predictor, inside, owners, term.window)).sum():
        warn(
            f"{count} prediction(s) look back on values of {name!r} outside {low:g} to {high:g}, "
            "the range that was fitted. Its effect is held level beyond that.",
            "beyond_range",
            name,
        )
