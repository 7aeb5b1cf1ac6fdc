"""Warnings that the periods cut from one record are not the independent subjects they pass for."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fdalag.core.diagnostics import correlation
from fdalag.core.samples import Array, Sparse
from fdalag.errors import warn
from fdalag.model.record import Training

# The product of the errors' and a predictor's correlations between periods at which the variance
# of an estimate is a third larger than for independent ones.
_HARMFUL = 0.15


def warn_of_periods(training: Training) -> None:
    rows = training.cohort.response
    missed = Sparse(rows.counts, rows.times, rows.values - training.predicted[:, 1])
    missed = missed.where(~np.isnan(missed.values))
    used = missed.counts > 0
    records = pd.factorize(training.subjects[used])[0]
    errors = _means(missed)[used]
    within = _within_records(errors, records)
    between = ((errors - errors.mean() - within) ** 2) @ missed.counts[used]
    if len(records) >= 3 * (records.max() + 1) and between > (missed.values**2).sum() / 2:
        warn(
            "Most of the error is a level that each record keeps from period to period. Allow for "
            "it with covariates='subject', or with anomalies= for the response."
        )
    follows = np.flatnonzero(np.diff(records) == 0)
    persistence = correlation(within[follows], within[follows + 1])
    if persistence * np.sqrt(len(follows)) < 1.5:
        return
    for name, samples in training.cohort.predictors.items():
        means = _within_records(_means(samples.as_sparse())[used], records)
        if persistence * correlation(means[follows], means[follows + 1]) > _HARMFUL:
            warn(
                f"Neighbouring periods are not independent: their errors correlate "
                f"{persistence:.2f}, and {name!r} persists too. Intervals, tests and "
                "cross-validation are too confident. Use a longer period=, or remove slow changes "
                "with anomalies= or detrend=."
            )
            return


def _means(rows: Sparse) -> Array:
    sums = np.bincount(rows.owners, rows.values, rows.n_subjects)
    return np.where(rows.counts > 0, sums / np.maximum(rows.counts, 1), rows.values.mean())


def _within_records(values: Array, records: Array) -> Array:
    return values - (np.bincount(records, values) / np.bincount(records))[records]
