"""The summary of a fit: labelled sections, and their layout as plain text."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdalag.display import study
from fdalag.display.effect_rows import Row, effect_rows, effect_title
from fdalag.display.findings import findings_of
from fdalag.display.study import EffectScale, Nouns
from fdalag.errors import collecting_diagnostics
from fdalag.model.checks.diagnostics import has_intervals
from fdalag.model.inference import NoEffectTest
from fdalag.model.outputs import covariate_table
from fdalag.model.preparation.covariates import column_names
from fdalag.model.stored import StoredFit
from fdalag.wording import counted, number, plural, printable

_WIDTH = 88
_LABELS = 11
_MOST_LEVELS = 12
_METHODS = {"spline": "penalised splines", "liu2019": "the estimator of Liu et al. (2019)"}
_FAMILIES = {"poisson": "Poisson", "negative_binomial": "negative binomial"}


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[Row]


def summary(stored: StoredFit, tests: Sequence[NoEffectTest] = ()) -> str:
    return as_text(heading(stored), sections(stored, tests), warnings_of(stored), stored.notes)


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


def brief(stored: StoredFit) -> str:
    """A few lines that need no resampling, for `repr`."""
    spec, width = stored.spec, max(map(len, stored.spec.lags))
    lines = [f"Fit of {spec.response!r}: {study.independent_units(stored)}, {spec.method}"]
    for found in findings_of(stored):
        window = found.lag_scale.span(found.window)
        lines.append(f"  {printable(found.name):<{width}}  window {window}")
    lines.append(f"  cross-validated R2 {printable(_r2(stored))}")
    if messages := warnings_of(stored):
        lines.append(f"  {counted(len(messages), 'warning')}: see summary()")
    return _encodable("\n".join(lines))


def heading(stored: StoredFit) -> str:
    spec = stored.spec
    family = f" ({_FAMILIES.get(spec.family, spec.family)})" * (spec.family != "gaussian")
    what = "the rate of " * spec.accumulates + spec.response + family
    return f"Lag model of {what}, by {_METHODS[spec.method]}"


def warnings_of(stored: StoredFit) -> list[str]:
    return [*(each.message for each in stored.diagnostics), *filter(None, [study.caveat(stored)])]


def sections(stored: StoredFit, tests: Sequence[NoEffectTest] = ()) -> list[Section]:
    ratio = EffectScale.of(stored).ratio
    covariates = f"Covariates, as log {ratio} ratios" if ratio else "Covariates"
    found = [Section(effect_title(f), list(effect_rows(f, tests))) for f in findings_of(stored)]
    found += [
        Section(covariates, list(_covariate_rows(stored))),
        Section("Accuracy", list(_accuracy_rows(stored))),
        Section("Data", list(_data_rows(stored))),
        Section("Smoothing", list(_smoothing_rows(stored))),
    ]
    return [section for section in found if section.rows]


def _covariate_rows(stored: StoredFit) -> Iterator[Row]:
    with collecting_diagnostics():
        table = covariate_table(stored)[["estimate", "std_error"]]
    unknown = not has_intervals(stored.estimate) and study.without_limits(stored)
    for name, levels in stored.coding.covariates.items():
        own = table.loc[column_names({name: levels})]
        if levels is not None and len(levels) > _MOST_LEVELS:
            low, high = number(own["estimate"].min()), number(own["estimate"].max())
            yield name, f"{len(levels):,} levels, from {low} to {high} against {levels[0]}"
            continue
        for term, estimate, error in own.itertuples():
            spread = (
                f"no standard error: {unknown}" if unknown else f"standard error {number(error)}"
            )
            yield term, f"{number(estimate)} ({spread})"
        if levels is not None:
            yield f"{name}[{levels[0]}]", "0 (the reference level)"


def _accuracy_rows(stored: StoredFit) -> Iterator[Row]:
    spec, accuracy, scale = stored.spec, stored.estimate.accuracy, EffectScale.of(stored)
    yield "R2", _r2(stored) + ", by deviance" * bool(scale.ratio)
    if study.is_adjusted(stored):
        yield "", "of the response without its climatology or trend"
    if scale.ratio and accuracy.cv_deviance is not None:
        yield "deviance", f"{number(accuracy.cv_deviance, 4)} a row"
    else:
        yield "RMSE", f"{number(accuracy.cv_rmse)} {scale.units}".rstrip()
    folds, over = min(spec.folds, accuracy.groups), plural(Nouns.of(stored).unit)
    scheme = f"{folds}-fold cross-validation over {over}"
    if study.is_optimistic(stored):
        scheme += (
            ". The search was not inside the folds, so both are somewhat optimistic; "
            "nested=True puts it there."
        )
    elif spec.nested:
        scheme += ", with the search inside each fold"
    yield "both from", scheme
    if not scale.ratio:
        unstable = "unstable: it divides by responses near zero"
        yield "NPE", f"{accuracy.npe:.3g} in sample" if accuracy.npe_is_stable else unstable


def _r2(stored: StoredFit) -> str:
    baseline, whose = study.yardstick(stored)
    return f"{stored.estimate.accuracy.cv_r2:z.3f}, against {baseline:z.3f} {whose}"


def _data_rows(stored: StoredFit) -> Iterator[Row]:
    spec, estimate, nouns = stored.spec, stored.estimate, Nouns.of(stored)
    accuracy, records = estimate.accuracy, study.count_records(stored)
    units = study.independent_units(stored)
    if nouns.unit != nouns.subject:
        units += f", holding {counted(accuracy.subjects, nouns.subject)}"
    if nouns.period and records > 1 and nouns.unit != nouns.record:
        units += f" of {counted(records, nouns.record)}"
    yield "independent", units
    complete = stored.rows_given - stored.rows_incomplete
    reasons = {
        "without the predictors' history": complete - accuracy.rows,
        "without a covariate or group": stored.rows_incomplete,
    }
    lost = " and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
    fitted = f"{accuracy.rows:,} of {stored.rows_given:,} fitted"
    yield "rows", fitted + (lost and f"; left out {lost}")
    given = {
        "anomalies": ", ".join(spec.anomalies),
        "detrended": ", ".join(spec.detrend),
        "offset": spec.offset,
        "trials": spec.trials,
        "weights": spec.weights,
        "trend": estimate.details.get("trend") and f"a slow one across the {nouns.period}s",
        "variation": _variation(stored, nouns),
    }
    yield from ((label, text) for label, text in given.items() if text)


def _variation(stored: StoredFit, nouns: Nouns) -> str:
    """The variance components as standard deviations, under the study's own names."""
    variances = dict(stored.estimate.variances)
    dispersion = variances.pop("dispersion", None)
    own = {"record": nouns.record, "period": nouns.period, "subject": nouns.subject}
    sizes = []
    for name, variance in variances.items():
        head, mark, rest = name.partition("'")
        if name not in stored.spec.random:
            name = (own.get(head) or head) + mark + rest
        sizes.append(f"{name} {number(variance**0.5, 2)}")
    parts = [f"s.d. of {', '.join(sizes)}"] if sizes else []
    return "; ".join(parts + ([f"dispersion {number(dispersion)}"] if dispersion else []))


def _smoothing_rows(stored: StoredFit) -> Iterator[Row]:
    """The spline estimator has no bandwidths; what it chose is in `Fit.settings`."""
    chosen, unit = stored.estimate.details, stored.clock.unit
    if kernel := chosen.get("kernel"):
        yield "kernel", kernel + (unit and f", bandwidths in {unit}")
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
