"""The two estimators behind one call, and cross-validation that repeats the search."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fdalag.core.accuracy import Spread
from fdalag.core.estimate import Estimate, Estimation
from fdalag.core.frame import Frame, Recovery
from fdalag.core.liu.estimation import estimate_liu
from fdalag.core.samples import Array, Progress
from fdalag.core.source import MemorySource
from fdalag.core.specification import Specification
from fdalag.core.spline.estimator import fit_spline
from fdalag.errors import DataError, collecting_diagnostics
from fdalag.model.checks.requirements import recover_predictors
from fdalag.model.stored import FittedData


@contextmanager
def explaining_breakdown(spec: Specification) -> Iterator[None]:
    """Reweighting that runs away ends in a diagnostic or an error of ours, not in NumPy's."""
    if spec.family == "gaussian":
        causes, overflow = "predictors or covariates that repeat each other", None
    else:
        causes, overflow = "very few events, or an offset that is not on the link's scale", "ignore"
    try:
        with np.errstate(all=overflow):  # type: ignore[arg-type]
            yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The model of {spec.response!r} could not be fitted: its equations became singular. "
            f"Look for a wild value, such as a code for missing data, for {causes}. Or fit a "
            "simpler model."
        ) from error


def run_estimator(
    data: FittedData, spec: Specification, recoveries: Mapping[str, Recovery], progress: Progress
) -> Estimation:
    if spec.method == "liu2019":
        return estimate_liu(data.frame, spec, progress)
    assert data.source is not None
    return fit_spline(data.source, spec, recoveries, progress)


def with_nested_folds(
    frame: Frame, spec: Specification, found: Estimation, progress: Progress
) -> Estimation:
    """With held-out predictions from fits that repeat every choice without the fold."""
    predicted, folds = found.predicted.copy(), np.unique(found.folds[found.folds >= 0])
    for done, fold in enumerate(folds, 1):
        held = np.flatnonzero(found.folds == fold)
        training, testing = _renumbered(
            frame.take(np.flatnonzero(found.folds != fold)), frame.take(held)
        )
        with collecting_diagnostics():  # the fit to all the data has said the same
            if spec.method == "liu2019":
                refit = estimate_liu(training, spec, lambda *_: None, shuffle=False)
            else:
                source = MemorySource(training)
                refit = fit_spline(source, spec, recover_predictors(source.pilot), lambda *_: None)
        predicted[frame.response.rows_of(held), 1] = refit.estimate.model.predict(testing)
        progress(done, len(folds))
    predicted[np.isnan(predicted[:, 0]), 1] = np.nan
    used = ~np.isnan(predicted[:, 1])
    before, after = found.predicted[used, 1], predicted[used, 1]
    estimate = _rescored(found.estimate, frame.select(used), before, after)
    return replace(found, estimate=estimate, predicted=predicted)


def observed_means(frame: Frame) -> Array:
    """(rows,) the response on the scale of the model's means: successes become shares."""
    return frame.response.values / (1 if frame.trials is None else frame.trials)


def _renumbered(training: Frame, testing: Frame) -> tuple[Frame, Frame]:
    """With codes that count the training data's records and levels; any others are -1."""

    def recoded(seen: Array, other: Array) -> tuple[Array, Array]:
        known, codes = np.unique(seen, return_inverse=True)
        return codes, np.where(np.isin(other, known), np.searchsorted(known, other), -1)

    records, groups = (
        recoded(training.records, testing.records),
        recoded(training.groups, testing.groups),
    )
    factors = {name: recoded(own, testing.factors[name]) for name, own in training.factors.items()}
    first, second = (
        replace(
            frame,
            records=records[k],
            groups=groups[k],
            factors={name: both[k] for name, both in factors.items()},
        )
        for k, frame in enumerate((training, testing))
    )
    return first, second


def _rescored(estimate: Estimate, frame: Frame, before: Array, after: Array) -> Estimate:
    """With the accuracy and the spread of the held-out means `after`, in place of `before`."""
    family, observed, spread = estimate.model.family, observed_means(frame), estimate.spread
    trials = np.ones(frame.n_rows) if frame.trials is None else frame.trials
    weights = trials if frame.weights is None else trials * frame.weights

    def deviance(means: Array | float) -> float:
        return float(np.mean(weights * family.deviance(observed, means + np.zeros_like(observed))))

    def pearson(means: Array) -> float:
        return float(np.nanmean(trials * (observed - means) ** 2 / family.variance(means)))

    null = deviance(float(np.average(observed, weights=weights)))
    if frame.offset is not None:  # the null model has the offset too
        null = deviance(before) / (1 - estimate.accuracy.cv_r2)
    accuracy = replace(
        estimate.accuracy,
        cv_rmse=float(np.mean((observed - after) ** 2) ** 0.5),
        cv_r2=1 - deviance(after) / null,
        cv_r2_without={},
        cv_deviance=estimate.accuracy.cv_deviance and deviance(after),
    )
    growth = 1.0 if family.is_linear else pearson(after) / pearson(before)
    errors = (observed - after) * (1 if frame.weights is None else np.sqrt(frame.weights))
    spread = replace(
        Spread.of(replace(frame.response, values=errors)),
        dispersion=(growth * spread.dispersion[0], growth * spread.dispersion[1]),
        record_variance=spread.record_variance,
    )
    return replace(estimate, accuracy=accuracy, spread=spread)
