"""Whether the data can carry the model that was asked for; if not, why, and what would help."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fdalag.core.frame import Frame, Predictor, Recovery
from fdalag.core.lag_features import known_history
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.samples import Array, Samples, first_seen
from fdalag.core.specification import LagRequest, Specification
from fdalag.dataset.panel import subject_labels
from fdalag.dataset.time.calendars import DAY, show
from fdalag.dataset.time.periods import Period
from fdalag.errors import DataError, warn
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.grouping import FEWEST_GROUPS, too_few

_FEWEST_ROWS = 8


def recover_predictors(pilot: Frame) -> dict[str, Recovery]:
    """From each predictor's distinct curves, in the order of the subjects that have them."""
    recoveries: dict[str, Recovery] = {}
    for name, predictor in pilot.predictors.items():
        _check_varies(name, predictor.samples)
        order = predictor.index[first_seen(predictor.index)[0]]
        recoveries[name] = fit_recovery(name, predictor.samples.take(order))
    return recoveries


def scored_rows(
    pilot: Frame, spec: Specification, coding: Coding, recoveries: Mapping[str, Recovery]
) -> Array:
    """(rows,) those with history for every candidate, once it is known that they are enough."""
    usable = np.ones(pilot.n_rows, bool)
    for name, lags in spec.lags.items():
        predictor = pilot.predictors[name]
        curves, owners = predictor.curves(recoveries[name]), predictor.index[pilot.owners]
        known = known_history(predictor, curves, owners, lags.hull)
        if not known.any():
            raise DataError(_no_history(pilot, coding, name, lags))
        usable &= known
    subjects = np.unique(pilot.owners[usable])
    units = len(np.unique(pilot.groups[subjects]))
    if spec.period is not None and spec.groups is None:
        pairs = pilot.periods[subjects] * (pilot.groups.max() + 1) + pilot.groups[subjects]
        if (histories := len(np.unique(pairs))) < FEWEST_GROUPS <= len(subjects):
            warn(
                f"The subjects share only {histories} period(s) of weather, too few to tell its "
                "effect from whatever else they share. Intervals and tests are too confident. "
                "Supply more periods, or use a shorter period=.",
                "shared_curves",
            )
        units = len(subjects)
    if units < FEWEST_GROUPS:
        raise too_few(units, "independent ones have rows with history for the longest lags")
    if usable.sum() < (needed := _FEWEST_ROWS + pilot.covariates.shape[1]):
        raise DataError(
            f"Too few subjects or rows: only {usable.sum()} values of {spec.response!r} have "
            f"history for the longest lags, and at least {needed} are needed. Supply more, or "
            "shorten the lags."
        )
    values = (pilot.response.values / (1 if pilot.trials is None else pilot.trials))[usable]
    if np.ptp(values) == 0 and pilot.offset is None:
        what = "The rate of" if spec.accumulates else "The response"
        raise DataError(
            f"{what} {spec.response!r} is constant ({values[0]:g}), so there is nothing to "
            "explain. Check that it is the right variable."
        )
    return usable


def check_own_past(name: str, predictor: Predictor, recovery: Recovery, lags: LagRequest) -> None:
    """The response may be its own predictor only if no value reaches its own window."""
    points = predictor.samples.as_sparse()
    longest = np.diff(points.times)[np.diff(points.owners) == 0].max()
    if isinstance(recovery, ExpectedCurves) or lags.shortest < longest * (1 - 1e-6):
        raise DataError(
            f"{name!r} would explain itself, since its curve is drawn through the value that is "
            "to be predicted. As its own predictor it must be regularly sampled, with a window "
            f"that starts at least its longest step back ({longest:g})."
        )


def frame_labels(frame: Frame, coding: Coding) -> Array:
    """(subjects,) names such as "oak 2004"."""
    clock = coding.clock
    period = Period.parse(clock.period, str(clock.calendar)) if clock.period else None
    starts = np.rint(frame.starts).astype(np.int64) * DAY
    return subject_labels(coding.records[frame.records], period, starts)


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


def _no_history(pilot: Frame, coding: Coding, name: str, choice: LagRequest) -> str:
    row, predictor, clock = int(pilot.times.argmax()), pilot.predictors[name], coding.clock
    subject, time, labels = pilot.owners[row], predictor.times[row], frame_labels(pilot, coding)
    seen = predictor.samples.take(predictor.index[[subject]]).as_sparse().times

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
