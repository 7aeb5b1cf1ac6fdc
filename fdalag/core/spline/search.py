"""The posterior of one predictor's window, averaged over the shapes that its effect may have."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.selection import Selection, critical_score
from fdalag.core.spline.evidence import LagEvidence, WindowSums
from fdalag.core.terms.lag import LagTerm
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior
from fdalag.core.terms.mesh import LagMesh, lag_basis, nearest

# A score this far above the best has a chance of 1 in 160,000: it is ruled out.
OUT_OF_REACH = 12.0
# A window's prior probability is inversely as its length plus this share of the range of lags, so
# that windows of a week, a month and a year are about equally likely.
_SHORT = 0.015
_MOST_TABLE_VALUES = 1_500_000
_MOST_SMOOTH_ENDS = 32
_MOST_LISTED_ENDS = 64
_PARTS = 4
# Minus the log prior probability of a shape, and the allowance for tuning a smooth one's settings.
_SHAPE_COST, _TUNING_COST = 0.4, 3.0
_AVERAGED_WINDOWS, DRAWN_WINDOWS = 40, 125
_TEMPERING = 0.65


@dataclass(frozen=True)
class WindowPosterior:
    """Scores are minus the log of a window's prior probability times its Bayes factor."""

    term: LagTerm
    priors: tuple[LagPrior, ...]  # one for each shape, tuned to its best window
    scores: Array  # (shapes, starts, stops) infinite for what is no window, or out of reach

    @cached_property
    def _weights(self) -> Array:
        """(shapes, starts, stops) relative to the best window's."""
        return np.exp(self.scores.min() - self.scores)

    @cached_property
    def _mass(self) -> Array:
        """The same, for all the windows that each stands for."""
        mesh = self.term.mesh
        if not self.term.request.is_free:
            return self._weights
        starts, stops = (_represented(mesh.grid, ends) for ends in (mesh.starts, mesh.stops))
        return self._weights * np.outer(starts, stops)

    @cached_property
    def shape_support(self) -> Array:
        """(shapes,) log Bayes factors against no effect."""
        with np.errstate(divide="ignore"):
            return np.log(self._mass.sum(axis=(1, 2))) - self.scores.min()

    @property
    def support(self) -> float:
        return float(np.logaddexp.reduce(self.shape_support))

    @cached_property
    def marginals(self) -> tuple[Array, Array]:
        """The probability of each start that was tried, and of each stop."""
        mass = self._mass.sum(axis=0) / self._mass.sum()
        return mass.sum(axis=1), mass.sum(axis=0)

    def only(self, shapes: Array) -> WindowPosterior:
        priors = tuple(prior for prior, kept in zip(self.priors, shapes, strict=True) if kept)
        return self if shapes.all() else WindowPosterior(self.term, priors, self.scores[shapes])

    @cached_property
    def _choice(self) -> tuple[int, int]:
        """The plausible window whose ends are, on average, nearest to those of the true one. From
        a list of candidates, the most probable.
        """
        weights, mesh = self._weights.sum(axis=0), self.term.mesh
        loss = -weights
        if self.term.request.is_free:
            sides = zip((mesh.starts, mesh.stops), self.marginals, strict=True)
            early, late = (_mean_distances(ends, chances) for ends, chances in sides)
            plausible = weights >= weights.max() * np.exp(-critical_score(0.95))
            loss = np.where(plausible, early[:, None] + late, np.inf)
        return divmod(int(loss.round(9).argmin()), loss.shape[1])

    @property
    def chosen(self) -> LagPrior:
        """The chosen window with the most probable shape, not yet scaled to it."""
        allowed = np.isfinite(self.scores[:, *self._choice])
        shape = np.where(allowed, self.shape_support.round(6), -np.inf).argmax()
        return self._candidate(int(shape), *self._choice)

    @cached_property
    def drawn(self) -> list[tuple[LagPrior, int]]:
        """A sample of `DRAWN_WINDOWS`, for bands."""
        return self._sample(self._mass, DRAWN_WINDOWS)

    @cached_property
    def averaged(self) -> list[tuple[LagPrior, int]]:
        """A sample for the estimate. Smooth shapes predict well even where a flat one is true, so
        here they bear no allowance for their tuning.
        """
        credit = np.exp([_TUNING_COST * (not prior.shape.flat) for prior in self.priors])
        return self._sample(self._mass * credit[:, None, None], _AVERAGED_WINDOWS)

    def _sample(self, mass: Array, size: int) -> list[tuple[LagPrior, int]]:
        """Windows and shapes, each with how often it comes up in a systematic sample."""
        shares = np.cumsum(mass.ravel())
        picks = np.searchsorted(shares, (np.arange(size) + 0.5) / size * shares[-1])
        places, counts = np.unique(picks, return_counts=True)
        found = zip(*np.unravel_index(places, self.scores.shape), counts.tolist(), strict=True)
        return [(self._candidate(*place), count) for *place, count in found]

    def reach(self) -> tuple[Array, Array]:
        """Which of the starts and of the stops are not ruled out."""
        near = self.scores.min(axis=0) <= self.scores.min() + OUT_OF_REACH
        return near.any(axis=1), near.any(axis=0)

    def selection(self) -> Selection:
        mesh, free = self.term.mesh, self.term.request.is_free
        sides = mesh.starts, mesh.stops
        rows, columns = (
            np.union1d(np.arange(0, len(ends), -(-len(ends) // _MOST_LISTED_ENDS)), near)
            if free
            else np.arange(len(ends))
            for ends, near in zip(sides, self._near_choice(), strict=True)
        )
        scores = -np.logaddexp.reduce(-self.scores[:, rows][:, :, columns], axis=0)
        first, last = np.nonzero(np.isfinite(scores))
        scores, first, last = scores[first, last] - scores.min(), rows[first], columns[last]
        chosen = int(np.flatnonzero((first == self._choice[0]) & (last == self._choice[1]))[0])
        windows = np.column_stack([mesh.starts[first], mesh.stops[last]])
        selection = Selection(
            windows, scores, chosen, scores <= critical_score(0.95), mesh.hull, free
        )
        if not free:
            return selection
        lags, probabilities = self._end_probabilities()
        resolution = max(spacing(ends, at) for ends, at in zip(sides, self._choice, strict=True))
        resolution = max(resolution, spacing(mesh.grid, 0))
        return replace(selection, lags=lags, end_probabilities=probabilities, resolution=resolution)

    def _near_choice(self) -> Iterable[Array]:
        for place, size in zip(self._choice, self.scores.shape[1:], strict=True):
            yield np.append(np.arange(max(place - 5, 0), min(place + 6, size)), size - 1)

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
            tried = self.marginals[side] / _represented(mesh.grid, ends)
            on_grid = np.interp(mesh.grid, ends, tried, left=0, right=0)
            densities[side] = np.interp(lags, mesh.grid, on_grid)
        return lags, densities / densities.sum(axis=1, keepdims=True)

    def _candidate(self, shape: int, start: int, stop: int) -> LagPrior:
        mesh = self.term.mesh
        window = float(mesh.starts[start]), float(mesh.stops[stop])
        return replace(self.priors[shape], window=window)


class WindowSearch:
    """Scores a term's windows under each shape, alternating with the tuning of that shape."""

    def __init__(self, evidence: LagEvidence) -> None:
        self._evidence, self._mesh = evidence, evidence.term.mesh
        self._costs = window_costs(evidence.term, self._mesh.starts, self._mesh.stops)
        ends = max(self._costs.shape)
        self._has_many_ends = evidence.term.request.is_free and ends > _MOST_SMOOTH_ENDS

    def posterior(self, priors: Iterable[LagPrior]) -> WindowPosterior:
        found, scores = zip(*map(self._alternate, priors), strict=True)
        costs = _SHAPE_COST + _TUNING_COST * np.array([not each.shape.flat for each in found])
        sharp = WindowPosterior(self._evidence.term, found, scores + costs[:, None, None])
        # Many settings tuned to one window flatter it, so the others are given more credit.
        flattered = np.array([each.shape.full and not each.shape.endless for each in found])
        if not flattered.any():
            return sharp
        powers = np.where(flattered, _TEMPERING, 1)[:, None, None]
        best = sharp.scores.min(axis=(1, 2), keepdims=True)
        soft = replace(sharp, scores=best + powers * (sharp.scores - best))
        gained = np.nan_to_num(soft.shape_support.clip(-1e300) - sharp.shape_support.clip(-1e300))
        return replace(soft, scores=soft.scores + gained[:, None, None])

    def _alternate(self, prior: LagPrior) -> tuple[LagPrior, Array]:
        mesh, evidence = self._mesh, self._evidence

        def tuning_window(start: float, stop: float) -> Window:
            return self._nearest_candidate((start, mesh.stops[-1] if prior.shape.endless else stop))

        prior, score = evidence.tuned(replace(prior, window=tuning_window(*prior.window)))
        if self._costs.size == 1:
            return prior, np.full((1, 1), score)
        if evidence.term.is_one_slope(prior.shape):
            nodes = mesh.first_nodes(mesh.starts), mesh.stop_nodes(mesh.stops)
            return prior, (evidence.slope_scores(*nodes) + self._costs).round(6)
        for _ in range(4):
            scores = self._scores(prior)
            start, stop = divmod(int(scores.argmin()), scores.shape[1])
            window, before = tuning_window(mesh.starts[start], mesh.stops[stop]), prior.settings
            if window == prior.window:
                break
            prior = evidence.tuned(replace(prior, window=window))[0]
            settled = np.abs(prior.settings - before).max() < 0.5
            if settled and (prior.shape.flat or prior.shape.endless or not self._has_many_ends):
                break
        return prior, scores

    def _nearest_candidate(self, window: Window) -> Window:
        mesh = self._mesh
        start, stop = int(nearest(mesh.starts, window[0])), int(nearest(mesh.stops, window[1]))
        if np.isinf(self._costs[start, stop]):
            distance = np.abs(mesh.starts - window[0])[:, None] + np.abs(mesh.stops - window[1])
            distance[np.isinf(self._costs)] = np.inf
            start, stop = divmod(int(distance.argmin()), len(mesh.stops))
        return float(mesh.starts[start]), float(mesh.stops[stop])

    def _scores(self, prior: LagPrior) -> Array:
        """(starts, stops). On a fine mesh most of a smooth shape's scores are interpolated."""
        term, mesh, sides = self._evidence.term, self._mesh, (self._mesh.starts, self._mesh.stops)
        tried = [np.arange(len(ends)) for ends in sides]
        root = self._evidence.hull_root(prior)
        if not self._has_many_ends:
            scores = self._evaluate(prior, root, *tried)
        else:
            coarse = np.append(mesh.knots[:: -(-len(mesh.knots) // 22)], mesh.knots[-1])
            for side, (ends, at) in enumerate(zip(sides, prior.window, strict=True)):
                near = nearest(ends, at) + np.array([-4, -2, -1, 0, 1, 2, 4])
                wanted = [
                    *nearest(ends, coarse - side * mesh.whole * mesh.resolution),
                    *near,
                    0,
                    len(ends),
                ]
                tried[side] = np.unique(np.clip(wanted, 0, len(ends) - 1))
            found = self._evaluate(prior, root, *tried)
            best = found.min()
            # Where no window is, a very short one would be nearest, and has no effect to show.
            found = np.minimum(found, max(best + 3 * OUT_OF_REACH, 0))
            found[np.isinf(self._costs[np.ix_(*tried)])] = max(best, 0)
            early, late = (lag_basis(e[at])(e) for e, at in zip(sides, tried, strict=True))
            scores = early @ found @ late.T
        # Ties must not be broken by noise in the last digits.
        costs = self._costs
        if prior.shape.full and term.endless_chance and term.request.is_free:
            costs = -np.log((1 - term.endless_chance) * np.exp(-costs) + self._endless() + 1e-300)
            costs[np.isinf(self._costs)] = np.inf
        return (scores + costs + HYPERPRIOR.cost(prior.settings)[0]).round(6)

    def _endless(self) -> Array:
        """(starts, stops) the prior probability of effects that outlast the search."""
        term, mesh = self._evidence.term, self._mesh
        early, each = (
            1 / (lags - mesh.grid[0] + _shortest(mesh)) for lags in (mesh.starts, mesh.grid)
        )
        last = (mesh.stops == mesh.grid[-1]) / _represented(mesh.grid, mesh.stops)
        return term.endless_chance * np.outer(early / each.sum(), last)

    def _evaluate(self, prior: LagPrior, root: Array, starts: Array, stops: Array) -> Array:
        """Minus the log Bayes factors of the windows between the ends at these places."""
        evidence, mesh = self._evidence, self._mesh
        signal = evidence.signal(prior.settings)
        firsts, lasts = mesh.first_nodes(mesh.starts[starts]), mesh.stop_nodes(mesh.stops[stops])
        exists = np.isfinite(self._costs[starts][:, stops])
        scores = np.full(exists.shape, np.inf)
        directions = root[:, 0].size
        if (len(np.union1d(firsts, lasts)) * directions) ** 2 <= _MOST_TABLE_VALUES:
            rows, columns = np.nonzero(exists)
            sums = WindowSums(evidence.products, root, firsts[rows], lasts[columns])
            explained, volumes = sums.fitted(sums.of(evidence.with_response[:, :, None]), signal)
            scores[exists] = evidence.misfit(explained[:, 0]) + volumes
            return scores
        # Too many directions for a table: spread from the best window while scores are in reach.
        row = int(nearest(mesh.starts[starts], prior.window[0]))
        column = int(nearest(mesh.stops[stops], prior.window[1]))
        wanted = np.full(exists.shape, not evidence.term.request.is_free)
        while True:
            wanted[row], wanted[:, column] = True, True
            missing = np.argwhere(wanted & exists & np.isinf(scores))
            if not len(missing):
                return scores
            for i, j in missing:
                scores[i, j] = evidence.window_score(root, slice(firsts[i], lasts[j]), signal)
            row, column = divmod(int(scores.round(6).argmin()), scores.shape[1])
            near = np.pad(scores <= scores.min() + OUT_OF_REACH * 0.75, 1)
            near = near[:-2] | near[1:-1] | near[2:]
            wanted |= near[:, :-2] | near[:, 1:-1] | near[:, 2:]


def window_costs(term: LagTerm, starts: Array, stops: Array) -> Array:
    """(starts, stops) minus the log prior probability of each window; infinite if it is none."""
    mesh, request = term.mesh, term.request
    floor = _shortest(mesh)
    lengths = mesh.lengths(starts[:, None], stops)
    if request.is_free:
        allowed, each = lengths > 0, mesh.lengths(mesh.grid[0], mesh.grid)
        total = (np.arange(len(each), 0, -1) * (each > 0) / (np.abs(each) + floor)).sum()
    else:
        listed, (first, last) = (
            np.zeros((len(mesh.starts), len(mesh.stops)), bool),
            np.array(request.windows).T,
        )
        listed[nearest(mesh.starts, first), nearest(mesh.stops, last)] = True
        allowed = listed[nearest(mesh.starts, starts)][:, nearest(mesh.stops, stops)]
        total = (1 / (mesh.lengths(first, last) + floor)).sum()
    return np.where(allowed, np.log((np.abs(lengths) + floor) * total), np.inf)


def _shortest(mesh: LagMesh) -> float:
    """The length below which windows are about equally likely."""
    return _SHORT * (mesh.hull[1] - mesh.hull[0]) + mesh.whole * mesh.resolution * 1e-3


def refined(posterior: WindowPosterior, ends_a_side: int, cells: int) -> LagMesh:
    """A mesh over the lags that are not ruled out, with its ends densest near the chosen ones."""
    mesh, sides = posterior.term.mesh, []
    for ends, reach, chosen in zip(
        (mesh.starts, mesh.stops), posterior.reach(), posterior.chosen.window, strict=True
    ):
        places, (first, last) = nearest(mesh.grid, ends), np.flatnonzero(reach)[[0, -1]]
        width = places[last] - places[first] + 1
        low = places[first - 1] if first else max(places[0] - width, 0)
        high = places[last + 1] if last + 1 < len(ends) else places[-1] + width
        high = min(high, len(mesh.grid) - 1)
        if high - low < ends_a_side:
            sides.append(mesh.grid[low : high + 1])
            continue
        away = np.geomspace(1, (high - low) / (ends_a_side / 2), ends_a_side // 4)
        away = np.maximum(np.rint(away), np.arange(1, len(away) + 1))
        near = nearest(mesh.grid, chosen) + np.concatenate([[0], away, -away])
        even = np.rint(np.linspace(low, high, ends_a_side // 2) + 1e-6)
        sides.append(mesh.grid[np.unique(np.append(even, near).clip(low, high)).astype(int)])
    starts, stops = sides
    return mesh.trying(starts[starts <= stops[-1]], stops[stops >= starts[0]], cells)


def is_resolved(posterior: WindowPosterior) -> bool:
    """Whether the ends next to the chosen ones were tried, or else are as good as those."""
    mesh = posterior.term.mesh
    sides = zip(
        (mesh.starts, mesh.stops), posterior.marginals, posterior.chosen.window, strict=True
    )
    for ends, chances, chosen in sides:
        at, tried = int(nearest(mesh.grid, chosen)), set(nearest(mesh.grid, ends).tolist())
        beside = {max(at - 1, 0), min(at + 1, len(mesh.grid) - 1)}
        unresolved = not beside <= tried and chances[nearest(ends, chosen)] > 0.25
        if posterior.term.request.is_free and unresolved:
            return False
    return True


def spacing(ends: Array, place: int) -> float:
    """The distance from one of these lags to its nearer neighbour."""
    gaps = np.diff(ends[max(place - 1, 0) : place + 2])
    return float(f"{gaps.min():.12g}") if len(gaps) else 0.0


def _represented(grid: Array, ends: Array) -> Array:
    """How many lags of the grid each of these ends stands for."""
    gaps = np.diff(nearest(grid, ends))
    return (np.append(1, gaps) + np.append(gaps, 1)) / 2


def _mean_distances(lags: Array, chances: Array) -> Array:
    """From each of these increasing lags to a random one of them, as a share of the longest."""
    below, moment = np.cumsum(chances), np.cumsum(chances * lags)
    return (lags * (2 * below - 1) + moment[-1] - 2 * moment) / (lags[-1] or 1)
