"""The spline estimator from start to end: pilot, window search, final fit and validation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.accuracy import Accuracy, Spread, accuracy_of, error_sums
from fdalag.core.design import Design, Passes, Shape, lagged_terms, usable_rows
from fdalag.core.mesh import LagChoice
from fdalag.core.model import LagModel, Recovery
from fdalag.core.moments import Features, cluster_scores
from fdalag.core.pilot import Joint, Working, run_pilot, score_joint
from fdalag.core.posterior import Mixture, Posterior, averaged_coefficients
from fdalag.core.regression import State
from fdalag.core.samples import Array, Sparse, Window
from fdalag.core.search import Found
from fdalag.core.selection import Selection, critical_score, most_central
from fdalag.core.study import Cohort, Study
from fdalag.core.validation import FoldFits, count_clusters, fold_products, windows_only
from fdalag.core.whitening import ErrorModel

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class SplineFit:
    model: LagModel
    selections: dict[str, Selection]
    support: dict[str, float]  # log Bayes factor for each predictor, averaged over its candidates
    errors: ErrorModel
    inflation: float
    shape: Shape
    accuracy: Accuracy
    spread: Spread
    predicted: Array  # (rows, 2) fitted and held out, NaN without history; see `Study.in_memory`
    posterior: Posterior


def fit_spline(
    study: Study,
    pilot: Cohort,
    choices: Mapping[str, LagChoice],
    joint_windows: Sequence[Mapping[str, Window]] | None,
    recoveries: Mapping[str, Recovery],
    shape: Shape,
    progress: Progress = lambda done, total: None,
) -> SplineFit:
    """All candidates are scored on the rows that have history for every one of them. The final
    model then uses every row that has history for the chosen windows.
    """
    terms = lagged_terms(pilot, choices, recoveries, flat=shape.modes == 1)
    joint = joint_windows and [
        {name: terms[name].mesh.span(window) for name, window in candidate.items()}
        for candidate in joint_windows
    ]
    hulls = {name: choice.hull for name, choice in choices.items()}
    design, features = Design.of(pilot, terms, hulls, shape)
    progress(1, 5)
    working, features = run_pilot(pilot, design, features, joint, study.census)
    progress(2, 5)
    searching = not all(choice.is_fixed for choice in choices.values())
    if searching and pilot.n_subjects < study.census.subjects:
        working = _search_all(study, working, joint)
    tried, state = _explore(working, joint)
    selections = {name: _selection(working.design, name, tried[name], state) for name in terms}
    mixtures = {name: Mixture.of(tried[name], state.terms[name]) for name in terms}
    progress(3, 5)
    final = _FinalFit(study, pilot, features, replace(working, state=state), mixtures, searching)
    progress(4, 5)
    fit = final.result(selections, _support(working, state, tried, joint))
    progress(5, 5)
    return fit


def _search_all(study: Study, working: Working, joint: Joint) -> Working:
    passes = Passes(working.design, study)
    gram, rows = passes.cross_products(working.errors, working.design.candidates)
    working = replace(working, gram=gram, rows=rows)
    if study.census.groups < study.census.subjects:  # the pilot holds only a part of each group
        working = working.tempered(passes, count_clusters(study.census))
    return working.searched(joint)


def _explore(working: Working, joint: Joint) -> tuple[dict[str, list[Found]], State]:
    """Every window tried for each predictor, and the state with the windows to report."""
    regression, state = working.regression, working.state
    if joint is not None:
        scored = score_joint(regression, state, joint)
        tried = {
            name: [replace(each.terms[name], score=score) for score, each in scored]
            for name in state.terms
        }
        best = int(np.argmin([score for score, _ in scored]))
        return tried, replace(state, terms={name: tried[name][best] for name in tried})
    tried = {}
    for name, term in working.design.terms.items():
        if len(term.mesh.spans) == 1:
            tried[name] = [state.terms[name]]
            continue
        tried[name] = regression.search(state, name).explore(state.terms[name])
        scores = np.array([found.score for found in tried[name]])
        windows = term.mesh.nodes[np.array([found.span for found in tried[name]])]
        chosen = most_central(windows, scores) if term.mesh.is_lattice else int(scores.argmin())
        state = state.having(name, tried[name][chosen])
    return tried, state


def _selection(design: Design, name: str, tried: list[Found], state: State) -> Selection:
    mesh = design.terms[name].mesh
    scores = np.array([found.score for found in tried])
    scores -= scores.min()
    return Selection(
        mesh.nodes[np.array([found.span for found in tried])],
        scores,
        next(index for index, found in enumerate(tried) if found is state.terms[name]),
        scores <= critical_score(0.95),
        mesh.window(mesh.whole),
        mesh.is_lattice,
    )


def _support(
    working: Working, state: State, tried: dict[str, list[Found]], joint: Joint
) -> dict[str, float]:
    if joint is not None:
        regression = working.regression
        return {n: regression.score(state.without(n)) - regression.score(state) for n in tried}
    return {
        name: float(
            np.logaddexp.reduce([-found.score for found in tried[name]]) - np.log(len(spans))
        )
        for name, spans in working.design.candidates.items()
    }


class _FinalFit:
    """The chosen windows, fitted on all the rows that they allow."""

    def __init__(
        self,
        study: Study,
        pilot: Cohort,
        features: Features,
        working: Working,
        mixtures: dict[str, Mixture],
        searched: bool,
    ) -> None:
        self._study, self._pilot = study, pilot
        design, state = working.design, working.state
        needs = {name: design.terms[name].mesh.window(span) for name, span in state.spans.items()}
        if usable_rows(pilot, design.terms, needs).sum() > len(features.plain):
            design, features = Design.of(pilot, design.terms, needs, design.shape)
        is_whole = pilot.n_subjects == study.census.subjects
        same_columns = design is working.design and (searched or is_whole)
        design = replace(design, needs=needs)
        self._features = features
        self._passes = passes = Passes(design, (pilot, features) if is_whole else study)

        self._grams, rows = fold_products(passes, working.errors, state.spans, study.census.folds)
        spans = {
            name: [found.span for found in mixture.windows] for name, mixture in mixtures.items()
        }
        if same_columns and rows == working.rows:
            gram = working.gram
        elif all(len(set(each)) == 1 for each in spans.values()):
            gram = windows_only(design, state.spans).widen(self._grams.sum(axis=0))
        else:
            gram = passes.cross_products(working.errors, spans)[0]
        working = replace(working, design=design, gram=gram, rows=rows)
        if not (searched or is_whole) and study.census.groups < study.census.subjects:
            working = working.tempered(passes, count_clusters(study.census))
        regression = working.regression
        tuned = regression.join_ends(regression.tune(working.state))
        self._working = replace(working, state=tuned)
        self._mixtures = {
            name: _retuned(mixture, tuned.terms[name].settings - state.terms[name].settings)
            for name, mixture in mixtures.items()
        }

    def result(self, selections: dict[str, Selection], support: dict[str, float]) -> SplineFit:
        working, study = self._working, self._study
        design, state, regression = working.design, working.state, working.regression
        free = {name: self._mixtures[name] for name in selections if selections[name].free}
        coefficients = averaged_coefficients(regression, state, free)
        columns = np.arange(len(coefficients))
        models = [columns, columns[: design.level.size]]
        models += [
            np.delete(columns, block) for block in design.layout.blocks(state.spans).values()
        ]
        check = _Check(
            design,
            working.errors,
            coefficients,
            FoldFits.of(design, state, self._grams, models),
            count_clusters(study.census),
            study.in_memory,
        )
        sums, scores, seen, blocks = self._passes.total(check)
        is_whole = self._pilot.n_subjects == study.census.subjects
        on_pilot = blocks if is_whole else replace(check, keep=True)(self._pilot, self._features)[3]
        response = self._pilot.response
        missed = replace(response, values=response.values - on_pilot[0][:, 1])
        groups = np.count_nonzero(seen)
        if study.census.groups > groups == check.clusters:
            groups = study.census.groups
        prior_scale = working.inflation * working.variance()
        return SplineFit(
            design.model(coefficients, state.spans),
            selections,
            support,
            working.errors,
            working.inflation,
            design.shape,
            accuracy_of(sums, int(groups), list(design.terms)),
            Spread.of(missed.where(~np.isnan(missed.values))),
            np.concatenate(blocks or on_pilot),
            Posterior(regression, state, self._mixtures, scores[seen > 0], prior_scale),
        )


def _retuned(mixture: Mixture, change: Array) -> Mixture:
    windows = [replace(found, settings=found.settings + change) for found in mixture.windows]
    return replace(mixture, windows=windows)


@dataclass(frozen=True)
class _Check:
    """The last pass over the data: predictions, their errors and the clusters' scores."""

    design: Design
    errors: ErrorModel
    coefficients: Array
    fits: FoldFits
    clusters: int
    keep: bool  # whether to return the rows' predictions

    def __call__(self, cohort: Cohort, features: Features) -> tuple[Array, Array, Array, list]:
        centre, spread = self.design.response_scale
        held_out = self.fits.predict(cohort, features)
        fitted = features.mixed(self.fits.mixing).predict(self.coefficients[:, None])
        predicted = centre + spread * np.hstack([fitted, held_out])
        usable = usable_rows(cohort, self.design.terms, self.design.needs)
        observed = Sparse(features.rows.counts, features.rows.times, cohort.response.values[usable])
        clusters, residuals = cohort.groups % self.clusters, features.rows.values - held_out[:, 0]
        rows = np.full((len(usable), 2), np.nan)
        rows[usable] = predicted[:, :2]
        return (
            error_sums(observed, predicted, centre, spread),
            cluster_scores(features, self.errors, residuals, clusters, self.clusters),
            np.bincount(clusters, features.rows.counts, self.clusters),
            [rows] if self.keep else [],
        )
