"""Whether the data can carry the model that was asked for; if not, why, and what would help."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fdalag.core.integrals import has_history
from fdalag.core.mesh import LagChoice
from fdalag.core.model import Recovery
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.samples import Array, Samples
from fdalag.core.study import Cohort
from fdalag.dataset.time.calendars import show
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError
from fdalag.model.roster import FEWEST_GROUPS, too_few

_FEWEST_ROWS = 8


def recover_predictors(pilot: Cohort) -> dict[str, Recovery]:
    for name, samples in pilot.predictors.items():
        _check_varies(name, samples)
    return {name: fit_recovery(name, samples) for name, samples in pilot.predictors.items()}


def scored_rows(
    pilot: Cohort,
    labels: Array,
    response: str,
    choices: Mapping[str, LagChoice],
    recoveries: Mapping[str, Recovery],
    clock: Clock,
) -> Array:
    """(rows,) those with history for every candidate, once it is known that they are enough."""
    rows, usable = pilot.response, np.ones(len(pilot.response.times), bool)
    for name, choice in choices.items():
        curves = pilot.curves(name, recoveries[name])
        known = has_history(curves, rows.owners, rows.times, choice.hull)
        if not known.any():
            raise DataError(_no_history(pilot, labels, name, choice, clock))
        usable &= known
    subjects = np.unique(rows.owners[usable])
    groups = len(np.unique(pilot.groups[subjects]))
    if groups < FEWEST_GROUPS or len(np.unique(pilot.folds[subjects])) < 2:
        raise too_few(groups, "independent ones have rows with history for the longest lags")
    if usable.sum() < _FEWEST_ROWS + pilot.covariates.shape[1]:
        needed = _FEWEST_ROWS + pilot.covariates.shape[1]
        raise DataError(
            f"Too few subjects or rows: only {usable.sum()} values of {response!r} have history "
            f"for the longest lags, and at least {needed} are needed. Supply more, or shorten "
            "the lags."
        )
    if np.ptp(rows.values[usable]) == 0:
        raise DataError(
            f"The response {response!r} is constant ({rows.values[usable][0]:g}), so there is "
            "nothing to explain. Check that it is the right variable."
        )
    return usable


def check_own_past(name: str, samples: Samples, recovery: Recovery, choice: LagChoice) -> None:
    """The response may be its own predictor only if no value reaches its own window."""
    points = samples.as_sparse()
    longest = np.diff(points.times)[np.diff(points.owners) == 0].max()
    if isinstance(recovery, ExpectedCurves) or choice.shortest < longest * (1 - 1e-6):
        raise DataError(
            f"{name!r} would explain itself, since its curve is drawn through the value that is "
            "to be predicted. As its own predictor it must be regularly sampled, with a window "
            f"that starts at least its longest step back ({longest:g})."
        )


def _check_varies(name: str, samples: Samples) -> None:
    if np.isnan(samples.values).all():
        raise DataError(
            f"Predictor {name!r} has no values for the subjects and times of the response. "
            "Check that the sources share subject ids and dates."
        )
    low, high = np.nanmin(samples.values), np.nanmax(samples.values)
    if high - low <= 4 * np.spacing(abs(high)):
        raise DataError(
            f"Predictor {name!r} is constant ({high:g}), so its effect cannot be told from the "
            "intercept. Leave it out."
        )


def _no_history(pilot: Cohort, labels: Array, name: str, choice: LagChoice, clock: Clock) -> str:
    row = int(pilot.response.times.argmax())
    subject, time = int(pilot.response.owners[row]), pilot.response.times[row]
    seen = pilot.predictors[name].take(slice(subject, subject + 1)).as_sparse().times

    def when(moment: float) -> str:
        shown = show(clock.stamps(np.array([moment]))[0])
        return f"day {shown} of the period" if clock.period else shown

    has = f"runs from {when(seen[0])} to {when(seen[-1])}" if len(seen) else "has no values"
    covered = len(seen) and seen[0] <= time - choice.longest and seen[-1] >= time - choice.shortest
    lags = f"{choice.shortest:g} to {choice.longest:g} {clock.unit}".rstrip()
    return (
        f"Predictor {name!r} {has}{', with gaps,' if covered else ''} for subject "
        f"{str(labels[subject])!r}, but lags of {lags} need it from {when(time - choice.longest)} "
        f"to {when(time - choice.shortest)}. No response row has that much history. Shorten the "
        f"{'window' if choice.is_fixed else 'search'}, or supply more of {name!r}."
    )
