"""The fit of one cell of a map, reduced to the numbers that are mapped."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np
import xarray as xr

from fdalag.core.selection import Intervals
from fdalag.dataset.layout import EVERYONE, SUBJECT, labels_of, select_subjects
from fdalag.errors import DataError, Diagnostic, FdalagError, collecting_warnings, warn
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.fitting import fit
from fdalag.model.result import Fit
from fdalag.readers.sources import AlreadyRead


class Status(IntEnum):
    FITTED = 0
    FITTED_WITH_WARNINGS = 1
    MASKED = 2
    UNSUITABLE_DATA = 3
    FAILED = 4


class WarningFlag(IntFlag):
    ADDS_NOTHING = 1
    EDGE_OF_SEARCH = 2
    NOT_IDENTIFIABLE = 4
    BARELY_IDENTIFIABLE = 8


LIMITS = tuple(f"window_{end}_{side}" for end in ("start", "end") for side in ("lower", "upper"))
OF_MODEL = ("cv_r2", "cv_r2_intercept", "cv_r2_baseline", "n_subjects", "n_rows")
OF_PREDICTOR = (
    *("window_start", "window_end", "peak_lag", "median_lag", "cumulative_effect"),
    *("warnings", "pvalue", *LIMITS),
)


@dataclass(frozen=True)
class CellFit:
    status: int
    message: str  # the reason for a failure, or the warnings, one a line
    values: list[float] = field(default_factory=list)  # OF_MODEL, then each predictor's
    notes: list[str] = field(default_factory=list)  # what was assumed in reading and fitting


@dataclass(frozen=True)
class CellModel:
    """What to fit in every cell."""

    response: str
    lags: Any
    options: dict[str, Any]  # of `fit`
    draws: int

    def is_answered_by(self, found: CellFit) -> bool:
        """Whether the cell was fitted, and tested if that was asked for."""
        pvalue = len(OF_MODEL) + OF_PREDICTOR.index("pvalue")
        return bool(found.values) and not (self.draws and np.isnan(found.values[pvalue]))

    def each(self, cells: xr.Dataset) -> list[CellFit]:
        """The cells come from `anonymous`."""
        if (count := len(labels_of(cells))) == 1:
            return [self(cells)]
        return [self(select_subjects(cells, slice(at, at + 1))) for at in range(count)]

    def __call__(self, cell: xr.Dataset) -> CellFit:
        """Never raises: one cell's trouble must not lose the others."""
        try:
            with collecting_warnings() as warnings:
                result = fit(
                    AlreadyRead(cell), self.response, self.lags, progress=False, **self.options
                )
                values = self._values(result)
        except FdalagError as error:
            return CellFit(Status.UNSUITABLE_DATA, str(error))
        except Exception as error:
            return CellFit(Status.FAILED, f"{type(error).__name__}: {error}")
        status = Status.FITTED_WITH_WARNINGS if warnings else Status.FITTED
        return CellFit(status, "\n".join(dict.fromkeys(warnings)), values, list(result.notes))

    def _values(self, result: Fit) -> list[float]:
        values = [getattr(result, name) for name in OF_MODEL]
        limits = _window_limits(result)
        for name, window in result.windows.items():
            lags = result.effect_lags(name)
            total = FittedTerm(result.stored, name).mean_slope()
            values += [*window, lags["peak"], lags["50%"], total]
            values += [warning_flags(name, result.diagnostics), self._pvalue(result, name)]
            values += [*np.ravel(limits.get(name, [np.nan] * len(LIMITS)))]
        return [float(value) for value in values]

    def _pvalue(self, result: Fit, name: str) -> float:
        if not self.draws:
            return np.nan
        try:
            return result.test(name, self.draws).pvalue
        except FdalagError as error:  # too few periods for a test still give a window
            warn(str(error))
            return np.nan


def anonymous(cells: xr.Dataset) -> xr.Dataset:
    """Without their labels, so that a cell's messages read like those of one record's fit."""
    labels = np.full(len(labels_of(cells)), EVERYONE, object)
    # An index would be rebuilt for every cell.
    return cells.assign_coords(xr.Coordinates({SUBJECT: (SUBJECT, labels)}, indexes={}))


def _window_limits(result: Fit) -> dict[str, Intervals]:
    """None for too few periods, or for the paper's estimator, which would refit 200 times."""
    if result.method == "spline":
        with collecting_warnings(), contextlib.suppress(DataError):  # flags and counts say as much
            return result.window_intervals()
    return {}


def warning_flags(name: str, diagnostics: tuple[Diagnostic, ...]) -> WarningFlag:
    """The flags are named after the codes of the diagnostics."""
    codes = {each.code.upper() for each in diagnostics if each.predictor == name}
    return WarningFlag(sum(flag for flag in WarningFlag if flag.name in codes))
