"""Warnings about what a finished fit does not show. Each has a code: see `Fit.diagnostics`."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from fdalag.core.diagnostics import anomalies, correlation, count_patterns
from fdalag.core.estimate import Estimate
from fdalag.core.frame import Frame, Recovery
from fdalag.core.selection import Selection, profile_intervals
from fdalag.core.specification import Specification
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.errors import DataError, warn

# Intervals are refused below the first number of independent units, and rough below the second.
FEWEST_FOR_INTERVALS, ENOUGH_FOR_INTERVALS = 5, 10
_FEW_PATTERNS = 2
_COLLINEAR = 0.95
# Log Bayes factors: below the first a predictor adds nothing, and from the second it clearly acts.
_SOME_SUPPORT, _CLEAR_SUPPORT = 1.0, 3.0
# Counts whose mean is below this are too skewed, and too near zero, for a constant variance.
_SMALL_COUNT = 20
_MOST_COMPARED = 2000  # subjects
# Readings of a real total fall now and then: banded trees lose a tenth of what they gain.
_FALLS = 0.15


def has_intervals(estimate: Estimate) -> bool:
    return estimate.converged and estimate.accuracy.groups >= FEWEST_FOR_INTERVALS


def check_enough(estimate: Estimate, what: str, fewest: int = FEWEST_FOR_INTERVALS) -> None:
    """Refuse `what` if the fit cannot support it, and warn if it is rough."""
    groups, units = estimate.accuracy.groups, f"{estimate.unit}s"
    if not estimate.converged:
        raise DataError(
            f"The fit did not converge, so it cannot give {what}. Use fewer covariates or shorter "
            "lags, or supply more events."
        )
    if groups < fewest:
        raise DataError(
            f"Too few subjects for {what}: {groups} independent {units} were fitted, "
            f"and at least {fewest} are needed. Supply more, or use a shorter period=."
        )
    if groups < ENOUGH_FOR_INTERVALS:
        warn(
            f"Only {groups} independent {units} were fitted, too few to trust {what}.",
            "few_units",
        )


def diagnose(
    rows: Frame,
    spec: Specification,
    estimate: Estimate,
    recoveries: Mapping[str, Recovery],
    scales: Mapping[str, LagScale],
) -> None:
    """Warn of all that applies. `rows` are those of the pilot on which windows were scored."""
    _warn_of_response(rows, spec)
    if not estimate.converged:
        warn(
            "The fit did not converge: the predictors or covariates may separate the outcomes "
            "completely, or one value may be wild. Its estimates cannot be trusted, and it gives "
            "no intervals or tests. Use fewer covariates or shorter lags, or supply more events.",
            "not_converged",
        )
        return
    unidentified = [
        name
        for name, lags in spec.lags.items()
        if not lags.is_fixed and _is_unidentified(rows, name, spec, recoveries[name])
    ]
    useful = [name for name in spec.lags if _adds_something(name, estimate, spec.method)]
    for name in useful:
        selection = estimate.selections[name]
        if len(selection.scores) > 1 and selection.free and name not in unidentified:
            _warn_of_window(name, selection, scales[name], spec.method == "spline")
    accuracy = estimate.accuracy
    if accuracy.cv_r2 < accuracy.cv_r2_intercept and (useful or spec.covariates):
        warn(
            f"The model predicts held-out data worse than the intercept alone: cross-validated R² "
            f"is {accuracy.cv_r2:.3f} against {accuracy.cv_r2_intercept:.3f}. Do not rely on its "
            "predictions.",
            "worse_than_intercept",
        )
    for name in estimate.details.get("bends", ()):
        warn(
            f"The residuals show a clear bend in the effect of {name!r}, which was fitted as a "
            "straight line. Give its window or search nonlinear=True.",
            "nonlinear",
            name,
        )
    _warn_of_collinearity(rows, recoveries)


def _warn_of_response(rows: Frame, spec: Specification) -> None:
    values, name = rows.response.values, spec.response
    if spec.family != "gaussian" or spec.accumulates:
        return
    if values.min() >= 0 and values.mean() < _SMALL_COUNT and not (values % 1).any():
        if values.max() == 1:
            message = f"{name!r} is 0 or 1, but was fitted as Gaussian. Use family='binomial'."
            warn(message, "binary_response")
        else:
            warn(
                f"{name!r} holds small whole numbers, but was fitted as Gaussian, which can "
                "predict negative values. For counts, use family='poisson'.",
                "count_response",
            )
    # Across periods too, where each has a single reading.
    runs = rows.owners if rows.response.counts.max() > 1 else rows.records[rows.owners]
    changes = np.diff(values)[(np.diff(runs) == 0) & (np.diff(rows.dates) > 0)]
    rises, falls = changes[changes > 0], changes[changes < 0]
    if len(rises) >= 20 and -falls.sum() < _FALLS * rises.sum():
        warn(
            f"{name!r} hardly ever falls. If it is a running total, such as girth, use "
            "accumulates=True, so that the predictors act on its rate.",
            "running_total",
        )


def _is_unidentified(rows: Frame, name: str, spec: Specification, recovery: Recovery) -> bool:
    """Warn if the predictor's histories are too alike to locate a window."""
    predictor, lags = rows.predictors[name], spec.lags[name]
    if (
        predictor.step is not None
        and lags.longest - lags.shortest < (_FEW_PATTERNS + 0.5) * predictor.step
    ):
        return False
    patterns = count_patterns(predictor.curves(recovery), predictor.times, lags.hull)
    if patterns is None or patterns > _FEW_PATTERNS:
        return False
    warn(
        f"The window of {name!r} is not identifiable: over the lags searched, its curves differ "
        f"in only {patterns} way(s), so other windows can give the same predictions. The choice "
        "rests on the smoothing, not on the data. Predictions are unharmed.",
        "not_identifiable",
        name,
    )
    return True


def _adds_something(name: str, estimate: Estimate, method: str) -> bool:
    """Warn if not: by the evidence for the spline estimator, and by held-out error otherwise."""
    accuracy, support = estimate.accuracy, estimate.support.get(name, np.inf)
    without = accuracy.cv_r2_without.get(name, accuracy.cv_r2_intercept)
    scores = f"cross-validated R² is {accuracy.cv_r2:.3f} with it and {without:.3f} without"
    if support < _SOME_SUPPORT:
        warn(
            f"{name!r} adds nothing that chance would not: allowing for the search, the data "
            "give about as much support to leaving it out. Do not interpret its window.",
            "adds_nothing",
            name,
        )
        return False
    if accuracy.cv_r2 <= without and method != "spline":
        warn(f"{name!r} adds nothing: {scores}. Do not interpret its window.", "adds_nothing", name)
        return False
    if accuracy.cv_r2 <= without and support >= _CLEAR_SUPPORT:
        warn(
            f"The data support an effect of {name!r}, but it does not improve held-out "
            f"predictions: {scores}. It may be small beside what else differs between subjects.",
            "no_predictive_gain",
            name,
        )
    return True


def _warn_of_collinearity(rows: Frame, recoveries: Mapping[str, Recovery]) -> None:
    if len(recoveries) < 2:
        return
    some = slice(None, None, -(-rows.n_subjects // _MOST_COMPARED))
    curves = {
        name: each.curves(recoveries[name]).take(each.index[some])
        for name, each in rows.predictors.items()
    }
    differences = {name: anomalies(each) for name, each in curves.items()}
    for first, second in combinations(curves, 2):
        own, other = curves[first].times, curves[second].times
        shared = (own >= other[0]) & (own <= other[-1])
        nearest = np.round(np.interp(own[shared], other, np.arange(len(other)))).astype(int)
        alike = correlation(differences[first][:, shared], differences[second][:, nearest])
        if abs(alike) > _COLLINEAR:
            warn(
                f"{first!r} and {second!r} are nearly collinear (correlation {alike:.3f}). Either "
                "may get the credit for the other's effect, whatever the intervals say. Keep "
                "one, or use their mean and their difference.",
                "collinear",
                first,
            )


def _warn_of_window(name: str, selection: Selection, scale: LagScale, by_evidence: bool) -> None:
    (first, last), (shortest, longest) = selection.windows[selection.chosen], selection.hull
    reaches = last >= longest
    if by_evidence:
        starts = profile_intervals(selection, 0.95)[0]
        reaches = selection.windows[selection.plausible, 1].max() >= longest
        if starts[1] - starts[0] > (longest - shortest) / 2:
            warn(
                f"The window of {name!r} is barely identifiable: it may start anywhere from "
                f"{scale.span(starts)}.",
                "barely_identifiable",
                name,
            )
    if reaches:
        subject = "The window" if last >= longest else "A plausible window"
        warn(
            f"{subject} of {name!r} reaches the edge of the search, {scale.amount(longest)}. "
            "The effect may last longer, or fade without an end. Search longer lags, or report its "
            "peak, which does not depend on the search.",
            "edge_of_search",
            name,
        )
    if first <= shortest and shortest > 0:
        warn(
            f"The window of {name!r} starts at the edge of the search, {scale.amount(shortest)}. "
            "The effect may begin sooner. Search shorter lags.",
            "edge_of_search",
            name,
        )
