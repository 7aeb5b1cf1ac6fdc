"""The study as a whole, in its own words: what its units are called, and its effects' scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fdalag.dataset.layout import SUBJECT
from fdalag.dataset.names import match
from fdalag.dataset.units import stated_units
from fdalag.model.checks.diagnostics import (
    ENOUGH_FOR_INTERVALS,
    FEWEST_FOR_INTERVALS,
    has_intervals,
)
from fdalag.model.stored import StoredFit
from fdalag.readers.vocabulary import noun_for
from fdalag.wording import counted, number, plural

LEVEL = 0.95
_RATIOS = {"log": "rate", "logit": "odds"}


@dataclass(frozen=True)
class Nouns:
    record: str  # "tree" where the data say so, and else "subject" or, with periods, "record"
    period: str | None  # "year"
    subject: str  # what has one curve: "tree", "year" or "tree-year"
    unit: str  # what is independent: one of those, "site" or "run of 3 months"

    @classmethod
    def of(cls, stored: StoredFit) -> Nouns:
        estimate, groups = stored.estimate, stored.spec.groups
        period = stored.clock.period and stored.clock.period.split("-")[0]
        named = noun_for(stored.labels.get(SUBJECT, {}).get("long_name", ""))
        record = subject = named or ("record" if period else "subject")
        if period:
            subject = {0: "subject", 1: period}.get(count_records(stored), f"{record}-{period}")
        run = estimate.periods_a_unit
        units = {
            "record": record,
            "period": period and (period if run == 1 else f"run of {counted(run, period)}"),
            "group": (noun_for(groups) or f"level of {groups}") if groups else "group",
        }
        return cls(record, period, subject, units.get(estimate.unit) or subject)


@dataclass(frozen=True)
class EffectScale:
    """How a change in the linear predictor is told: as a difference, or as a ratio."""

    units: str  # of a difference
    ratio: str | None  # "rate" or "odds"
    decimals: int = 2  # of a ratio near 1

    @classmethod
    def of(cls, stored: StoredFit) -> EffectScale:
        units = stated_units(stored.labels[stored.response])
        if stored.spec.accumulates:
            units = f"{units} per {stored.clock.unit.removesuffix('s') or 'unit of time'}".strip()
        return cls(units, _RATIOS.get(stored.estimate.model.family.link_name))

    def rounded_for(self, *changes: float) -> EffectScale:
        """With decimals for two figures of the largest of these ratios' distances from 1."""
        largest = max((abs(each) for each in changes if math.isfinite(each)), default=0) or 1
        return replace(self, decimals=min(max(1 - math.floor(math.log10(largest)), 2), 10))

    def figure(self, change: float) -> str:
        if not self.ratio:
            return number(change)
        ratio = math.exp(change) if change < 700 else math.inf
        return f"{ratio:.{self.decimals}f}" if 0.1 <= ratio < 10 else number(ratio)

    def amount(self, change: float, *limits: float) -> str:
        """Such as "0.7 mm" or "rate ratio 1.25", as precise as its limits are shown."""
        if self.ratio:
            return f"{self.ratio} ratio {self.rounded_for(change, *limits).figure(change)}"
        return f"{self.figure(change)} {self.units}".rstrip()

    def between(self, low: float, high: float) -> str:
        figure = self.rounded_for(low, high).figure
        return f"{figure(low)} to {figure(high)}"


def count_records(stored: StoredFit) -> int:
    """0 if an old model file does not say."""
    return int(stored.coding.fitted.sum())


def independent_units(stored: StoredFit) -> str:
    """Such as "25 years"."""
    return counted(stored.estimate.accuracy.groups, Nouns.of(stored).unit)


def without_limits(stored: StoredFit) -> str:
    """Why a fit has no intervals."""
    if not stored.estimate.converged:
        return "the fit did not converge"
    return f"too few {plural(Nouns.of(stored).unit)}"


def caveat(stored: StoredFit) -> str | None:
    """What a reader must be told when there are few independent units."""
    count = stored.estimate.accuracy.groups
    if count >= ENOUGH_FOR_INTERVALS or not stored.estimate.converged:
        return None
    cause = f"Only {count} independent {plural(Nouns.of(stored).unit)} were fitted"
    if has_intervals(stored.estimate):
        return f"{cause}, so intervals and standard errors are rough."
    return (
        f"{cause}, and intervals and standard errors need {FEWEST_FOR_INTERVALS}. "
        "Every estimate is rough."
    )


def yardstick(stored: StoredFit) -> tuple[float, str]:
    """The cross-validated R² that the lagged predictors have to beat, and whose it is."""
    accuracy = stored.estimate.accuracy
    if accuracy.cv_r2_baseline is None:
        return accuracy.cv_r2_intercept, "for the intercept alone"
    names = list(stored.spec.lags)
    left_out = " and ".join(names) if len(names) < 3 else "the lagged predictors"
    return accuracy.cv_r2_baseline, f"without {left_out}"


def is_optimistic(stored: StoredFit) -> bool:
    """Whether windows were chosen with the rows that cross-validation holds out."""
    return not (stored.spec.nested or all(each.is_fixed for each in stored.spec.lags.values()))


def is_adjusted(stored: StoredFit) -> bool:
    """Whether a climatology or a trend was removed from the response, so that R² omits it."""
    spec = stored.spec
    return any(match(each, [spec.response]) for each in spec.anomalies + spec.detrend)
