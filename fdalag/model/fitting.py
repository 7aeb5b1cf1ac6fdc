"""`fit`: the lag functional linear model, from data to result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fdalag.arguments import variable_names, whole_number
from fdalag.core.diagnostics import Sampling, uncovered
from fdalag.core.estimate import Estimate
from fdalag.core.frame import Frame, Recovery
from fdalag.core.recovery.observed import ObservedCurves
from fdalag.core.specification import Specification
from fdalag.dataset.layout import SUBJECT, notes_of, resolve_name
from fdalag.dataset.records import gap_note
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.transforms import underlying, with_transforms
from fdalag.errors import DataError, Diagnostic, collecting_diagnostics, warn_again
from fdalag.model.checks import diagnostics
from fdalag.model.checks.neighbours import warn_of_long_records, warn_of_periods
from fdalag.model.checks.requirements import check_own_past, recover_predictors, scored_rows
from fdalag.model.estimation import explaining_breakdown, run_estimator, with_nested_folds
from fdalag.model.lags import predictor_names
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.sources import prepare
from fdalag.model.result import Fit
from fdalag.model.specifying import specify, variables_of
from fdalag.model.storage.model_file import as_stored
from fdalag.model.stored import StoredFit
from fdalag.parallel.blocks import Runner
from fdalag.parallel.resources import progress_bar, single_blas
from fdalag.readers.sources import read_alike, reading_options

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
    random: Iterable[str] | str = (),
    trend: bool | None = None,
    weights: str | None = None,
    accumulates: bool = False,
    family: str = "gaussian",
    offset: str | None = None,
    trials: str | None = None,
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
        Here and wherever a variable is named, "log(x)", "log1p(x)" and "sqrt(x)" work.
    lags
        Maps each predictor to a window `(a, b)`, a list of candidate windows, `window(...)` or
        `search(...)`. A list of such mappings, of fixed windows, gives joint candidates.
    method
        "spline" for penalised splines, or "liu2019" for the paper's estimator.
    period
        Cuts long dated records into subjects: "year", "quarter", "month", "week", "day", or a
        year that starts in another month, such as "year-oct". One long record, or subjects that
        share one, get a period by default.
    covariates
        Numbers and categories that shift the response, by subject or by row. "weekday" comes from
        the dates if no variable has that name.
    groups
        A per-subject variable. Subjects of a group stay together in every fold and resample.
    random
        Categories whose levels are random, such as plot or observer. Records and shared times
        need no naming.
    trend
        Whether there is a slow trend across periods. By default, if the data suggest one.
    weights
        A variable with each row's relative precision.
    accumulates
        True if the response is a running total, such as girth. The model is then for its rate.
    family, offset, trials
        "gaussian", "poisson" (with overdispersion), "negative_binomial" or "binomial"; a variable
        that is added on the link's scale; and one with the trials whose successes are counted.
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
    single = {"groups": groups, "weights": weights, "offset": offset, "trials": trials}
    for option, name in {"response": response, **single}.items():
        if not isinstance(name, str) and (name is not None or option == "response"):
            raise DataError(f"{option} must be the name of a variable, not {name!r:.60}.")
    if trend is not None and not isinstance(trend, bool | np.bool_):
        raise DataError(f"trend must be True, False or None, not {trend!r:.60}.")
    spec = Specification(
        response,
        {},
        method=method,
        family=family,
        period=period,
        covariates=variable_names(covariates, "covariates"),
        groups=groups,
        random=variable_names(random, "random"),
        weights=weights,
        offset=offset,
        trials=trials,
        trend=None if trend is None else bool(trend),
        accumulates=bool(accumulates),
        time_varying=bool(time_varying),
        anomalies=variable_names(anomalies, "anomalies"),
        detrend=variable_names(detrend, "detrend"),
        folds=whole_number(folds, "folds", 2),
        seed=whole_number(seed, "seed", 0),
        nested=bool(nested),
        options=options,
    )
    found: list[Diagnostic] = []
    try:
        with (
            collecting_diagnostics() as found,
            single_blas() as threads,
            explaining_breakdown(spec),
        ):
            read = read_alike(data, {} if scheduler is None else {"chunks": _SUBJECTS_A_CHUNK})
            stored = _fit(read, spec, lags, Runner(scheduler, threads), progress)
        return Fit(replace(stored, diagnostics=tuple(dict.fromkeys(found))))
    finally:
        warn_again(found)


def _fit(
    data: xr.Dataset, spec: Specification, lags: Any, runner: Runner, progress: bool | None
) -> StoredFit:
    names, notes = predictor_names(lags), notes_of(data)
    data = with_transforms(data, [*names, *variables_of(spec)])
    labels = {name: _labels(data, name) for name in (spec.response, *names)}
    labels[SUBJECT] = {"long_name": str(data[SUBJECT].attrs.get("long_name", SUBJECT))}
    spec, coding = specify(data, spec, lags, notes)
    fitted, coding, rows_given = prepare(data, spec, coding, runner, notes)
    assert fitted.source is not None
    if spec.trend and len(fitted.source.census.periods) < 2:
        raise DataError(
            "trend=True asks for a trend across periods, and these data have "
            + ("only one. Use a shorter period=." if spec.period else "none. Give period=.")
            + " Or leave it out: the mean curve already follows changes within a subject."
        )
    pilot = fitted.source.pilot
    recoveries = recover_predictors(pilot)
    for name, recovery in recoveries.items():
        if isinstance(recovery, ObservedCurves):
            notes += filter(None, [gap_note(data, name, recovery.longest_gap, coding.clock.unit)])
    for name, request in spec.lags.items():
        if underlying(data, name) == underlying(data, spec.response):
            check_own_past(name, pilot.predictors[name], recoveries[name], request)
    scored = scored_rows(pilot, spec, coding, recoveries)
    with progress_bar("Fitting", progress) as advance:
        found = run_estimator(fitted, spec, recoveries, advance)
    sampling = _sampling(pilot, found.estimate, recoveries, coding)
    scales = {
        name: LagScale.of(coding.clock.unit, spec.lags[name].longest, each.step, each.step_name)
        for name, each in sampling.items()
    }
    diagnostics.diagnose(pilot.select(scored), spec, found.estimate, recoveries, scales)
    if spec.period is None and coding.clock.dated:
        warn_of_long_records(pilot)
    if spec.nested:
        with progress_bar("Searching inside each fold", progress) as advance:
            found = with_nested_folds(fitted.frame, spec, found, advance)
    if spec.method == "liu2019" and spec.period is not None and spec.groups is None:
        warn_of_periods(fitted.frame, found.predicted[:, 1])
    if (units := found.estimate.accuracy.groups) < spec.folds:
        notes.append(f"With only {units} independent units, each is its own fold.")
    return StoredFit(
        spec=spec,
        coding=coding,
        estimate=as_stored(found.estimate),
        sampling=sampling,
        gaps=uncovered(pilot.times, found.estimate.span),
        rows_given=rows_given,
        rows_incomplete=rows_given - fitted.source.census.rows,
        labels=labels,
        reading=reading_options(data),
        diagnostics=(),
        notes=tuple(dict.fromkeys(notes)),
        data=replace(fitted, predicted=found.predicted),
        draw=found.draws,
        baseline=found.baseline,
    )


def _sampling(
    pilot: Frame, estimate: Estimate, recoveries: Mapping[str, Recovery], coding: Coding
) -> dict[str, Sampling]:
    return {
        name: Sampling.of(
            each,
            each.curves(recoveries[name]),
            estimate.model.lags[name].window,
            coding.clock.period_length,
            coding.alignment.lags(name).step_name,
        )
        for name, each in pilot.predictors.items()
    }


def _labels(data: xr.Dataset, name: str) -> dict[str, str]:
    attrs = data.variables[resolve_name(data, name)].attrs
    return {key: str(attrs[key]) for key in ("units", "long_name") if key in attrs}
