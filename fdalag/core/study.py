"""The subjects of a fit, served in blocks so that memory does not grow with their number."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Protocol

import numpy as np

from fdalag.core.model import Recovery
from fdalag.core.samples import Array, Dense, Samples, Sparse

_ROWS_A_BLOCK = 24_000
# The golden ratio's multiples do not fall in step with any cycle in the subjects' order.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Cohort:
    """Some subjects, with everything that the estimators need of them."""

    response: Sparse
    predictors: dict[str, Samples]
    covariates: Array  # (n, columns)
    groups: Array  # (n,) the independent unit of each subject, numbered from 0 across the study
    folds: Array  # (n,)
    _recovered: dict[str, tuple[Recovery, Dense]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def n_subjects(self) -> int:
        return self.response.n_subjects

    def take(self, subjects: Array | slice) -> Cohort:
        return Cohort(
            self.response.take(subjects),
            {name: samples.take(subjects) for name, samples in self.predictors.items()},
            self.covariates[subjects],
            self.groups[subjects],
            self.folds[subjects],
        )

    def thinned(self, share: float) -> Cohort:
        """About this share of the groups: the same ones however the study is cut into blocks."""
        kept = self.groups * _GOLDEN % 1 < share
        if kept.any():
            return self.take(np.flatnonzero(kept))
        return replace(self, response=self.response.where(kept[self.response.owners]))

    def curves(self, name: str, recovery: Recovery) -> Dense:
        """The predictor's whole curves, kept for the next pass."""
        if name not in self._recovered or self._recovered[name][0] is not recovery:
            self._recovered[name] = recovery, recovery.curves(self.predictors[name])
        return self._recovered[name][1]


@dataclass(frozen=True)
class Census:
    subjects: int
    rows: int
    groups: int
    folds: int


class Study(Protocol):
    """All the subjects, in memory or not."""

    @property
    def census(self) -> Census: ...

    @property
    def in_memory(self) -> bool:
        """Whether results for every row may be kept."""

    def sample(self, subjects: Array) -> Cohort:
        """These subjects, given as increasing indices, in memory."""

    def total(self, work: Callable[[Cohort], tuple]) -> tuple:
        """The sum over blocks of each thing that `work` returns. It may run in another process."""


def pilot_subjects(census: Census) -> Array:
    """Evenly spread subjects, enough to settle scales, recovery and the errors' correlation."""
    wanted = int(np.clip(10_000 * census.subjects // max(census.rows, 1), 100, 1000))
    if census.subjects <= 1.25 * wanted:
        return np.arange(census.subjects)
    offsets = np.arange(wanted) * _GOLDEN % 1
    return np.unique(((np.arange(wanted) + offsets) * census.subjects / wanted).astype(int))


class MemoryStudy:
    """A study whose subjects are all in memory. Its blocks are worked on by `threads` threads."""

    in_memory = True

    def __init__(self, cohort: Cohort, threads: int = 1) -> None:
        self.cohort, self._threads = cohort, threads
        rows = len(cohort.response.times)
        groups, folds = int(cohort.groups.max()) + 1, int(cohort.folds.max()) + 1
        self.census = Census(cohort.n_subjects, rows, groups, folds)
        self._blocks: list[Cohort] = []

    def sample(self, subjects: Array) -> Cohort:
        whole = len(subjects) == self.cohort.n_subjects
        return self.cohort if whole else self.cohort.take(subjects)

    def _map(self, work: Callable[[Cohort], tuple]) -> Iterator[tuple]:
        if not self._blocks:
            self._blocks = [self.cohort.take(part) for part in block_slices(self.cohort.response)]
        if self._threads == 1:
            yield from map(work, self._blocks)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            running: deque[Future[tuple]] = deque()
            for block in self._blocks:
                running.append(pool.submit(work, block))
                if len(running) > self._threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)

    def total(self, work: Callable[[Cohort], tuple]) -> tuple:
        return reduce(lambda a, b: tuple(map(operator.add, a, b)), self._map(work))


@dataclass(frozen=True)
class ViewedStudy:
    """A study whose every block passes through `view` first."""

    study: Study
    view: Callable[[Cohort], Cohort]

    @property
    def census(self) -> Census:
        return self.study.census

    @property
    def in_memory(self) -> bool:
        return self.study.in_memory

    def sample(self, subjects: Array) -> Cohort:
        return self.view(self.study.sample(subjects))

    def total(self, work: Callable[[Cohort], tuple]) -> tuple:
        view = self.view
        return self.study.total(lambda cohort: work(view(cohort)))


def block_slices(rows: Sparse) -> list[slice]:
    """Runs of subjects of about equal, bounded size."""
    sizes = np.cumsum(np.maximum(rows.counts, 16))
    blocks = -(-sizes[-1] // _ROWS_A_BLOCK)
    cuts = np.unique(
        [0, *np.searchsorted(sizes, sizes[-1] * np.arange(1, blocks + 1) / blocks) + 1]
    )
    return [slice(int(start), int(stop)) for start, stop in pairwise(cuts)]
