"""The scores of a term's windows under one prior, from as few of them as need to be worked out."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fdalag.core.samples import Array, Window
from fdalag.core.spline.windows.evidence import LagEvidence
from fdalag.core.spline.windows.posterior import HOPELESS, OUT_OF_REACH, PLAUSIBLE
from fdalag.core.spline.windows.prior import window_costs
from fdalag.core.spline.windows.sums import WindowSums
from fdalag.core.terms.lag_prior import HYPERPRIOR, LagPrior
from fdalag.core.terms.mesh import LagMesh, lag_basis, nearest

# Beyond the first number of ends, about the second number are scored, with those near the prior's
# own window. The others' scores are interpolated.
_MOST_ENDS, _SPREAD_ENDS = 32, 22
_NEAR = np.array([-4, -2, -1, 0, 1, 2, 4])
# Interpolation finds the best window's score if the ends on each side come this close to it.
_CLOSE = 1.5
_MOST_TABLE_VALUES = 1_500_000
# Scoring a window by itself takes as long as this many values of a table, besides its own.
_VALUES_A_WINDOW = 6000
_SCANNED_ENDS, _USUAL_SPREAD = 7, 55


class Scoring:
    """`guide` gives earlier (starts, stops) scores, which tell what is far out of reach."""

    def __init__(
        self, evidence: LagEvidence, prior: LagPrior, guide: Callable[[], Array] | None
    ) -> None:
        term, mesh = evidence.term, evidence.term.mesh
        self._evidence, self._prior = evidence, prior
        endless_chance = term.endless_chance * prior.shape.full
        self._all_costs = window_costs(mesh, term.request, endless_chance)
        self._is_partial = term.request.is_free and max(self._all_costs.shape) > _MOST_ENDS
        self._tried = starts, stops = _tried(mesh, prior, self._is_partial)
        self._costs = self._all_costs[starts[:, None], stops]
        self._root, self._signal = evidence.hull_root(prior), evidence.signal(prior.settings)
        self._nodes = mesh.first_nodes(mesh.starts[starts]), mesh.stop_nodes(mesh.stops[stops])
        # Ties must not be broken by noise in the last digits.
        self._scores = self._worked_out(guide).round(6)
        self._place = row, column = divmod(int(self._scores.argmin()), len(stops))
        self._cost = HYPERPRIOR.cost(prior.settings)[0]
        self.least = float(self._scores[self._place]) + self._cost
        self.best = float(mesh.starts[starts[row]]), float(mesh.stops[stops[column]])

    @property
    def shortest_plausible(self) -> Window:
        """Of the windows that start with the best."""
        line = self._scores[self._place[0]]
        stop = self._tried[1][(line <= line.min() + PLAUSIBLE).argmax()]
        return self.best[0], float(self._evidence.term.mesh.stops[stop])

    @property
    def is_resolved(self) -> bool:
        """Whether no window that was skipped is likely to be much better than the best."""
        (row, column), scores = self._place, self._scores
        for tried, at, line in zip(
            self._tried, self._place, (scores[:, column], scores[row]), strict=True
        ):
            for other in (each for each in (at - 1, at + 1) if 0 <= each < len(tried)):
                if abs(tried[other] - tried[at]) > 1 and line[other] > line[at] + _CLOSE:
                    return False
        return True

    @cached_property
    def everywhere(self) -> Array:
        """(starts, stops) of every window of the mesh, as `ShapeScores` takes them."""
        mesh, cost = self._evidence.term.mesh, self._cost
        if not self._is_partial:
            return self._scores + cost
        exists = np.isfinite(self._costs)
        found = self._scores - np.where(exists, self._costs, 0)
        best = found.min()
        # Where no window is, a very short one would be nearest, and has no effect to show.
        found = np.where(exists, np.minimum(found, max(best + HOPELESS, 0)), max(best, 0))
        sides = zip((mesh.starts, mesh.stops), self._tried, strict=True)
        early, late = (lag_basis(ends[tried])(ends) for ends, tried in sides)
        scores = early @ (found + cost) @ late.T
        scores += self._all_costs
        return scores

    def _worked_out(self, guide: Callable[[], Array] | None) -> Array:
        """From a table of them all or, if that is slower, window by window."""
        directions = self._root[:, 0].size
        table = (len({*self._nodes[0].tolist(), *self._nodes[1].tolist()}) * directions) ** 2
        affordable = table / (_VALUES_A_WINDOW + directions**2)
        if guide is not None and affordable > 20:
            earlier = guide()[self._tried[0][:, None], self._tried[1]]
            earlier = earlier - earlier.min()
            wanted = earlier <= OUT_OF_REACH
            if wanted.sum() < affordable / 1.5 or table > _MOST_TABLE_VALUES:
                scores = self._spread(wanted, scan=False)
                left = scores.min() + np.maximum(earlier, OUT_OF_REACH + 1)
                return np.where(np.isinf(scores) & np.isfinite(self._costs), left, scores)
        is_free = self._evidence.term.request.is_free
        # So many directions mean a strong effect, which leaves few windows in reach.
        if table > _MOST_TABLE_VALUES or (guide is None and is_free and affordable > _USUAL_SPREAD):
            return self._spread(np.full(self._costs.shape, not is_free), scan=is_free)
        evidence, scores = self._evidence, self._costs.copy()
        rows, columns = np.isfinite(scores).nonzero()
        firsts, stops = self._nodes[0][rows], self._nodes[1][columns]
        sums = WindowSums(evidence.products, self._root, firsts, stops)
        explained, volumes = sums.fitted(sums.of(evidence.with_response[:, :, None]), self._signal)
        scores[rows, columns] += evidence.misfit(explained[:, 0]) + volumes
        return scores

    def _spread(self, wanted: Array, scan: bool) -> Array:
        """The wanted windows, and their neighbours for as long as scores are in reach. With `scan`,
        also some that share an end with the best, which may lie beyond a plateau.
        """
        mesh, (firsts, stops) = self._evidence.term.mesh, (each.tolist() for each in self._nodes)
        scores, exists = np.full(wanted.shape, np.inf), np.isfinite(self._costs)
        down, across = (-(-size // _SCANNED_ENDS) for size in wanted.shape)
        row = int(nearest(mesh.starts[self._tried[0]], self._prior.window[0]))
        column = int(nearest(mesh.stops[self._tried[1]], self._prior.window[1]))
        while True:
            if scan:
                wanted[row, ::-across] = wanted[::down, column] = wanted[row, column] = True
            if not (missing := wanted & exists & np.isinf(scores)).any():
                near = _with_neighbours(scores <= scores.min() + OUT_OF_REACH * 0.75)
                missing, scan = near & exists & np.isinf(scores), False
            if not missing.any():
                return scores
            for i, j in np.argwhere(missing).tolist():
                nodes = slice(firsts[i], stops[j])
                own = self._evidence.window_score(self._root, nodes, self._signal)
                scores[i, j] = own + self._costs[i, j]
            row, column = divmod(int(scores.round(6).argmin()), len(stops))


def _tried(mesh: LagMesh, prior: LagPrior, is_partial: bool) -> tuple[Array, Array]:
    """The places of the starts and of the stops that are scored."""
    if not is_partial:
        return np.arange(len(mesh.starts)), np.arange(len(mesh.stops))
    spread, tried = mesh.knots[:: -(-len(mesh.knots) // _SPREAD_ENDS)], []
    for side, (ends, own) in enumerate(zip((mesh.starts, mesh.stops), prior.window, strict=True)):
        wanted = np.zeros(len(ends), bool)
        wanted[nearest(ends, spread - side * mesh.whole * mesh.resolution)] = True
        wanted.put(nearest(ends, own) + _NEAR, True, mode="clip")
        wanted[0] = wanted[-1] = True
        tried.append(wanted.nonzero()[0])
    return tried[0], tried[1]


def _with_neighbours(marked: Array) -> Array:
    tall = marked.copy()
    tall[1:] |= marked[:-1]
    tall[:-1] |= marked[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide
