"""The paper's hierarchical choice: rho by in-sample error, then windows by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fdalag.core.liu.descent import Windows
from fdalag.core.liu.induced import InducedPredictors
from fdalag.core.liu.moments import Folds, Moments, Recovered
from fdalag.core.liu.pairs import Held, PairPaths, best_pair
from fdalag.core.liu.ridge import System
from fdalag.core.liu.rows import Loss, Rows
from fdalag.core.liu.systems import Surfaces
from fdalag.core.liu.variables import Variable
from fdalag.core.liu.weights import LAG_FUNCTIONS, block
from fdalag.core.samples import Array, Window


@dataclass(frozen=True)
class Estimates:
    """Everything that no window affects."""

    variables: list[Variable]
    whole: Moments
    in_sample: Recovered
    folds: Folds
    rhos: Array
    npe_scales: Array | None  # (rows,) 1 / |Y|; None for squared error


@dataclass(frozen=True)
class Trial:
    """One set of windows, fitted."""

    rho: Array  # (predictors,) relative
    units: Array  # (predictors,) what rho is relative to
    coefficients: Array  # (times, columns)
    held_out_effects: Array  # (rows,) in the order of `Rows`
    losses: Array  # (subjects,) held-out squared error


class Scorer:
    """Fits any windows on one set of rows."""

    def __init__(self, estimates: Estimates, rows: Rows, hulls: Sequence[Window]) -> None:
        """Each predictor's windows must lie within its hull."""
        self.estimates, self.rows = estimates, rows
        response, folds = estimates.variables[0].points, estimates.folds
        self.owners = response.owners[rows.index]
        self.held_out = (response.values - folds.held_out.mean)[rows.index]
        self.fits = folds.labels[self.owners] + 1
        scales = None if estimates.npe_scales is None else estimates.npe_scales[rows.index]
        self.loss = Loss(rows, (response.values - estimates.in_sample.mean)[rows.index], scales)
        fits = [estimates.whole, *folds.moments]
        self.surfaces = Surfaces(fits, estimates.variables, rows.lattice.times, hulls)
        curves = zip(estimates.in_sample.curves, folds.held_out.curves, strict=True)
        self.predictors = [
            InducedPredictors(versions, self.owners, rows.times, hull)
            for versions, hull in zip(curves, hulls, strict=True)
        ]
        # A search moves one predictor's window while the others stay, so the last fit is kept.
        self._windows: Sequence[Window | None] = [None] * len(hulls)
        shape = len(hulls) * LAG_FUNCTIONS, len(rows.index)
        self._induced = np.empty(shape), np.empty(shape, order="F")  # in sample, and held out
        self._held: Held | None = None
        self._pair = np.zeros(2, np.intp)

    def fit(self, windows: Windows) -> Trial:
        moved = [p for p, window in enumerate(windows) if window != self._windows[p]]
        self._windows = windows
        for p in moved:
            self.predictors[p].write(windows[p], [own[block(p)] for own in self._induced])
        system = self.surfaces.system(windows)
        whole, (seen, unseen) = system.first(), self._induced
        units = whole.variances()
        rho = self._choose_rho(whole, units, seen, moved)
        coefficients = system.solve(rho * units)
        effects = self.rows.effects(unseen.T, coefficients, self.fits)
        errors = (self.held_out - effects) ** 2 * self.rows.real.ravel()
        losses = np.bincount(self.owners, errors, len(self.estimates.folds.labels))
        return Trial(rho, units, coefficients[:, 0], effects, losses)

    def _choose_rho(self, system: System, units: Array, induced: Array, moved: list[int]) -> Array:
        """Over the whole grid for one or two predictors; for more, one predictor at a time."""
        rhos = self.estimates.rhos

        @cache  # a predictor's choice stands until another's changes
        def best(predictor: int, *rho: float) -> float:
            path = system.own_path(units * rho, predictor, rhos)
            return rhos[np.argmin(self.loss(induced, path))]

        if len(units) == 1:
            return np.array([best(0, 1.0)])
        if len(units) == 2:
            if self._held is None or self._held.predictor in moved:
                self._held = Held.of(system, int(0 in moved))
            paths = PairPaths(system, self._held, units, rhos)
            self._pair = best_pair(paths, self.loss, induced, self._pair)
            return rhos[self._pair]
        rho = np.full(len(units), rhos[len(rhos) // 4])
        for _ in range(5):
            before = rho.copy()
            for predictor in range(len(units)):
                rho[predictor] = 1
                rho[predictor] = best(predictor, *rho)
            if np.array_equal(rho, before):
                break
        return rho
