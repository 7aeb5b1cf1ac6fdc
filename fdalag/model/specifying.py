"""The arguments of `fit`, checked against the data and each other, and given back as settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.families import family_named
from fdalag.core.liu.options import LiuOptions
from fdalag.core.specification import LagRequest, Specification
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.columns import is_weekday, stated_levels
from fdalag.dataset.layout import resolve_name
from fdalag.dataset.names import listing
from fdalag.dataset.panel import to_panel
from fdalag.dataset.time.alignment import Alignment
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.transforms import underlying
from fdalag.errors import DataError
from fdalag.model.lags import on_whole_lags, predictor_names, read_lags
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.periods import needed_period, some_records
from fdalag.model.preparation.response import where_totals_start

_ALWAYS_SHOWN = (
    *("method", "period", "covariates", "groups", "folds", "seed", "time_varying"),
    *("anomalies", "detrend", "nested"),
)
# Shown when they are given. The paper's estimator has none of them.
_SPLINE_ONLY = ("family", "random", "weights", "offset", "trials", "trend", "accumulates")
_DEFAULTS = Specification("", {})


def variables_of(spec: Specification) -> list[str]:
    """Every name in the arguments that stands for a variable."""
    single = spec.groups, spec.weights, spec.offset, spec.trials
    optional = filter(None, (*single, *(lags.by for lags in spec.lags.values())))
    several = *spec.covariates, *spec.random, *spec.anomalies, *spec.detrend
    return [spec.response, *spec.lags, *several, *optional]


def specify(
    data: xr.Dataset, spec: Specification, lags: Any, notes: list[str]
) -> tuple[Specification, Coding]:
    """`spec` with its period, its `lags` and its options in model time; and the coding, still
    without the levels and the records that only a pass over the data can find.
    """
    names, period = predictor_names(lags), spec.period
    if period is None and (period := needed_period(data, spec.response, names)):
        notes.append(
            f"The dates were cut with period={period!r}, since there is one long record, or "
            "weather that the subjects share."
        )
    clock = Clock.infer(data, spec.response, names, period)
    requests, joint = read_lags(lags, clock)
    spec = replace(
        spec,
        lags=requests,
        joint=joint,
        period=period,
        period_length=clock.period_length,
        options=_liu_options(spec.method, spec.options, clock),
    )
    _check_method(spec)
    _check_response(data, spec, clock, notes)
    alignment = Alignment()
    if spec.method == "spline":
        alignment = Alignment.infer(data, clock, spec.response, names)
    spec, alignment = on_whole_lags(spec, alignment, clock)
    notes += alignment.notes
    adjustment, totals = None, None
    if spec.anomalies or spec.detrend:
        adjustment = Adjustment.estimate(data, anomalies=spec.anomalies, detrend=spec.detrend)
    if spec.accumulates:
        panel = to_panel(some_records(data, spec.response), clock, spec.response, {})
        totals = where_totals_start(panel)
        if period is not None:
            how = "to start afresh in each" if totals == "subject" else "to run on from each"
            notes.append(
                f"The totals of {spec.response!r} were taken {how} {period.split('-')[0]}"
                f"{' into the next' * (totals == 'record')}."
            )
    covariates, random = list(spec.covariates), list(spec.random)
    for option, listed in (("covariates", covariates), ("random", random)):
        if period is not None and "subject" in listed:
            listed.remove("subject")
            notes.append(f"{option}='subject' is not needed: each record has its own level.")
    by = [each.by for each in spec.lags.values() if each.by]
    coding = Coding(
        clock,
        alignment,
        adjustment,
        totals,
        dict.fromkeys(covariates),
        dict.fromkeys(random + by, ()),
    )
    return replace(spec, random=tuple(random)), coding


def settings_of(spec: Specification) -> dict[str, Any]:
    """The arguments as plain values, with lags in model time."""
    lags = spec.joint or {name: _lag_settings(each) for name, each in spec.lags.items()}
    shown = {name: getattr(spec, name) for name in (*_ALWAYS_SHOWN, *_given(spec))}
    return _plain({"response": spec.response, "lags": lags, **shown, **spec.options})


def _given(spec: Specification) -> list[str]:
    return [name for name in _SPLINE_ONLY if getattr(spec, name) != getattr(_DEFAULTS, name)]


def _lag_settings(lags: LagRequest) -> Any:
    options = {"nonlinear": lags.nonlinear, "by": lags.by}
    options = {name: value for name, value in options.items() if value}
    if lags.is_free or options:
        step = {"step": lags.step} if lags.is_free else {}
        return {"shortest": lags.shortest, "longest": lags.longest, **step, **options}
    return lags.windows[0] if lags.is_fixed else lags.windows


def _plain(value: Any) -> Any:
    """As JSON would give it back."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _liu_options(method: str, options: dict[str, Any], clock: Clock) -> dict[str, Any]:
    if method not in ("spline", "liu2019"):
        raise DataError(f"Unknown method {method!r}. Choose 'spline' or 'liu2019'.")
    known = [field.name for field in fields(LiuOptions)]
    for option in options:
        if option not in known:
            raise DataError(
                f"fit has no option {option!r}. Options for reading, such as subject= and time=, "
                f"belong to fdalag.curves; those of method='liu2019' are {', '.join(known)}."
            )
        if method == "spline":
            raise DataError(f"{option}= applies to method='liu2019' only; 'spline' tunes itself.")

    def in_model_time(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: in_model_time(each) for name, each in value.items()}
        return None if value is None else clock.lag(value)

    lengths = {k: in_model_time(value) for k, value in options.items() if k.endswith("bandwidth")}
    checked = LiuOptions(**{**options, **lengths})
    return {name: _plain(getattr(checked, name)) for name in options}


def _check_method(spec: Specification) -> None:
    family_named(spec.family)
    if spec.method != "liu2019":
        return
    if spec.covariates or not spec.time_varying:
        raise DataError(
            "The paper's estimator has no covariates, and its effects always vary with time. "
            "Use method='spline' for covariates= or time_varying=False."
        )
    given = [name for name in _given(spec) if getattr(spec, name)]
    given += [o for o in ("nonlinear", "by") if any(getattr(e, o) for e in spec.lags.values())]
    if given:
        raise DataError(
            f"method='liu2019' has no {', '.join(f'{name}=' for name in given)}: the paper's "
            "model is linear and Gaussian. Use method='spline'."
        )


def _check_response(data: xr.Dataset, spec: Specification, clock: Clock, notes: list[str]) -> None:
    name, gaussian = spec.response, spec.family == "gaussian"
    stored = underlying(data, name)
    for option in ("covariates", "random"):
        for each in getattr(spec, option):
            if not is_weekday(data, each) and underlying(data, each) == stored:
                raise DataError(f"{name!r} would explain itself. Take it out of {option}=.")
    if both := set(spec.covariates) & set(spec.random):
        raise DataError(f"{listing(both)} is in both covariates= and random=. Choose one.")
    if spec.trials is not None and spec.family != "binomial":
        raise DataError(
            "trials= belongs to family='binomial'. Add that, or use offset= for counts."
        )
    adjusted = {resolve_name(data, each) for each in (*spec.anomalies, *spec.detrend)}
    if resolve_name(data, name) in adjusted and (spec.accumulates or not gaussian):
        raise DataError(
            f"{name!r} must stay a {'running total' if gaussian else 'count'}, so take it out of "
            "anomalies= and detrend=. The model has its own season, and trend=True adds a trend."
        )
    if spec.accumulates and not gaussian:
        raise DataError("accumulates=True needs family='gaussian'. Give counts for each interval.")
    if spec.accumulates and clock.timeless_response:
        raise DataError(f"accumulates=True needs repeated readings, but {name!r} has no times.")
    if levels := stated_levels(data, name):
        if spec.family != "binomial" or len(levels) != 2:
            raise DataError(
                f"The response {name!r} holds text ({listing(levels)}). It must hold numbers, or "
                "two values with family='binomial'."
            )
        notes.append(f"In {name!r}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0.")
    for each in spec.lags:
        if levels := stated_levels(data, each):
            raise DataError(
                f"Predictor {each!r} holds text ({listing(levels)}). Give it as numbers, or use "
                "it in covariates=."
            )
