"""A fit's intercept, windows tried, covariates and variances, as labelled arrays and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.core.inference import bands
from fdalag.core.terms.effects import LinearEffect
from fdalag.errors import warn
from fdalag.model.checks import diagnostics
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.labelling import annotate, described, link_scale, link_units, time_coordinate
from fdalag.model.preparation.covariates import column_names
from fdalag.model.stored import StoredFit


def intercept(stored: StoredFit) -> xr.DataArray:
    model, times = stored.estimate.model, bands.time_grid(stored.span)
    values = model.level.basis(times) @ model.level.coefficients[-1]
    for name, term in model.lags.items():
        if term.nonlinear:
            reference = np.array([FittedTerm(stored, name).reference])
            values += bands.window_sum(term, term.basis(reference))
        else:
            values -= term.centre * bands.window_sum(term, term.basis(times))
    attrs = described(stored, stored.response, f"intercept of {link_scale(stored)}".rstrip())
    attrs["units"] = link_units(stored)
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
