"""The summary of a fit: labelled sections, and their layout as plain text."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fdalag.dataset.units import stated_units
from fdalag.display.findings import (
    LEVEL,
    Effect,
    all_windows_fixed,
    caveat,
    effects_of,
    has_intervals,
    is_adjusted,
    lag_scale,
    time_range,
)
from fdalag.display.wording import counted, number, printable
from fdalag.errors import collecting_warnings
from fdalag.model.inference import NoEffectTest

if TYPE_CHECKING:
    from fdalag.model.result import Fit

_WIDTH = 88
_LABELS = 11
_METHODS = {"spline": "penalised splines", "liu2019": "the estimator of Liu et al. (2019)"}

Row = tuple[str, str]


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[Row]


def summary(fit: Fit, tests: Iterable[NoEffectTest] = ()) -> str:
    return as_text(heading(fit), sections(fit, tests), warnings_of(fit), fit.notes)


def as_text(title: str, parts: list[Section], warnings: Sequence[str], notes: Sequence[str]) -> str:
    lines = _wrapped(title, "")
    for section in parts:
        lines += ["", printable(section.title)]
        width = max(_LABELS, *(len(label) for label, _ in section.rows))
        for label, text in section.rows:
            lines += _wrapped(text, f"  {printable(label):<{width}}  ")
    for kind, messages in (("Warnings", warnings), ("Notes", notes)):
        if messages:
            lines += ["", kind, *(line for each in messages for line in _wrapped(each, "  - "))]
    return _encodable("\n".join(lines))


def brief(fit: Fit) -> str:
    """A few lines that need no resampling, for `repr`."""
    width = max(map(len, fit.windows))
    lines = [f"Fit of {fit.response!r}: {counted(fit.n_subjects, 'subject')}, {fit.method}"]
    for name, window in fit.windows.items():
        lines.append(f"  {printable(name):<{width}}  window {lag_scale(fit, name).span(window)}")
    lines.append(f"  cross-validated R2 {_against_intercept(fit)}")
    if messages := warnings_of(fit):
        lines.append(f"  {counted(len(messages), 'warning')}: see summary()")
    return _encodable("\n".join(lines))


def heading(fit: Fit) -> str:
    return f"Lag model of {fit.response}, by {_METHODS[fit.method]}"


def warnings_of(fit: Fit) -> list[str]:
    return [*fit.warnings, *filter(None, [caveat(fit)])]


def sections(fit: Fit, tests: Iterable[NoEffectTest] = ()) -> list[Section]:
    tested = {test.predictor: test for test in tests}
    found = [
        Section(
            f"{effect.name}: window {effect.scale.span(effect.window)}",
            list(_effect_rows(fit, effect, tested.get(effect.name))),
        )
        for effect in effects_of(fit)
    ]
    found += [
        Section("Covariates", list(_covariate_rows(fit))),
        Section("Accuracy", list(_accuracy_rows(fit))),
        Section("Data", list(_data_rows(fit))),
        Section("Smoothing", list(_smoothing_rows(fit))),
    ]
    return [section for section in found if section.rows]


def _effect_rows(fit: Fit, effect: Effect, test: NoEffectTest | None) -> Iterator[Row]:
    scale, choice = effect.scale, effect.choice
    if effect.adds_nothing:
        yield "caution", "it adds nothing to the model, so do not interpret these figures"
    if choice.is_fixed:
        yield "search", "none: the window was given"
    elif choice.is_free:
        yield "search", f"both ends, from {scale.span(choice.hull)}"
    else:
        yield "search", f"{len(choice.windows):,} candidates within {scale.span(choice.hull)}"
    if not effect.identified:
        yield f"{LEVEL:.0%} limits", "none: the window is not identifiable from these data"
    elif effect.intervals is not None:
        starts, ends = map(scale.span, effect.intervals)
        yield f"{LEVEL:.0%} limits", f"start {starts}, end {ends}"
    elif not choice.is_fixed:
        yield f"{LEVEL:.0%} limits", "none: too few subjects"
    peak, half, most = (scale.amount(lag, 2) for lag in effect.lags.values())
    yield "effect", f"peak at {peak}, 50% by {half}, 90% by {most}"
    yield "cumulative", _cumulative(fit, effect)
    if effect.cumulative_range is not None:
        low, high = map(number, effect.cumulative_range)
        yield "", f"on average; from {low} to {high} over {time_range(fit)}"
    if test is not None:
        yield "no effect", f"p = {number(test.pvalue, 2)}, from {counted(test.draws, 'draw')}"
    yield "curves", effect.recovery


def _cumulative(fit: Fit, effect: Effect) -> str:
    units = stated_units(fit.stored.labels[fit.response])
    size = f"{number(effect.cumulative)} {units}".rstrip() + f" per {effect.units or 'unit'}"
    if effect.cumulative_interval is None:
        return f"{size} (too few subjects for limits)"
    low, high = map(number, effect.cumulative_interval)
    return f"{size} ({LEVEL:.0%} limits {low} to {high})"


def _covariate_rows(fit: Fit) -> Iterator[Row]:
    with collecting_warnings():
        table = fit.covariates
    for term, estimate, error in table[["estimate", "std_error"]].itertuples():
        known = f"standard error {number(error)}"
        spread = known if has_intervals(fit) else "too few subjects for a standard error"
        yield term, f"{number(estimate)} ({spread})"
    for name, levels in fit.stored.coding.covariates.items():
        if levels is not None:
            yield f"{name}[{levels[0]}]", "0 (the reference level)"


def _accuracy_rows(fit: Fit) -> Iterator[Row]:
    stored = fit.stored
    groups = stored.estimate.accuracy.groups
    units = stated_units(stored.labels[fit.response])
    over = "subjects" if groups == fit.n_subjects else "groups"
    scheme = f"{min(stored.spec.folds, groups)}-fold cross-validation over {over}"
    yield "R2", _against_intercept(fit)
    if is_adjusted(fit):
        yield "", "of the response without its climatology or trend"
    yield "RMSE", f"{number(fit.cv_rmse)} {units}".rstrip()
    if all_windows_fixed(fit):
        yield "both from", scheme
    elif stored.spec.nested:
        yield "both from", f"{scheme}, with the search inside each fold"
    else:
        yield (
            "both from",
            f"{scheme}. The search was not inside the folds, so both are somewhat optimistic; "
            "nested=True puts it there.",
        )
    with collecting_warnings() as doubts:
        npe = fit.npe
    yield "NPE", "unstable: it divides by responses near zero" if doubts else f"{npe:.3g} in sample"


def _against_intercept(fit: Fit) -> str:
    return f"{fit.cv_r2:z.3f}, against {fit.cv_r2_intercept:z.3f} for the intercept alone"


def _data_rows(fit: Fit) -> Iterator[Row]:
    stored, groups = fit.stored, fit.stored.estimate.accuracy.groups
    subjects = f"{fit.n_subjects:,}"
    if stored.clock.period is not None:
        subjects += f", one for each {stored.clock.period} of a record"
    if groups != fit.n_subjects:
        subjects += f", in {counted(groups, 'group')}"
    yield "subjects", subjects
    reasons = {
        "without the predictors' history": stored.rows_given - stored.rows_incomplete - fit.n_rows,
        "whose subject lacks a covariate or group": stored.rows_incomplete,
    }
    lost = " and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
    yield (
        "rows",
        f"{fit.n_rows:,} of {stored.rows_given:,} fitted" + (lost and f"; left out {lost}"),
    )
    for option, label in (("anomalies", "anomalies"), ("detrend", "detrended")):
        if getattr(stored.spec, option):
            yield label, ", ".join(getattr(stored.spec, option))


def _smoothing_rows(fit: Fit) -> Iterator[Row]:
    """The spline estimator has no bandwidths; what it chose is in `Fit.settings`."""
    chosen = fit.settings["chosen"]
    if "kernel" not in chosen:
        return
    unit = fit.stored.clock.unit
    yield "kernel", chosen["kernel"] + (unit and f", bandwidths in {unit}")
    for label, key in (
        ("mean bandwidth", "mean_bandwidth"),
        ("covariance bandwidth", "bandwidth"),
        ("curve bandwidth", "curve_bandwidth"),
        ("relative rho", "rho"),
    ):
        if chosen.get(key):
            yield label, _by_name(chosen[key])


def _by_name(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} {' x '.join(map(number, np.atleast_1d(value)))}" for name, value in values.items()
    )


def _wrapped(text: str, indent: str) -> list[str]:
    return textwrap.wrap(
        printable(text).replace("R²", "R2"),
        max(_WIDTH, len(indent) + 40),
        initial_indent=indent,
        subsequent_indent=" " * len(indent),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _encodable(text: str) -> str:
    """Our own words are ASCII. Letters of a name that the terminal lacks become escapes."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
