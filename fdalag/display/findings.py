"""What a fit found, gathered without errors or warnings for the summary, plots and report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fdalag.core import bands
from fdalag.core.basis import Basis
from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array, Window
from fdalag.core.selection import Intervals
from fdalag.core.specification import LagRequest
from fdalag.core.terms.effects import LagEffect
from fdalag.dataset.names import match
from fdalag.dataset.units import stated_units
from fdalag.display.wording import LagScale
from fdalag.errors import collecting_warnings
from fdalag.model.diagnostics import ENOUGH_FOR_INTERVALS, FEWEST_FOR_INTERVALS

if TYPE_CHECKING:
    from fdalag.model.result import Fit

LEVEL = 0.95


@dataclass(frozen=True)
class Effect:
    """One predictor. Intervals are None when there are too few subjects for them."""

    name: str
    units: str
    scale: LagScale
    choice: LagRequest
    window: Window
    intervals: Intervals | None  # None also for a fixed window
    lags: dict[str, float]  # as `Fit.effect_lags`
    cumulative: float  # averaged over time
    cumulative_interval: Window | None
    cumulative_range: Window | None  # over time; None if the effect is the same at all times
    adds_nothing: bool
    identified: bool
    recovery: str


def effects_of(fit: Fit, level: float = LEVEL) -> list[Effect]:
    return [effect_of(fit, name, level) for name in fit.windows]


def effect_of(fit: Fit, name: str, level: float = LEVEL) -> Effect:
    stored, term = fit.stored, fit.stored.term(name)
    times = bands.time_grid(stored.span)
    sums = bands.window_sum(term, times)
    intervals = interval = None
    if has_intervals(fit):
        with collecting_warnings():  # callers show `caveat` and `identified` in their place
            intervals = fit.window_intervals(level).get(name)
        low, high = bands.sum_band(*averaged(term, fit.stored.draws(name), times), times[:1], level)
        interval = low.item(), high.item()
    return Effect(
        name=name,
        units=stated_units(stored.labels[name]),
        scale=lag_scale(fit, name),
        choice=stored.spec.lags[name],
        window=term.window,
        intervals=intervals,
        lags=fit.effect_lags(name),
        cumulative=float(sums.mean()),
        cumulative_interval=interval,
        cumulative_range=(sums.min(), sums.max()) if varies_with_time(fit, name) else None,
        adds_nothing=name in stored.flagged("adds_nothing"),
        identified=name not in stored.flagged("not_identifiable"),
        recovery=term.recovery.describe(f" {stored.clock.unit}".rstrip()),
    )


def averaged(term: LagEffect, draws: Draws, times: Array) -> tuple[LagEffect, Draws]:
    """The effect and its draws averaged over `times`, as effects that do not vary with time."""
    constant = Basis.even((0.0, 1.0), 1)
    own = term.basis(times).mean(axis=0)[:, None]
    values = draws.values @ (draws.basis(times).mean(axis=0) @ draws.rotation)[:, None]
    return (
        replace(term, basis=constant, coefficients=term.coefficients @ own),
        Draws.exact(draws.lags, constant, np.eye(1), draws.windows, values),
    )


def lag_scale(fit: Fit, name: str) -> LagScale:
    stored = fit.stored
    return LagScale.of(
        stored.clock.unit, stored.spec.lags[name].longest, stored.sampling[name].step
    )


def varies_with_time(fit: Fit, name: str) -> bool:
    first, last = fit.stored.span
    return last > first and bool(np.ptp(fit.coef(name).values, axis=1).any())


def time_range(fit: Fit) -> str:
    """What an effect varies over, in words."""
    period = fit.stored.clock.period
    return "time" if period is None else f"the {period.split('-')[0]}"


def all_windows_fixed(fit: Fit) -> bool:
    return all(choice.is_fixed for choice in fit.stored.spec.lags.values())


def is_adjusted(fit: Fit) -> bool:
    """Whether a climatology or a trend was removed from the response, so that R2 omits it."""
    spec = fit.stored.spec
    return any(match(each, [fit.response]) for each in spec.anomalies + spec.detrend)


def has_intervals(fit: Fit) -> bool:
    estimate = fit.stored.estimate
    return estimate.converged and estimate.accuracy.groups >= FEWEST_FOR_INTERVALS


def caveat(fit: Fit) -> str | None:
    """What a reader must be told when there are few independent subjects."""
    groups = fit.stored.estimate.accuracy.groups
    if groups >= ENOUGH_FOR_INTERVALS:
        return None
    cause = f"Only {groups} independent subjects or groups were fitted"
    if has_intervals(fit):
        return f"{cause}, so intervals and standard errors are rough."
    return (
        f"{cause}, and intervals and standard errors need {FEWEST_FOR_INTERVALS}. "
        "Every estimate is rough."
    )
