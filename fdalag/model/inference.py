"""Intervals for windows, and the test of no effect."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdalag.arguments import whole_number
from fdalag.core.mesh import sampling_step
from fdalag.core.model import Draws
from fdalag.core.selection import Intervals, profile_intervals, resampled_intervals
from fdalag.core.spline.fair_view import Blinkers
from fdalag.core.spline.significance import flip_statistics
from fdalag.core.spline.validation import count_clusters
from fdalag.core.study import Cohort, Study, ViewedStudy, pilot_subjects
from fdalag.errors import DataError, warn
from fdalag.model.cautions import check_enough
from fdalag.model.record import Record
from fdalag.model.suitability import recover_predictors
from fdalag.parallel.resources import progress_bar, single_blas

# Six groups have 32 different patterns of signs, the fewest that can give a p-value below 0.05.
_FEWEST_FOR_TEST = 6
_MOST_DRAWS = 100_000
_FEW_POINTS = 15


@dataclass(frozen=True)
class NoEffectTest:
    """`statistic` is the largest log Bayes factor for an effect, over all the windows searched."""

    predictor: str
    pvalue: float
    statistic: float
    draws: int


def window_intervals(
    record: Record, draws: Callable[[str], Draws], level: float
) -> dict[str, Intervals]:
    searched = [name for name, choice in record.choices.items() if not choice.is_fixed]
    if searched:
        check_enough(record.estimate.accuracy.groups, "intervals of the windows")
    intervals = {}
    for name in searched:
        selection = record.estimate.selections[name]
        if name in record.unidentified:
            warn(
                f"The window of {name!r} is not identifiable, so its intervals span all lags tried."
            )
            intervals[name] = selection.hull, selection.hull
        elif record.method == "spline":
            intervals[name] = profile_intervals(selection, level)
        else:
            intervals[name] = resampled_intervals(selection, draws(name).windows, level)
    return intervals


def no_effect_test(record: Record, study: Study, name: str, draws: int) -> NoEffectTest:
    draws = whole_number(draws, "draws", 1)
    if draws > _MOST_DRAWS:
        raise DataError(f"draws is {draws:,}, and the limit is {_MOST_DRAWS:,}.")
    check_enough(record.estimate.accuracy.groups, "a test", _FEWEST_FOR_TEST)
    rng = np.random.default_rng(record.settings["seed"])
    signs = rng.choice([-1.0, 1.0], (count_clusters(study.census), draws))
    with single_blas(), progress_bar(f"Testing {name}", None) as advance:
        pilot = study.sample(pilot_subjects(study.census))
        recoveries = recover_predictors(pilot)
        if blinkers := Blinkers.needed(pilot, name, recoveries):
            _warn_if_few_points(pilot, name, blinkers.sparse)
            study, pilot = ViewedStudy(study, blinkers), blinkers(pilot)
            recoveries[name] = recoveries[blinkers.sparse]
        statistic, null = flip_statistics(
            study, pilot, name, record.choices, recoveries, record.estimate.shape, signs, advance
        )
    # A draw that flips every sign or none is the data again, whatever rounding says.
    exceeding = (null >= statistic - 1e-9) | (np.ptp(signs, axis=0) == 0)
    return NoEffectTest(name, float((1 + exceeding.sum()) / (1 + draws)), statistic, draws)


def _warn_if_few_points(pilot: Cohort, name: str, sparse: str) -> None:
    points = pilot.predictors[sparse].as_sparse().counts.mean()
    steps = sampling_step(pilot.predictors[sparse]) / sampling_step(pilot.predictors[name])
    if points < _FEW_POINTS or steps > 4:
        warn(
            f"{name!r} is correlated with {sparse!r}, which has only {points:.0f} points each. "
            f"So that it cannot stand in for {sparse!r} between them, the test sees {name!r} only "
            "at those points, and has less power."
        )
