"""What a cross-check compares on: curves small enough for the R packages, and pinned settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import fdalag
from fdalag.core.integrals import has_history
from fdalag.core.recovery.choice import fit_recovery
from fdalag.core.samples import Array, Dense, Samples, Sparse, Window
from fdalag.dataset.layout import is_curve, resolve_name
from fdalag.dataset.panel import samples_of, to_panel
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.transforms import with_transforms
from fdalag.errors import DataError, collecting_warnings

# fdapace works on every pair of a curve's points, and holds a matrix over all distinct times.
_MOST_SUBJECTS = 200
_MOST_POINTS = 120
_MOST_TIMES = 1500
# mgcv and refund hold each response row's whole history.
_MOST_LAGGED_VALUES = 1_000_000


@dataclass(frozen=True)
class Variable:
    points: Sparse  # no time repeats within a subject
    mean_bandwidth: float
    bandwidth: float


@dataclass(frozen=True)
class LagProblem:
    response: str
    rows: Sparse  # each has its whole history
    predictors: dict[str, Samples]
    windows: dict[str, Window]


@dataclass(frozen=True)
class Study:
    variables: dict[str, Variable]  # all over the same subjects
    kernel: str
    lag_problem: LagProblem | None
    time_unit: str
    notes: tuple[str, ...]
    fit: fdalag.Fit | None = None  # with fixed windows


def prepare(
    data: xr.Dataset,
    variables: Sequence[str] | None,
    response: str | None,
    lags: Any,
    period: str | None,
    bandwidth: float | str | None,
    kernel: str,
    options: Mapping[str, Any] | None = None,
) -> Study:
    if (response is None) != (not lags):
        raise DataError("To check a lag model, give both a response and its predictors' lags.")
    notes: list[str] = []
    fit = problem = None
    if response is not None:
        fit = _fixed_fit(data, response, lags, {"period": period, **(options or {})}, notes)
        data = with_transforms(data, [fit.response, *fit.windows])
        period = fit.settings["period"]
        problem = _lag_problem(data, fit, notes) if _is_plain(fit) else None
    elif options:
        raise DataError(f"{', '.join(options)}: such options need a response and its lags.")
    if variables is None:
        named = [*fit.windows, fit.response] if fit else map(str, data.data_vars)
        variables = [name for name in named if is_curve(data, name)]
    names = list(dict.fromkeys(resolve_name(data, name) for name in variables))
    if not names:
        if fit is None:
            raise DataError("There is no curve to check. Name one, or give a response and lags.")
        return Study({}, kernel, problem, "", tuple(notes), fit)
    clock = Clock.infer(data, names[0], names[1:], period)
    points = _affordable(_aligned(data, clock, names), notes)
    pinned = {}
    for name, own in points.items():
        seen = own.take(np.flatnonzero(own.counts))
        if seen.n_subjects < 4 or seen.counts.max() < 2:
            uncut = clock.dated and clock.period is None
            remedy = " Cut a long record into subjects with period='year'." * uncut
            notes.append(f"{name!r} has too few curves to smooth, and was left out.{remedy}")
            continue
        widths = dict.fromkeys(("mean_bandwidth", "covariance_bandwidth"), bandwidth)
        chosen = fdalag.fpca(as_dataset({name: seen}), name, kernel=kernel, **widths)
        pinned[name] = Variable(own, chosen.mean_bandwidth, chosen.covariance_bandwidth)
    if not pinned and fit is None:
        raise DataError(f"Nothing can be checked. {notes[-1]}")
    return Study(pinned, kernel, problem, clock.unit, tuple(notes), fit)


def as_dataset(variables: Mapping[str, Samples]) -> xr.Dataset:
    """Arrays as the Dataset that fdalag's public functions take."""
    lists = {}
    for name, samples in variables.items():
        points = samples.as_sparse()
        cuts = np.cumsum(points.counts)[:-1]
        lists[name] = (np.split(points.values, cuts), np.split(points.times, cuts))
    return fdalag.from_lists(**lists)


def whole_curves(predictors: Mapping[str, Samples]) -> dict[str, Dense]:
    """The predictors as fdalag integrates them; mgcv and refund cannot take sparse ones."""
    return {name: fit_recovery(name, x).curves(x) for name, x in predictors.items()}


def average_repeats(points: Sparse) -> Sparse:
    owners, times = points.owners, points.times
    opens = np.ones(len(times), bool)
    opens[1:] = (owners[1:] != owners[:-1]) | (times[1:] != times[:-1])
    group = np.cumsum(opens) - 1
    kept = points.where(opens)
    return Sparse(kept.counts, kept.times, np.bincount(group, points.values) / np.bincount(group))


def _aligned(data: xr.Dataset, clock: Clock, names: list[str]) -> dict[str, Sparse]:
    if clock.period is None:
        return {name: samples_of(data, clock, name).as_sparse() for name in names}
    # Variables may cover different periods: those that one lacks become empty subjects.
    panels = {name: to_panel(data, clock, name, {}) for name in names}
    every = np.unique(np.concatenate([panel.labels for panel in panels.values()]))
    aligned = {}
    for name, panel in panels.items():
        points = panel.response.take(np.argsort(panel.labels))
        counts = np.zeros(len(every), int)
        counts[np.isin(every, panel.labels)] = points.counts
        aligned[name] = Sparse(counts, points.times, points.values)
    return aligned


def _affordable(variables: dict[str, Sparse], notes: list[str]) -> dict[str, Sparse]:
    n, most, thinned = next(iter(variables.values())).n_subjects, _MOST_SUBJECTS, {}
    steps: dict[int, list[str]] = {}
    for name, points in variables.items():
        single = average_repeats(points)
        if len(single.times) < len(points.times):
            notes.append(f"Values of {name!r} at repeated times were averaged: fdapace needs that.")
        distinct, position = np.unique(single.times, return_inverse=True)
        step = -(-int(single.counts.max()) // _MOST_POINTS)
        if step > 1:
            single = single.where(position % step == 0)
            steps.setdefault(step, []).append(repr(name))
        if len(distinct) > _MOST_TIMES * step:
            most = min(most, int(_MOST_TIMES / single.counts.mean()))
        thinned[name] = single
    for step, names in steps.items():
        notes.append(f"The smoothers were compared on one time in {step} of {', '.join(names)}.")
    if most < n:
        notes.append(f"The smoothers were compared on {most} of the {n} subjects.")
    return {name: points.take(_spread(n, most)) for name, points in thinned.items()}


def _fixed_fit(
    data: xr.Dataset, response: str, lags: Any, options: dict[str, Any], notes: list[str]
) -> fdalag.Fit:
    """A search averages over windows, which no peer does, so those that it finds are fixed."""
    fit = fdalag.fit(data, response, lags, **options)
    requests = fit.stored.spec.lags
    spans = ", ".join(f"{name} {start:g} to {end:g}" for name, (start, end) in fit.windows.items())
    if all(request.is_fixed for request in requests.values()):
        notes.append(f"The lag model has {fit.n_rows} rows, and the windows {spans}.")
        return fit
    fixed = {
        name: fdalag.window(*fit.windows[name], nonlinear=request.nonlinear, by=request.by)
        for name, request in requests.items()
    }
    notes.append(f"The lag model was fitted again with the windows that were found: {spans}.")
    with collecting_warnings():  # the search has given them
        return fdalag.fit(data, response, fixed, **options)


def _is_plain(fit: fdalag.Fit) -> bool:
    """Whether the model is one that the peers with their own smoothing are given."""
    spec = fit.stored.spec
    others = spec.covariates, spec.random, spec.weights, spec.offset, spec.anomalies, spec.detrend
    linear = not any(request.nonlinear or request.by for request in spec.lags.values())
    return linear and spec.family == "gaussian" and not (any(others) or spec.accumulates)


def _lag_problem(data: xr.Dataset, fit: fdalag.Fit, notes: list[str]) -> LagProblem:
    windows = dict(fit.windows)
    clock = Clock.infer(data, fit.response, windows, fit.settings["period"])
    panel = to_panel(data, clock, fit.response, {name: end for name, (_, end) in windows.items()})
    subjects = np.flatnonzero(panel.response.counts)
    subjects = subjects[_spread(len(subjects), _MOST_SUBJECTS)]
    rows = panel.response.take(subjects)
    predictors = {name: x.take(subjects) for name, x in panel.predictors.items()}
    nodes = 0.0
    for name, curves in whole_curves(predictors).items():
        rows = rows.where(has_history(curves, rows.owners, rows.times, windows[name]))
        nodes += np.ptp(windows[name]) / np.median(np.diff(curves.times)) + 1
    keep = np.zeros(len(rows.times), bool)
    keep[_spread(len(keep), max(int(_MOST_LAGGED_VALUES / nodes), 500))] = True
    rows = rows.where(keep)
    if len(rows.times) < fit.n_rows:
        notes.append(f"Peers with their own smoothing get {len(rows.times)} of its rows.")
    return LagProblem(fit.response, rows, predictors, windows)


def _spread(n: int, most: int) -> Array:
    """At most `most` of the numbers below `n`, evenly spaced."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)
