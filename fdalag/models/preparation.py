"""From a Dataset to the subjects of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from fdalag.core.samples import Array
from fdalag.core.study import Cohort, MemoryStudy, Study, pilot_subjects
from fdalag.dataset.calendars import calendar_of, to_ticks
from fdalag.dataset.clock import Clock
from fdalag.dataset.layout import labels_of
from fdalag.dataset.panel import Panel, to_panel
from fdalag.models.record import Training
from fdalag.models.roster import Roster, Survey, draw_up


@dataclass(frozen=True)
class Request:
    """What to take from the data."""

    clock: Clock
    response: str
    history: dict[str, float]  # each predictor's longest lag
    covariates: dict[str, list[str]]  # with the order of the levels, where the data state one
    groups: str | None
    folds: int
    seed: int

    def panel(self, data: xr.Dataset) -> Panel:
        values = [*self.covariates, *([] if self.groups is None else [self.groups])]
        return to_panel(data, self.clock, self.response, self.history, values)

    def roster(self, survey: Survey) -> Roster:
        return draw_up(survey, self.covariates, self.groups, self.folds, self.seed)


@dataclass(frozen=True)
class Prepared:
    study: Study
    roster: Roster
    rows_given: int
    pilot: Cohort
    pilot_labels: Array
    notes: tuple[str, ...]
    training: Callable[[Array], Training]  # from the estimator's predictions


def prepare(data: xr.Dataset, request: Request, threads: int) -> Prepared:
    panel = request.panel(data)
    roster = request.roster(Survey.of(panel))
    study = MemoryStudy(roster.cohort(panel), threads)
    subjects = pilot_subjects(study.census)
    kept = roster.included[panel.response.owners]
    labels = labels_of(data)[panel.sources]
    return Prepared(
        study,
        roster,
        len(kept),
        study.sample(subjects),
        panel.labels[subjects],
        (*panel.notes, *roster.notes),
        partial(training_of, study.cohort, labels, panel.row_times[kept], complete=True),
    )


def training_of(
    cohort: Cohort, subjects: Array, stamps: Array, predicted: Array, complete: bool
) -> Training:
    ticks = np.asarray(to_ticks(stamps))
    return Training(cohort, subjects, ticks, calendar_of(stamps), predicted, complete)
