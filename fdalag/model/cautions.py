"""Warnings about what a finished fit does not show."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from fdalag.core.diagnostics import anomalies, correlation, count_patterns
from fdalag.core.mesh import LagChoice
from fdalag.core.model import Recovery
from fdalag.core.samples import Array
from fdalag.core.selection import Selection, profile_intervals
from fdalag.core.study import Cohort
from fdalag.errors import DataError, warn
from fdalag.model.estimators import Outcome

# Intervals are refused below the first number of independent subjects, and rough below the second.
FEWEST_FOR_INTERVALS, ENOUGH_FOR_INTERVALS = 5, 10
_FEW_PATTERNS = 2
_TWINS = 0.95
# Log Bayes factors. With clear support, a poor held-out error has another cause, such as levels.
_SOME_SUPPORT, _CLEAR_SUPPORT = 1.0, 10.0


def check_enough(groups: int, what: str, fewest: int = FEWEST_FOR_INTERVALS) -> None:
    if groups < fewest:
        raise DataError(
            f"Too few subjects for {what}: {groups} independent subjects or groups were fitted, "
            f"and at least {fewest} are needed. Supply more, or use a shorter period=."
        )
    if groups < ENOUGH_FOR_INTERVALS:
        warn(f"Only {groups} independent subjects or groups were fitted, too few to trust {what}.")


def unidentified_windows(
    pilot: Cohort,
    times: Array,
    choices: Mapping[str, LagChoice],
    recoveries: Mapping[str, Recovery],
) -> tuple[str, ...]:
    """Warn of, and return, the predictors whose histories are too alike to locate a window."""
    names = []
    for name, choice in choices.items():
        if choice.is_fixed:
            continue
        patterns = count_patterns(pilot.curves(name, recoveries[name]), times, choice.hull)
        if patterns is not None and patterns <= _FEW_PATTERNS:
            names.append(name)
            warn(
                f"The window of {name!r} is not identifiable: over the lags searched, its curves "
                f"differ in only {patterns} way(s), so other windows can give the same "
                "predictions. The choice rests on the smoothing, not on the data. Predictions "
                "are unharmed."
            )
    return tuple(names)


def warn_of_twins(pilot: Cohort, recoveries: Mapping[str, Recovery]) -> None:
    curves = {name: pilot.curves(name, recovery) for name, recovery in recoveries.items()}
    differences = {name: anomalies(each) for name, each in curves.items()}
    for first, second in combinations(curves, 2):
        own, other = curves[first].times, curves[second].times
        shared = (own >= other[0]) & (own <= other[-1])
        nearest = np.round(np.interp(own[shared], other, np.arange(len(other)))).astype(int)
        alike = correlation(differences[first][:, shared], differences[second][:, nearest])
        if abs(alike) > _TWINS:
            warn(
                f"{first!r} and {second!r} are nearly collinear (correlation {alike:.3f}). Either "
                "may get the credit for the other's effect, whatever the intervals say. Keep "
                "one, or use their mean and their difference."
            )


def warn_of_findings(outcome: Outcome, unit: str, unidentified: tuple[str, ...]) -> None:
    accuracy = outcome.estimate.accuracy
    for name, selection in outcome.estimate.selections.items():
        without = accuracy.cv_r2_without.get(name, accuracy.cv_r2_intercept)
        if accuracy.cv_r2 <= without and outcome.support.get(name, 0) < _CLEAR_SUPPORT:
            warn(
                f"{name!r} adds nothing: cross-validated R² is {accuracy.cv_r2:.3f} with it and "
                f"{without:.3f} without. Do not interpret its window."
            )
        elif outcome.support.get(name, _SOME_SUPPORT) < _SOME_SUPPORT:
            warn(
                f"{name!r} adds nothing that chance would not: allowing for the search, the data "
                "give about as much support to leaving it out. Do not interpret its window."
            )
        elif len(selection.scores) > 1 and name not in unidentified:
            _warn_of_window(name, selection, f" {unit}".rstrip(), bool(outcome.support))


def _warn_of_window(name: str, selection: Selection, unit: str, by_evidence: bool) -> None:
    (first, last), (shortest, longest) = selection.windows[selection.chosen], selection.hull
    if not selection.free:
        return
    reaches = last >= longest
    if by_evidence:
        starts = profile_intervals(selection, 0.95)[0]
        reaches = selection.windows[selection.plausible, 1].max() >= longest
        if starts[1] - starts[0] > (longest - shortest) / 2:
            warn(
                f"The window of {name!r} is barely identifiable: it may start anywhere from "
                f"{starts[0]:g} to {starts[1]:g}{unit}."
            )
    if reaches:
        subject = "The window" if last >= longest else "The 95% interval for the end of the window"
        warn(
            f"{subject} of {name!r} reaches the edge of the search, {longest:g}{unit}. The effect "
            "may last longer, or fade without an end. Search longer lags, or report the lags that "
            "hold 50% and 90% of the effect."
        )
    if first <= shortest and shortest > 0:
        warn(
            f"The window of {name!r} starts at the edge of the search, {shortest:g}{unit}. The "
            "effect may begin sooner. Search shorter lags."
        )
