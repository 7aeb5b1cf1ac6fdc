"""The run of a map: tiles are read here, and their cells go to the workers in small batches."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from fdalag.core.samples import Array, Progress
from fdalag.dataset.layout import labels_of, read_curve, select_subjects
from fdalag.errors import collecting_warnings, warn
from fdalag.maps.cell import CellFit, CellModel, Status, anonymous
from fdalag.maps.journal import Journal
from fdalag.maps.variables import Results
from fdalag.parallel.pools import Pool
from fdalag.readers.spatial.grids import Grid, Tile
from fdalag.readers.spatial.stations import Stations

_MOST_CELLS_A_BATCH = 8
_MOST_BYTES_A_BATCH = 4_000_000
_FEWEST_BATCHES = 64  # so that a small map keeps every worker busy
_LOST = CellFit(Status.FAILED, "The worker died each time it fitted this cell. It may lack memory.")


@dataclass(frozen=True)
class Batch:
    tile: int
    cells: xr.Dataset
    places: Array  # in the flattened grid
    keys: list[str]  # in the journal

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, cells: Array) -> Batch:
        keys = [self.keys[cell] for cell in cells]
        return Batch(self.tile, select_subjects(self.cells, cells), self.places[cells], keys)

    def split(self, size: int) -> Iterator[Batch]:
        for start in range(0, len(self), size):
            yield self.take(np.arange(start, min(start + size, len(self))))


class MapRun:
    """Brings every cell that `wanted` marks to its place in `results`."""

    def __init__(
        self,
        grid: Grid | Stations,
        wanted: Array,
        results: Results,
        journal: Journal | None,
        progress: Progress,
    ) -> None:
        self._grid, self._wanted, self._results, self._journal = grid, wanted, results, journal
        self._progress, self._done, self._total = progress, 0, int(wanted.sum())
        self._warned: set[str] = set()

    @property
    def remaining(self) -> int:
        """At most this many cells are still to be fitted."""
        return self._total - self._done

    def batches(self) -> Generator[Batch, None, None]:
        """The cells that hold data and are not in the journal. The first comes alone."""
        first = True
        for number, cells, warnings in self._tiles():
            self._pass_on(warnings)
            batch = self._unfinished(number, cells)
            if first and len(batch):
                yield batch.take(np.arange(1))
                first, batch = False, batch.take(np.arange(1, len(batch)))
            affordable = _MOST_BYTES_A_BATCH * len(labels_of(cells)) // cells.nbytes
            size = min(_MOST_CELLS_A_BATCH, affordable, self._total // _FEWEST_BATCHES)
            yield from batch.split(max(size, 1))

    def fit(self, model: CellModel, pool: Pool, batches: Iterable[Batch]) -> None:
        """A batch that kills its workers is tried again cell by cell, to find the culprit."""
        suspects: list[Batch] = []
        for batch, fits in pool.run(partial(_fit_batch, model), batches):
            if fits is None and len(batch) > 1:
                suspects += batch.split(1)
            else:
                self.keep(batch, fits or [_LOST])
        if suspects:
            self.fit(model, pool, suspects)

    def keep(self, batch: Batch, fits: list[CellFit]) -> None:
        self._results.add(batch.places, fits)
        if self._journal is not None:
            self._journal.add(batch.tile, batch.keys, fits)
        self._advance(len(batch))

    def _tiles(self) -> Iterator[tuple[int, xr.Dataset, list[str]]]:
        """The next tile is read while the cells of this one are fitted."""
        tiles = [pair for pair in enumerate(self._grid.tiles()) if self._wanted[pair[1]].any()]
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._read, *tiles[0])
            for following in tiles[1:]:
                ready = coming.result()
                coming = reader.submit(self._read, *following)
                yield ready
            yield coming.result()

    def _read(self, number: int, tile: Tile) -> tuple[int, xr.Dataset, list[str]]:
        cells = [
            at + part.start for at, part in zip(np.nonzero(self._wanted[tile]), tile, strict=True)
        ]
        with collecting_warnings() as warnings:
            return number, self._grid.read(*cells), warnings

    def _pass_on(self, warnings: list[str]) -> None:
        """Every tile gives the same warnings, apart from their counts."""
        for message in warnings:
            if (kind := re.sub(r"[\d,]+", "", message)) not in self._warned:
                self._warned.add(kind)
                warn(message)

    def _unfinished(self, number: int, cells: xr.Dataset) -> Batch:
        count = len(labels_of(cells))
        cells = select_subjects(cells, np.flatnonzero(_hold_data(cells)))
        labels = labels_of(cells)
        self._total -= count - len(labels)
        if self._journal is None or not len(labels):
            return Batch(number, anonymous(cells), labels, [""] * len(labels))
        keys, done = self._journal.keys(cells), self._journal.read(number)
        found = np.array([key in done for key in keys])
        self._results.add(labels[found], [done[key] for key in keys if key in done])
        self._advance(int(found.sum()))
        batch = Batch(number, anonymous(cells), labels, keys)
        return batch.take(np.flatnonzero(~found)) if found.any() else batch

    def _advance(self, cells: int) -> None:
        self._done += cells
        self._progress(self._done, self._total)


def _fit_batch(model: CellModel, batch: Batch) -> list[CellFit]:
    return model.each(batch.cells)


def _hold_data(cells: xr.Dataset) -> Array:
    """(cells,) whether a cell has some value of every variable."""
    holding = np.ones(len(labels_of(cells)), bool)
    for name in map(str, cells.data_vars):
        curve = read_curve(cells, name)
        if curve.counts is not None:
            holding &= curve.counts > 0
        elif not curve.shared:
            holding &= ~np.isnan(curve.values).all(axis=1)
    return holding
