"""`fit`: the lag functional linear model, from data to result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdalag.arguments import variable_names, whole_number
from fdalag.core.diagnostics import Sampling, uncovered
from fdalag.core.mesh import LagChoice, sampling_step
from fdalag.core.spline.design import Shape
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.layout import notes_of, resolve_name
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError, collecting_warnings, warn
from fdalag.model import cautions
from fdalag.model.covariates import levels_of
from fdalag.model.estimators import Problem, liu_options, run_estimator, with_nested_folds
from fdalag.model.lags import Joint, predictor_names, read_lags
from fdalag.model.neighbours import warn_of_periods
from fdalag.model.preparation import prepare
from fdalag.model.record import Record
from fdalag.model.request import Request
from fdalag.model.result import Fit
from fdalag.model.storage.model_file import as_stored
from fdalag.model.suitability import check_own_past, recover_predictors, scored_rows
from fdalag.parallel.blocks import Runner
from fdalag.parallel.resources import progress_bar, single_blas
from fdalag.readers import curves
from fdalag.readers.sources import reading_options

_SUBJECTS_A_CHUNK = 10_000


def fit(
    data: Any,
    response: str,
    lags: Any,
    *,
    method: str = "spline",
    period: str | None = None,
    covariates: Iterable[str] | str = (),
    groups: str | None = None,
    folds: int = 10,
    seed: int = 0,
    time_varying: bool = True,
    anomalies: Iterable[str] | str = (),
    detrend: Iterable[str] | str = (),
    nested: bool = False,
    scheduler: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Regress a response on windows of its predictors' past, and estimate the windows.

        Y(t) = b0(t) + sum over p of integral from a_p to b_p of beta_p(s, t) X_p(t - s) ds + e(t)

    The model is that of Liu, Aivaliotis and Houwing-Duistermaat (arXiv:1907.09808).

    Parameters
    ----------
    data
        Anything that `curves` takes, or a list of such sources.
    response
        The response's name. With one value a subject, the effects are functions of the lag alone.
    lags
        Maps each predictor to a window `(a, b)`, a list of candidate windows or `search(...)`.
        A list of such mappings, of fixed windows, gives joint candidates.
    method
        "spline" for penalised splines, or "liu2019" for the paper's estimator.
    period
        Cuts long dated records into subjects: "year", "quarter", "month", "week", "day", or a
        year that starts in another month, such as "year-oct".
    covariates
        Per-subject numbers and categories that shift the response.
    groups
        A per-subject variable. Subjects of a group stay together in every fold and resample.
    folds, seed
        The number of cross-validation folds, and the seed of the folds and of all resampling.
    time_varying
        False makes each effect the same at all times.
    anomalies, detrend
        Variables from which to remove a seasonal climatology, or a linear trend. The model does
        the same to new data, and predicts on the response's own scale.
    nested
        True repeats the whole search inside each fold. Cross-validated figures and prediction
        intervals then allow for the search, at `folds` times the cost.
    scheduler
        A `dask.distributed` client or a scheduler's address, to work on blocks of subjects there.
        Without one, chunked data go to the active client if there is one, and else to local cores.
    progress
        Whether to show a progress bar. By default, long work in a terminal does.
    **options
        For "liu2019": bandwidth, mean_bandwidth, curve_bandwidth, kernel, rho, fve, n_components
        and criterion. All have defaults that come from the data.

    Examples
    --------
    >>> import fdalag
    >>> data = fdalag.simulate("rich", 100, seed=1)
    >>> either = fdalag.search(0, 0.5, step=0.05)
    >>> fit = fdalag.fit(data, "y", {"x1": either, "x2": either})
    >>> fit.windows
    {'x1': (0.1, 0.4), 'x2': (0.1, 0.4)}
    """
    if not isinstance(response, str):
        raise DataError(f"response must be the name of a variable, not {response!r:.60}.")
    if groups is not None and not isinstance(groups, str):
        raise DataError(f"groups must be the name of one per-subject variable, not {groups!r:.60}.")
    settings = {
        "method": method,
        "period": period,
        "covariates": list(variable_names(covariates, "covariates")),
        "groups": groups,
        "folds": whole_number(folds, "folds", 2),
        "seed": whole_number(seed, "seed", 0),
        "time_varying": bool(time_varying),
        "anomalies": list(variable_names(anomalies, "anomalies")),
        "detrend": list(variable_names(detrend, "detrend")),
        "nested": bool(nested),
    }
    messages: list[str] = []
    try:
        with collecting_warnings() as messages, single_blas() as threads:
            read = curves(data, chunks=None if scheduler is None else _SUBJECTS_A_CHUNK)
            runner = Runner(scheduler, threads)
            return _fit(read, response, lags, settings, options, runner, progress, messages)
    finally:
        for message in dict.fromkeys(messages):
            warn(message)


def _fit(
    data: xr.Dataset,
    response: str,
    lags: Any,
    settings: dict[str, Any],
    options: dict[str, Any],
    runner: Runner,
    progress: bool | None,
    warnings: list[str],
) -> Fit:
    names = predictor_names(lags)
    labels = {name: _labels(data, name) for name in (response, *names)}
    clock = Clock.infer(data, response, names, settings["period"])
    choices, joint = read_lags(lags, clock)
    liu = liu_options(settings["method"], options, clock)
    _check_request(data, response, settings)
    adjustment = None
    if settings["anomalies"] or settings["detrend"]:
        adjustment = Adjustment.estimate(
            data, anomalies=settings["anomalies"], detrend=settings["detrend"]
        )

    history = {name: choice.longest for name, choice in choices.items()}
    levels = {name: levels_of(data, name) for name in settings["covariates"]}
    organising = settings["groups"], settings["folds"], settings["seed"]
    request = Request(clock, response, history, levels, *organising, adjustment)
    whole = "method='liu2019'" if liu else "nested=True" if settings["nested"] else None
    prepared = prepare(data, request, runner, needs_memory=whole)
    study, pilot = prepared.study, prepared.pilot
    recoveries = recover_predictors(pilot)
    for name, choice in choices.items():
        if resolve_name(data, name) == resolve_name(data, response):
            check_own_past(name, pilot.predictors[name], recoveries[name], choice)
    scored = scored_rows(pilot, prepared.pilot_labels, response, choices, recoveries, clock)
    varying = settings["time_varying"] and pilot.response.counts.max() > 1
    shape = Shape(period=clock.period_length) if varying else Shape(1, clock.period_length)
    problem = Problem(response, choices, joint, shape, liu, settings["seed"])
    with progress_bar("Fitting", progress) as advance:
        outcome = run_estimator(problem, study, pilot, recoveries, advance)
    unidentified = cautions.unidentified_windows(
        pilot, pilot.response.times[scored], choices, recoveries
    )
    cautions.warn_of_findings(outcome, clock.unit, unidentified)
    if settings["nested"]:
        with progress_bar("Searching inside each fold", progress) as advance:
            outcome = with_nested_folds(problem, study, outcome, advance)

    training = prepared.training(outcome.predicted)
    cautions.warn_of_twins(pilot, recoveries)
    if clock.period is not None and settings["groups"] is None and training.complete:
        warn_of_periods(training)
    record = Record(
        response=response,
        method=settings["method"],
        clock=clock,
        adjustment=adjustment,
        covariates=prepared.roster.covariates,
        choices=choices,
        sampling={
            name: Sampling.of(sampling_step(samples), pilot.curves(name, recoveries[name]))
            for name, samples in pilot.predictors.items()
        },
        estimate=as_stored(outcome.estimate),
        span=outcome.span,
        gaps=uncovered(pilot.response.times, outcome.span),
        rows_given=prepared.rows_given,
        rows_incomplete=prepared.rows_given - study.census.rows,
        nested=settings["nested"],
        unidentified=unidentified,
        labels=labels,
        reading=reading_options(data),
        settings={
            "response": response,
            "lags": _plain_lags(choices, joint),
            **settings,
            **{name: _plain(getattr(liu, name)) for name in options},
        },
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys((*notes_of(data), *prepared.notes))),
    )
    return Fit(record, training, outcome.draws, None if study.in_memory else study)


def _check_request(data: xr.Dataset, response: str, settings: dict[str, Any]) -> None:
    if settings["method"] == "liu2019" and (settings["covariates"] or not settings["time_varying"]):
        raise DataError(
            "The paper's estimator has no covariates, and its effects always vary with time. "
            "Use method='spline' for covariates= or time_varying=False."
        )
    if any(
        resolve_name(data, name) == resolve_name(data, response) for name in settings["covariates"]
    ):
        raise DataError(f"{response!r} would explain itself. Take it out of covariates=.")


def _labels(data: xr.Dataset, name: str) -> dict[str, str]:
    attrs = data.variables[resolve_name(data, name)].attrs
    return {key: str(attrs[key]) for key in ("units", "long_name") if key in attrs}


def _plain_lags(choices: Mapping[str, LagChoice], joint: Joint | None) -> Any:
    if joint is not None:
        return _plain(joint)
    return {
        name: {"shortest": choice.shortest, "longest": choice.longest, "step": choice.step}
        if choice.is_free
        else _plain(choice.windows[0] if choice.is_fixed else choice.windows)
        for name, choice in choices.items()
    }


def _plain(value: Any) -> Any:
    """As JSON would give it back."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value
