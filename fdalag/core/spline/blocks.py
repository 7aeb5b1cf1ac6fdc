"""A design's columns on each block of records, and sums over the blocks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.frame import Frame
from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.source import MemorySource, Source
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors import ErrorModel, Levels, Partition, Rows, Whitener
from fdalag.core.spline.optimiser import rounded
from fdalag.core.terms.base import Term, indicators
from fdalag.core.terms.random import RandomTerm

_MOST_KEPT_VALUES = 5_000_000
_SHORT_STEP = 2.0  # on the link's scale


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


@dataclass(frozen=True)
class Weighting:
    """How rows are weighed. Counts and shares are linearised about `model`, as in iteratively
    reweighted least squares (Breslow and Clayton 1993); without one, about the data themselves.
    """

    errors: ErrorModel = field(default_factory=ErrorModel)
    model: Model | None = None


class Block:
    """The usable rows of some records. Their columns are `base` @ `expansion`.

    Many trees under one climate have few distinct rows. `base` then only says which of these each
    row is, so that the work on rows does not grow with the number of columns.
    """

    def __init__(self, design: Design, frame: Frame) -> None:
        self.design, self.usable = design, design.usable(frame)
        self.frame = frame = frame.select(self.usable)
        self.expansion: Array | None = None
        self.functions = np.zeros((frame.n_rows, 0))
        self._usual: Array | None = None
        self._linearised: tuple[Model | None, Array, Rows] | None = None
        self._least: tuple[Model | None, float] = None, 0.0
        self._white: tuple[Weighting, Whitener, Array] | None = None
        if not frame.n_rows:
            return
        self.records = np.cumsum(np.diff(frame.records[frame.owners], prepend=-2) != 0) - 1
        if design.records is not None:
            fine, averaging = (frame, None) if frame.widths is None else frame.instants(design.step)
            functions = design.records(fine)
            self.functions = functions if averaging is None else averaging @ functions
        self._build_columns()

    @property
    def observed(self) -> Array:
        """(rows,) values, counts or shares."""
        values = self.frame.response.values
        return values if self.frame.trials is None else values / self.frame.trials

    def product(self, coefficients: Array) -> Array:
        """(rows, n) the columns times (columns, n)."""
        return self.base @ self.on_base(coefficients)

    def on_base(self, coefficients: Array) -> Array:
        return coefficients if self.expansion is None else self.expansion @ coefficients

    def usual_effects(self, coefficients: Array) -> Array:
        """(records, functions, n) the effects of each record's usual weather, which the columns
        leave out.
        """
        if self._usual is None:
            return np.zeros((self.records[-1] + 1, self.functions.shape[1], coefficients.shape[1]))
        return self._usual @ self.on_base(coefficients)

    def linearised(self, model: Model | None) -> tuple[Array, Rows]:
        """The standardised working response, and what its covariance depends on."""
        if self._linearised is None or self._linearised[0] is not model:
            design, frame = self.design, self.frame
            response, precision = self._working_response(model)
            rows = Rows(
                frame.dates,
                np.cumsum(np.diff(frame.owners, prepend=-1) != 0) - 1,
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
            return 0.0
        if self._least[0] is not model:
            mean, trials = model.predict(self.frame), self.frame.trials
            trials = np.ones(len(mean)) if trials is None else trials
            part, precision = trials * mean % 1, self.linearised(model)[1].precision
            least = part * (1 - part) * precision / (trials * model.family.slope(mean)) ** 2
            self._least = model, float(rounded(np.quantile(least, 0.9)))
        return self._least[1]

    def whitened(self, weighting: Weighting) -> tuple[Whitener, Array]:
        """The whitener, and (rows, base columns + 1) what it makes of the base and the response."""
        errors, known = weighting.errors, self._white
        if known and known[0].model is weighting.model and known[0].errors == errors:
            return known[1:]
        response, rows = self.linearised(weighting.model)
        whiten = Whitener(errors, rows)
        if known and known[0].model is weighting.model and known[0].errors.is_multiple(errors):
            white = known[2] * (known[0].errors.noise / errors.noise) ** 0.5
        else:
            white = whiten.beside(self.base, response)
        self._white = weighting, whiten, white
        return whiten, white

    def expanded(self, matrix: Array) -> Array:
        """From (base columns + 1, n) to (columns + 1, n)."""
        if self.expansion is None:
            return matrix
        return np.vstack([self.expansion.T @ matrix[:-1], matrix[-1:]])

    def cross_products(self, weighting: Weighting) -> Array:
        """Of the whitened columns and response."""
        white = self.whitened(weighting)[1]
        return self.expanded(self.expanded(white.T @ white).T)

    def random_effects(self, weighting: Weighting, residuals: Array, kept: Array) -> tuple:
        """(records, functions, n) and (nests, n) best linear unbiased predictions, from the kept
        rows of (rows, n) residuals. Each is None if the model has no such effects.
        """
        rows = self.linearised(weighting.model)[1].select(kept)
        whiten = self.whitened(weighting)[0] if kept.all() else Whitener(weighting.errors, rows)
        weighed = whiten.weigh(residuals[kept])
        records = nests = None
        if self.design.records is not None:
            sums = Levels(Partition(rows.records, self.records[-1] + 1), rows.functions).sums(
                weighed
            )
            records = whiten.record_variances[:, None] * sums
        if self.design.nest is not None and rows.nests is not None:
            count = self.design.census.levels[self.design.nest]
            sums = Levels(Partition(rows.nests, count), np.ones((len(weighed), 1))).sums(weighed)
            nests = weighting.errors.nest * sums[:, 0]
        return records, nests

    def fold_products(self, weighting: Weighting, units: Units) -> Array:
        """(folds, columns + 1, columns + 1) each fold's part of `cross_products`."""
        white, folds = self.whitened(weighting)[1], units.folds(self.frame)[self.frame.owners]
        parts = (white.compress(folds == fold, axis=0) for fold in range(units.n_folds))
        return np.array([self.expanded(self.expanded(part.T @ part).T) for part in parts])

    def _working_response(self, model: Model | None) -> tuple[Array, Array]:
        design, frame, observed = self.design, self.frame, self.observed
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

    def _build_columns(self) -> None:
        design, frame = self.design, self.frame
        first, cells = _distinct_rows(design, frame)
        distinct = frame if cells is None else frame.select(first)
        by_cell = raw_columns(
            design, distinct, lambda term: cells is None or not term.varies_by_row
        )
        self.distinct_rows = len(by_cell)
        if design.lags:
            self.design = design = design.centred(by_cell) if design.centring is None else design
            by_cell = design.less_curves(by_cell)
        own = np.zeros(design.size, bool)
        for name in design.own_weather & design.lags.keys():
            own[design.places[design.lags[name].key]] = True
        self.base = by_cell
        if cells is not None:
            by_row = [term for term in design.terms if term.varies_by_row]
            copies = [by_cell * ~own, by_cell * own] if own.any() else [by_cell]
            if len(copies) * len(by_cell) < design.size:
                places = [np.eye(design.size)[design.places[term.key]] for term in by_row]
                base = [indicators(cells, len(by_cell))] * len(copies)
                self.base = np.hstack([*base, *(term.columns(frame) for term in by_row)])
                self.expansion = np.vstack([*copies, *places])
                own = np.arange(len(self.expansion)) // len(by_cell) == (1 if own.any() else -1)
            else:
                self.base = by_cell[cells]
                for term in by_row:
                    self.base[:, design.places[term.key]] = term.columns(frame)
        if own.any():
            self._centre_within_records(own)

    def _centre_within_records(self, columns: Array) -> None:
        assert self.design.record_kinds is not None
        functions = self.functions * (self.design.record_kinds[:, 2] == 0)
        levels = Levels(Partition(self.records), functions)
        grams = levels.sums(functions)
        # The ridge keeps a record's course level through a season in which it has no rows.
        ridge = 1e-3 * grams[:, :1, :1] * np.diag(np.arange(levels.size) > 0)
        self._usual = np.linalg.solve(grams + ridge, levels.sums(self.base)) * columns
        self.base -= levels.spread(self._usual)


def raw_columns(design: Design, frame: Frame, wanted: Callable[[Term], bool]) -> Array:
    """(rows, columns) before any centring; zero for the terms that are not wanted."""
    fine, averaging = (frame, None) if frame.widths is None else frame.instants(design.step)
    columns = np.zeros((frame.n_rows, design.size))
    for term in filter(wanted, design.terms):
        if averaging is None or isinstance(term, RandomTerm):
            term.write_columns(frame, columns[:, design.places[term.key]])
        else:
            columns[:, design.places[term.key]] = averaging @ term.columns(fine)
    return columns


def _distinct_rows(design: Design, frame: Frame) -> tuple[Array, Array | None]:
    """The first of each set of rows with the same columns, and (rows,) the set of each row. The
    latter is None if nearly all rows differ.
    """
    by_subject = [frame.periods, *(each.index for each in frame.predictors.values())]
    by_subject += [frame.groups] * bool(design.random)
    subjects = _joint_codes(by_subject)
    if subjects.max() + 1 > frame.n_subjects / 1.5:
        return np.zeros(0, int), None
    by_row = [subjects[frame.owners], frame.times]
    by_row += [frame.factors[each.by] for each in design.spec.lags.values() if each.by]
    by_row += [] if frame.widths is None else [frame.widths]
    _, first, cells = np.unique(_joint_codes(by_row), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[cells]


def _joint_codes(columns: list[Array]) -> Array:
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if np.ptp(column):
            distinct, own = np.unique(column, return_inverse=True)
            codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1]
    return codes


class Passes:
    """Work on a source's pilot or, given the `units`, on every block. Small ones are kept."""

    def __init__(self, design: Design, source: Source, units: Units | None = None) -> None:
        self.source, self.units, self.pilot = source, units, Block(design, source.pilot)
        self.design = self.pilot.design  # centred on the pilot
        self.holds_all = source.pilot.n_subjects == source.census.subjects  # does the pilot?
        self.on_pilot = units is None or self.holds_all
        small = source.in_memory and source.census.rows * design.size < _MOST_KEPT_VALUES
        self._kept: dict[int, Block] | None = {} if small else None

    def of(self, design: Design) -> Passes:
        return Passes(design, self.source, self.units)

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
        kept[id(frame)] = Block(design, frame)
    block = kept[id(frame)]
    return work(block) if block.frame.n_rows else empty(block) if empty else ()
