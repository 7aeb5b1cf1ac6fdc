"""The first search and the last: the ends that each tries, and the columns that it can spare."""

from __future__ import annotations

from dataclasses import replace

from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import with_design_effect
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.stages.searching import Searched, search
from fdalag.core.spline.stages.tuning import (
    has_trend,
    on_all_records,
    reweighted,
)
from fdalag.core.spline.windows.refinement import is_fine_enough, is_resolved, refined
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.mesh import with_every_end

# Every lag is tried as an end if that takes at most these columns, and these operations a pass.
_FINE_COLUMNS, _FINE_WORK = 800, 3e9
# Below this much work, that is done from the start, which often spares a second search.
_SLIGHT_WORK = 5e7
_CELLS = 32  # of a fine mesh, for an effect with one component
_BRIEF = 0.05  # errors with a memory below this share of a period cannot pass for a trend
_MANY_COMPONENTS = 40
_MOST_REFINEMENTS = 4


def first_search(mixed: MixedModel, errors: ErrorModel, whole: Design) -> Searched:
    """Among the `whole` design's windows, under these errors, without the columns that are idle.

    Mostly it only shows where the last search must look. Its ends are then few, for the variances
    are refitted on its window, and the best of very many would make them too small. Where nothing
    is left to refit, it tries every end, and may well be the last.
    """
    design, lags = mixed.design, {}
    # Errors that last are refitted after the search, and that may change the verdict on a trend.
    lasting = errors.serial and errors.memory > _BRIEF * (design.spec.period_length or 0)
    if not (lasting or errors.subject or design.random):
        design = _without_idle_trend(mixed)
    rough = len(design.lags) > 1 or not (mixed.passes.holds_all and design.has_fixed_weights)
    for name, term in design.lags.items():
        if term.may_vary and not mixed.state.lags[name].shape.full:
            term = replace(term, constant=True)
        if term.mesh is not whole.lags[name].mesh:
            term = replace(term, mesh=whole.lags[name].mesh)
        if not rough and len(term.loadings) == 1:
            term = _finest(term, design, _SLIGHT_WORK, _CELLS) or term
        lags[name], rough = term, rough or (term.request.is_free and not term.mesh.tries_all)
    if not _is_same(design, lags, mixed.design):
        state = replace(mixed.state, weighting=replace(mixed.state.weighting, errors=errors))
        mixed = MixedModel.summed(mixed.passes.of(design.with_lags(lags)), state)
    return search(mixed, rough=rough)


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


def last_search(searched: Searched, units: Units) -> Searched:
    """The search on every row, with ends as fine as the data allow wherever an end may lie."""
    design, holds_all = _simplified(searched.mixed), searched.mixed.passes.holds_all
    for refinement in range(_MOST_REFINEMENTS):
        lags, mixed = dict(design.lags), searched.mixed
        is_partial = mixed.passes.on_pilot and not holds_all
        # Records under one climate add little to what the pilot knows of a window.
        more = design.census.rows / mixed.products.rows if is_partial and not design.random else 1
        for name, posterior in searched.windows.items():
            term = lags[name]
            if not term.request.is_free or (refinement and is_resolved(posterior)):
                continue
            if holds_all and is_fine_enough(posterior):
                continue
            term = replace(
                term, mesh=refined(posterior, *_fineness(term, design), min(more, 4) ** 0.5)
            )
            lags[name] = _finest(term, design, _FINE_WORK) or term
        same, design = _is_same(design, lags, mixed.design), design.with_lags(lags)
        if is_partial:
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
