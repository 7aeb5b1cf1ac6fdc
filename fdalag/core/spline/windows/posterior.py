"""The posterior of one predictor's window, averaged over the shapes that its effect may have."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.selection import Selection, critical_score
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import LagPrior

# A score this far above the best has a chance of 1 in 160,000: it is ruled out.
OUT_OF_REACH = 12.0
# A shape this far behind the best could not catch up with finer ends or other errors.
HOPELESS = 3 * OUT_OF_REACH
# Minus the log prior probability of a shape, and the allowance for tuning a smooth one's settings.
_SHAPE_COST, _TUNING_COST = 0.4, 3.0
# Many settings tuned to one window flatter it, so the others' scores are drawn in by this factor.
_TEMPERING = 0.65
_AVERAGED_WINDOWS, DRAWN_WINDOWS = 40, 125
_MOST_LISTED_ENDS = 64
_PARTS = 4
PLAUSIBLE = critical_score(0.95)


class ShapeScores:
    """The windows under one shape. `scores` is (starts, stops): minus the log of each window's
    prior probability times its Bayes factor, and infinite for what is no window or out of reach.
    """

    def __init__(self, term: LagTerm, prior: LagPrior, scores: Array, tuned: bool = True) -> None:
        """Unless it was `tuned` in a search, the shape bears no further cost."""
        self.prior, self.scores, self.least = prior, scores, float(scores.min())
        self.allowance = _TUNING_COST * (not prior.shape.flat)
        self.lowest = self.least + tuned * (_SHAPE_COST + self.allowance)
        self._counts = term.mesh.represented
        if not term.request.is_free:
            self._counts = np.ones(len(scores)), np.ones(scores.shape[1])
        self._power, excess = 1.0, self.least - scores
        if tuned and prior.shape.full and not prior.shape.endless:
            self._power, mass = _TEMPERING, self._counts[0] @ np.exp(excess) @ self._counts[1]
            excess *= _TEMPERING
        self.weights = np.exp(excess, out=excess)  # relative to the best window's
        self.by_start = self.weights @ self._counts[1] * self._counts[0]
        if self._power != 1:  # the shape as a whole keeps its support
            self.lowest += math.log(self.by_start.sum() / mass)
        self.support = math.log(self.by_start.sum()) - self.lowest  # the log Bayes factor

    @cached_property
    def by_stop(self) -> Array:
        return self._counts[0] @ self.weights * self._counts[1]

    def between(self, starts: Array, stops: Array) -> Array:
        """The scores that count, of the windows between the ends at these places."""
        return self.lowest + self._power * (self.scores[starts[:, None], stops] - self.least)

    def quantiles(self, shares: Array) -> Array:
        """(shares, 2) the places of windows, in order of their start and then their stop."""
        below = self.by_start.cumsum()
        starts = below.searchsorted(shares * below[-1])
        within = (self.weights[starts] * self._counts[1]).cumsum(axis=1)
        further = (shares * below[-1] - below[starts]) / self.by_start[starts] + 1
        stops = (within < further.clip(1e-12, 1)[:, None] * within[:, -1:]).sum(axis=1)
        return np.column_stack([starts, stops])


@dataclass(frozen=True)
class WindowPosterior:
    term: LagTerm
    shapes: tuple[ShapeScores, ...]
    is_tuned: bool = True  # whether the shapes have had their full chance against each other

    @cached_property
    def shape_support(self) -> Array:
        """(shapes,) log Bayes factors against no effect."""
        return np.array([shape.support for shape in self.shapes])

    @cached_property
    def support(self) -> float:
        return float(np.logaddexp.reduce(self.shape_support))

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        """The probability of each start that was tried, and of each stop."""
        scales = np.exp([-shape.lowest - self.support for shape in self.shapes])
        starts, stops = zip(
            *((shape.by_start, shape.by_stop) for shape in self.shapes), strict=True
        )
        return scales @ np.array(starts), scales @ np.array(stops)

    def only(self, kept: Array) -> WindowPosterior:
        shapes = tuple(shape for shape, wanted in zip(self.shapes, kept, strict=True) if wanted)
        return self if kept.all() else replace(self, shapes=shapes)

    @cached_property
    def chosen(self) -> LagPrior:
        """The chosen window with the most probable shape, not yet scaled to it."""
        allowed = [shape for shape in self.shapes if shape.scores[self._choice] < np.inf]
        return self._candidate(max(allowed, key=lambda s: round(s.support, 6)), *self._choice)

    @cached_property
    def drawn(self) -> list[tuple[LagPrior, int]]:
        """A sample of `DRAWN_WINDOWS`, for bands."""
        return self._sample(self.shape_support, DRAWN_WINDOWS)

    @cached_property
    def averaged(self) -> list[tuple[LagPrior, int]]:
        """A sample for the estimate. Smooth shapes predict well even where a flat one is true, so
        here they bear no allowance for their tuning.
        """
        credit = [shape.allowance for shape in self.shapes]
        return self._sample(self.shape_support + credit, _AVERAGED_WINDOWS)

    def reach(self, growth: float = 1.0) -> tuple[Array, Array]:
        """Which starts and which stops are not ruled out, once the evidence has grown so much."""
        least = math.exp(-OUT_OF_REACH / growth)
        near = self._weights >= least * self._weights.max()
        for shape in () if self.is_tuned else self.shapes:  # any smooth one may yet come first
            near |= not shape.prior.shape.flat and shape.weights >= least
        return near.any(axis=1), near.any(axis=0)

    def selection(self) -> Selection:
        mesh, free = self.term.mesh, self.term.request.is_free
        sides = mesh.starts, mesh.stops
        rows, columns = self._listed() if free else (np.arange(len(ends)) for ends in sides)
        each = np.array([shape.between(rows, columns) for shape in self.shapes])
        first, last = np.isfinite(best := each.min(axis=0)).nonzero()
        best = best[first, last]
        scores = best - np.log(np.exp(best - each[:, first, last]).sum(axis=0))
        scores, first, last = (scores - scores.min()).round(6), rows[first], columns[last]
        chosen = int(((first == self._choice[0]) & (last == self._choice[1])).argmax())
        windows = np.column_stack([mesh.starts[first], mesh.stops[last]])
        selection = Selection(windows, scores, chosen, scores <= PLAUSIBLE, mesh.hull, free)
        if not free:
            return selection
        lags, probabilities = self._end_probabilities()
        resolution = max(spacing(ends, at) for ends, at in zip(sides, self._choice, strict=True))
        resolution = max(resolution, spacing(mesh.grid, 0))
        return replace(selection, lags=lags, end_probabilities=probabilities, resolution=resolution)

    @cached_property
    def _weights(self) -> Array:
        """(starts, stops) proportional to the posterior probabilities."""
        lowest = min(shape.lowest for shape in self.shapes)
        parts = (shape.weights * math.exp(lowest - shape.lowest) for shape in self.shapes)
        return reduce(np.ndarray.__iadd__, parts)

    @cached_property
    def _choice(self) -> tuple[int, int]:
        """The plausible window whose ends are, on average, nearest to those of the true one. From
        a list of candidates, the most probable.
        """
        weights, mesh = self._weights, self.term.mesh
        if not self.term.request.is_free:
            return divmod(int(weights.round(6).argmax()), weights.shape[1])
        plausible = (weights >= weights.max() * math.exp(-PLAUSIBLE)).ravel().nonzero()[0]
        starts, stops = np.divmod(plausible, weights.shape[1])
        early, late = map(_mean_distances, (mesh.starts, mesh.stops), self.marginals)
        best = (early[starts] + late[stops]).round(9).argmin()
        return int(starts[best]), int(stops[best])

    def _sample(self, supports: Array, size: int) -> list[tuple[LagPrior, int]]:
        """Windows and shapes, each with how often it comes up in a systematic sample."""
        masses, sample = np.exp(supports - supports.max()), []
        picks, below = (np.arange(size) + 0.5) / size * masses.sum(), 0.0
        for shape, mass in zip(self.shapes, masses.tolist(), strict=True):
            own, below = picks[(picks > below) & (picks <= below + mass)] - below, below + mass
            if len(own):
                counts = Counter(map(tuple, shape.quantiles((own / mass).clip(max=1)).tolist()))
                sample += [(self._candidate(shape, *at), count) for at, count in counts.items()]
        return sample

    def _listed(self) -> Iterable[Array]:
        """The places of the ends that a selection shows: an even spread, and those near ours."""
        for place, size in zip(self._choice, self._weights.shape, strict=True):
            listed = np.zeros(size, bool)
            listed[:: -(-size // _MOST_LISTED_ENDS)] = True
            listed[max(place - 5, 0) : place + 6] = listed[-1] = True
            yield listed.nonzero()[0]

    def _end_probabilities(self) -> tuple[Array, Array]:
        """Over every lag at which an end can lie, which may be between those that were tried."""
        mesh = self.term.mesh
        lags = mesh.grid
        if not mesh.whole:
            places = np.arange(_PARTS * (len(lags) - 1) + 1) / _PARTS
            lags = np.interp(places, np.arange(len(lags)), lags)
        elif self.term.request.step is not None:
            lags = np.arange(lags[0], lags[-1] + mesh.resolution / 2, mesh.resolution)
        densities = np.zeros((2, len(lags)))
        for side, ends in enumerate((mesh.starts, mesh.stops)):
            tried = self.marginals[side] / mesh.represented[side]
            on_grid = np.interp(mesh.grid, ends, tried, left=0, right=0)
            densities[side] = np.interp(lags, mesh.grid, on_grid)
        return lags, densities / densities.sum(axis=1, keepdims=True)

    def _candidate(self, shape: ShapeScores, start: int, stop: int) -> LagPrior:
        mesh = self.term.mesh
        return shape.prior.on((float(mesh.starts[start]), float(mesh.stops[stop])))


def spacing(ends: Array, place: int) -> float:
    """The distance from one of these lags to its nearer neighbour."""
    gaps = np.diff(ends[max(place - 1, 0) : place + 2])
    return float(f"{gaps.min():.12g}") if len(gaps) else 0.0


def _mean_distances(lags: Array, chances: Array) -> Array:
    """From each of these increasing lags to a random one of them, as a share of the longest."""
    below, moment = chances.cumsum(), (chances * lags).cumsum()
    return (lags * (2 * below - 1) + moment[-1] - 2 * moment) / (lags[-1] or 1)
