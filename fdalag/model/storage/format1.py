"""Model files of format 1, read into today's objects so that they answer as they always did."""

from __future__ import annotations

import re
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from fdalag.core.diagnostics import Sampling, values_in_reach
from fdalag.core.estimate import Estimate, Model
from fdalag.core.families import family_named
from fdalag.core.frame import Frame
from fdalag.core.inference.draws import Draws
from fdalag.core.liu.options import LiuOptions
from fdalag.core.samples import Array
from fdalag.core.source import MemorySource
from fdalag.core.specification import LagRequest, Specification
from fdalag.core.terms.effects import CurveEffect, LagEffect, LinearEffect
from fdalag.dataset.time.calendars import DAY
from fdalag.dataset.time.periods import Period
from fdalag.errors import Diagnostic
from fdalag.model.preparation.coding import Coding
from fdalag.model.storage.codec import array_in
from fdalag.model.storage.schema import KINDS
from fdalag.model.stored import FittedData, StoredFit

# Format 2 kept all other kinds, with their keys.
_REPLACED = (
    *("cohort", "covariates", "draws", "estimate", "lag_choice", "lag_model", "record"),
    *("sampling", "shape", "term", "training"),
)
# Format 1 holds only the text of a warning. These are its wordings; {} is a predictor's name.
_CODES = {
    "^{} adds nothing": "adds_nothing",
    " of {} (reaches|starts at) the edge": "edge_of_search",
    " of {} is not identifiable": "not_identifiable",
    " of {} is barely identifiable": "barely_identifiable",
    "^{} and .* are nearly collinear": "collinear",
    " different curves of {},": "shared_curves",
    "^Neighbouring periods .* and {} persists": "dependent_periods",
    "^Most of the error is a level": "record_levels",
    r" have no value of .* rows are left out\.$": "rows_left_out",
}


def migrate(outline: Any, reals: Array, integers: Array) -> StoredFit:
    state = _built(outline, reals, integers)
    record, training = state["record"], state["training"]
    spec, estimate = _specification(record), _estimate(record)
    coding = Coding(record.clock, adjustment=record.adjustment, covariates=record.covariates.levels)
    data = None
    if training is not None:
        records, labels = pd.factorize(training.subjects)
        coding = replace(coding, records=labels, fitted=np.ones(len(labels), bool))
        data = _data(training, records, spec)
    return StoredFit(
        spec,
        coding,
        estimate,
        {name: _sampling(record, term, data) for name, term in estimate.model.lags.items()},
        record.gaps,
        record.rows_given,
        record.rows_incomplete,
        record.labels,
        record.reading,
        tuple(_diagnostic(message, list(spec.lags)) for message in record.warnings),
        record.notes,
        data,
        {name: _draws(each) for name, each in state["draws"].items()},
    )


def _built(outline: Any, reals: Array, integers: Array) -> Any:
    def build(part: Any) -> Any:
        match part:
            case {"text": list(text), "objects": bool(objects)}:
                return np.array(text, object if objects else str)
            case {"array": str(dtype)}:
                return array_in(part, reals if np.dtype(dtype).kind == "f" else integers)
            case {"mapping": dict(mapping)}:
                return {key: build(each) for key, each in mapping.items()}
            case {"tuple": list(items)}:
                return tuple(map(build, items))
            case {"kind": str(kind), "fields": dict(stored)}:
                values = {name: build(each) for name, each in stored.items()}
                return SimpleNamespace(**values) if kind in _REPLACED else KINDS[kind].build(values)
            case list():
                return list(map(build, part))
        return part

    return build(outline)


def _specification(record: Any) -> Specification:
    settings, joint = dict(record.settings), None
    if isinstance(asked := settings.pop("lags"), list):
        joint = tuple({name: (a, b) for name, (a, b) in each.items()} for each in asked)
    liu = [field.name for field in fields(LiuOptions)]
    options = {name: settings.pop(name) for name in list(settings) if name in liu}
    settings = {key: tuple(v) if isinstance(v, list) else v for key, v in settings.items()}
    lags = {name: LagRequest(**vars(each)) for name, each in record.choices.items()}
    length = record.clock.period_length
    return Specification(lags=lags, joint=joint, period_length=length, options=options, **settings)


def _estimate(record: Any) -> Estimate:
    old, model, accuracy = record.estimate, record.estimate.model, record.estimate.accuracy
    lags = {
        name: LagEffect(name, t.lag_basis, t.time_basis, t.coefficients[None], t.centre, t.recovery)
        for name, t in model.terms.items()
    }
    level = CurveEffect(model.level_basis, model.level[None])
    others = (LinearEffect(model.slopes),) if len(model.slopes) else ()
    baseline = None if others else accuracy.cv_r2_intercept
    if len(lags) == 1:
        baseline = next(iter(accuracy.cv_r2_without.values()), baseline)
    return Estimate(
        Model(family_named("gaussian"), level, lags, others),
        old.selections,
        replace(accuracy, cv_r2_baseline=baseline),
        old.spread,
        record.span,
        np.where(np.eye(len(model.slopes)), old.slope_errors**2, np.nan),
        old.details,
        "subject" if accuracy.groups == accuracy.subjects else "group",
    )


def _data(training: Any, records: Array, spec: Specification) -> FittedData:
    cohort, rows = training.cohort, training.cohort.response
    frame = replace(
        Frame.of(rows, cohort.predictors),
        records=records,
        groups=cohort.groups,
        covariates=cohort.covariates.repeat(rows.counts, axis=0),
    )
    if spec.period is not None:
        period = Period.parse(spec.period, training.calendar)
        starts = period.starts(training.ticks[rows.starts.clip(max=len(training.ticks) - 1)])
        frame = replace(frame, periods=period.numbers(starts), starts=starts / DAY)
        if spec.groups is None:  # the stored groups are periods with identical curves
            first = np.full(cohort.groups.max() + 1, records.max())
            np.minimum.at(first, cohort.groups[rows.counts > 0], records[rows.counts > 0])
            leaders = np.arange(records.max() + 1)
            np.minimum.at(leaders, records[rows.counts > 0], first[cohort.groups[rows.counts > 0]])
            while (leaders[leaders] != leaders).any():
                leaders = leaders[leaders]
            frame = replace(frame, groups=pd.factorize(leaders[records])[0])
    source = MemorySource(frame) if training.complete else None
    return FittedData(frame, training.ticks, training.calendar, None, source, training.predicted)


def _sampling(record: Any, term: LagEffect, data: FittedData | None) -> Sampling:
    old, percentiles, mean = record.sampling[term.predictor], np.empty(0), term.centre
    if data is not None:
        predictor = data.frame.predictors[term.predictor]
        values = values_in_reach(predictor, term.window, old.step, record.clock.period_length)
        percentiles, mean = np.percentile(values, np.arange(101)), float(values.mean())
    return Sampling(old.step, old.times, old.deviations, percentiles, mean)


def _draws(old: Any) -> Draws:
    rotation = np.eye(old.time_basis.size) if old.rotation is None else old.rotation
    return Draws.exact(old.lags, old.time_basis, rotation, old.windows, old.values[:, None])


def _diagnostic(message: str, predictors: list[str]) -> Diagnostic:
    for wording, code in _CODES.items():
        for name in predictors if "{}" in wording else [None]:
            if re.search(wording.replace("{}", re.escape(repr(name))), message):
                return Diagnostic(code, name, message)
    return Diagnostic("data", None, message)
