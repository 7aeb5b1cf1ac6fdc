"""From a Dataset to the subjects of a fit, in memory or block by block."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.core.study import Cohort, MemoryStudy, Study, pilot_subjects
from fdalag.dataset.layout import labels_of
from fdalag.dataset.time.calendars import calendar_of, to_ticks
from fdalag.errors import DataError
from fdalag.model.chunked import ChunkedStudy
from fdalag.model.record import Training
from fdalag.model.request import Request
from fdalag.model.roster import Roster, Survey
from fdalag.parallel.blocks import Runner, is_chunked, only

# Chunked data up to this size are loaded for the options that cannot work block by block.
_LOADABLE_VALUES = 100_000_000


@dataclass(frozen=True)
class Prepared:
    study: Study
    roster: Roster
    rows_given: int
    pilot: Cohort
    pilot_labels: Array
    notes: tuple[str, ...]
    kept: Cohort  # the subjects whose rows the result keeps: all of them, or the pilot
    kept_subjects: Array  # their labels in the data
    kept_stamps: Array  # the time stamps of their rows

    def training(self, predicted: Array) -> Training:
        ticks, calendar = np.asarray(to_ticks(self.kept_stamps)), calendar_of(self.kept_stamps)
        complete = self.study.in_memory
        return Training(self.kept, self.kept_subjects, ticks, calendar, predicted, complete)


def prepare(
    data: xr.Dataset, request: Request, runner: Runner, needs_memory: str | None = None
) -> Prepared:
    """`needs_memory` names an option of the fit that cannot work block by block."""
    if runner.scheduler is None and not is_chunked(data, request.variables):
        return _in_memory(data, request, runner.threads)
    if needs_memory is None:
        return _in_blocks(data, request, runner)
    data = only(data, request.variables)
    if runner.scheduler is not None or sum(v.size for v in data.values()) > _LOADABLE_VALUES:
        raise DataError(
            f"{needs_memory} needs all the data in the memory of one process. Leave it out, or "
            "pass data.compute() or a sample of the subjects, without scheduler=."
        )
    return _in_memory(data.compute(), request, runner.threads)


def _in_memory(data: xr.Dataset, request: Request, threads: int) -> Prepared:
    panel = request.panel(data)
    roster = request.roster(Survey.of(panel))
    study = MemoryStudy(roster.cohort(panel), threads)
    subjects = pilot_subjects(study.census)
    kept = roster.included[panel.response.owners]
    return Prepared(
        study,
        roster,
        len(kept),
        study.sample(subjects),
        panel.labels[subjects],
        (*panel.notes, *roster.notes),
        study.cohort,
        labels_of(data)[panel.sources],
        panel.row_times[kept],
    )


def _in_blocks(data: xr.Dataset, request: Request, runner: Runner) -> Prepared:
    chunked = ChunkedStudy(data, request, runner)
    subjects, notes = pilot_subjects(chunked.census), (*chunked.notes, *chunked.roster.notes)
    pilot, stamps = chunked.gather(subjects)
    study: Study = chunked
    if len(subjects) == chunked.census.subjects:
        study = MemoryStudy(pilot, runner.threads)
    else:
        notes += (
            f"The data were read in blocks. Estimates and scores use all "
            f"{chunked.census.subjects:,} subjects; `fitted` and plots of rows show "
            f"{len(subjects):,} of them.",
        )
    return Prepared(
        study,
        chunked.roster,
        chunked.rows_given,
        pilot,
        chunked.labels[subjects],
        notes,
        pilot,
        labels_of(data)[chunked.sources[subjects]],
        stamps,
    )
