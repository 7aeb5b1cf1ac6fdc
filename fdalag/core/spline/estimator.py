"""The spline estimator from start to end: pilot, window search, final fit and validation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fdalag.core.mesh import LagChoice, Mesh
from fdalag.core.model import Recovery
from fdalag.core.samples import Progress, Window
from fdalag.core.selection import Selection, critical_score, most_central
from fdalag.core.spline.design import Design, Lagged, Passes, Shape, lagged_terms
from fdalag.core.spline.final_fit import FinalFit, fit_finally
from fdalag.core.spline.pilot import run_pilot
from fdalag.core.spline.regression import State
from fdalag.core.spline.search import Found
from fdalag.core.spline.validation import count_clusters
from fdalag.core.spline.working import Joint, Working, score_joint
from fdalag.core.study import Cohort, Study, ViewedStudy

# A window this far above the best score on the pilot is ruled out for good.
_PROVEN = 20.0
# The search counts the data as at most this many independent rows. With more, it would lengthen a
# window for gains too small to matter, such as the leak of a predictor's measurement noise.
_MOST_EVIDENCE = 30_000


@dataclass(frozen=True)
class SplineFit:
    final: FinalFit
    selections: dict[str, Selection]
    support: dict[str, float]  # log Bayes factor for each predictor, averaged over its candidates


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
    joint = (
        None
        if joint_windows is None
        else [
            {name: terms[name].mesh.span(window) for name, window in candidate.items()}
            for candidate in joint_windows
        ]
    )
    hulls = {name: choice.hull for name, choice in choices.items()}
    design, features = Design.of(pilot, terms, hulls, shape)
    progress(1, 4)
    working, features = run_pilot(pilot, design, features, joint, study.census)
    progress(2, 4)
    searching = not all(choice.is_fixed for choice in choices.values())
    beyond_pilot = searching and pilot.n_subjects < study.census.subjects
    if beyond_pilot:
        working = _on_many_subjects(study, pilot, working)
    inflation = working.inflation
    if searching and (beyond_pilot or working.rows / inflation > _MOST_EVIDENCE):
        working = working.discounted(max(inflation, working.rows / _MOST_EVIDENCE)).searched(joint)
    tried, state = _explore(working, joint)
    selections = {name: _selection(working.design, name, tried[name], state) for name in terms}
    progress(3, 4)
    final = fit_finally(
        study, pilot, features, replace(working, state=state), tried, inflation, beyond_pilot
    )
    progress(4, 4)
    return SplineFit(final, selections, _support(working, state, tried, joint))


def _on_many_subjects(study: Study, pilot: Cohort, working: Working) -> Working:
    """All of them; or of very many independent ones, twice the evidence that the search counts."""
    worth = working.rows / working.inflation * study.census.subjects / pilot.n_subjects
    if study.census.groups == study.census.subjects and worth > 2 * _MOST_EVIDENCE:
        share = max(2 * _MOST_EVIDENCE / worth, 1000 / study.census.subjects)
        study = ViewedStudy(study, partial(Cohort.thinned, share=share))
    terms = {name: _without_inner_ends(working, name) for name in working.design.terms}
    working = replace(working, design=replace(working.design, terms=terms))
    passes = Passes(working.design, study)
    gram, rows = passes.cross_products(working.errors, working.design.candidates)
    working = replace(working, gram=gram, rows=rows)
    if study.census.groups < study.census.subjects:  # the pilot holds only a part of each group
        working = working.tempered(passes, count_clusters(study.census))
    return working


def _without_inner_ends(working: Working, name: str) -> Lagged:
    """Drop the ends deep inside every window that the pilot finds plausible, which halves the work.

    More data can find that an effect lasts longer, but not that a proven part of it is absent.
    """
    term = working.design.terms[name]
    if not term.mesh.is_lattice:
        return term
    tried = working.regression.search(working.state, name).explore(working.state.terms[name])
    best = min(found.score for found in tried)
    near = [found.span for found in tried if found.score < best + _PROVEN]
    near.append(working.state.spans[name])
    ends = term.mesh.ends
    latest_start = ends.index(max(first for first, _ in near)) + 2
    earliest_end = ends.index(min(last for _, last in near)) - 2
    kept = [end for at, end in enumerate(ends) if at <= latest_start or at >= earliest_end]
    return replace(term, mesh=Mesh.lattice(term.mesh.nodes, kept))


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
