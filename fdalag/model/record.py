"""Everything that a fit knows, as plain storable values. The field names are the file format."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fdalag.core.accuracy import Accuracy, Spread
from fdalag.core.diagnostics import Sampling
from fdalag.core.mesh import LagChoice
from fdalag.core.model import LagModel
from fdalag.core.samples import Array, Window
from fdalag.core.selection import Selection
from fdalag.core.spline.design import Shape
from fdalag.core.study import Cohort
from fdalag.dataset.adjust import Adjustment
from fdalag.dataset.time.clock import Clock
from fdalag.model.covariates import Covariates


@dataclass(frozen=True)
class Estimate:
    """What either estimator found."""

    model: LagModel
    selections: dict[str, Selection]
    accuracy: Accuracy
    spread: Spread
    slope_errors: Array  # (covariate columns,)
    shape: Shape
    details: dict[str, Any]  # what the estimator chose for itself, as plain numbers and text


@dataclass(frozen=True)
class Training:
    """The data that were fitted: all of them, or a sample when they were larger than memory."""

    cohort: Cohort
    subjects: Array  # (n,) each model subject's label in the data
    ticks: Array  # (rows,) the response's own time stamps
    calendar: str | None  # of those stamps
    predicted: Array  # (rows, 2) fitted and held out; NaN in rows that were left out
    complete: bool


@dataclass(frozen=True)
class Record:
    response: str
    method: str
    clock: Clock
    adjustment: Adjustment | None
    covariates: Covariates
    choices: dict[str, LagChoice]
    sampling: dict[str, Sampling]
    estimate: Estimate
    span: Window  # of the fitted rows, in model time
    gaps: Array  # (stretches, 2) long parts of the span without any row
    rows_given: int
    rows_incomplete: int  # left out because their subject lacks a covariate or a group
    nested: bool  # whether the windows were searched again inside each fold
    unidentified: tuple[str, ...]  # predictors too poor in patterns to locate a window
    labels: dict[str, dict[str, str]]  # each variable's units and long_name
    reading: dict[str, Any]  # options of `curves`, with which new data are read too
    settings: dict[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
