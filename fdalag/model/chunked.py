"""A study whose subjects stay on disk: every pass reads them again, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.samples import Array, Dense, Samples, Sparse
from fdalag.core.study import Cohort, block_slices
from fdalag.dataset.layout import select_subjects
from fdalag.dataset.panel import Panel
from fdalag.model.request import Request, growth
from fdalag.model.roster import Roster, Survey
from fdalag.parallel.blocks import Block, Runner, cut_blocks, only


@dataclass(frozen=True)
class _Surveyed:
    """One part of a block."""

    survey: Survey
    sources: Array
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Loader:
    """All that a worker needs to turn a block's values into subjects of the model."""

    request: Request
    parts: list[slice]  # of the block's subjects in the data
    ends: Array  # (parts + 1,) where their model subjects begin and end in `roster`
    roster: Roster

    def cohorts(self, data: xr.Dataset) -> Iterator[tuple[slice, Panel, Cohort]]:
        for part, start, stop in zip(self.parts, self.ends, self.ends[1:], strict=False):
            if stop > start:
                panel, places = self.request.panel(select_subjects(data, part)), slice(start, stop)
                yield places, panel, self.roster.cohort(panel, places)

    def total(self, work: Callable[[Cohort], tuple], data: xr.Dataset) -> tuple:
        cohorts = (cohort for _, _, cohort in self.cohorts(data))
        runs = (cohort.take(run) for cohort in cohorts for run in block_slices(cohort.response))
        return _summed(work(run) for run in runs if len(run.response.times))

    def sample(self, subjects: Array, data: xr.Dataset) -> list[tuple[Cohort, Array]]:
        """These subjects, and the time stamps of their rows."""
        found = []
        for places, panel, cohort in self.cohorts(data):
            own = subjects[(subjects >= places.start) & (subjects < places.stop)] - places.start
            if len(own):
                stamps = panel.row_times[self.roster.included[places][panel.response.owners]]
                found.append((cohort.take(own), stamps[cohort.response.rows_of(own)]))
        return found


class ChunkedStudy:
    """Only a few numbers for each subject are held, from a first pass over the data."""

    in_memory = False

    def __init__(self, data: xr.Dataset, request: Request, runner: Runner) -> None:
        self._request, self._first_runner = request, runner
        self._blocks = blocks = cut_blocks(
            only(data, request.variables),
            request.adjustment,
            growth(request.clock, request.history),
        )
        jobs = ((partial(_survey, self._narrowed(each), each.parts), each) for each in blocks)
        by_block = list(runner.run(jobs))
        parts = [part for surveyed in by_block for part in surveyed]
        survey = _joined_surveys([part.survey for part in parts])
        self.roster = request.roster(survey)
        self.census, self.labels = self.roster.census, survey.labels
        self.rows_given = int(survey.counts.sum())
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        self.sources = np.concatenate(
            [
                b.start + part.sources
                for b, own in zip(blocks, by_block, strict=True)
                for part in own
            ]
        )
        self._ends = [np.cumsum([0, *(len(part.sources) for part in own)]) for own in by_block]
        self._starts = np.cumsum([0, *(ends[-1] for ends in self._ends)])
        self._gathered: tuple[Array, Cohort, Array] | None = None

    def sample(self, subjects: Array) -> Cohort:
        return self.gather(subjects)[0]

    def gather(self, subjects: Array) -> tuple[Cohort, Array]:
        """These subjects in memory, and the time stamps of their rows. The last are remembered."""
        if self._gathered is None or not np.array_equal(self._gathered[0], subjects):
            jobs = (
                (partial(loader.sample, own - start), block)
                for start, loader, block in self._loaders()
                if len(own := subjects[(subjects >= start) & (subjects < start + loader.ends[-1])])
            )
            cohorts, stamps = zip(*chain.from_iterable(self._runner.run(jobs)), strict=True)
            stamps = tuple(each for each in stamps if len(each)) or stamps
            self._gathered = subjects, _joined_cohorts(cohorts), np.concatenate(stamps)
        return self._gathered[1:]

    def total(self, work: Callable[[Cohort], tuple]) -> tuple:
        """The sums over blocks of each thing that `work` returns, added first on the workers."""
        jobs = ((partial(loader.total, work), block) for _, loader, block in self._loaders())
        return _summed(self._runner.run(jobs))

    @property
    def _runner(self) -> Runner:
        """A result is tested after the fit, when the fit's client may have been closed."""
        runner = self._first_runner
        closed = getattr(runner.scheduler, "status", None) == "closed"
        return replace(runner, scheduler=None) if closed else runner

    def _narrowed(self, block: Block) -> Request:
        return replace(self._request, adjustment=block.adjustment)

    def _loaders(self) -> Iterator[tuple[int, _Loader, Block]]:
        roster = self.roster
        for start, ends, block in zip(self._starts, self._ends, self._blocks, strict=False):
            if ends[-1]:
                own = slice(start, start + ends[-1])
                arrays = ("matrix", "included", "groups", "folds")
                cut = replace(roster, **{name: getattr(roster, name)[own] for name in arrays})
                yield start, _Loader(self._narrowed(block), block.parts, ends, cut), block


def _survey(request: Request, parts: list[slice], data: xr.Dataset) -> list[_Surveyed]:
    surveyed = []
    for part in parts:
        panel = request.panel(select_subjects(data, part))
        surveyed.append(_Surveyed(Survey.of(panel), part.start + panel.sources, panel.notes))
    return surveyed


def _summed(results: Iterable[tuple]) -> tuple:
    def add(total: tuple, result: tuple) -> tuple:
        return tuple(a + b for a, b in zip(total, result, strict=True)) if total else result

    return reduce(add, filter(None, results), ())


def _joined_surveys(surveys: Sequence[Survey]) -> Survey:
    def by_name(each: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: np.concatenate([own[name] for own in each]) for name in each[0]}

    return Survey(
        _joined(surveys, "labels"),
        _joined(surveys, "counts"),
        by_name([survey.values for survey in surveys]),
        by_name([survey.prints for survey in surveys]),
    )


def _joined_cohorts(cohorts: Sequence[Cohort]) -> Cohort:
    return Cohort(
        _joined_rows([cohort.response for cohort in cohorts]),
        {
            name: _joined_samples([cohort.predictors[name] for cohort in cohorts])
            for name in cohorts[0].predictors
        },
        *(_joined(cohorts, field) for field in ("covariates", "groups", "folds")),
    )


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
