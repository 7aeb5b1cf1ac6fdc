"""The rows of a block that a design can use, and their working response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.frame import Frame
from fdalag.core.samples import Array, first_seen
from fdalag.core.spline.algebra import cholesky, solve
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import Rows
from fdalag.core.spline.optimiser import rounded
from fdalag.core.terms.base import PlainTerm, Term
from fdalag.core.terms.random import RandomTerm

_SHORT_STEP = 2.0  # on the link's scale
_MOST_KEPT_VALUES = 1_000_000
# Records that repeat each other have no noise of their own. With less than this share of the
# response's variance, only rounding would be left once their shared errors are allowed for.
_LEAST_BESIDE_SHARED = 1e-8


@dataclass(frozen=True)
class ShortStep(Model):
    """A point to linearise about, part of the way from an `earlier` one to the model. It keeps
    reweighting from overshooting, and leaves the solution as it is (Marschner 2011).
    """

    earlier: Model | None = None

    @classmethod
    def of(cls, earlier: Model, model: Model) -> ShortStep:
        return cls(model.family, model.level, model.lags, model.others, model.step, earlier)

    def linear(self, frame: Frame) -> Array:
        assert self.earlier is not None
        start = self.earlier.linear(frame)
        return start + np.clip((super().linear(frame) - start) / 2, -_SHORT_STEP, _SHORT_STEP)


class UsableRows:
    """All that designs with the same `needs` have in common, whatever their lag terms."""

    def __init__(self, design: Design, frame: Frame) -> None:
        self._design, self.usable = design, design.usable(frame)
        self.frame = frame = frame.select(self.usable)
        self.functions = np.zeros((frame.n_rows, 0))  # in which records differ
        self._linearised: tuple[Model | None, Array, Rows] | None = None
        self._least: tuple[Model | None, float] = None, 0.0
        self._columns: dict[int, tuple[Term, Array]] = {}
        if frame.n_rows and design.records is not None:
            fine, averaging = (frame, None) if frame.widths is None else frame.instants(design.step)
            functions = design.records(fine)
            self.functions = functions if averaging is None else averaging @ functions

    def suit(self, design: Design) -> bool:
        return design.needs is self._design.needs

    @cached_property
    def records(self) -> Array:
        """(rows,) counted from 0."""
        return _runs(self.frame.records[self.frame.owners])

    @property
    def n_records(self) -> int:
        return int(self.records[-1]) + 1

    @cached_property
    def distinct(self) -> tuple[Frame, Array | None]:
        """The first of each set of rows with the same date, weather and groups; and (rows,) the set
        of each row. If nearly all rows differ, they are all kept, and the latter is None.
        """
        design, frame = self._design, self.frame
        by_subject = [frame.periods, *(each.index for each in frame.predictors.values())]
        by_subject += [frame.groups] * bool(design.random)
        if max(len(np.unique(each)) for each in by_subject) > frame.n_subjects / 1.5:
            return frame, None
        subjects = _joint_codes(by_subject)
        if subjects.max() + 1 > frame.n_subjects / 1.5:
            return frame, None
        by_row = [subjects[frame.owners], frame.times]
        by_row += [frame.factors[each.by] for each in design.spec.lags.values() if each.by]
        by_row += [] if frame.widths is None else [frame.widths]
        first, cells = first_seen(_joint_codes(by_row))
        return frame.select(first), cells

    def raw_columns(self, design: Design) -> Array:
        """(distinct rows, dense columns) before any centring. Where rows were merged, the terms
        that vary between them have zeros.
        """
        frame, cells = self.distinct
        columns = np.empty((frame.n_rows, design.dense_size))
        for term in design.dense_terms:
            out, known = columns[:, design.places[term.key]], self._columns.get(id(term))
            if cells is not None and term.varies_by_row:
                out[:] = 0
            elif known is not None:
                out[:] = known[1]
            elif frame.widths is None or isinstance(term, RandomTerm):
                term.write_columns(frame, out)
            else:
                out[:] = self._instants[1] @ term.columns(self._instants[0])
            if known is None and isinstance(term, PlainTerm) and out.size < _MOST_KEPT_VALUES:
                self._columns[id(term)] = term, out.copy()
        return columns

    def less_level(self, columns: Array) -> Array:
        """(rows, n) less their mean curves within the period."""
        level, factor = self._level
        return columns - level @ solve(factor, level.T @ columns)

    @cached_property
    def _level(self) -> tuple[Array, Array]:
        level = self.frame.by_time(self._design.level.modes)
        gram = level.T @ level
        return level, cholesky(gram + 1e-10 * gram.trace() * np.eye(len(gram)))

    @cached_property
    def _instants(self) -> tuple[Frame, Any]:
        return self.distinct[0].instants(self._design.step)

    @property
    def observed(self) -> Array:
        """(rows,) values, counts or shares."""
        values = self.frame.response.values
        return values if self.frame.trials is None else values / self.frame.trials

    def linearised(self, model: Model | None) -> tuple[Array, Rows]:
        """The standardised working response, and what its covariance depends on."""
        if self._linearised is None or self._linearised[0] is not model:
            design, frame = self._design, self.frame
            response, precision = self._working_response(model)
            rows = Rows(
                frame.dates,
                _runs(frame.owners),
                self.records,
                precision,
                self.functions,
                np.zeros((0, 3)) if design.record_kinds is None else design.record_kinds,
                None if design.nest is None else frame.factors[design.nest],
                frame.widths if design.spec.accumulates else None,
            )
            self._linearised = model, response, rows
        return self._linearised[1:]

    def least_dispersion(self, model: Model | None) -> float:
        """A whole number whose mean has the fractional part f has a variance of f(1 - f) at least.
        This is the dispersion that gives most rows as much: 1 for yes or no, and nearly 1 where
        many counts are 0. Unbounded, runs of zeros would pass for very precise observations.
        """
        if model is None:
            return _LEAST_BESIDE_SHARED * bool(self._design.random)
        if self._least[0] is not model:
            mean, trials = model.predict(self.frame), self.frame.trials
            trials = np.ones(len(mean)) if trials is None else trials
            part, precision = trials * mean % 1, self.linearised(model)[1].precision
            least = part * (1 - part) * precision / (trials * model.family.slope(mean)) ** 2
            self._least = model, float(rounded(np.quantile(least, 0.9)))
        return self._least[1]

    def _working_response(self, model: Model | None) -> tuple[Array, Array]:
        design, frame, observed = self._design, self.frame, self.observed
        weights, offset = design.prior_weights(frame), 0 if frame.offset is None else frame.offset
        if design.family.is_linear:
            centre, spread = design.response_scale
            return (observed - offset - centre) / spread, weights
        if model is None:
            family, trials = design.family, 1 if frame.trials is None else frame.trials
            mean = (trials * observed + 0.5) / (trials + (family.link_name == "logit"))
        else:
            # Reweighting asks only of rows whose history is known, or else taken as the centre.
            family, mean = model.family, model.predict(frame)
        slope = family.slope(mean)
        response = family.link(mean) - offset + (observed - mean) / slope
        return response, weights * slope**2 / family.variance(mean)


def _runs(codes: Array) -> Array:
    """The number of the run of equal codes that each is in."""
    runs = np.zeros(len(codes), np.int64)
    np.cumsum(codes[1:] != codes[:-1], out=runs[1:])
    return runs


def _joint_codes(columns: list[Array]) -> Array:
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if np.ptp(column):
            distinct, own = np.unique(column, return_inverse=True)
            codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1]
    return codes
