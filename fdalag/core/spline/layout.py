"""From the columns of the lag moments to those of particular windows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fdalag.core.mesh import Span
from fdalag.core.samples import Array


def hats(halves: Array, span: Span, modes: int = 1) -> Array:
    """Sum half-hats along the first axis into the hat functions of a window."""
    cells = halves.reshape(-1, 2, modes, *halves.shape[1:])[span[0] : span[1]]
    whole = np.zeros((len(cells) + 1, *cells.shape[2:]))
    whole[:-1] = cells[:, 0]
    whole[1:] += cells[:, 1]
    return whole.reshape(len(whole) * modes, *halves.shape[1:])


@dataclass(frozen=True)
class Layout:
    """Where each predictor's half-hats lie among the columns."""

    plain: int
    modes: int
    cells: Mapping[str, int]

    @property
    def size(self) -> int:
        return self.plain + 2 * sum(self.cells.values()) * self.modes

    def columns(self, name: str) -> slice:
        names = list(self.cells)
        before = sum(self.cells[other] for other in names[: names.index(name)])
        start = self.plain + 2 * before * self.modes
        return slice(start, start + 2 * self.cells[name] * self.modes)

    def blocks(self, spans: Mapping[str, Span]) -> dict[str, slice]:
        """Where each window's coefficients lie once the columns are narrowed."""
        blocks, start = {}, self.plain
        for name, (first, last) in spans.items():
            blocks[name] = slice(start, start := start + (last - first + 1) * self.modes)
        return blocks

    def narrow(self, matrix: Array, spans: Mapping[str, Span], rest: Sequence[slice] = ()) -> Array:
        """The rows of `matrix` for the plain columns, the windows' hats, then those in `rest`."""
        windows = [hats(matrix[self.columns(name)], at, self.modes) for name, at in spans.items()]
        return np.concatenate([matrix[: self.plain], *windows, *(matrix[part] for part in rest)])

    def narrow_both(
        self, gram: Array, spans: Mapping[str, Span], rest: Sequence[slice] = ()
    ) -> Array:
        """`narrow` on both axes of the cross-products, keeping the response last."""
        rest = [*rest, slice(-1, None)]
        return self.narrow(np.ascontiguousarray(self.narrow(gram, spans, rest).T), spans, rest)

    def on_halves(self, coefficients: Array, spans: Mapping[str, Span]) -> Array:
        """Narrowed coefficients as coefficients of all the half-hats."""
        full = np.zeros(self.size)
        full[: self.plain] = coefficients[: self.plain]
        for name, block in self.blocks(spans).items():
            nodes = coefficients[block].reshape(-1, self.modes)
            cells = full[self.columns(name)].reshape(-1, 2, self.modes)[slice(*spans[name])]
            cells[:, 0], cells[:, 1] = nodes[:-1], nodes[1:]
        return full

    def merging(self, spans: Mapping[str, Collection[Span]]) -> Merging:
        """The fewest features from which all these windows can still be built."""
        targets: list[list[int]] = []
        offset = 0
        for name, cells in self.cells.items():
            ends = {end for span in spans.get(name, ()) for end in span}
            for half in range(2 * min(ends, default=0), 2 * max(ends, default=0)):
                if half % 2 == 0 and half // 2 not in ends:
                    targets[-1].append(offset + half)
                else:
                    targets.append([offset + half])
            offset += 2 * cells
        mixing = np.zeros((offset, len(targets)))
        for column, halves in enumerate(targets):
            mixing[halves, column] = 1
        slots = np.array([halves[0] for halves in targets], int)
        paired = self.plain + (slots[:, None] * self.modes + np.arange(self.modes)).ravel()
        return Merging(mixing, np.concatenate([np.arange(self.plain), paired, [self.size]]))


@dataclass(frozen=True)
class Merging:
    """Joins the two halves of each hat at which no window ends, and drops cells outside them all.

    For a single window a predictor, the merged features are exactly its hats.
    """

    mixing: Array  # (half-hats, merged features)
    places: Array  # (merged columns + 1,) where each stands in the full layout

    def widen(self, gram: Array) -> Array:
        """Merged cross-products in the full layout, where a joined hat stands in one half."""
        size = self.places[-1] + 1
        if size == len(gram):
            return gram
        tall, full = np.zeros((size, len(gram))), np.zeros((size, size))
        tall[self.places] = gram
        full[self.places] = tall.T
        return full
