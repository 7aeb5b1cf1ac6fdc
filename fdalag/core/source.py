"""A fit's model frame, served in blocks of whole records so that memory stays bounded."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from fdalag.core.frame import Frame
from fdalag.core.samples import Array

_ROWS_A_BLOCK = 24_000
_PILOT_ROWS = 10_000
# The golden ratio's multiples do not fall in step with any cycle in the records' order.
_GOLDEN = (5**0.5 - 1) / 2

Mapper = Callable[[Callable[[Frame], Any], Iterable[Frame]], Iterator[Any]]


@dataclass(frozen=True)
class Census:
    """What must be known of all the data at once. Each count of codes is the largest plus 1."""

    rows: int
    subjects: int
    records: int
    groups: int
    periods: Array  # the distinct periods that have rows, increasing
    starts: Array  # the day on which each of them starts
    levels: dict[str, int]  # of each factor

    @classmethod
    def of(cls, frame: Frame) -> Census:
        seen = frame.response.counts > 0
        periods, first = np.unique(frame.periods[seen], return_index=True)
        return cls(
            frame.n_rows,
            frame.n_subjects,
            int(frame.records.max()) + 1,
            int(frame.groups.max()) + 1,
            periods,
            frame.starts[seen][first],
            {name: int(codes.max()) + 1 for name, codes in frame.factors.items()},
        )


class Source(Protocol):
    """All the rows of a fit, in memory or not."""

    @property
    def census(self) -> Census: ...

    @property
    def in_memory(self) -> bool:
        """Whether results for every row may be kept, and each pass gets the same block objects."""

    @property
    def pilot(self) -> Frame:
        """The records that `pilot_records` names, in memory."""

    def total(self, work: Callable[[Frame], tuple]) -> tuple:
        """The sum over blocks, in order, of each thing that `work` returns: arrays add, and lists
        are joined. `work` may run in another process.
        """


def pilot_records(census: Census) -> Array:
    """Evenly spread records, enough to settle scales, recovery and the errors' correlation."""
    fewest = max(100 * census.records // census.subjects, 12)
    wanted = int(np.clip(_PILOT_ROWS * census.records // max(census.rows, 1), fewest, 1000))
    if census.records <= 1.25 * wanted:
        return np.arange(census.records)
    offsets = np.arange(wanted) * _GOLDEN % 1
    return np.unique(((np.arange(wanted) + offsets) * census.records / wanted).astype(int))


class MemorySource:
    """A frame in memory. `mapper` works like `map`, and may use threads."""

    in_memory = True

    def __init__(self, frame: Frame, mapper: Mapper = map) -> None:
        self.frame, self.census, self._mapper = frame, Census.of(frame), mapper

    @cached_property
    def pilot(self) -> Frame:
        records = pilot_records(self.census)
        if len(records) == self.census.records:
            return self.frame
        return self.frame.take(np.flatnonzero(np.isin(self.frame.records, records)))

    def total(self, work: Callable[[Frame], tuple]) -> tuple:
        return summed(self._mapper(work, self._blocks))

    @cached_property
    def _blocks(self) -> list[Frame]:
        return list(blocks_of(self.frame))


def blocks_of(frame: Frame) -> Iterator[Frame]:
    """Runs of whole records, of about equal and bounded size."""
    sizes = np.cumsum(np.maximum(frame.response.counts, 1))
    count = -(-int(sizes[-1]) // _ROWS_A_BLOCK) if len(sizes) else 0
    if count <= 1:
        yield frame
        return
    changes = (np.diff(frame.records, prepend=-2) != 0) | (frame.records < 0)
    opens = np.append(np.flatnonzero(changes), frame.n_subjects)
    wanted = np.searchsorted(sizes, sizes[-1] * np.arange(1, count + 1) / count) + 1
    cuts = np.unique([0, *opens[np.searchsorted(opens, wanted)]])
    yield from (frame.take(slice(int(start), int(stop))) for start, stop in pairwise(cuts))


def summed(results: Iterable[tuple]) -> tuple:
    """The tuples added item by item. An empty one adds nothing."""

    def add(total: tuple, result: tuple) -> tuple:
        return tuple(map(operator.add, total, result)) if total else result

    return reduce(add, filter(None, results), ())
