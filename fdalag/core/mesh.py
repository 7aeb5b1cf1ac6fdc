"""The lags at which a coefficient surface has nodes, and the windows that a fit may choose."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from fdalag.core.samples import Array, Dense, Samples, Window

# Real effects are sharp near lag 0, so a cell there is at most this share of its lag.
_GROWTH = 0.4
_SAME = 1e-9
_MOST_ENDS = 64

Span = tuple[int, int]  # a window, as the indices of its first and last node


@dataclass(frozen=True)
class LagChoice:
    """What was asked for one predictor: these windows, or a search when there are none."""

    shortest: float
    longest: float
    step: float | None = None
    windows: tuple[Window, ...] = ()

    @classmethod
    def among(cls, windows: list[Window]) -> LagChoice:
        shortest, longest = min(a for a, _ in windows), max(b for _, b in windows)
        return cls(shortest, longest, None, tuple(dict.fromkeys(windows)))

    @property
    def hull(self) -> Window:
        return self.shortest, self.longest

    @property
    def is_free(self) -> bool:
        return not self.windows

    @property
    def is_fixed(self) -> bool:
        return len(self.windows) == 1


@dataclass(frozen=True)
class Mesh:
    nodes: Array  # (cells + 1,) lags
    spans: tuple[Span, ...]  # the candidate windows
    ends: tuple[int, ...] = ()  # in a free search, the nodes of which any pair is a candidate

    @classmethod
    def lattice(cls, nodes: Array, ends: list[int]) -> Mesh:
        return cls(nodes, tuple(combinations(ends, 2)), tuple(ends))

    @property
    def is_lattice(self) -> bool:
        return bool(self.ends)

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    @property
    def whole(self) -> Span:
        return 0, self.cells

    @property
    def coarse_ends(self) -> set[int]:
        """The ends of a free search; an even subset of them, with the last, if they are many."""
        return {*self.ends[:: -(-len(self.ends) // _MOST_ENDS)], self.ends[-1]}

    @property
    def is_fine(self) -> bool:
        return len(self.ends) > _MOST_ENDS

    def window(self, span: Span) -> Window:
        return float(self.nodes[span[0]]), float(self.nodes[span[1]])

    def span(self, window: Window) -> Span:
        first, last = np.abs(self.nodes[:, None] - window).argmin(axis=0)
        return int(first), int(last)


def sampling_step(samples: Samples) -> float:
    """The usual time between a subject's observations; infinite if none has two."""
    if isinstance(samples, Dense):
        gaps = np.diff(samples.times[~np.isnan(samples.values).all(axis=0)])
    else:
        gaps = np.diff(samples.times)[np.diff(samples.owners) == 0]
    gaps = gaps[gaps > 0]
    return float(np.median(gaps)) if len(gaps) else np.inf


def search_ends(choice: LagChoice, resolution: float, cells: int) -> Array:
    """The lags at which a searched window may start or end."""
    length = choice.longest - choice.shortest
    if choice.step is not None:
        return _stepped(choice.hull, choice.step)
    steps = length / resolution
    on_grid = steps >= 4 and abs(steps - round(steps)) < 1e-3
    resolution = length / round(steps) if on_grid else resolution  # times may be 32-bit
    step = resolution * max(round(round(steps) / cells + 1e-6), 1) if on_grid else length / cells
    ends = _refined(_stepped(choice.hull, step), resolution, step)
    if on_grid:  # daily data get whole days
        whole = np.unique(np.round((ends[1:-1] - ends[0]) / resolution + 1e-6))
        ends = np.concatenate([ends[:1], _tidy(ends[0] + whole * resolution), ends[-1:]])
    return ends


def build_mesh(choice: LagChoice, resolution: float, cells: int) -> Mesh:
    """A mesh of about `cells` cells, and more near lag 0, with a node at every window's ends."""
    widest = (choice.longest - choice.shortest) / cells
    if choice.is_free:
        ends = search_ends(choice, resolution, cells)
        nodes = ends if choice.step is None else _refined(ends, resolution, widest)
        return Mesh.lattice(nodes, np.searchsorted(nodes, ends).tolist())
    ends = np.unique(choice.windows)
    ends = ends[np.diff(ends, prepend=-np.inf) > _SAME * widest]
    bare = Mesh(_refined(ends, resolution, max(widest, min(resolution, 3 * widest))), ())
    return Mesh(bare.nodes, tuple(dict.fromkeys(bare.span(window) for window in choice.windows)))


def _stepped(hull: Window, step: float) -> Array:
    count = max(int(np.ceil((hull[1] - hull[0]) / step - 1e-6)), 1)
    return np.concatenate([hull[:1], _tidy(hull[0] + step * np.arange(1, count)), hull[1:]])


def _tidy(lags: Array) -> Array:
    """0.3, not 0.30000000000000004."""
    return np.array([float(f"{lag:.12g}") for lag in lags])


def _refined(ends: Array, resolution: float, widest: float) -> Array:
    """`ends`, with cells that are too wide split so that their widths grow with the lag."""
    nodes = [ends[:1]]
    for first, last in pairwise(ends):
        lags = first + (last - first) * np.linspace(0, 1, 65) ** 3
        width = np.minimum(np.maximum(_GROWTH * (lags[1:] + lags[:-1]) / 2, resolution), widest)
        needed = np.concatenate([[0], np.cumsum(np.diff(lags) / width)])
        parts = max(int(needed[-1] + 1e-6), 1)
        nodes += [
            np.interp(np.arange(1, parts) * needed[-1] / parts, needed, lags),
            np.array([last]),
        ]
    return np.concatenate(nodes)
