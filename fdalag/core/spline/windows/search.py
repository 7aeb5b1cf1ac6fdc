"""Scoring a term's windows under each shape, alternating with the tuning of that shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.spline.windows.evidence import LagEvidence, Tuned
from fdalag.core.spline.windows.posterior import (
    HOPELESS,
    OUT_OF_REACH,
    ShapeScores,
    WindowPosterior,
)
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.scoring import Scoring
from fdalag.core.terms.lag_prior import LagPrior, Shape
from fdalag.core.terms.mesh import nearest

_MOST_TUNINGS = 4
# Settings that gain less than this on the best window leave the others' scores as they were.
_SLIGHT_GAIN = 0.2


class WindowSearch:
    def __init__(
        self, evidence: LagEvidence, earlier: WindowPosterior | None = None, rough: bool = False
    ) -> None:
        """An `earlier` posterior on the same mesh tells which windows are out of reach. A `rough`
        search does not tune smooth shapes to their best windows.
        """
        self._rough = rough
        term = evidence.term
        self._evidence, self._mesh = evidence, term.mesh
        self._costs = window_costs(term.mesh, term.request)
        alike = earlier.shapes if earlier and earlier.term.mesh is term.mesh else ()
        self._guides = {each.prior.shape: each.scores for each in alike}
        # Shapes that start from the same prior share their first tuning and their first scores.
        self._tunings: dict[tuple, Tuned] = {}
        self._scorings: dict[tuple, Scoring] = {}

    def posterior(self, priors: Sequence[LagPrior]) -> WindowPosterior:
        """Shapes without the optional components are left out if they have no hope beside them."""
        evidence, term = self._evidence, self._evidence.term
        full = self._in_turn([prior for prior in priors if prior.shape.full])
        simple = [prior for prior in priors if not prior.shape.full]
        if full and simple:
            bound = evidence.lowest_score(term.components(simple[0].shape))
            simple = simple if bound < HOPELESS - max(each.support for each in full) else []
        is_tuned = not self._rough or self._costs.size == 1
        return WindowPosterior(term, (*self._in_turn(simple), *full), is_tuned)

    def _in_turn(self, priors: list[LagPrior]) -> list[ShapeScores]:
        """The flat shape first and the endless one last, each knowing the best so far."""
        found: list[ShapeScores] = []
        for prior in sorted(priors, key=lambda each: (not each.shape.flat, each.shape.endless)):
            found.append(self._alternate(prior, min(found, key=attrgetter("least"), default=None)))
        return found

    def _alternate(self, prior: LagPrior, leader: ShapeScores | None) -> ShapeScores:
        mesh, evidence, term = self._mesh, self._evidence, self._evidence.term
        if term.is_one_slope(prior.shape) and self._costs.size > 1:
            nodes = mesh.first_nodes(mesh.starts), mesh.stop_nodes(mesh.stops)
            scores = evidence.slope_scores(*nodes)
            return ShapeScores(term, prior, np.add(scores, self._costs, out=scores))
        prior, score, _ = self._tuned(prior, prior.window)
        if self._costs.size == 1:
            return ShapeScores(term, prior, np.full((1, 1), score))
        earlier = self._guides.get(prior.shape)
        if earlier is None and leader is not None and leader.least < score - OUT_OF_REACH:
            earlier = leader.scores  # its window is clearly better than the whole range
        scoring = self._scored(prior, None if earlier is None else lambda: earlier)
        window = self._promising(prior.shape, scoring, leader)
        for _ in range(0 if window is None else _MOST_TUNINGS):
            before, (prior, _, gain) = prior, self._tuned(prior, window or scoring.best)
            if prior.window == before.window or (gain < _SLIGHT_GAIN and scoring.is_resolved):
                break
            scoring, window = self._scored(prior, partial(getattr, scoring, "everywhere")), None
        return ShapeScores(term, prior, scoring.everywhere)

    def _promising(
        self, shape: Shape, scoring: Scoring, leader: ShapeScores | None
    ) -> Window | None:
        """The window to which a shape is tuned after its first scores; None if that is idle."""
        behind = -np.inf if leader is None else scoring.least - leader.least
        if shape.flat:
            return scoring.best
        if self._rough or (shape.endless and behind > 2 * OUT_OF_REACH):
            return None
        if shape.endless:
            return scoring.best
        if (
            leader is not None and behind > OUT_OF_REACH
        ):  # a smooth effect can do what a flat one does
            start, stop = divmod(int(leader.scores.round(6).argmin()), len(self._mesh.stops))
            return float(self._mesh.starts[start]), float(self._mesh.stops[stop])
        # On a window that runs to the longest lag, it would only repeat the endless shape.
        return (
            scoring.shortest_plausible if scoring.best[1] == self._mesh.stops[-1] else scoring.best
        )

    def _scored(self, prior: LagPrior, guide: Callable[[], Array] | None) -> Scoring:
        if (key := _key(prior)) not in self._scorings:
            self._scorings[key] = Scoring(self._evidence, prior, guide)
        return self._scorings[key]

    def _tuned(self, prior: LagPrior, window: Window) -> Tuned:
        shape, window = prior.shape, self._tuning_window(prior.shape, window)
        if (key := _key(prior.on(window))) not in self._tunings:
            found = self._evidence.tuned(prior.on(window))
            self._tunings[key], self._tunings[_key(found.prior)] = found, found._replace(gain=0.0)
        found = self._tunings[key]
        return found._replace(prior=replace(found.prior, shape=shape))

    def _tuning_window(self, shape: Shape, window: Window) -> Window:
        """The nearest candidate; for an endless shape, to a window that runs to the longest lag."""
        mesh = self._mesh
        window = window[0], mesh.stops[-1] if shape.endless else window[1]
        start, stop = int(nearest(mesh.starts, window[0])), int(nearest(mesh.stops, window[1]))
        if np.isinf(self._costs[start, stop]):
            distance = np.abs(mesh.starts - window[0])[:, None] + np.abs(mesh.stops - window[1])
            distance[np.isinf(self._costs)] = np.inf
            start, stop = divmod(int(distance.argmin()), len(mesh.stops))
        return float(mesh.starts[start]), float(mesh.stops[stop])


def _key(prior: LagPrior) -> tuple:
    return prior.window, prior.shape.flat, prior.shape.full, prior.settings.tobytes()
