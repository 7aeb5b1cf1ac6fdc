"""Intervals for windows, and the test of no effect."""

from __future__ import annotations

from dataclasses import dataclass

from fdalag.arguments import whole_number
from fdalag.core.inference.significance import flip_test
from fdalag.core.selection import Intervals, profile_intervals, resampled_intervals
from fdalag.errors import DataError, warn
from fdalag.model.checks.diagnostics import check_enough
from fdalag.model.checks.requirements import recover_predictors
from fdalag.model.estimation import explaining_breakdown
from fdalag.model.stored import StoredFit
from fdalag.parallel.resources import progress_bar, single_blas

# Six groups have 32 different patterns of signs, the fewest that can give a p-value below 0.05.
_FEWEST_FOR_TEST = 6
_MOST_DRAWS = 100_000


@dataclass(frozen=True)
class NoEffectTest:
    """`statistic` is the log Bayes factor for an effect, averaged over the windows searched."""

    predictor: str
    pvalue: float
    statistic: float
    draws: int
    between: bool = False  # whether it asks if the groups of `by` differ


def window_intervals(stored: StoredFit, level: float) -> dict[str, Intervals]:
    searched = [name for name, lags in stored.spec.lags.items() if not lags.is_fixed]
    if searched:
        check_enough(stored.estimate, "intervals of the windows")
    intervals = {}
    for name in searched:
        selection = stored.estimate.selections[name]
        if name in stored.flagged("not_identifiable"):
            warn(
                f"The window of {name!r} is not identifiable, so its intervals span the search.",
                "not_identifiable",
                name,
            )
            intervals[name] = selection.hull, selection.hull
        elif stored.spec.method == "spline":
            intervals[name] = profile_intervals(selection, level)
        else:
            intervals[name] = resampled_intervals(selection, stored.draws(name).windows, level)
    return intervals


def no_effect_test(stored: StoredFit, name: str, draws: int, between: bool) -> NoEffectTest:
    if stored.term(name).by is None and between:
        raise DataError(
            f"between=True compares the groups of by=, and {name!r} has none. Refit with by= in "
            "its window or search."
        )
    source, draws = stored.source(), whole_number(draws, "draws", 1)
    if draws > _MOST_DRAWS:
        raise DataError(f"draws is {draws:,}, and the limit is {_MOST_DRAWS:,}.")
    check_enough(stored.estimate, "a test", _FEWEST_FOR_TEST)
    with (
        single_blas(),
        explaining_breakdown(stored.spec),
        progress_bar(f"Testing {name}", None) as advance,
    ):
        if stored.spec.method == "spline":
            recoveries = {each: term.recovery for each, term in stored.estimate.model.lags.items()}
        else:
            recoveries = recover_predictors(source.pilot)
        pvalue, statistic = flip_test(
            source, stored.spec, recoveries, name, draws, between, advance, stored.baseline
        )
    return NoEffectTest(name, pvalue, statistic, draws, between)
