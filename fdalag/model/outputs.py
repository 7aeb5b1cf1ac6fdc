"""A fit's estimates as labelled arrays and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.terms.effects import LagEffect, LinearEffect
from fdalag.errors import warn
from fdalag.model import diagnostics
from fdalag.model.labelling import (
    annotate,
    described,
    effect_attrs,
    lag_coordinate,
    time_coordinate,
)
from fdalag.model.preparation.covariates import column_names
from fdalag.model.stored import StoredFit


def surface(stored: StoredFit, name: str, term: LagEffect) -> xr.DataArray:
    lags, times = bands.lag_grid(term), bands.time_grid(stored.span)
    coords = {"lag": lag_coordinate(stored, lags), "time": time_coordinate(stored, times)}
    attrs = effect_attrs(stored, name, per_lag=True)
    values = xr.DataArray(term.surface(lags, times), coords, ("lag", "time"), "coef", attrs)
    return annotate(stored, values, "coef")


def band(
    stored: StoredFit, name: str, term: LagEffect, draws: Draws, level: float, simultaneous: bool
) -> xr.DataArray:
    estimate = surface(stored, name, term)
    values = bands.surface_band(term, draws, bands.time_grid(stored.span), level, simultaneous)
    kind = "simultaneous" if simultaneous else "pointwise"
    title = f"{kind} confidence band of the {estimate.attrs['long_name']}"
    attrs = {**estimate.attrs, "long_name": title, "level": level}
    coords = {"bound": ["lower", "upper"], **estimate.coords}
    limits = xr.DataArray(values, coords, ("bound", "lag", "time"), "confint", attrs)
    return annotate(stored, limits, "confint")


def cumulative(
    stored: StoredFit, name: str, term: LagEffect, draws: Draws, level: float
) -> xr.Dataset:
    times, attrs = bands.time_grid(stored.span), effect_attrs(stored, name, per_lag=False)
    variables = {"effect": ("time", bands.window_sum(term, times), attrs)}
    limits = bands.sum_band(term, draws, times, level)
    for side, values in zip(("lower", "upper"), limits, strict=True):
        title = f"{side} confidence limit of the {attrs['long_name']}"
        variables[side] = "time", values, {**attrs, "long_name": title}
    sums = xr.Dataset(variables, {"time": time_coordinate(stored, times)}, {"level": level})
    return annotate(stored, sums, "cumulative")


def intercept(stored: StoredFit) -> xr.DataArray:
    model, times = stored.estimate.model, bands.time_grid(stored.span)
    values = model.level.basis(times) @ model.level.coefficients[-1]
    for term in model.lags.values():
        if not term.nonlinear:
            values -= term.centre * bands.window_sum(term, times)
    attrs = described(stored, stored.response, "intercept of")
    coords = {"time": time_coordinate(stored, times)}
    return annotate(stored, xr.DataArray(values, coords, "time", "intercept", attrs), "intercept")


def selection_table(stored: StoredFit) -> pd.DataFrame:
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
        for name, selection in stored.estimate.selections.items()
    ]
    return pd.concat(tables, ignore_index=True)


def covariate_covariance(stored: StoredFit) -> pd.DataFrame:
    estimate, matrix = stored.estimate, stored.estimate.slope_covariance
    groups = estimate.accuracy.groups
    if len(matrix) and (groups < diagnostics.FEWEST_FOR_INTERVALS or not estimate.converged):
        if estimate.converged:
            warn(
                f"{groups} independent subjects or groups are too few for standard errors.",
                "few_units",
            )
        else:
            warn("The fit did not converge, so it has no standard errors.", "not_converged")
        matrix = np.full(matrix.shape, np.nan)
    elif len(matrix):
        diagnostics.check_enough(estimate, "standard errors")
    index = pd.Index(column_names(stored.coding.covariates), name="term", dtype=object)
    return pd.DataFrame(matrix, index, index, copy=True)


def covariate_table(stored: StoredFit) -> pd.DataFrame:
    """With 95% limits from Student's t on one fewer degrees of freedom than there are units."""
    from scipy.special import stdtrit

    covariance, others = covariate_covariance(stored), stored.estimate.model.others
    slopes = next((each.slopes for each in others if isinstance(each, LinearEffect)), np.zeros(0))
    errors = np.sqrt(covariance.to_numpy(float).diagonal())
    reach = stdtrit(max(stored.estimate.accuracy.groups - 1, 1), 0.975) * errors
    limits = {"lower": slopes - reach, "upper": slopes + reach}
    return pd.DataFrame({"estimate": slopes, "std_error": errors, **limits}, covariance.index)


def variance_table(stored: StoredFit) -> pd.DataFrame:
    variances = pd.Series(stored.estimate.variances, dtype=float).rename_axis("component")
    return pd.DataFrame({"variance": variances, "std_dev": np.sqrt(variances)})
