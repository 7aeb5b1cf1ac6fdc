"""A source whose records stay on disk: every pass reads them again, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.diagnostics import distinct_curves
from fdalag.core.frame import Frame, Predictor
from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.core.source import Census, blocks_of, pilot_records, summed
from fdalag.core.specification import Specification
from fdalag.dataset.layout import select_subjects
from fdalag.model.preparation.coding import Coding
from fdalag.model.preparation.rows import Outline, Rows
from fdalag.parallel.blocks import Block, Runner


def outline_blocks(
    blocks: Sequence[Block], spec: Specification, coding: Coding, runner: Runner
) -> list[list[Outline]]:
    """The first pass: an outline of each part of each block."""
    jobs = (
        (partial(_outlines, spec, _for_block(coding, block), block.start, block.parts), block)
        for block in blocks
    )
    return list(runner.run(jobs))


@dataclass(frozen=True)
class _Loader:
    """All that a worker needs to turn a block's values into frames."""

    spec: Specification
    coding: Coding
    parts: list[tuple[slice, Array, Array]]  # of the block's records, with `Rows.frame`'s codes

    def total(self, work: Callable[[Frame], tuple], data: xr.Dataset) -> tuple:
        frames = (each for _, frame in self._frames(data) for each in blocks_of(frame))
        return summed(map(work, frames))

    def sample(self, records: Array, data: xr.Dataset) -> list[tuple[Frame, Array, Array]]:
        """These records, with the ticks and the values that were read in their rows."""
        found = []
        for rows, frame in self._frames(data):
            if len(own := np.flatnonzero(np.isin(frame.records, records))):
                places = np.flatnonzero(rows.kept)[frame.response.rows_of(own)]
                panel = rows.panel
                found.append((frame.take(own), panel.ticks[places], panel.response.values[places]))
        return found

    def _frames(self, data: xr.Dataset) -> Iterator[tuple[Rows, Frame]]:
        for part, records, groups in self.parts:
            rows = Rows(select_subjects(data, part), self.spec, self.coding)
            yield rows, rows.frame(self.coding, records, groups)


class ChunkedSource:
    """Only the pilot and a few numbers for each subject are held."""

    in_memory = False

    def __init__(
        self,
        blocks: Sequence[Block],
        outlines: list[list[Outline]],
        spec: Specification,
        coding: Coding,
        codes: tuple[Array, Array],
        census: Census,
        runner: Runner,
    ) -> None:
        """`codes` are the records and the groups of all the outlines' subjects, end to end."""
        self.census, self._first_runner = census, runner
        self._loaders: list[tuple[_Loader, Block]] = []
        stop = 0
        for block, own in zip(blocks, outlines, strict=True):
            parts = []
            for part, outline in zip(block.parts, own, strict=True):
                start, stop = stop, stop + len(outline.records)
                if stop > start:
                    parts.append((part, codes[0][start:stop], codes[1][start:stop]))
            if parts:
                self._loaders.append((_Loader(spec, _for_block(coding, block), parts), block))
        wanted = pilot_records(census)
        jobs = (
            (partial(loader.sample, wanted), block)
            for loader, block in self._loaders
            if any(np.isin(records, wanted).any() for _, records, _ in loader.parts)
        )
        frames, ticks, values = zip(*chain.from_iterable(runner.run(jobs)), strict=True)
        self.pilot = _joined_frames(frames, spec.period is not None)
        self.pilot_ticks, self.pilot_values = np.concatenate(ticks), np.concatenate(values)

    def total(self, work: Callable[[Frame], tuple]) -> tuple:
        """The sums over blocks of each thing that `work` returns, added first on the workers."""
        runner = self._first_runner
        if getattr(runner.scheduler, "status", None) == "closed":  # as by the time of a test
            runner = replace(runner, scheduler=None)
        return summed(runner.run((partial(own.total, work), each) for own, each in self._loaders))


def _for_block(coding: Coding, block: Block) -> Coding:
    """Without what belongs to other blocks' records, so that tasks stay small."""
    return replace(
        coding, adjustment=block.adjustment, records=coding.records[:0], fitted=coding.fitted[:0]
    )


def _outlines(
    spec: Specification, coding: Coding, start: int, parts: list[slice], data: xr.Dataset
) -> list[Outline]:
    return [
        Rows(select_subjects(data, part), spec, coding).outline(start + part.start)
        for part in parts
    ]


def _joined_frames(frames: Sequence[Frame], by_period: bool) -> Frame:
    first, periods = frames[0], _joined(frames, "periods")
    optional: dict[str, Any] = {
        name: _joined(frames, name)
        for name in ("weights", "offset", "trials", "widths")
        if getattr(first, name) is not None
    }
    return Frame(
        _joined_rows([frame.response for frame in frames]),
        {
            name: _joined_curves(
                [f.predictors[name] for f in frames], periods if by_period else None
            )
            for name in first.predictors
        },
        _joined(frames, "records"),
        _joined(frames, "groups"),
        periods,
        _joined(frames, "starts"),
        _joined(frames, "covariates"),
        {name: np.concatenate([each.factors[name] for each in frames]) for name in first.factors},
        **optional,
    )


def _joined_curves(pieces: Sequence[Predictor], periods: Array | None) -> Predictor:
    """With each curve once, though several blocks hold it."""
    samples = _joined_samples([piece.samples for piece in pieces])
    offsets = np.cumsum([0, *(piece.samples.n_subjects for piece in pieces)])
    index = np.concatenate([p.index + offset for p, offset in zip(pieces, offsets, strict=False)])
    when = None
    if periods is not None:
        when = np.zeros(samples.n_subjects, np.int64)
        when[index] = periods
    first, numbers, _ = distinct_curves(samples, when)
    joined = replace(pieces[0], times=_joined(pieces, "times"))
    return joined.with_samples(samples.take(first), numbers[index])


def _joined_samples(pieces: Sequence[Samples]) -> Samples:
    """Blocks that hold different periods may reach to different ends of one grid."""
    dense = [piece for piece in pieces if isinstance(piece, Dense)]
    if dense and all(isinstance(piece, Dense) or not len(piece.times) for piece in pieces):
        grid = np.unique(_joined(dense, "times"))
        if all((np.diff(np.searchsorted(grid, piece.times)) == 1).all() for piece in dense):
            blocks = [np.full((piece.n_subjects, len(grid)), np.nan) for piece in pieces]
            for block, piece in zip(blocks, pieces, strict=True):
                if isinstance(piece, Dense):
                    block[:, np.searchsorted(grid, piece.times)] = piece.values
            return Dense(grid, np.concatenate(blocks))
    return _joined_rows([piece.as_sparse() for piece in pieces])


def _joined_rows(pieces: Sequence[Sparse]) -> Sparse:
    return Sparse(*(_joined(pieces, field) for field in ("counts", "times", "values")))


def _joined(pieces: Sequence[Any], field: str) -> Array:
    return np.concatenate([getattr(piece, field) for piece in pieces])
