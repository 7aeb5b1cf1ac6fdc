"""The paper's coefficient surfaces under resampling of subjects."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fdalag.core.inference.draws import Draws
from fdalag.core.liu.estimator import LiuFit
from fdalag.core.liu.moments import estimate_moments
from fdalag.core.liu.options import LiuOptions
from fdalag.core.liu.systems import Surfaces
from fdalag.core.liu.variables import prepare, smoothing_at
from fdalag.core.liu.weights import block, lag_basis
from fdalag.core.samples import Array, Progress, Samples, Sparse, Window
from fdalag.errors import DataError

_LAG_NODES = 45  # four to each of the lag basis's cells


def resample_liu(
    fit: LiuFit,
    response: Sparse,
    predictors: Mapping[str, Samples],
    groups: Array | None = None,
    draws: int = 200,
    seed: int | None = 0,
    progress: Progress | None = None,
) -> dict[str, Draws]:
    """Resample subjects, or whole groups, choose the windows again and refit the surfaces.

    A resample picks, among the candidates that the fit tried, the one with the least held-out
    error on its own subjects. The bandwidths and each candidate's rho stay as they were.
    """
    settings, names = fit.settings, list(fit.model.lags)
    options = LiuOptions(
        settings["bandwidth"], settings["mean_bandwidth"], kernel=settings["kernel"]
    )
    response_name = next(iter(settings["bandwidth"]))
    variables = prepare(
        response_name, response, {name: predictors[name] for name in names}, options
    )
    smoothing = smoothing_at(variables, options, 1.0)
    time_basis = fit.model.lags[names[0]].basis
    times = time_basis.breaks[: time_basis.size]

    copies = _copies(variables[0].points, groups, draws, np.random.default_rng(seed))
    picks = np.argmin(copies @ fit.losses.T, axis=1)
    windows = np.array([[fit.candidates[pick][name] for name in names] for pick in picks])
    lags = [_lag_nodes(windows[:, p], fit.model.lags[name].window) for p, name in enumerate(names)]
    values = [np.zeros((draws, len(nodes), len(times)), np.float32) for nodes in lags]

    spans = np.array([(variable.lattice.start, variable.lattice.end) for variable in variables[1:]])
    for draw in range(draws):
        subjects = np.repeat(np.arange(response.n_subjects), copies[draw])
        picked = list(fit.candidates[picks[draw]].values())
        moments = estimate_moments(variables, smoothing, picked, subjects)
        # A longer window than the chosen one has no history at the earliest times.
        earliest, latest = (spans + windows[draw, :, ::-1]).T
        known = np.clip(times, earliest.max(), latest.min())
        surfaces = Surfaces([moments], variables, known, picked)
        coefficients = surfaces.system(picked).solve(fit.penalties[picks[draw]])[:, 0]
        for p, (start, end) in enumerate(windows[draw]):
            inside = (lags[p] >= start) & (lags[p] <= end)
            functions = lag_basis((start, end))(lags[p][inside])
            values[p][draw, inside] = functions @ coefficients[:, block(p)].T
        if progress:
            progress(draw + 1, draws)
    same = np.eye(time_basis.size)
    return {
        name: Draws.exact(lags[p], time_basis, same, windows[:, p], values[p][:, None])
        for p, name in enumerate(names)
    }


def _copies(response: Sparse, groups: Array | None, draws: int, rng: np.random.Generator) -> Array:
    """(draws, subjects) how often each subject enters each resample."""
    labels = np.arange(response.n_subjects) if groups is None else np.asarray(groups)
    units = np.unique(labels, return_inverse=True)[1]
    answered = np.bincount(units, response.counts) > 0
    if answered.sum() < 2:
        raise DataError("Resampling needs at least two subjects or groups with a response.")
    copies = np.zeros((draws, len(answered)), np.intp)
    # Units with and without a response are drawn apart, so that every resample has responses.
    for kind in (answered, ~answered):
        if count := int(kind.sum()):
            copies[:, kind] = rng.multinomial(count, np.full(count, 1 / count), draws)
    return copies[:, units]


def _lag_nodes(windows: Array, chosen: Window) -> Array:
    ends = np.unique(np.append(windows, chosen))
    even = np.linspace(ends[0], ends[-1], _LAG_NODES)
    if ends[-1] - ends[0] > 1.5 * (chosen[1] - chosen[0]):
        outside = even[(even < chosen[0]) | (even > chosen[1])]
        even = np.append(outside, np.linspace(*chosen, _LAG_NODES))
    apart = np.abs(even[:, None] - ends).min(axis=1) > 1e-6 * (ends[-1] - ends[0])
    return np.union1d(ends, even[apart])
