"""The windows of all the predictors: each in turn, or among joint candidates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.selection import Selection, critical_score
from fdalag.core.spline.mixed_model import MixedModel
from fdalag.core.spline.windows.posterior import HOPELESS, ShapeScores, WindowPosterior
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.search import WindowSearch
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior, Shape
from fdalag.core.terms.mesh import nearest

# The search counts the data as at most this many independent rows: the coarsened posterior of
# Miller and Dunson (2019). With more, it would lengthen a window for gains too small to matter,
# such as the leak of a predictor's measurement noise.
_MOST_ROWS = 30_000


@dataclass(frozen=True)
class Searched:
    """A model at its chosen windows, and the posterior of each."""

    mixed: MixedModel
    windows: dict[str, WindowPosterior]
    is_settled: bool = True  # whether another search of this model would find the same


def search(
    mixed: MixedModel, earlier: dict[str, WindowPosterior] | None = None, rough: bool = False
) -> Searched:
    """Each predictor's window in turn, given the others, until none moves. After an `earlier`
    search, only the shapes that it kept are tried. A `rough` search only shows where to look.
    """
    terms, windows = mixed.design.lags, dict(earlier or {})
    names, settled = list(terms), 0
    for turn in range((1 if rough else 2) * len(names)):
        name = names[turn % len(names)]
        evidence, before = mixed.evidence(name, _MOST_ROWS), mixed.state.lags[name]
        known = windows.get(name)
        priors = (
            [each.prior for each in known.shapes] if known else _every_shape(terms[name], before)
        )
        windows[name] = _supported(WindowSearch(evidence, known, rough).posterior(priors))
        chosen = windows[name].chosen
        mixed = mixed.having(**{name: evidence.moved(chosen, chosen.window)})
        settled = settled + 1 if chosen.window == before.window else 1
        if settled == len(names):
            break
    return Searched(
        mixed, windows, all(each.is_tuned for each in windows.values()) and settled == len(names)
    )


def among_joint(searched: Searched) -> tuple[Searched, dict[str, Selection]]:
    """The best of the joint candidates, each with smoothing of its own, and the table of them."""
    spec, scores, models = searched.mixed.design.spec, [], []
    for windows in spec.joint or ():
        mixed, cost = searched.mixed, 0.0
        for name, window in windows.items():
            evidence = mixed.evidence(name, _MOST_ROWS)
            mixed = mixed.having(**{name: evidence.moved(mixed.state.lags[name], window)})
        mixed = mixed.with_tuned_lags()
        for name, prior in mixed.state.lags.items():
            mesh, request = mixed.design.lags[name].mesh, spec.lags[name]
            start, stop = map(nearest, (mesh.starts, mesh.stops), prior.window)
            cost += window_costs(mesh, request)[start, stop]
            cost += HYPERPRIOR.cost(prior.settings)[0]
        scores.append(round(mixed.score + cost, 6))
        models.append(mixed)
    excess, best = np.array(scores) - min(scores), int(np.argmin(scores))
    posteriors, selections = {}, {}
    for name, alone in searched.windows.items():
        mesh, tried = alone.term.mesh, np.array([each[name] for each in spec.joint or ()])
        chances = np.zeros((len(mesh.starts), len(mesh.stops)))
        places = nearest(mesh.starts, tried[:, 0]), nearest(mesh.stops, tried[:, 1])
        np.add.at(chances, places, np.exp(-excess) / np.exp(-excess).sum())
        with np.errstate(divide="ignore"):
            logs = -np.log(chances) - alone.support
        shape = ShapeScores(alone.term, models[best].state.lags[name], logs, tuned=False)
        posteriors[name] = WindowPosterior(alone.term, (shape,))
        plausible = excess <= critical_score(0.95)
        selections[name] = Selection(tried, excess, best, plausible, mesh.hull, False)
    return Searched(models[best], posteriors), selections


def _every_shape(term: LagTerm, tuned: LagPrior) -> list[LagPrior]:
    shapes = []
    for full in (False, True)[: 1 + term.has_options]:
        shapes.append(Shape(True, full))
        if len(term.mesh.knots) > 1:
            has_end = len(term.mesh.stops) == 1 or not (full and term.endless_chance)
            shapes += [Shape(False, full, True)] * (len(term.mesh.stops) > 1)
            shapes += [Shape(False, full)] * has_end
    return [replace(tuned, shape=shape) for shape in shapes]


def _supported(posterior: WindowPosterior) -> WindowPosterior:
    """With the optional components only if the data ask for them, and no hopeless shape."""
    support = posterior.shape_support
    full = np.array([each.prior.shape.full for each in posterior.shapes])
    allowed = np.ones(len(full), bool)
    if full.any() and not full.all():
        gain = np.logaddexp.reduce(support[full]) - np.logaddexp.reduce(support[~full])
        allowed = full == (gain > posterior.term.needed_support)
        support = np.where(allowed, support, -np.inf)
    # A flat shape is never given up, since it may only need finer ends.
    flat = np.array([each.prior.shape.flat for each in posterior.shapes]) & allowed
    return posterior.only(flat | (support > support.max() - HOPELESS * (2 - posterior.is_tuned)))
