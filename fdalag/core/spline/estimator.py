"""The spline estimator from start to end: the pilot, the search on all the data, the final fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fdalag.core.estimate import Estimation
from fdalag.core.frame import Recovery
from fdalag.core.inference.assessment import validated
from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import held_out_deviance, with_design_effect
from fdalag.core.samples import Progress
from fdalag.core.source import Source
from fdalag.core.specification import Specification
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors import ErrorModel
from fdalag.core.spline.final_fit import FinalFit
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.tuning import (
    CLEAR_GAIN,
    SETTLED,
    Searched,
    among_joint,
    changing_effects,
    has_trend,
    on_all_records,
    over_whole_range,
    reweighted,
    search,
    start_on_pilot,
    units_for,
    with_constant_effects,
    with_fitted_errors,
    with_more_modes,
)
from fdalag.core.spline.windows.refinement import is_resolved, reach_share, refined
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape
from fdalag.core.terms.mesh import with_every_end

# Below this design effect the errors' model fits, and whitening has the benefit of the doubt.
_WELL_WHITENED = 1.3
# Every lag is tried as an end if that takes at most these columns, and these operations a pass.
_FINE_COLUMNS, _FINE_WORK = 800, 3e9
# Below this much work, that is done from the start, which often spares a second search.
_SLIGHT_WORK = 5e7
_CELLS = 32  # of a fine mesh, for an effect with one component
_BRIEF = 0.05  # of a period
_MANY_COMPONENTS = 40
_MOST_REFINEMENTS = 4


def fit_spline(
    source: Source,
    spec: Specification,
    recoveries: Mapping[str, Recovery],
    progress: Progress = lambda done, total: None,
) -> Estimation:
    estimation = validated(fit_mixed_model(source, spec, recoveries, progress))
    progress(5, 5)
    return estimation


def fit_mixed_model(
    source: Source,
    spec: Specification,
    recoveries: Mapping[str, Recovery],
    progress: Progress = lambda done, total: None,
) -> FinalFit:
    """All candidates are scored on the rows that have history for every one of them. The final
    model then uses every row that has history for the chosen windows.
    """
    design, units = Design.of(source, spec, recoveries), Units.of(source, spec, recoveries)
    baseline, design = start_on_pilot(source, design)
    progress(1, 5)
    mixed, errors = over_whole_range(baseline, design)
    units = units_for(mixed, units)
    mixed = _ready_to_search(
        with_constant_effects(with_design_effect(mixed, units)), errors, design
    )
    # A search that has every end and every row may well be the last.
    is_fine = mixed.passes.holds_all and all(t.mesh.tries_all for t in mixed.design.lags.values())
    searched = search(
        mixed, rough=not is_fine or len(spec.lags) > 1 or mixed.design.trend is not None
    )
    progress(2, 5)
    searched = _with_more_modes(_with_refitted_errors(searched, units))
    fitted_errors = searched.mixed.state.errors
    searched = _with_best_weights(searched, design, units)
    progress(3, 5)
    searched = _on_all_records(searched, _simplified(searched.mixed), units)
    progress(4, 5)
    if spec.joint is None:
        selections = {name: each.selection() for name, each in searched.windows.items()}
    else:
        searched, selections = among_joint(searched)
    return FinalFit.of(searched, selections, units, fitted_errors)


def _ready_to_search(mixed: MixedModel, errors: ErrorModel, whole: Design) -> MixedModel:
    """With columns for the ends of the `whole` design's windows, and none that are not needed."""
    design, lags = mixed.design, {}
    for name, term in design.lags.items():
        if term.may_vary and not mixed.state.lags[name].shape.full:
            term = replace(term, constant=True)
        if term.mesh is not whole.lags[name].mesh:
            term = replace(term, mesh=whole.lags[name].mesh)
        lags[name] = term
        if mixed.passes.holds_all and len(term.loadings) == 1:
            lags[name] = _finest(term, design, _SLIGHT_WORK, _CELLS) or term
    # Errors that last are refitted after the search, and that may change the verdict on a trend.
    lasting = errors.serial and errors.memory > _BRIEF * (design.spec.period_length or 0)
    if not (lasting or errors.subject or design.random):
        design = _without_idle_trend(mixed)
    if _is_same(design, lags, mixed.design):
        return mixed
    state = replace(mixed.state, weighting=replace(mixed.state.weighting, errors=errors))
    return MixedModel.summed(mixed.passes.of(design.with_lags(lags)), state)


def _with_refitted_errors(searched: Searched, units: Units) -> Searched:
    """With the errors' model that suits the windows that were found."""
    design, before = searched.mixed.design, searched.mixed.state
    mixed = searched.mixed.discounted(1.0).with_tuned_variances()
    # Users read the records' variances, so these must settle further than weights need to.
    tolerance = SETTLED if design.records is None else SETTLED / 5
    mixed = with_fitted_errors(mixed, tolerance, design.records is not None)
    mixed = with_design_effect(mixed, units)
    state = mixed.state
    unchanged = (
        design.family.is_linear
        and not (design.random or design.trend)
        and state.errors.is_multiple(before.errors)
        and abs(np.log(state.design_effect / before.design_effect)) < SETTLED / 2
    )
    mixed = mixed.with_tuned_curves() if state.design_effect > 1 else mixed
    return Searched(mixed, searched.windows, searched.is_settled and unchanged)


def _with_best_weights(searched: Searched, whole: Design, units: Units) -> Searched:
    """Whitening finds windows best when the model is right. When it is not, whitening puts all the
    weight on quick changes, and the slow part of an effect goes astray. So it is given up if
    held-out units are clearly better predicted without it.
    """
    mixed, state = searched.mixed, searched.mixed.state
    errors, slow_effect = state.errors.softened(
        mixed.passes.pilot.rows.linearised(state.weighting.model)[1]
    )
    if errors.noise < 2 * state.errors.noise:
        return searched  # the two fits can hardly differ
    state = replace(state, weighting=replace(state.weighting, errors=errors))
    soft = MixedModel.summed(mixed.passes, replace(state, slow_effect=slow_effect))
    soft = with_design_effect(soft, units)
    if _is_well_whitened(mixed, units) and _disagreement(soft, mixed) < CLEAR_GAIN:
        return searched
    soft = soft.with_tuned_curves()
    if any(term.constant for term in soft.design.lags.values()):
        smooth = {name: _smooth_throughout(term, soft) for name, term in soft.design.lags.items()}
        if changing := changing_effects(soft.having(**smooth), whole):
            soft = soft.on(
                soft.design.with_lags(soft.design.lags | {n: whole.lags[n] for n in changing})
            )
    rival = search(with_design_effect(soft.with_tuned_lags(restart=True), units))
    ratio = held_out_deviance(mixed, units) / held_out_deviance(rival.mixed, units)
    return rival if rival.mixed.rows / 2 * np.log(ratio) > CLEAR_GAIN else searched


def _is_well_whitened(mixed: MixedModel, units: Units) -> bool:
    """Whether the design effect is small, or within two standard errors of 1."""
    slopes = max(
        mixed.determined()[mixed.regression.roots.places[len(mixed.design.plain)].start :].sum(), 1
    )
    by_chance = 1 + 2 * (2 / (units.n_clusters * slopes)) ** 0.5
    return mixed.state.design_effect < max(_WELL_WHITENED, by_chance)


def _smooth_throughout(term: LagTerm, mixed: MixedModel) -> LagPrior:
    full = mixed.state.lags[term.name].shape.full and term.request.nonlinear
    prior = LagPrior(term.mesh.hull, Shape(False, full), HYPERPRIOR.usual)
    return mixed.evidence(term.name).tuned_afresh(prior).prior


def _disagreement(soft: MixedModel, whitened: MixedModel) -> float:
    """How much better the unweighted fit does than the whitened lag effects, in log likelihood and
    beyond chance (Hausman 1978).
    """
    fit, lags = (
        soft.regression,
        slice(soft.regression.roots.places[len(soft.design.plain)].start, None),
    )
    covariance = fit.solve(np.eye(fit.roots.size))[lags, lags]
    apart = (fit.directions - whitened.regression.directions)[lags, 0]
    chance = len(covariance) - covariance.trace()
    return float(apart @ np.linalg.solve(covariance, apart) / soft.noise - chance) / 2


def _with_more_modes(searched: Searched) -> Searched:
    richer = with_more_modes(searched.mixed)
    return searched if richer is searched.mixed else search(richer, searched.windows)


def _simplified(mixed: MixedModel) -> Design:
    """The design without the trend and the changes with time that the data do not ask for."""
    design, lags = _without_idle_trend(mixed), dict(mixed.design.lags)
    for name, term in design.lags.items():
        if term.may_vary and not mixed.state.lags[name].shape.full:
            lags[name] = replace(term, constant=True)
    return design.with_lags(lags)


def _without_idle_trend(mixed: MixedModel) -> Design:
    design = mixed.design
    if design.trend is None or TREND in design.seen_curves or has_trend(mixed):
        return design
    return replace(design, plain=tuple(term for term in design.plain if term is not design.trend))


def _is_same(design: Design, lags: dict[str, LagTerm], other: Design) -> bool:
    """Whether the design, with these lag terms, has the columns of the other."""
    same_lags = all(term is other.lags[name] for name, term in lags.items())
    return same_lags and len(design.plain) == len(other.plain)


def _on_all_records(searched: Searched, design: Design, units: Units) -> Searched:
    """The search on every row, with ends as fine as the data allow wherever an end may lie."""
    holds_all = searched.mixed.passes.holds_all
    for refinement in range(_MOST_REFINEMENTS):
        lags, mixed = dict(design.lags), searched.mixed
        # Records under one climate add little to what the pilot knows of a window.
        growth = 1 if design.random else min(design.census.rows / mixed.products.rows, 4) ** 0.5
        growth = growth if mixed.passes.on_pilot and not holds_all else 1
        for name, posterior in searched.windows.items():
            term = lags[name]
            if not term.request.is_free or (refinement and is_resolved(posterior)):
                continue
            # A mesh that has every end already is kept, unless much smaller would do.
            if holds_all and term.mesh.tries_all and reach_share(posterior) > 1 / 3:
                continue
            term = replace(term, mesh=refined(posterior, *_fineness(term, design), growth))
            lags[name] = _finest(term, design, _FINE_WORK) or term
        same, design = _is_same(design, lags, mixed.design), design.with_lags(lags)
        if mixed.passes.on_pilot and not holds_all:
            mixed = on_all_records(mixed, mixed.passes.of(design, units))
            if units.kind in ("period", "group"):  # the pilot holds only a part of each
                mixed = with_design_effect(mixed, units)
        elif not same:
            mixed = mixed.on(design)
        mixed = reweighted(mixed, 0.03)[0]
        if mixed is not searched.mixed or not searched.is_settled:
            searched = search(mixed, searched.windows)
        if all(map(is_resolved, searched.windows.values())):
            break
    return searched


def _fineness(term: LagTerm, design: Design) -> tuple[int, int]:
    """The ends on each side of a refined mesh, and its cells: fewer if components are many."""
    if sum(len(each.loadings) for each in design.lags.values()) > _MANY_COMPONENTS:
        return 8, 6
    return 14, _CELLS if len(term.loadings) == 1 else 14


def _finest(term: LagTerm, design: Design, work: float, cells: int | None = None) -> LagTerm | None:
    """The term with every lag between its outermost ends tried, if that takes less work a pass."""
    if not term.request.is_free:
        return None
    mesh = with_every_end(term.mesh, cells)
    columns = len(mesh.nodes) * len(term.loadings) * len(design.lags)
    if columns > _FINE_COLUMNS or columns**2 * design.work_rows > work:
        return None
    return replace(term, mesh=mesh)
