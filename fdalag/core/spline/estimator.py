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
from fdalag.core.spline.blocks import Passes
from fdalag.core.spline.design import Design
from fdalag.core.spline.final_fit import FinalFit
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.search import is_resolved, refined
from fdalag.core.spline.tuning import (
    CLEAR_GAIN,
    SETTLED,
    Searched,
    among_joint,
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
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag import LagTerm

# Below this design effect the errors' model fits, and whitening has the benefit of the doubt.
_WELL_WHITENED = 1.3
# Every lag is tried as an end if that takes at most these columns, and these operations a pass.
_FINE_COLUMNS, _FINE_WORK = 800, 3e9
_ENDS_A_SIDE = 14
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
    mixed = over_whole_range(start_on_pilot(source, design))
    progress(1, 5)
    mixed = with_fitted_errors(mixed)
    units = units_for(mixed, units)
    searched = search(with_constant_effects(with_design_effect(mixed, units)))
    progress(2, 5)
    searched = _with_more_modes(_with_refitted_errors(searched, units))
    fitted_errors = searched.mixed.state.errors
    searched = _with_best_weights(searched, units)
    progress(3, 5)
    searched = _on_all_records(_simplified(searched), source, units)
    progress(4, 5)
    if spec.joint is None:
        selections = {name: each.selection() for name, each in searched.windows.items()}
    else:
        searched, selections = among_joint(searched)
    return FinalFit.of(searched, selections, units, fitted_errors)


def _with_refitted_errors(searched: Searched, units: Units) -> Searched:
    """With the errors' model that suits the windows that were found."""
    mixed = searched.mixed.discounted(1.0).with_tuned_variances()
    # Users read the records' variances, so these must settle further than weights need to.
    tolerance = SETTLED if mixed.design.records is None else SETTLED / 5
    mixed = with_design_effect(
        with_fitted_errors(mixed, tolerance, mixed.design.records is not None), units
    )
    return replace(
        searched, mixed=mixed.with_tuned_curves() if mixed.state.design_effect > 1 else mixed
    )


def _with_best_weights(searched: Searched, units: Units) -> Searched:
    """Whitening finds windows best when the model is right. When it is not, whitening puts all the
    weight on quick changes, and the slow part of an effect goes astray. So it is given up if
    held-out units are clearly better predicted without it.
    """
    mixed, state = searched.mixed, searched.mixed.state
    errors, slow_effect = state.errors.softened(
        mixed.passes.pilot.linearised(state.weighting.model)[1]
    )
    if errors.noise < 2 * state.errors.noise:
        return searched  # the two fits can hardly differ
    state = replace(state, weighting=replace(state.weighting, errors=errors))
    soft = MixedModel.summed(mixed.passes, replace(state, slow_effect=slow_effect))
    soft = with_design_effect(soft, units)
    if state.design_effect < _WELL_WHITENED and _disagreement(soft, mixed) < CLEAR_GAIN:
        return searched
    if any(term.constant for term in soft.design.lags.values()):
        terms = {name: replace(term, constant=False) for name, term in soft.design.lags.items()}
        soft = MixedModel.summed(soft.passes.of(soft.design.with_lags(terms)), soft.state)
    soft = soft.with_tuned_curves().with_tuned_lags(restart=True)
    rival = search(with_design_effect(soft, units))
    ratio = held_out_deviance(mixed, units) / held_out_deviance(rival.mixed, units)
    return rival if rival.mixed.rows / 2 * np.log(ratio) > CLEAR_GAIN else searched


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
    return searched if richer is searched.mixed else search(richer, searched.candidates)


def _simplified(searched: Searched) -> tuple[Searched, Design]:
    """The design without the trend and the changes with time that the data do not ask for."""
    mixed, design = searched.mixed, searched.mixed.design
    if TREND not in design.seen_curves and not has_trend(mixed):
        plain = tuple(term for term in design.plain if term is not design.trend)
        design = replace(design, plain=plain)
    lags = dict(design.lags)
    for name, term in design.lags.items():
        if term.has_options and not (term.request.nonlinear or mixed.state.lags[name].shape.full):
            lags[name] = replace(term, constant=True)
    return searched, design.with_lags(lags)


def _on_all_records(start: tuple[Searched, Design], source: Source, units: Units) -> Searched:
    """The search on every row, with ends as fine as the data allow wherever an end may lie."""
    (searched, design), is_whole = start, source.pilot.n_subjects == source.census.subjects
    for refinement in range(_MOST_REFINEMENTS):
        lags, mixed = dict(design.lags), searched.mixed
        for name, posterior in searched.windows.items():
            term = lags[name]
            if not term.request.is_free or (refinement and is_resolved(posterior)):
                continue
            mesh = refined(posterior, _ENDS_A_SIDE, 32 if len(term.loadings) == 1 else 14)
            # A mesh that has every end already is kept, unless much smaller would do.
            complete = len(term.mesh.starts) == len(term.mesh.stops) == len(term.mesh.grid)
            if not (complete and is_whole and np.ptp(mesh.knots) > np.ptp(term.mesh.knots) / 3):
                lags[name] = _finest(replace(term, mesh=mesh), design) or replace(term, mesh=mesh)
        same = len(design.plain) == len(mixed.design.plain) and all(
            term is mixed.design.lags[name] for name, term in lags.items()
        )
        design = design.with_lags(lags)
        if mixed.passes.on_pilot and not is_whole:
            mixed = on_all_records(mixed, Passes(design, source, units))
            if units.kind in ("period", "group"):  # the pilot holds only a part of each
                mixed = with_design_effect(mixed, units)
        elif not same:
            mixed = MixedModel.summed(mixed.passes.of(design), mixed.state)
        mixed = reweighted(mixed, 0.03)[0]
        searched = search(mixed, searched.candidates)
        if all(map(is_resolved, searched.windows.values())):
            break
    return searched


def _finest(term: LagTerm, design: Design) -> LagTerm | None:
    """The term with every lag between its outermost ends tried, if that is quick enough."""
    mesh = term.mesh
    if not term.request.is_free:
        return None
    starts, stops = (
        mesh.grid[(mesh.grid >= e[0]) & (mesh.grid <= e[-1])] for e in (mesh.starts, mesh.stops)
    )
    columns = len(np.union1d(starts, stops)) * (2 - mesh.whole) * len(term.loadings)
    columns *= len(design.lags)
    if columns > _FINE_COLUMNS or columns**2 * design.work_rows > _FINE_WORK:
        return None
    return replace(term, mesh=mesh.trying(starts, stops))
