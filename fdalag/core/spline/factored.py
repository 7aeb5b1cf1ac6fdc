"""Columns of effects that change with time, kept as their factors: lag features and modes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import tall_cross, tall_product
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import SHORT, Whitener
from fdalag.core.spline.errors.levels import Levels, Partition
from fdalag.core.spline.rows import UsableRows
from fdalag.core.terms.base import row_products

_ROWS_A_TIME = 60  # with fewer, a product for each time costs more than it saves


class FactoredColumns:
    """A design's columns for independent subjects with few rows each, whose errors a small matrix
    a subject whitens. The *steady* columns are those of constant effects. The *changing* ones are
    each lag feature times each mode of time, and are never written out.
    """

    def __init__(self, design: Design, rows: UsableRows) -> None:
        changing = [term for term in design.lags.values() if term.may_vary]
        constant = {term.name: replace(term, constant=True) for term in changing}
        steady = replace(design, lags=design.lags | constant)
        self.steady, self._frame = rows.raw_columns(steady), rows.frame
        self._modes = rows.frame.by_time(changing[0].modes)[:, 1:].copy()
        starts = {key: place.start for key, place in design.places.items()}
        self._steady_places = np.concatenate(
            [starts[term.key] + np.arange(term.size) for term in steady.terms]
        )
        features, places = [], []
        for term in constant.values():
            own, count = steady.places[term.key], len(term.mesh.nodes)
            features.append(own.start + np.arange(count))
            first = starts[term.key] + term.size
            places.append(first + np.arange(self._modes.shape[1] * count).reshape(-1, count))
        self._feature_columns, self._changing_places = np.concatenate(features), np.hstack(places)
        self._features = self.steady.take(self._feature_columns, axis=1)
        # The place of each of the design's columns, and the response, in what is worked out here.
        self._order = np.concatenate(
            [self._steady_places, [design.size], self._changing_places.ravel()]
        ).argsort()

    @staticmethod
    def suit(design: Design, rows: UsableRows) -> bool:
        counts = rows.frame.response.counts
        return (
            any(term.may_vary for term in design.lags.values())
            and not (design.records or design.nest or design.crossed or design.own_weather)
            and rows.frame.widths is None
            and rows.frame.n_rows > design.size
            and counts.max() <= SHORT
            and rows.n_records == np.count_nonzero(counts)
            and rows.distinct[1] is None
        )

    @property
    def stored_width(self) -> int:
        return self.steady.shape[1] + self._features.shape[1] + self._modes.shape[1]

    def product(self, weights: Array, rows: Array | slice) -> Array:
        """(rows, n) the columns times (columns, n)."""
        product = tall_product(self.steady[rows], weights[self._steady_places])
        if (changes := weights[self._changing_places.T]).any():
            each = tall_product(self._features[rows], changes.reshape(len(changes), -1))
            each = each.reshape(len(each), *changes.shape[1:])
            product += np.einsum("rc,rcn->rn", self._modes[rows], each)
        return product

    def cross(self, other: Array) -> Array:
        """(columns, n) the cross-products with (rows, n)."""
        changing = tall_cross(self._features, row_products(self._modes, other))
        changing = changing.reshape(len(changing), -1, other.shape[1]).swapaxes(0, 1)
        return self._placed(tall_cross(self.steady, other), changing)

    def squares(self) -> Array:
        """(columns,) each one's sum of squares."""
        steady = np.einsum("rk,rk->k", self.steady, self.steady)
        return self._placed(steady, (self._modes**2).T @ self._features**2)

    def sums(self, levels: Partition, weights: Array) -> Array:
        """(levels, columns) with these (rows, 1) weights."""
        steady = Levels(levels, weights).sums(self.steady)[:, 0]
        changing = Levels(levels, weights * self._modes).sums(self._features)
        return self._placed(steady.T, changing.transpose(1, 2, 0)).T

    def gram(self, whiten: Whitener, response: Array) -> Array:
        """The cross-products of the whitened columns and response.

        Rows at one time share their modes. So those of the left-hand factor wait until the rows
        of each time have been summed, which spares two thirds of the work.
        """
        order, (times, codes) = self._by_count[0], self._frame.distinct_times
        if len(order) < _ROWS_A_TIME * len(times):
            return self.fold_grams(whiten, response, np.zeros(len(order), np.intp), 1)[0]
        plain = np.column_stack([self.steady, response])
        steady, changing = self._mixed(whiten, plain, twice=True)
        by_time = np.argsort(codes[order].astype(np.min_scalar_type(len(times))), kind="stable")
        edges = np.append(0, np.bincount(codes).cumsum())
        sums = np.empty((len(times), plain.shape[1], changing.shape[1]))
        for (start, stop), own in zip(pairwise(edges.tolist()), sums, strict=True):
            rows = by_time[start:stop]
            np.matmul(plain.take(order[rows], axis=0).T, changing.take(rows, axis=0), out=own)
        modes = np.column_stack([np.ones(len(times)), self._modes[order[by_time[edges[:-1]]]]])
        sums = (modes.T @ sums.reshape(len(times), -1)).reshape(-1, *sums.shape[1:])
        own = sums[1:, self._feature_columns].reshape(changing.shape[1], -1)
        return self._joined(steady.T @ steady, sums[0], (own + own.T) / 2)

    def fold_grams(self, whiten: Whitener, response: Array, folds: Array, count: int) -> Array:
        """(count, columns + 1, columns + 1) the same for the rows of each of these folds."""
        white = self._mixed(whiten, np.column_stack([self.steady, response]), twice=False)
        folds, grams = folds[self._by_count[0]], []
        for fold in range(count):
            steady, changing = (
                white if count == 1 else (each.compress(folds == fold, axis=0) for each in white)
            )
            grams.append(
                self._joined(steady.T @ steady, steady.T @ changing, changing.T @ changing)
            )
        return np.array(grams)

    @cached_property
    def _by_count(self) -> tuple[Array, Array]:
        """The rows, with subjects in order of their number of rows; and those numbers."""
        counts = self._frame.response.counts
        order = np.argsort(counts.repeat(counts).astype(np.uint8), kind="stable")
        return order, np.bincount(counts)

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """For subjects with equally many rows: their place in that order, and (subjects, rows)."""
        (order, subjects), stop = self._by_count, 0
        for count in subjects[1:].nonzero()[0] + 1:
            place = slice(stop, stop := stop + count * subjects[count])
            yield place, order[place].reshape(-1, count)

    def _mixed(self, whiten: Whitener, plain: Array, twice: bool) -> tuple[Array, Array]:
        """These `plain` columns and the changing ones, whitened and in the order of `_by_count`.
        With `twice`, the latter are multiplied by the inverse covariance instead.
        """
        roots, steady = whiten.subjects_roots(), np.empty(plain.shape)
        changing = np.empty((len(plain), self._changing_places.size))
        for place, rows in self._batches():
            (subjects, count), root = rows.shape, roots[rows, : rows.shape[1]]
            np.matmul(
                root, plain.take(rows, axis=0), out=steady[place].reshape(subjects, count, -1)
            )
            mixing = (root.mT @ root if twice else root)[:, :, None] * self._modes[rows].mT[:, None]
            np.matmul(
                mixing.reshape(subjects, -1, count),
                self._features.take(rows, axis=0),
                out=changing[place].reshape(subjects, -1, self._features.shape[1]),
            )
        return steady, changing

    def _joined(self, steady: Array, across: Array, changing: Array) -> Array:
        gram = np.block([[steady, across], [across.T, changing]])
        return gram.take(self._order, axis=0).take(self._order, axis=1)

    def _placed(self, steady: Array, changing: Array) -> Array:
        """(columns, ...) from (steady columns, ...) and (modes, features, ...)."""
        whole = np.empty((len(self._order) - 1, *steady.shape[1:]))
        whole[self._steady_places], whole[self._changing_places] = steady, changing
        return whole
