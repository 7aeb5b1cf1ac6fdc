"""Sums over the blocks of records, or over the pilot alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from fdalag.core.frame import Frame
from fdalag.core.inference.units import Units
from fdalag.core.source import MemorySource, Source
from fdalag.core.spline.blocks import Block
from fdalag.core.spline.design import Design
from fdalag.core.spline.rows import UsableRows

_MOST_KEPT_VALUES = 5_000_000


class Passes:
    """Work on a source's pilot or, given the `units`, on every block. Small ones are kept."""

    def __init__(
        self,
        design: Design,
        source: Source,
        units: Units | None = None,
        rows: UsableRows | None = None,
    ) -> None:
        """`rows` may be those of the pilot under an earlier design."""
        rows = rows if rows and rows.suit(design) else UsableRows(design, source.pilot)
        self.source, self.units, self.pilot = source, units, Block(design, rows)
        self.design = self.pilot.design  # centred on the pilot
        self.holds_all = source.pilot.n_subjects == source.census.subjects  # does the pilot?
        self.on_pilot = units is None or self.holds_all
        small = (
            source.in_memory and source.census.rows * self.pilot.stored_width < _MOST_KEPT_VALUES
        )
        self._kept: dict[int, Block] | None = {} if small else None

    def of(self, design: Design, units: Units | None = None) -> Passes:
        return Passes(design, self.source, units or self.units, self.pilot.rows)

    def total(self, work: Callable[[Block], tuple], empty: Callable | None = None) -> tuple:
        """The sum over blocks of each thing that `work` returns. A block without usable rows adds
        nothing, or else what `empty` returns.
        """
        if self.on_pilot:
            return work(self.pilot)
        on_block = partial(_on_block, self.design, work, empty, self._kept)
        if self.design.nest is not None and isinstance(self.source, MemorySource):
            return on_block(self.source.frame)  # a nest's records may lie anywhere
        return self.source.total(on_block)


def _on_block(
    design: Design,
    work: Callable[[Block], tuple],
    empty: Callable[[Block], tuple] | None,
    kept: dict[int, Block] | None,
    frame: Frame,
) -> tuple:
    kept = {} if kept is None else kept
    if id(frame) not in kept:
        kept[id(frame)] = Block(design, UsableRows(design, frame))
    block = kept[id(frame)]
    return work(block) if block.frame.n_rows else empty(block) if empty else ()
