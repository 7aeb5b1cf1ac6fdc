"""Finding the best and the plausible windows of one predictor without trying them all."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fdalag.core.mesh import Mesh, Span
from fdalag.core.samples import Array
from fdalag.core.spline import prior as priors
from fdalag.core.spline.evidence import Evidence

# Windows this far above the best score bound every interval up to the 99.9% level.
_OUT_OF_REACH = 8.0
# Each of this many candidates can have smoothing of its own.
_FEW = 8
_MOST_FINE_WINDOWS = 400
# The prior cost of a window as long as the whole range: of two equal fits, the shorter wins.
_LENGTH_COST = 4.0


@dataclass(frozen=True)
class Found:
    span: Span
    settings: Array
    score: float


class WindowSearch:
    """Scores candidate windows by their evidence, remembering each score."""

    def __init__(self, evidence: Evidence, mesh: Mesh) -> None:
        self._evidence, self._mesh = evidence, mesh
        self._known: dict[tuple[Span, bytes], float] = {}

    def best(self, start: Found) -> Found:
        """The most probable window and settings that can be reached from `start`."""
        if len(self._mesh.spans) <= _FEW:
            return min(self.explore(start), key=by_score)
        wide = self.tuned(start.span, start.settings)
        found = [self._alternate(wide)]
        if self._evidence.prior.modes.size == 1 and start.span == self._mesh.whole:
            # With little data a wiggly effect over all lags can hide a flat one over a few.
            flat = priors.changed(priors.USUAL, length=2.5)
            flat[priors.SIZE] = wide.settings[priors.SIZE] + 1
            found.append(self._alternate(Found(start.span, flat, np.inf)))
        return min(found, key=by_score)

    def explore(self, found: Found) -> list[Found]:
        """Every window near enough to the best to matter, among others."""
        spans = self._mesh.spans
        if len(spans) <= _FEW:
            return [self.tuned(span, found.settings) for span in spans]
        # Smoothing tuned to one window flatters it, so each may also be rougher or smoother.
        pool = [priors.changed(found.settings, length=by, size=by / 2) for by in (0, -1, 1)]
        results: dict[Span, Found] = {}

        def visit(span: Span) -> float:
            if span not in results:
                near = self._score(span, pool[0]) < found.score + 3 * _OUT_OF_REACH
                tried = [
                    Found(span, each, self._score(span, each)) for each in pool[: 1 + 2 * near]
                ]
                results[span] = min(tried, key=by_score)
            return results[span].score

        if not self._mesh.is_lattice:
            return [results[span] for span in spans if np.isfinite(visit(span))]
        ends, lines = list(self._mesh.ends), self._lines(found.span)
        if _flood(lines, ends, visit, _MOST_FINE_WINDOWS if self._mesh.is_fine else len(spans)):
            return list(results.values())
        # So many windows are plausible that a coarser lattice describes them as well.
        coarse = {*self._mesh.coarse_ends, *found.span}
        _flood([span for span in lines if {*span} <= coarse], sorted(coarse), visit, len(spans))
        return [each for span, each in results.items() if {*span} <= coarse]

    def _alternate(self, found: Found) -> Found:
        for _ in range(6):
            span = self._climb(found.span, found.settings)
            if span == found.span and np.isfinite(found.score):
                break
            found = self.tuned(span, found.settings)
        return found

    def _climb(self, span: Span, settings: Array) -> Span:
        def score(candidate: Span) -> float:
            return self._score(candidate, settings)

        if not self._mesh.is_lattice:
            return min(self._mesh.spans, key=score)
        while (better := min(self._lines(span), key=score)) != span:
            span = better
        return span

    def _lines(self, span: Span) -> list[Span]:
        """The window itself, then those that share an end with it or lie a step to one side."""
        ends = self._mesh.ends
        first, last = ends.index(span[0]), ends.index(span[1])
        steps = [(first + i, last + j) for i in (-1, 1) for j in (-1, 1)]
        steps += [(i, last) for i in range(last)] + [(first, j) for j in range(first, len(ends))]
        return [span, *((ends[i], ends[j]) for i, j in steps if 0 <= i < j < len(ends))]

    def tuned(self, span: Span, start: Array) -> Found:
        settings = self._evidence.tune(span, start)
        return Found(span, settings, self._score(span, settings))

    def _score(self, span: Span, settings: Array) -> float:
        key = span, settings.tobytes()
        if key not in self._known:
            score = self._evidence.score(span, settings) + prior_cost(self._mesh, span, settings)
            self._known[key] = round(score, 6)  # ties must not be broken by rounding noise
        return self._known[key]


def prior_cost(mesh: Mesh, span: Span, settings: Array) -> float:
    """Minus the log prior probability of a window and its smoothing."""
    share = (mesh.nodes[span[1]] - mesh.nodes[span[0]]) / (mesh.nodes[-1] - mesh.nodes[0])
    return _LENGTH_COST * share + priors.surprise(settings)[0]


def by_score(found: Found) -> float:
    return found.score


def _flood(
    seeds: Iterable[Span], ends: list[int], visit: Callable[[Span], float], most: int
) -> bool:
    """Spread from the seeds while scores are within reach; False if `most` windows were too few."""
    place = {end: index for index, end in enumerate(ends)}
    seen = set(seeds)
    frontier = sorted((visit(span), span) for span in seen)
    most, best = most + len(seen), np.inf
    while frontier and len(seen) < most:
        score, span = heapq.heappop(frontier)
        best = min(best, score)
        if score > best + _OUT_OF_REACH:
            return True
        first, last = place[span[0]], place[span[1]]
        for i in range(max(first - 1, 0), first + 2):
            for j in range(max(last - 1, i + 1), min(last + 2, len(ends))):
                if (neighbour := (ends[i], ends[j])) not in seen:
                    seen.add(neighbour)
                    heapq.heappush(frontier, (visit(neighbour), neighbour))
    return not frontier
