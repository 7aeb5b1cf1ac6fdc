"""The test of no effect: the window search, repeated with each group's residuals flipped in sign.

Under the null model, which keeps the other predictors at all their lags, flipping a group's
residuals changes neither their correlation nor the design. Only Z' W y changes, so all the draws
share each window's Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fdalag.core.mesh import LagChoice, Mesh, Span
from fdalag.core.model import Recovery
from fdalag.core.samples import Array, Progress
from fdalag.core.spline import prior as priors
from fdalag.core.spline.design import Design, Passes, Shape, lagged_terms
from fdalag.core.spline.evidence import cholesky, solve, solve_lower
from fdalag.core.spline.fair_view import Centred
from fdalag.core.spline.layout import hats
from fdalag.core.spline.moments import Features, cluster_scores
from fdalag.core.spline.regression import State, penalty
from fdalag.core.spline.validation import FoldFits, count_clusters, fold_products
from fdalag.core.spline.whitening import ErrorModel, estimate_errors
from fdalag.core.spline.working import Working
from fdalag.core.study import Cohort, Study

# The other predictors are undersmoothed by this factor, lest their bias pass for an effect.
_UNDERSMOOTH = 8.0
# The search's smoothing cannot be tuned to the data at hand, since the draws would not share that
# advantage. Each draw takes the best of these priors: their shapes, and their signal to noise.
_SHAPES = priors.USUAL, priors.changed(priors.USUAL, varying=-2, fade=3, stretch=3)
_STRENGTHS = 8.0, 64.0


def flip_statistics(
    study: Study,
    pilot: Cohort,
    name: str,
    choices: Mapping[str, LagChoice],
    recoveries: Mapping[str, Recovery],
    shape: Shape,
    signs: Array,
    progress: Progress,
) -> tuple[float, Array]:
    """The best log Bayes factor of the data, and of each column of (clusters, draws) `signs`."""
    centred = Centred.of(recoveries[name], pilot.curves(name, recoveries[name]))
    terms = lagged_terms(pilot, choices, {**recoveries, name: centred}, flat=shape.modes == 1)
    hulls = {each: choice.hull for each, choice in choices.items()}
    design, features = Design.of(pilot, terms, hulls, shape)
    on_pilot, null = Passes(design, (pilot, features)), State.widest(design).without(name)
    errors = _null_errors(on_pilot, features, null)
    passes = on_pilot if pilot.n_subjects == study.census.subjects else Passes(design, study)
    clusters = count_clusters(study.census)
    working = Working(design, errors, *passes.cross_products(errors, design.candidates), null)
    working = working.tuned().tempered(passes, clusters).tuned()
    variance = working.variance() * working.inflation
    working = replace(working, state=working.state.loosened(_UNDERSMOOTH))

    layout, spans, tested = design.layout, working.state.spans, design.layout.columns(name)
    gram = layout.narrow_both(working.gram, spans, [tested])
    size = len(matrix := penalty(design, working.state))
    explained = solve(cholesky(gram[:size, :size] + matrix), gram[:size, size:])
    remaining = gram[size:-1, size:-1] - gram[size:-1, :size] @ explained[:, :-1]
    scores = [
        each[:, tested] - layout.narrow(each.T, spans).T @ explained[:, :-1]
        for each in _null_scores(passes, working, explained[:, -1], clusters, study.census.folds)
    ]
    # Fitted residuals are too small and held-out ones too large, by about the same factor.
    right = np.column_stack([scores[0].sum(axis=0), (scores[0] + scores[1]).T @ signs / 2])
    best = _best_factors(design, name, remaining, right / np.sqrt(variance), progress)
    return float(best[0]), best[1:]


def _null_errors(passes: Passes, features: Features, null: State) -> ErrorModel:
    if features.rows.counts.max() == 1:
        return ErrorModel()
    design = passes.design
    narrowed = {name: [term.mesh.whole] for name, term in design.terms.items()}
    gram, rows = passes.cross_products(ErrorModel(), narrowed)
    return estimate_errors(
        Working(design, ErrorModel(), gram, rows, null).tuned().residuals(features)
    )


def _null_scores(
    passes: Passes, working: Working, coefficients: Array, clusters: int, folds: int
) -> tuple[Array, ...]:
    """The clusters' scores from the null model's fitted residuals, and from its held-out ones."""
    errors = working.errors
    grams, _ = fold_products(passes, errors, working.state.spans, folds)
    fits = FoldFits.of(working.design, working.state, grams, [np.arange(len(coefficients))])

    def work(cohort: Cohort, features: Features) -> tuple[Array, ...]:
        groups, observed = cohort.groups % clusters, features.rows.values
        return tuple(
            cluster_scores(features, errors, observed - predicted, groups, clusters)
            for predicted in fits.beside(coefficients).predict(cohort, features).T
        )

    return passes.total(work)


def _best_factors(
    design: Design, name: str, gram: Array, right: Array, progress: Progress
) -> Array:
    prior, modes = design.prior(name), design.modes.size
    spans, best = _tested_spans(design.terms[name].mesh), np.full(right.shape[1], -np.inf)
    for done, span in enumerate(spans):
        window, sums = hats(hats(gram, span, modes).T, span, modes), hats(right, span, modes)
        for matrix in _penalties(window, prior, span):
            factor = cholesky(window + matrix)
            volume = np.log(factor.diagonal() / cholesky(matrix).diagonal()).sum()
            best = np.maximum(best, (solve_lower(factor, sums) ** 2).sum(axis=0) / 2 - volume)
        progress(done + 1, len(spans))
    return best


def _penalties(window: Array, prior: priors.SurfacePrior, span: Span) -> Iterator[Array]:
    for shape in _SHAPES:
        matrix = prior.precision(shape, span)
        blocks = priors.mode_blocks(
            np.ascontiguousarray(window), span[1] - span[0] + 1, prior.modes.size
        )
        variances = np.exp(shape @ priors.mode_slopes(prior.modes))
        signal = (blocks * prior.lag_covariance(shape, span)).sum(axis=(1, 2)) @ variances
        for strength in _STRENGTHS:
            yield matrix * max(signal, 1e-12) / strength


def _tested_spans(mesh: Mesh) -> list[Span]:
    if not mesh.is_fine:
        return list(mesh.spans)
    ends = mesh.coarse_ends
    return [span for span in mesh.spans if {*span} <= ends]
