"""The chosen windows, fitted on all the rows that they allow, and cross-validated."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fdalag.core.accuracy import Accuracy, Spread, accuracy_of, error_sums
from fdalag.core.mesh import Span
from fdalag.core.model import LagModel
from fdalag.core.samples import Array, Sparse, Window
from fdalag.core.selection import probabilities
from fdalag.core.spline.design import Design, Passes, usable_rows
from fdalag.core.spline.enrichment import enrich
from fdalag.core.spline.moments import Features, cluster_scores
from fdalag.core.spline.posterior import Mixture, Posterior, averaged_coefficients
from fdalag.core.spline.regression import Regression
from fdalag.core.spline.search import Found
from fdalag.core.spline.validation import FoldFits, count_clusters, fold_products, windows_only
from fdalag.core.spline.whitening import ErrorModel
from fdalag.core.spline.working import Working
from fdalag.core.study import Census, Cohort, Study


@dataclass(frozen=True)
class FinalFit:
    model: LagModel
    working: Working
    accuracy: Accuracy
    spread: Spread
    span: Window  # of the fitted rows' times
    predicted: Array  # (rows, 2) fitted and held out; the pilot's only, unless `Study.in_memory`
    posterior: Posterior


def fit_finally(
    study: Study,
    pilot: Cohort,
    features: Features,
    searched: Working,
    tried: Mapping[str, list[Found]],
    inflation: float,
    beyond_pilot: bool,
) -> FinalFit:
    """`beyond_pilot` says that `searched` has seen more than the pilot, with whole groups."""
    census, is_whole = study.census, pilot.n_subjects == study.census.subjects
    working, features = _on_more_rows(pilot, features, searched.discounted(inflation), census)
    passes = Passes(working.design, (pilot, features) if is_whole else study)
    with passes.keeping_features(census.rows):
        return _fit(study, pilot, features, passes, working, searched, tried, beyond_pilot)


def _fit(
    study: Study,
    pilot: Cohort,
    features: Features,
    passes: Passes,
    working: Working,
    searched: Working,
    tried: Mapping[str, list[Found]],
    beyond_pilot: bool,
) -> FinalFit:
    census, is_whole = study.census, pilot.n_subjects == study.census.subjects
    design, spans, clusters = working.design, working.state.spans, count_clusters(census)
    grams, rows = fold_products(passes, working.errors, spans, census.folds)
    reusable = (
        (beyond_pilot or is_whole)
        and design.modes is searched.design.modes
        and rows == searched.rows
    )
    working = replace(working, gram=windows_only(design, spans).widen(grams.sum(axis=0)), rows=rows)
    if not (beyond_pilot or is_whole) and census.groups < census.subjects:
        working = working.tempered(passes, clusters)
    if not is_whole:
        working = working.tuned()
    working = replace(working, state=working.regression.join_ends(working.state))
    state, regression = working.state, working.regression

    sharp, blurred = _mixtures(working, searched, tried)
    others = {
        name: {span, *sharp[name].spans, *blurred[name].spans} for name, span in spans.items()
    }
    wider = _wider(passes, working, others, searched.gram if reusable else None)
    # Where the search counted only a part of the evidence, its weights understate the best window.
    averaged = {} if searched.inflation > working.inflation else design.terms
    free = {name: sharp[name] for name in averaged if design.terms[name].mesh.is_lattice}
    coefficients = averaged_coefficients(regression, wider, state, free)

    columns = np.arange(len(coefficients))
    models = [columns, columns[: design.level.size]]
    models += [np.delete(columns, block) for block in design.layout.blocks(spans).values()]
    fits = FoldFits.of(design, state, grams, models).beside(coefficients)
    check = _Check(design, working.errors, fits, clusters, study.in_memory or is_whole)
    sums, scores, seen, blocks, extremes = passes.total(check)
    on_pilot = blocks if is_whole else replace(check, keep=True)(pilot, features)[3]
    missed = replace(pilot.response, values=pilot.response.values - on_pilot[0][:, 1])
    groups = census.groups if seen.all() else int(np.count_nonzero(seen))
    prior_scale = working.inflation * working.variance()
    return FinalFit(
        design.model(coefficients, spans),
        working,
        accuracy_of(sums, groups, list(design.terms)),
        Spread.of(missed.where(~np.isnan(missed.values))),
        (float(min(extremes)), float(max(extremes))),
        np.concatenate(blocks or on_pilot),
        Posterior(
            regression, wider, state, blurred, scores[seen > 0], prior_scale, working.inflation
        ),
    )


def _on_more_rows(
    pilot: Cohort, features: Features, working: Working, census: Census
) -> tuple[Working, Features]:
    """The model with only its own windows' history required; retuned if that admits more rows."""
    design, spans = working.design, working.state.spans
    needs = {name: design.terms[name].mesh.window(span) for name, span in spans.items()}
    if usable_rows(pilot, design.terms, needs).sum() == len(features.plain):
        return replace(working, design=replace(design, needs=needs)), features
    design, features = Design.of(pilot, design.terms, needs, design.shape)
    chosen = {name: [span] for name, span in spans.items()}
    gram, rows = Passes(design, (pilot, features)).cross_products(working.errors, chosen)
    return enrich(
        pilot, replace(working, design=design, gram=gram, rows=rows).tuned(), features, census
    )


def _mixtures(
    working: Working, searched: Working, tried: Mapping[str, list[Found]]
) -> tuple[dict[str, Mixture], dict[str, Mixture]]:
    """The windows to average over and those to draw from, retuned as the chosen one was."""
    sharp, blurred = {}, {}
    for name, found in working.state.terms.items():
        change = found.settings - searched.state.terms[name].settings
        retuned = [replace(each, settings=each.settings + change) for each in tried[name]]
        sharp[name] = Mixture.of(retuned, probabilities(np.array([f.score for f in retuned])))
        blurred[name] = sharp[name].blurred(working.design.terms[name].mesh, retuned)
    return sharp, blurred


def _wider(
    passes: Passes, working: Working, spans: Mapping[str, Collection[Span]], known: Array | None
) -> Callable[[], Regression]:
    """The regression for other windows too, whose pass over the data is made when first needed.

    Where such a window reaches beyond a row's history, the predictor is taken to be at its centre.
    """

    @cache
    def regression() -> Regression:
        if all(len(each) == 1 for each in spans.values()):
            return working.regression
        gram = passes.cross_products(working.errors, spans)[0] if known is None else known
        return replace(working, gram=gram).regression

    return regression


@dataclass(frozen=True)
class _Check:
    """The last pass over the data: predictions, their errors and the clusters' scores."""

    design: Design
    errors: ErrorModel
    fits: FoldFits  # in the order that `error_sums` takes
    clusters: int
    keep: bool  # whether to return the rows' predictions

    def __call__(self, cohort: Cohort, features: Features) -> tuple:
        centre, spread = self.design.response_scale
        standard = self.fits.predict(cohort, features)
        predicted = centre + spread * standard
        usable = usable_rows(cohort, self.design.terms, self.design.needs)
        observed = Sparse(features.rows.counts, features.rows.times, cohort.response.values[usable])
        clusters, residuals = cohort.groups % self.clusters, features.rows.values - standard[:, 1]
        rows = np.full((len(usable), 2), np.nan)
        rows[usable] = predicted[:, :2]
        return (
            error_sums(observed, predicted, centre, spread),
            cluster_scores(features, self.errors, residuals, clusters, self.clusters),
            np.bincount(clusters, features.rows.counts, self.clusters),
            [rows] if self.keep else [],
            [observed.times.min(), observed.times.max()] if usable.any() else [],
        )
