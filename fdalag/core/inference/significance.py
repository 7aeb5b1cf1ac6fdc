"""The test of no effect: the window search, repeated with each unit's score flipped in sign.

Under the null model the units' effective scores are independent and centred on zero, so flipping
their signs gives the null distribution whatever the correlation within a unit (Hemerik, Goeman and
Finos 2020). Only the scores change, so all the draws share each window's Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.frame import Frame, Recovery
from fdalag.core.inference.tested_view import fair_to_others
from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import FoldFits, UnitScores, with_design_effect
from fdalag.core.samples import Array, Progress
from fdalag.core.source import Source
from fdalag.core.specification import Specification
from fdalag.core.spline.design import Design
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.products import State
from fdalag.core.spline.stages.pilot import (
    over_whole_range,
    start_on_pilot,
    with_all_components,
)
from fdalag.core.spline.stages.searching import search
from fdalag.core.spline.stages.tuning import (
    on_all_records,
    units_for,
)
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.sums import WindowSums
from fdalag.core.terms import lag_prior
from fdalag.core.terms.base import Root
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape
from fdalag.core.terms.stepped import SteppedMesh

# The null model's effects are undersmoothed by this factor, lest their bias pass for an effect.
_UNDERSMOOTHING = 8.0
# The smoothing cannot be tuned to the data at hand, since the draws would not share that
# advantage. The Bayes factor is averaged over fixed priors, with these expected signals.
_SIGNALS = 8.0, 64.0
_LAG_DIRECTIONS = 4
_FLAT_ENDS, _SMOOTH_ENDS = 48, 12
_VALUES_A_BATCH = 2_000_000


def flip_test(
    source: Source,
    spec: Specification,
    recoveries: Mapping[str, Recovery],
    name: str,
    draws: int,
    between: bool,
    progress: Progress,
    baseline: State | None = None,
) -> tuple[float, float]:
    """The p-value, and the log Bayes factor that is its statistic. With `between`, the null
    hypothesis is that the groups of the predictor's term have the same effect. The `baseline`
    of a fit to the same data only saves time.
    """
    units = Units.of(source, spec, recoveries)
    if not between:
        viewed, recoveries = fair_to_others(source, spec, recoveries, name)
        source, baseline = viewed, baseline if viewed is source else None
    start = start_on_pilot(source, Design.of(source, spec, recoveries), baseline)
    null = _null_model(*start, units, name, between)
    progress(1, 2)
    term, partitions = null.design.lags[name], [units_for(null, units)]
    census = source.census
    if between and units.kind == "period" and census.records >= 6 * term.groups:
        # Records may differ in their effects, and a few of them must not speak for their group.
        partitions.append(_Records("record", census.records, census.periods, spec.folds, spec.seed))
    results = []
    for each in partitions:
        gram, scores = _effective_scores(null, each, term)
        signs = np.random.default_rng(spec.seed).choice([-1.0, 1.0], (len(scores[0]), draws))
        # Fitted residuals are too small and held-out ones too large, by about the same factor.
        flipped = (scores[0] + scores[1]) / 2
        sums = np.column_stack([scores[0].sum(axis=0), flipped.T @ signs])
        found = _log_bayes_factors(term, null.state.lags.get(name), gram, flipped, sums)
        # A draw that flips every sign or none is the data again, whatever rounding says.
        exceeding = (found[1:] >= found[0] - 1e-9) | (np.ptp(signs, axis=0) == 0)
        results.append(((1 + int(exceeding.sum())) / (1 + draws), float(found[0])))
    progress(2, 2)
    return max(results)


@dataclass(frozen=True)
class _Records(Units):
    def of_subjects(self, frame: Frame) -> Array:
        return frame.records


def _null_model(
    mixed: MixedModel, design: Design, units: Units, name: str, between: bool
) -> MixedModel:
    """From the model without lag terms. The other predictors have their own windows, and all their
    lags too. They are tuned beside the tested one, so that a useless predictor shrinks to nothing
    and cannot take its credit.
    """
    term = design.lags[name]
    stepped = design.with_lags(
        design.lags | {name: replace(term, mesh=SteppedMesh.along(term.mesh))}
    )
    if not between and len(design.lags) == 1:
        mixed = mixed.on(stepped)
    else:
        mixed = with_all_components(over_whole_range(mixed, design)[0].on(design))
        tuned = with_design_effect(mixed, units).with_tuned_lags()
        wide, sharp = dict(tuned.state.lags), dict(search(tuned).mixed.state.lags)
        for priors in wide, sharp:
            prior = priors.pop(name)
            if between:
                same = prior.without(lag_prior.BETWEEN)
                priors[name] = mixed.evidence(name).moved(same, prior.window)
            priors |= {n: replace(p, scale=p.scale * _UNDERSMOOTHING) for n, p in priors.items()}
        mixed = mixed.with_state(lags=sharp, added_lags=wide).with_tuned_variances()
        errors, state = mixed.estimated_errors(choose=False), mixed.rescaled().relinearised()
        weighting = replace(state.weighting, errors=errors)
        passes = mixed.passes if between else mixed.passes.of(stepped)
        mixed = MixedModel.summed(passes, replace(state, weighting=weighting))
    if mixed.passes.holds_all:
        return mixed
    return on_all_records(mixed, mixed.passes.of(mixed.design, units))


def _effective_scores(null: MixedModel, units: Units, term: LagTerm) -> tuple[Array, list[Array]]:
    """The tested columns' cross-products and the clusters' scores, less what the null model takes
    up. The scores are those of its fitted residuals, and of its held-out ones.
    """
    regression, columns = null.regression, null.design.places[term.key]
    explaining, gram = regression.explaining(columns), regression.remaining(columns)[:-1, :-1]
    held_out = FoldFits.of(null, units).coefficients[:, :, 0].T
    scores = []
    for coefficients in regression.coefficients, held_out:
        found = null.passes.total(UnitScores(null, units, coefficients))[0]
        scores.append(found[:, columns] - regression.roots.narrow(found.T).T @ explaining)
    # The penalty's share of the total keeps it the score of the mixed model.
    total = regression.remaining(columns)[:-1, -1] * null.state.design_effect
    scores[0] = scores[0] + (total - scores[0].sum(axis=0)) / len(scores[0])
    return gram, scores


def _log_bayes_factors(
    term: LagTerm, common: LagPrior | None, gram: Array, scores: Array, sums: Array
) -> Array:
    """(n,) averaged over windows and priors, for each column of the (columns, n) `sums`."""
    mesh, nodes = term.mesh, len(term.mesh.nodes)
    products = np.ascontiguousarray(gram).reshape(-1, nodes, len(gram) // nodes, nodes)
    sums, logs = sums.reshape(-1, nodes, sums.shape[1]), []
    for root, most in _priors(term, between=common is not None):
        rows, columns = (_thinned(len(each), most, term) for each in (mesh.starts, mesh.stops))
        starts, stops = mesh.starts[rows], mesh.stops[columns]
        costs = window_costs(mesh, term.request)[rows[:, None], columns]
        if common is not None:
            starts, stops, costs = *np.array(common.window)[:, None], np.zeros((1, 1))
        first, last = np.nonzero(np.isfinite(costs))
        costs = costs[first, last] + np.logaddexp.reduce(-costs[first, last])
        table = WindowSums(
            products, root.blocks, mesh.first_nodes(starts[first]), mesh.stop_nodes(stops[last])
        )
        # The scores set their own scale, which no flip changes.
        size = np.einsum("kk->", root.narrow(root.narrow(gram).T))
        scale = np.sqrt(max((root.narrow(scores.T) ** 2).sum(), 1e-300) / max(size, 1e-300))
        batch = max(_VALUES_A_BATCH // table.grams[:, 0].size, 1)
        parts = []
        for start in range(0, sums.shape[2], batch):
            across = table.of(sums[..., start : start + batch] / scale)
            fits = (table.fitted(across, signal) for signal in _SIGNALS)
            parts.append([_log_sum(gains / 2 - (sizes + costs)[:, None]) for gains, sizes in fits])
        logs += list(np.concatenate(parts, axis=1))
    return _log_sum(np.array(logs)) - np.log(len(logs))


def _priors(term: LagTerm, between: bool) -> Iterator[tuple[Root, int]]:
    """Flat, smooth and fading effects, each with the most ends that are tried for it."""
    fading = HYPERPRIOR.usual
    fading[[lag_prior.FADE, lag_prior.STRETCH]] = 3
    full, hull = term.has_options, (term.mesh.knots[0], term.mesh.knots[-1])
    shapes = [(Shape(True, False), HYPERPRIOR.usual), (Shape(False, False), fading)]
    shapes += [(Shape(False, True), fading)] * full + [(Shape(False, full), HYPERPRIOR.usual)]
    for shape, settings in shapes:
        blocks = term.root(LagPrior(hull, shape, settings)).blocks[:, :, :_LAG_DIRECTIONS]
        if between:
            blocks = blocks * term.slopes[lag_prior.BETWEEN, : len(blocks), None, None]
        yield Root(blocks), _FLAT_ENDS if shape.flat else _SMOOTH_ENDS


def _thinned(count: int, most: int, term: LagTerm) -> Array:
    """The places of the ends that are tried."""
    if not term.request.is_free:
        return np.arange(count)
    return np.unique(np.rint(np.linspace(0, count - 1, most) + 1e-6).astype(int))


def _log_sum(logs: Array) -> Array:
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))
