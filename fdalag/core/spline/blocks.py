"""A design's columns on one block of records."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.spline.algebra import tall_cross, tall_product
from fdalag.core.spline.crossed import sparse_columns, with_crossed
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel, Whitener
from fdalag.core.spline.errors.levels import Levels, Partition
from fdalag.core.spline.factored import FactoredColumns
from fdalag.core.spline.rows import UsableRows
from fdalag.core.terms.base import indicators

_LARGE = 500_000  # values of a matrix


@dataclass(frozen=True)
class Weighting:
    """How rows are weighed. Counts and shares are linearised about `model`, as in iteratively
    reweighted least squares (Breslow and Clayton 1993); without one, about the data themselves.
    """

    errors: ErrorModel = field(default_factory=ErrorModel)
    model: Model | None = None


class Block:
    """The usable rows of some records. Their dense columns are a linear map of `base`.

    Many trees under one climate have few distinct rows. `base` then only says which of these each
    row is, so that the work on rows does not grow with the number of columns.
    """

    def __init__(self, design: Design, rows: UsableRows) -> None:
        self.design, self.rows, self.frame = design, rows, rows.frame
        self.expansion: Any = None
        self.crossed = sparse_columns(design.crossed, self.frame) if design.crossed else None
        self._usual: Array | None = None
        self._centring: Array | None = None  # if it is left to `_on_base` and `expanded`
        self._white: tuple[Weighting, Whitener, Array] | None = None
        self._factored: FactoredColumns | None = None
        if self.frame.n_rows and not self._keep_factors():
            self._build_columns()

    @cached_property
    def base(self) -> Array:
        """Set by `_build_columns`. Factored columns are written out only if this is asked for."""
        return self.rows.raw_columns(self.design)

    @property
    def width(self) -> int:
        """Of the base."""
        return self.design.dense_size if self.expansion is None else self.expansion.shape[0]

    @property
    def stored_width(self) -> int:
        """At most how many values a row takes."""
        return self.design.dense_size if self._factored is None else self._factored.stored_width

    def product(self, coefficients: Array, rows: Array | slice = slice(None)) -> Array:
        """(rows, n) the columns times (columns, n)."""
        weights = self._on_base(coefficients)
        if self._factored is not None:
            return self._factored.product(weights, rows)
        # A model without its lag terms, or without their changes with time, needs few columns.
        used = slice(len(weights) - weights[::-1].any(axis=1).argmax())
        product = tall_product(self.base[rows, used], weights[used])
        if self.crossed is not None:
            product += (self.crossed @ coefficients[self.design.dense_size :])[rows]
        return product

    def usual_effects(self, coefficients: Array) -> Array:
        """(records, functions, n) the effects of each record's usual weather, which the columns
        leave out.
        """
        if self._usual is None:
            functions = self.rows.functions.shape[1]
            return np.zeros((self.rows.n_records, functions, coefficients.shape[1]))
        return self._usual @ self._on_base(coefficients)

    def sums(self, levels: Partition, weights: Array) -> Array:
        """(levels, base columns) with these (rows, 1) weights."""
        if self._factored is not None:
            return self._factored.sums(levels, weights)
        return Levels(levels, weights).sums(self.base)[:, 0]

    def whitener(self, weighting: Weighting) -> Whitener:
        if self._factored is None:
            return self.whitened(weighting)[0]
        return Whitener(weighting.errors, self.rows.linearised(weighting.model)[1])

    def whitened(self, weighting: Weighting) -> tuple[Whitener, Array]:
        """The whitener, and (rows, base columns + 1) what it makes of the base and the response."""
        errors, known = weighting.errors, self._white
        if known and known[0].model is weighting.model and known[0].errors == errors:
            return known[1:]
        response, rows = self.rows.linearised(weighting.model)
        whiten = Whitener(errors, rows)
        if known and known[0].model is weighting.model and known[0].errors.is_multiple(errors):
            white = known[2] * (known[0].errors.noise / errors.noise) ** 0.5
        else:
            white = whiten.beside(self.base, response)
        if errors.serial or not (known and known[0].errors.serial):  # keep the slower to make
            self._white = weighting, whiten, white
        return whiten, white

    def expanded(self, matrix: Array) -> Array:
        """From (base columns + 1, n) to (dense columns + 1, n)."""
        if self.expansion is not None:
            matrix = np.vstack([self.expansion.T @ matrix[:-1], matrix[-1:]])
        if self._centring is not None:
            matrix = matrix.copy()
            matrix[self.design.lag_columns] -= self._centring.T @ matrix[: len(self._centring)]
        return matrix

    def across(self, weighting: Weighting, new: Array) -> Array:
        """(columns + 1, n) the cross-products with these whitened columns."""
        if self._factored is not None:
            back = self.whitener(weighting).transposed(new.copy())
            response = self.rows.linearised(weighting.model)[0]
            return self.expanded(np.vstack([self._factored.cross(back), response @ back]))
        whiten, white = self.whitened(weighting)
        dense = self.expanded(tall_cross(white, new))
        if self.crossed is None:
            return dense
        return np.vstack([dense[:-1], self.crossed.T @ whiten.transposed(new.copy()), dense[-1:]])

    def cross_products(self, weighting: Weighting, kept: Array | None = None) -> Array:
        """Of the whitened columns and response; given `kept`, as if only those rows were there."""
        (response, rows), crossed = self.rows.linearised(weighting.model), self.crossed
        if kept is None and self._factored is not None:
            return self.on_design(self._factored.gram(self.whitener(weighting), response))
        if kept is None:
            whiten, white = self.whitened(weighting)
        else:
            rows, crossed = rows.select(kept), None if crossed is None else crossed[kept]
            whiten = Whitener(weighting.errors, rows)
            white = whiten.beside(self.base[kept], response[kept])
        gram = self.on_design(white.T @ white)
        if crossed is None:
            return gram
        across = self.expanded((crossed.T @ whiten.transposed(white.copy())).T).T
        return with_crossed(gram, crossed, whiten, rows, across)

    def random_effects(self, weighting: Weighting, residuals: Array, kept: Array) -> tuple:
        """(records, functions, n) and (nests, n) best linear unbiased predictions, from the kept
        rows of (rows, n) residuals. Each is None if the model has no such effects.
        """
        rows = self.rows.linearised(weighting.model)[1]
        rows = rows if kept.all() else rows.select(kept)
        whiten = Whitener(weighting.errors, rows)
        weighed = whiten.weigh(residuals[kept])
        records = nests = None
        if self.design.records is not None:
            levels = Levels(Partition(rows.records, self.rows.n_records), rows.functions)
            records = whiten.record_variances[:, None] * levels.sums(weighed)
        if self.design.nest is not None and rows.nests is not None:
            count = self.design.census.levels[self.design.nest]
            sums = Levels(Partition(rows.nests, count), np.ones((len(weighed), 1))).sums(weighed)
            nests = weighting.errors.nest * sums[:, 0]
        return records, nests

    def fold_products(self, weighting: Weighting, units: Units) -> Array:
        """(folds, columns + 1, columns + 1) each fold's part of `cross_products`."""
        folds, count = units.folds(self.frame)[self.frame.owners], units.n_folds
        if self._factored is None:
            white = self.whitened(weighting)[1]
            parts = (white.compress(folds == fold, axis=0) for fold in range(count))
            return np.array([self.on_design(part.T @ part) for part in parts])
        response = self.rows.linearised(weighting.model)[0]
        grams = self._factored.fold_grams(self.whitener(weighting), response, folds, count)
        return np.array(list(map(self.on_design, grams)))

    def on_design(self, gram: Array) -> Array:
        """The cross-products of the dense columns and the response, from those of the base."""
        return self.expanded(self.expanded(gram).T)

    def _on_base(self, coefficients: Array) -> Array:
        coefficients = coefficients[: self.design.dense_size]
        if self._centring is not None:
            coefficients = coefficients.copy()
            curves = coefficients[: len(self._centring)]
            curves -= self._centring @ coefficients[self.design.lag_columns]
        return coefficients if self.expansion is None else self.expansion @ coefficients

    def _keep_factors(self) -> bool:
        """Whether the columns can stay factored, as they then do."""
        design = self.design
        known_to_cancel = design.centring is not None and design.cancels
        if known_to_cancel or not FactoredColumns.suit(design, self.rows):
            return False
        found = FactoredColumns(design, self.rows)
        if design.centring is None:
            design = design.centred(lambda n: found.cross(found.steady[:, :n]).T, found.squares())
        self.design, self.distinct_rows = design, self.frame.n_rows
        if not design.cancels:
            self._factored, self._centring = found, design.centring
        return not design.cancels

    def _build_columns(self) -> None:
        design, frame = self.design, self.frame
        by_cell, cells = self.rows.raw_columns(design), self.rows.distinct[1]
        self.distinct_rows = len(by_cell)
        if design.lags and design.centring is None:
            self.design = design = design.centred(
                lambda n: tall_cross(by_cell[:, :n], by_cell[:, : design.lag_columns.stop]),
                np.einsum("rk,rk->k", by_cell, by_cell),
            )
        own = np.zeros(size := design.dense_size, bool)
        for name in design.own_weather & design.lags.keys():
            own[design.places[design.lags[name].key]] = True
        # Centring the cross-products is quicker than centring many rows, and keeps zeros zero.
        # But of a column that the curves explain, as frost in summer, it would leave only rounding.
        is_large = len(by_cell) > size or by_cell.size > _LARGE
        if design.lags and is_large and not (own.any() or design.cancels):
            self._centring = design.centring
        elif design.lags:
            by_cell = design.less_curves(by_cell)
        self.base = by_cell
        if cells is not None:
            by_row = [term for term in design.dense_terms if term.varies_by_row]
            copies = [by_cell * ~own, by_cell * own] if own.any() else [by_cell]
            if len(copies) * len(by_cell) < size:
                starts = [design.places[term.key].start for term in by_row]
                places = [np.eye(t.size, size, k) for t, k in zip(by_row, starts, strict=True)]
                base = [indicators(cells, len(by_cell))] * len(copies)
                self.base = np.hstack([*base, *(term.columns(frame) for term in by_row)])
                self.expansion = _sparse_if_large(np.vstack([*copies, *places]))
                own = np.arange(self.base.shape[1]) // len(by_cell) == (1 if own.any() else -1)
            else:
                self.base = by_cell[cells]
                for term in by_row:
                    self.base[:, design.places[term.key]] = term.columns(frame)
        if own.any():
            self._centre_within_records(own)

    def _centre_within_records(self, columns: Array) -> None:
        assert self.design.record_kinds is not None
        functions = self.rows.functions * (self.design.record_kinds[:, 2] == 0)
        levels = Levels(Partition(self.rows.records), functions)
        grams = levels.sums(functions)
        # The ridge keeps a record's course level through a season in which it has no rows.
        ridge = 1e-3 * grams[:, :1, :1] * np.diag(np.arange(levels.size) > 0)
        self._usual, weights = (
            np.zeros((*grams.shape[:2], len(columns))),
            np.linalg.inv(grams + ridge),
        )
        for run in map(
            slice, *np.diff(columns, prepend=False, append=False).nonzero()[0].reshape(-1, 2).T
        ):
            self._usual[:, :, run] = levels.shrink(self.base[:, run], weights)


def _sparse_if_large(matrix: Array) -> Any:
    """Among many groups, a row has values in few of the columns."""
    from scipy.sparse import csr_array

    is_sparse = matrix.size > _LARGE and np.count_nonzero(matrix) < matrix.size / 20
    return csr_array(matrix) if is_sparse else matrix
