"""Warnings that the subjects of a fit are less independent than it assumes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fdalag.core.diagnostics import correlation
from fdalag.core.frame import Frame
from fdalag.core.samples import Array, Sparse
from fdalag.errors import warn

# The product of the errors' and a predictor's correlations between periods at which the variance
# of an estimate is a third larger than for independent ones.
_HARMFUL = 0.15
_THREE_SEASONS = 2 * 365  # days from the first to the last


def warn_of_long_records(frame: Frame) -> None:
    """For dated records that were not cut into periods."""
    spans = pd.Series(frame.times).groupby(frame.owners).agg(["min", "max"])
    if (spans["max"] - spans["min"]).median() >= _THREE_SEASONS:
        warn(
            "Each record runs over several years, but was fitted as one subject, without a season "
            "or years that the records share. Those can pass for an effect. Use period='year'.",
            "long_records",
        )


def warn_of_periods(frame: Frame, held_out: Array) -> None:
    """For the paper's estimator, which takes the periods of a record to be independent."""
    rows = frame.response
    missed = Sparse(rows.counts, rows.times, rows.values - held_out)
    missed = missed.where(~np.isnan(missed.values))
    used = missed.counts > 0
    records = pd.factorize(frame.records[used])[0]
    errors = _means(missed)[used]
    within = _within_records(errors, records)
    between = ((errors - errors.mean() - within) ** 2) @ missed.counts[used]
    if len(records) >= 3 * (records.max() + 1) and between > (missed.values**2).sum() / 2:
        warn(
            "Most of the error is a level that each record keeps from period to period. Allow for "
            "it with method='spline', or with anomalies= for the response.",
            "record_levels",
        )
    follows = np.flatnonzero(np.diff(records) == 0)
    persistence = correlation(within[follows], within[follows + 1])
    if persistence * np.sqrt(len(follows)) < 1.5:
        return
    for name, predictor in frame.predictors.items():
        means = _within_records(
            _means(predictor.samples.as_sparse())[predictor.index[used]], records
        )
        if persistence * correlation(means[follows], means[follows + 1]) > _HARMFUL:
            warn(
                f"Neighbouring periods are not independent: their errors correlate "
                f"{persistence:.2f}, and {name!r} persists too. Intervals, tests and "
                "cross-validation are too confident. Use a longer period=, or remove slow changes "
                "with anomalies= or detrend=.",
                "dependent_periods",
                name,
            )
            return


def _means(rows: Sparse) -> Array:
    sums = np.bincount(rows.owners, rows.values, rows.n_subjects)
    return np.where(rows.counts > 0, sums / np.maximum(rows.counts, 1), rows.values.mean())


def _within_records(values: Array, records: Array) -> Array:
    return values - (np.bincount(records, values) / np.bincount(records))[records]
