"""What the family asks of the response, and running totals as rates and back."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.core.specification import Specification
from fdalag.dataset.columns import Column
from fdalag.dataset.panel import Panel, Totals
from fdalag.errors import DataError

_WIDEST_OFFSET = 50  # no two rates differ by a factor of exp(50)


def check_rows(spec: Specification, panel: Panel, columns: Mapping[str, Column]) -> None:
    """Refuse the first row whose response, trials or weight is impossible."""

    def refuse(name: str, values: Array, bad: Array, why: str) -> None:
        if bad.any():
            row = bad.argmax()
            raise DataError(
                f"{name!r} is {values[row]:.10g} {panel.place(row)} ({bad.sum():,} such in all), "
                f"but {why}"
            )

    for name in filter(None, (spec.weights, spec.offset, spec.trials)):
        if isinstance(columns[name], pd.Categorical):
            raise DataError(f"{name!r} holds text, but must hold numbers.")
    if spec.weights is not None:
        weights = np.asarray(columns[spec.weights])
        refuse(spec.weights, weights, weights < 0, "weights cannot be negative. Correct it.")
    if spec.family == "gaussian":
        return
    if spec.offset is not None:
        offset = np.asarray(columns[spec.offset])
        why = (
            f"it differs between rows by over {_WIDEST_OFFSET}, and an offset is on the link's "
            f"scale. For a population or an effort, use offset='log({spec.offset})'."
        )
        least = np.fmin.reduce(offset, initial=np.inf)
        refuse(spec.offset, offset, offset > least + _WIDEST_OFFSET, why)
    name, values, family = spec.response, panel.response.values, f"family={spec.family!r}"
    refuse(
        name, values, values < 0, f"{family} has no negative counts. Mark missing values as NaN."
    )
    if spec.family == "binomial":
        remedy = "For a share, give the number of successes, with trials=."
    else:
        remedy = "For a rate, give the count, and the log of its denominator as offset=."
    refuse(name, values, _is_fractional(values), f"{family} needs whole numbers. {remedy}")
    if spec.trials is not None:
        trials = np.asarray(columns[spec.trials])
        bad = (trials < 0) | _is_fractional(trials)
        refuse(spec.trials, trials, bad, "trials are whole numbers of 0 or more. Correct it.")
        why = f"successes cannot exceed the trials, {spec.trials!r}. Check which is which."
        refuse(name, values, values > trials, why)
    elif spec.family == "binomial":
        why = f"{family} needs 0 or 1. For numbers of successes, give trials=."
        refuse(name, values, values > 1, why)


def check_events(spec: Specification, events: float, trials: float) -> None:
    if spec.family != "gaussian" and (
        not events or (spec.family == "binomial" and events == trials)
    ):
        raise DataError(
            f"The response {spec.response!r} has no {'failures' if events else 'events'} in any "
            "row, so there is nothing to explain. Check that it is the right variable."
        )


def where_totals_start(panel: Panel) -> Totals:
    """Totals restart in each period if they usually lose half of a period's gain at its end."""
    rows = panel.response
    if panel.period is None or not len(rows.times) or np.median(rows.counts) <= 1:
        return "record"
    first, last = rows.values[rows.starts], rows.values[rows.starts + rows.counts - 1]
    follows = np.flatnonzero((np.diff(panel.sources) == 0) & (rows.counts[:-1] > 1))
    gains, across = (last - first)[follows], first[follows + 1] - last[follows]
    runs_on = len(follows) and np.mean(across * np.sign(gains) > -np.abs(gains) / 2) > 0.75
    return "record" if runs_on else "subject"


def running_totals(gains: Array, anchors: Array) -> Array:
    """(rows,) the sum of the gains since the last row without one, plus that row's anchor."""
    unknown = np.isnan(gains)
    sums = np.cumsum(np.where(unknown, 0, gains))
    last = np.maximum.accumulate(np.where(unknown, np.arange(len(gains)), 0))
    return anchors[last] + (sums - sums[last])


def _is_fractional(values: Array) -> Array:
    return np.abs(values - np.rint(values)) > 1e-6
