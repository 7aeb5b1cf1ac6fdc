"""A predictor's effect as labelled arrays and tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdalag.arguments import confidence_level, finite_number, finite_numbers
from fdalag.core.inference import bands
from fdalag.core.samples import Array
from fdalag.errors import DataError, warn
from fdalag.model.checks.diagnostics import check_enough, has_intervals
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.labelling import annotate, effect_attrs, lag_coordinate, time_coordinate

_SIDES = ("lower", "upper")


def surface(term: FittedTerm) -> xr.DataArray:
    lags, columns = bands.lag_grid(term.effect), term.columns
    values = term.each_group(lambda group: bands.surface(term.effect, lags, columns, group))
    coords = _groups(term) | {"lag": lag_coordinate(term.stored, lags)} | _columns(term)
    attrs = effect_attrs(term.stored, term.name, "effect", per_lag=True) | _reference(term)
    return annotate(term.stored, xr.DataArray(values, coords, list(coords), "coef", attrs), "coef")


def band(term: FittedTerm, level: Any, simultaneous: bool) -> xr.DataArray:
    level, estimate = _resolved(term, level, "confidence bands"), surface(term)
    values = term.each_group(
        lambda g: bands.surface_band(term.effect, term.draws, term.columns, level, g, simultaneous)
    )
    kind = "simultaneous" if simultaneous else "pointwise"
    title = f"{kind} confidence band of the {estimate.attrs['long_name']}"
    limits = xr.DataArray(
        np.moveaxis(values, -3, 0),
        {"bound": list(_SIDES), **estimate.coords},
        ("bound", *estimate.dims),
        "confint",
        {**estimate.attrs, "long_name": title, "level": level},
    )
    return annotate(term.stored, limits, "confint")


def cumulative(term: FittedTerm, level: Any) -> xr.Dataset:
    level = _resolved(term, level, "an interval of the cumulative effect")
    coords = _groups(term) | _columns(term)
    sums = term.each_group(lambda group: totals(term, term.columns, level, group))
    attrs = effect_attrs(term.stored, term.name, "cumulative effect")
    variables = _with_limits(("effect", *_SIDES), list(coords), np.moveaxis(sums, -2, 0), attrs)
    found = xr.Dataset(variables, coords, {"level": level, **_reference(term)})
    return annotate(term.stored, found, "cumulative")


def effect(term: FittedTerm, at: Any, reference: Any, level: Any) -> xr.Dataset:
    """With too few independent units the limits are NaN, and a warning says so."""
    stored, attrs = term.stored, dict[str, Any](level=confidence_level(level))
    values, attrs["reference"] = compared(term, at, reference)
    level = _resolved_or_none(term, level, "limits of the effect")
    if reference is None and term.turning_point is not None:
        attrs["reference_limits"] = term.turning_point.limits(level) if level else (np.nan, np.nan)
    contrasts, groups = term.contrasts(values, attrs["reference"]), _groups(term)
    by_lag = term.each_group(lambda group: weights(term, contrasts, level, group))
    sums = term.each_group(lambda group: totals(term, contrasts, level, group))
    variables = _with_limits(
        ("effect", *_SIDES),
        [*groups, "value", "lag"],
        np.moveaxis(by_lag, -3, 0).swapaxes(-1, -2),
        effect_attrs(stored, term.name, "effect of one value", per_unit=False),
    ) | _with_limits(
        ("total", "total_lower", "total_upper"),
        [*groups, "value"],
        np.moveaxis(sums, -2, 0),
        effect_attrs(stored, term.name, "total effect", per_unit=False),
    )
    lags = lag_coordinate(stored, term.weights.lags)
    coords = groups | {"value": _value_coordinate(term, values), "lag": lags}
    return annotate(stored, xr.Dataset(variables, coords, attrs), "effect")


def effect_lags(term: FittedTerm, at: Any) -> dict[str, float]:
    if at is not None:
        at = finite_number(at, "at")
        compared(term, at, None)
        if term.effect.nonlinear and not term.contrasts(np.array([at]), term.reference).any():
            raise DataError(f"at={at:g} is the reference, which has no effect. Give another value.")
    timing = term.timing(at)
    return {"peak": timing.peak, "50%": timing.median, "90%": timing.ninety}


def attributable(term: FittedTerm, reference: Any) -> pd.DataFrame:
    if term.stored.estimate.model.family.is_linear:
        raise DataError(
            "An attributable fraction is a share of events, so it needs counts. Refit with "
            "family='poisson' or family='binomial'."
        )
    term.stored.source()
    level = _resolved_or_none(term, 0.95, "limits of the attributable fraction")
    reference, (low, high) = compared(term, None, reference)[1], term.fitted_range
    if not term.effect.nonlinear and abs(reference - (low + high) / 2) > high - low:
        warn(
            f"The reference of {term.name!r}, {reference:g}, lies far from its values, {low:.4g} "
            f"to {high:.4g}, so the fraction is an extrapolation. Give reference=.",
            "beyond_values",
            term.name,
        )
    numbers, events = term.attributable(reference)
    limits = bands.limits(numbers[1:], numbers[0], level) if level else np.full((2, 3), np.nan)
    shares = dict(zip(("fraction", *_SIDES), np.vstack([numbers[0], limits]) / events, strict=True))
    table = pd.DataFrame({**shares, "number": numbers[0]}, ["total", "below", "above"])
    table.attrs["reference"] = reference
    return table


def totals(term: FittedTerm, contrasts: Array, level: float | None, group: int = -1) -> Array:
    """(3, columns) the sum over the window and its limits, which without a level are NaN."""
    sums = bands.window_sum(term.effect, contrasts, group)
    if level is None:
        return np.stack([sums, sums * np.nan, sums * np.nan])
    return np.stack([sums, *bands.sum_band(term.effect, term.draws, contrasts, level, group)])


def weights(term: FittedTerm, contrasts: Array, level: float | None, group: int = -1) -> Array:
    """(3, lags, columns) as `totals`, for one observation at each lag."""
    found = term.weights.estimate(contrasts, group)
    if level is None:
        return np.stack([found, found * np.nan, found * np.nan])
    return np.stack([found, *term.weights.band(term.draws, contrasts, level, group)])


def compared(term: FittedTerm, at: Any, reference: Any) -> tuple[Array, float]:
    """The values and the reference that a user asked for, or else the defaults."""
    reference = term.reference if reference is None else finite_number(reference, "reference")
    values = term.values(reference) if at is None else finite_numbers(at, "at")
    if term.effect.nonlinear:
        (low, high), asked = term.fitted_range, np.append(values, reference)
        if len(beyond := asked[np.abs(asked - asked.clip(low, high)) > 1e-6 * (high - low)]):
            warn(
                f"{beyond[0]:g} lies beyond the fitted values of {term.name!r}, {low:.4g} to "
                f"{high:.4g}. Its effect is taken as that of the nearer of these.",
                "beyond_values",
                term.name,
            )
    return values, reference


def _resolved(term: FittedTerm, level: Any, what: str) -> float:
    """The level, once it is known that the fit and its draws can give `what`."""
    level = confidence_level(level)
    check_enough(term.stored.estimate, what)
    if (1 - level) * (count := len(term.draws.windows)) < 2 - 1e-9:
        warn(f"{count} draws cannot resolve level {level}: limits are too narrow.", "few_draws")
    return level


def _resolved_or_none(term: FittedTerm, level: Any, what: str) -> float | None:
    estimate = term.stored.estimate
    if estimate.converged and not has_intervals(estimate):
        units = estimate.accuracy.groups
        warn(f"{units} independent subjects or groups are too few for {what}.", "few_units")
        return None
    return _resolved(term, level, what)


def _with_limits(
    names: tuple[str, ...], dims: list[str], values: Array, attrs: dict[str, str]
) -> dict[str, xr.Variable]:
    kinds = "", *(f"{side} confidence limit of the " for side in _SIDES)
    return {
        name: xr.Variable(dims, each, {**attrs, "long_name": kind + attrs["long_name"]})
        for name, each, kind in zip(names, values, kinds, strict=True)
    }


def _groups(term: FittedTerm) -> dict[str, Any]:
    labels = np.array(term.groups, object)
    return {"group": ("group", labels, {"long_name": term.effect.by})} if term.groups else {}


def _columns(term: FittedTerm) -> dict[str, Any]:
    """The coordinate of `FittedTerm.columns`."""
    if term.effect.nonlinear:
        return {"value": _value_coordinate(term, term.values(term.reference))}
    return {"time": time_coordinate(term.stored, term.times)}


def _reference(term: FittedTerm) -> dict[str, Any]:
    return {"reference": term.reference} if term.effect.nonlinear else {}


def _value_coordinate(term: FittedTerm, values: Array) -> tuple[str, Array, dict[str, str]]:
    return "value", values, {"long_name": term.name, "units": "1", **term.stored.labels[term.name]}
