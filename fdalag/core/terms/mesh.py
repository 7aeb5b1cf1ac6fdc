"""The lags at which a predictor's past is summarised, and the windows that can be built from them.

The past is summed against linear B-splines ("hats"), one at each *node*. Where a window may start
or end, the hat is cut in two, so that a window is a run of neighbouring hats and one pass over the
data serves every window. An effect is linear between *knots*, which are some of the nodes.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.samples import Array, Window
from fdalag.core.specification import LagRequest

# Real effects are sharp near lag 0, so knots there are at most this share of their lag apart.
_GROWTH = 0.4
_FEW_KNOTS = 14
_FEWEST_STEPS = 20  # of a search on a predictor whose observations set no grid of lags


@dataclass(frozen=True, eq=False)
class LagMesh:
    grid: Array  # every lag at which a window may start or end
    starts: Array  # those of them that are tried
    stops: Array
    knots: Array
    resolution: float  # the time between the predictor's observations
    whole: bool  # whether lags are whole multiples of it, and both ends count in full

    @classmethod
    @lru_cache(maxsize=32)  # every cell of a map asks for the same
    def of(cls, request: LagRequest, resolution: float, whole: bool, cells: int) -> LagMesh:
        """About `cells` cells, and more near lag 0. A search's ends are tried at the knots."""
        grid = _grid(request, resolution, whole)
        bare = cls(grid, grid, grid, grid, resolution, whole)
        if not request.is_free:
            starts, stops = (_distinct(each) for each in np.array(request.windows).T)
            through = grid if len(grid) <= cells else grid[[0, -1]]
            return replace(bare, starts=starts, stops=stops, knots=bare._knots(through, cells))
        if len(grid) <= 1.5 * cells:
            return replace(bare, knots=bare._knots(grid, cells))
        knots = bare._knots(grid[[0, -1]], cells)
        places = np.unique(nearest(grid, knots))
        # With whole lags, one cut between two of them serves a start and a stop.
        shift = int(whole and request.step is None)
        stops = np.union1d(places[1:] - shift, places[-1:])
        knots = knots if request.step is not None else grid[places]
        return replace(bare, starts=grid[places], stops=grid[stops], knots=knots)

    def trying(self, starts: Array, stops: Array, cells: int | None = None) -> LagMesh:
        """With these ends, and knots only where they reach: new ones, given `cells`."""
        reach = float(starts[0]), float(stops[-1])
        if cells is None:
            return replace(self, starts=starts, stops=stops, knots=self.knots[self.knots_of(reach)])
        # A few ends that are not close serve as knots too, which spares columns.
        ends = np.union1d(starts, stops)
        spaced = len(ends) <= cells and np.diff(ends).min(initial=np.inf) > np.ptp(ends) / cells / 2
        inside = self.grid[(self.grid >= reach[0]) & (self.grid <= reach[1])]
        ends, spaced = (inside, True) if len(inside) <= 1.25 * cells + 1 else (ends, spaced)
        knots = self._knots(ends if spaced else np.array(reach), cells)
        return replace(self, starts=starts, stops=stops, knots=knots)

    @cached_property
    def represented(self) -> tuple[Array, Array]:
        """How many lags of the grid each start that is tried stands for, and each stop."""
        starts, stops = (np.diff(nearest(self.grid, ends)) for ends in (self.starts, self.stops))
        return _mean_gaps(starts), _mean_gaps(stops)

    @cached_property
    def uncut(self) -> LagMesh:
        """For the whole range alone, which needs no columns but those of the knots."""
        if len(self.starts) == len(self.stops) == 1:
            return self
        return replace(self, starts=self.starts[:1], stops=self.stops[-1:])

    @cached_property
    def thinned(self) -> LagMesh:
        """The same, with every other knot if it has many."""
        if len(self.knots) <= _FEW_KNOTS:
            return self.uncut
        return replace(self.uncut, knots=np.append(self.knots[:-1:2], self.knots[-1]))

    @property
    def tries_all(self) -> bool:
        return len(self.starts) == len(self.stops) == len(self.grid)

    @cached_property
    def hull(self) -> Window:
        return float(self.grid[0]), float(self.grid[-1])

    @cached_property
    def nodes(self) -> Array:
        """Never decreasing. A cut hat has a node twice, or with whole lags one on each side."""
        first, last = self.knots[0], self.knots[-1]
        starts, stops = self.starts[self.starts > first], self.stops[self.stops < last]
        if self.whole:
            beside = starts - self.resolution, stops + self.resolution
            return _distinct(np.concatenate([self.knots, starts, stops, *beside]))
        cuts = np.union1d(starts[starts < last], stops[stops > first])
        return np.sort(np.concatenate([np.union1d(self.knots, cuts), cuts]))

    @cached_property
    def basis(self) -> Basis:
        return lag_basis(self.nodes)

    @cached_property
    def interpolation(self) -> Array:
        """(nodes, knots) from an effect's values at the knots to those at the nodes."""
        return lag_basis(self.knots)(self.nodes)

    def merged(self, features: Array) -> Array:
        """(rows, nodes) from the sums against the `basis`."""
        return features

    def first_nodes(self, starts: Array) -> Array:
        """The first node of windows that start at these lags."""
        return np.searchsorted(self.nodes, starts + self._slack) - 1

    def stop_nodes(self, stops: Array) -> Array:
        """One past the last node of windows that end at these lags."""
        return np.searchsorted(self.nodes, stops - self._slack) + 1

    def nodes_of(self, window: Window) -> slice:
        return self._around(self._node_list, window)

    def knots_of(self, window: Window) -> slice:
        """The knots that an effect on this window depends on."""
        return self._around(self._knot_list, window)

    def lengths(self, starts: Array | float, stops: Array | float) -> Array:
        """Of these windows; not positive for pairs of ends that make none."""
        return np.subtract(stops, starts) + self.whole * self.resolution - self._slack

    def window_near(self, window: Window) -> Window:
        """The window with the nearest ends. If that is much shorter, and would crowd the same
        effect into fewer lags, it is the one that encloses this.
        """
        first, last = int(nearest(self.starts, window[0])), int(nearest(self.stops, window[1]))
        if self.lengths(self.starts[first], self.stops[last]) < 0.7 * self.lengths(*window):
            first = max(first - (self.starts[first] > window[0]), 0)
            last = min(last + (self.stops[last] < window[1]), len(self.stops) - 1)
        return float(self.starts[first]), float(self.stops[last])

    def _around(self, lags: list[float], window: Window) -> slice:
        first, last = window[0] + self._slack, window[1] - self._slack
        return slice(bisect_left(lags, first) - 1, bisect_left(lags, last) + 1)

    @cached_property
    def _node_list(self) -> list[float]:
        return self.nodes.tolist()

    @cached_property
    def _knot_list(self) -> list[float]:
        return self.knots.tolist()

    @cached_property
    def _slack(self) -> float:
        return 1e-9 * (float(self.grid[-1]) or 1)

    def _knots(self, through: Array, cells: int) -> Array:
        """These lags, with the stretches between split into cells that widen with the lag."""
        widest = max(np.ptp(through) / cells, self.resolution * self.whole)
        knots = [through[:1]]
        for first, last in pairwise(through):
            lags = first + (last - first) * np.linspace(0, 1, 65) ** 3
            width = np.maximum(_GROWTH * (lags[1:] + lags[:-1]) / 2, self.resolution)
            needed = np.append(0, np.cumsum(np.diff(lags) / np.minimum(width, widest)))
            parts = max(int(needed[-1] + 1e-6), 1)
            inner = np.interp(np.arange(1, parts) * needed[-1] / parts, needed, lags)
            if self.whole:
                inner = np.rint(inner / self.resolution + 1e-6) * self.resolution
            knots += [inner, np.array([last])]
        return _distinct(np.concatenate(knots))


@lru_cache(maxsize=32)
def with_every_end(mesh: LagMesh, cells: int | None) -> LagMesh:
    """With every lag between its outermost ends tried; and new knots, given `cells`."""
    grid = mesh.grid
    starts, stops = (grid[(grid >= e[0]) & (grid <= e[-1])] for e in (mesh.starts, mesh.stops))
    return mesh.trying(starts, stops, cells)


def lag_basis(lags: Array) -> Basis:
    """Hats at these lags, of which there may be only one."""
    return Basis(lags, 1) if len(lags) > 1 else Basis(lags.repeat(2), 0)


def nearest(lags: Array, wanted: Array | float) -> Array:
    """The place among the increasing `lags` that is nearest to each of `wanted`."""
    return np.asarray(((lags[1:] + lags[:-1]) * ((1 + 1e-9) / 2)).searchsorted(wanted))


def _mean_gaps(gaps: Array) -> Array:
    padded = np.concatenate([[1], gaps, [1]])
    return (padded[1:] + padded[:-1]) / 2


def _grid(request: LagRequest, resolution: float, whole: bool) -> Array:
    if not request.is_free:
        return _distinct(np.ravel(request.windows))
    step, length = request.step, request.longest - request.shortest
    if step is None:
        steps = length / resolution
        on_grid = whole or (steps >= 4 and abs(steps - round(steps)) < 1e-3)
        step = length / max(round(steps), 1 if on_grid else _FEWEST_STEPS) or 1.0
    inner = request.shortest + step * np.arange(1, max(int(np.ceil(length / step - 1e-6)), 1))
    digits = 11 - int(np.floor(np.log10(request.longest or 1)))  # 0.3, not 0.30000000000000004
    return _distinct(np.concatenate([[request.shortest], inner.round(digits), [request.longest]]))


def _distinct(lags: Array) -> Array:
    """Sorted, counting those that differ only by rounding as one."""
    lags = np.sort(np.asarray(lags, float))
    return lags[np.diff(lags, prepend=-np.inf) > 1e-9 * lags[-1]]
