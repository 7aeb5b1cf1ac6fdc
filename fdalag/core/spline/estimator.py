"""The spline estimator from start to end: the pilot, the search on all the data, the final fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fdalag.core.estimate import Estimation
from fdalag.core.frame import Recovery
from fdalag.core.inference.assessment import validated
from fdalag.core.inference.units import Units
from fdalag.core.inference.validation import with_design_effect
from fdalag.core.samples import Progress
from fdalag.core.source import Source
from fdalag.core.specification import Specification
from fdalag.core.spline.design import Design
from fdalag.core.spline.stages.final_fit import FinalFit
from fdalag.core.spline.stages.pilot import (
    over_whole_range,
    start_on_pilot,
    with_constant_effects,
)
from fdalag.core.spline.stages.refining import first_search, last_search
from fdalag.core.spline.stages.searching import Searched, among_joint, search
from fdalag.core.spline.stages.tuning import (
    SETTLED,
    units_for,
    with_fitted_errors,
    with_more_modes,
)
from fdalag.core.spline.stages.weights import with_best_weights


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
    units, start = units_for(mixed, units), baseline.state
    del baseline  # its columns may be many
    mixed = with_constant_effects(with_design_effect(mixed, units))
    searched = first_search(mixed, errors, design)
    progress(2, 5)
    searched = _with_more_modes(_with_refitted_errors(searched, units))
    fitted_errors = searched.mixed.state.errors
    searched = with_best_weights(searched, design, units)
    progress(3, 5)
    searched = last_search(searched, units)
    progress(4, 5)
    if spec.joint is None:
        selections = {name: each.selection() for name, each in searched.windows.items()}
    else:
        searched, selections = among_joint(searched)
    return FinalFit.of(searched, selections, units, fitted_errors, start)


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
        design.has_fixed_weights
        and state.errors.is_multiple(before.errors)
        and abs(np.log(state.design_effect / before.design_effect)) < SETTLED / 2
    )
    mixed = mixed.with_tuned_curves() if state.design_effect > 1 else mixed
    return Searched(mixed, searched.windows, searched.is_settled and unchanged)


def _with_more_modes(searched: Searched) -> Searched:
    richer = with_more_modes(searched.mixed)
    return searched if richer is searched.mixed else search(richer, searched.windows)
