"""The spline estimator's regression: which rows and columns it has, and on what scale."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdalag.core.basis import Basis
from fdalag.core.integrals import has_history
from fdalag.core.mesh import LagChoice, Mesh, Span, build_mesh, sampling_step
from fdalag.core.model import LagModel, Recovery, Term
from fdalag.core.samples import Array, Dense, Sparse, Window
from fdalag.core.spline.layout import Layout
from fdalag.core.spline.modes import Modes, cyclic_modes, open_modes, smooth_means
from fdalag.core.spline.moments import Features, cross_products, half_hats
from fdalag.core.spline.prior import SurfacePrior
from fdalag.core.spline.whitening import ErrorModel
from fdalag.core.study import Cohort, Study
from fdalag.errors import DataError

Work = Callable[[Cohort, Features], tuple]

MOST_COLUMNS = 6000
_LEVEL_MODES = 20
_MOST_KEPT_VALUES = 50_000_000
# Rows must cover this much of a period before its two ends can be joined.
_WHOLE_PERIOD = 0.85


@dataclass(frozen=True)
class Lagged:
    """One predictor's part of the design."""

    recovery: Recovery
    mesh: Mesh
    centre: float
    scale: float  # the standard deviation times the range of lags


@dataclass(frozen=True)
class Shape:
    """How the effects may vary with time."""

    modes: int = 6  # 1 for an effect that does not vary
    period: float | None = None


@dataclass(frozen=True)
class Design:
    """Columns are standardised, and each lag feature has its mean curve taken out.

    The mean curves then go to the intercept alone, so a seasonal cycle that a predictor shares
    with the response is no evidence of an effect.
    """

    terms: dict[str, Lagged]
    needs: dict[str, Window]  # a row is used if these stretches of history are known
    shape: Shape
    modes: Modes
    level: Modes
    response_scale: tuple[float, float]  # centre and standard deviation
    covariate_scale: Array  # (2, columns), likewise
    means: Array  # (level modes, half-hats)

    @classmethod
    def of(
        cls, pilot: Cohort, terms: dict[str, Lagged], needs: dict[str, Window], shape: Shape
    ) -> tuple[Design, Features]:
        """The design that suits the pilot, and the pilot's features."""
        rows = pilot.response.where(usable_rows(pilot, terms, needs))
        modes, level = _time_modes(rows, shape)
        spread = pilot.covariates.std(axis=0)
        design = cls(
            terms,
            needs,
            shape,
            modes,
            level,
            (float(rows.values.mean()), float(rows.values.std()) or 1.0),
            np.stack([pilot.covariates.mean(axis=0), np.where(spread > 0, spread, 1)]),
            np.zeros((level.size, 2 * sum(term.mesh.cells for term in terms.values()))),
        )
        if design.layout.size > MOST_COLUMNS:
            raise too_fine(design.layout.size)
        features = design.features(pilot)
        smooth = features.plain[:, : level.size]
        thirds = (pilot.folds % 3).repeat(features.rows.counts)
        cuts = np.cumsum([2 * term.mesh.cells for term in terms.values()])[:-1]
        parts = np.split(features.lagged, cuts, axis=1)
        means = np.hstack([smooth_means(smooth, level.frequencies, part, thirds) for part in parts])
        features.lagged[:] -= smooth @ means
        return replace(design, means=means), features

    @cached_property
    def layout(self) -> Layout:
        cells = {name: term.mesh.cells for name, term in self.terms.items()}
        return Layout(self.level.size + self.covariate_scale.shape[1], self.modes.size, cells)

    @property
    def candidates(self) -> dict[str, Collection[Span]]:
        return {name: term.mesh.spans for name, term in self.terms.items()}

    def prior(self, name: str) -> SurfacePrior:
        return SurfacePrior.on(self.terms[name].mesh.nodes, self.modes)

    def features(self, cohort: Cohort) -> Features:
        rows = cohort.response.where(usable_rows(cohort, self.terms, self.needs))
        halves = []
        for name, term in self.terms.items():
            curves = cohort.curves(name, term.recovery)
            standard = Dense(curves.times, (curves.values - term.centre) / term.scale)
            halves.append(half_hats(standard, rows, term.mesh.nodes))
        times, which = np.unique(rows.times, return_inverse=True)
        level, lagged = self.level(times), np.hstack(halves)
        lagged -= (level @ self.means).take(which, axis=0)
        covariates = (cohort.covariates - self.covariate_scale[0]) / self.covariate_scale[1]
        response = (rows.values - self.response_scale[0]) / self.response_scale[1]
        return Features(
            Sparse(rows.counts, rows.times, response),
            np.hstack([level.take(which, axis=0), covariates.repeat(rows.counts, axis=0)]),
            self.modes(times).take(which, axis=0),
            lagged,
        )

    def model(self, coefficients: Array, spans: Mapping[str, Span]) -> LagModel:
        """Narrowed coefficients as a model on the data's own scales."""
        centre, spread = self.response_scale
        terms = {}
        for name, block in self.layout.blocks(spans).items():
            term, (first, last) = self.terms[name], spans[name]
            surface = coefficients[block].reshape(-1, self.modes.size) @ self.modes.rotation.T
            lags = Basis(term.mesh.nodes[first : last + 1], 1)
            surface *= spread / term.scale
            terms[name] = Term(lags, self.modes.basis, surface, term.centre, term.recovery)
        slopes = coefficients[self.level.size : self.layout.plain] * spread
        slopes /= self.covariate_scale[1]
        basis = _product_basis(self.level.basis, self.modes.basis)
        times = basis.anchors
        halves = self.layout.on_halves(coefficients, spans)[self.layout.plain :]
        by_mode = self.level(times) @ self.means @ halves.reshape(-1, self.modes.size)
        level = self.level(times) @ coefficients[: self.level.size]
        level -= (by_mode * self.modes(times)).sum(axis=1)
        offset = centre - self.covariate_scale[0] @ slopes
        return LagModel(
            basis, np.linalg.solve(basis(times), level) * spread + offset, terms, slopes
        )


class Passes:
    """Work on the features of every subject. A single cohort's features are computed only once."""

    def __init__(self, design: Design, source: Study | tuple[Cohort, Features]) -> None:
        self.design, self._source = design, source
        self._kept: dict[int, Features] | None = None

    @contextmanager
    def keeping_features(self, rows: int) -> Iterator[None]:
        """Passes in here share their features, if that many rows of them fit a modest budget."""
        in_memory = not isinstance(self._source, tuple) and self._source.in_memory
        if in_memory and rows * sum(self.design.means.shape) < _MOST_KEPT_VALUES:
            self._kept = {}
        try:
            yield
        finally:
            self._kept = None

    def total(self, work: Work) -> tuple:
        """The sum over blocks of each thing that `work` returns."""
        if isinstance(self._source, tuple):
            return work(*self._source)
        return self._source.total(partial(_with_features, self.design, work, self._kept))

    def cross_products(
        self, errors: ErrorModel, spans: Mapping[str, Collection[Span]]
    ) -> tuple[Array, int]:
        """Cross-products in the full layout that serve these windows, and the number of rows."""
        merging = self.design.layout.merging(spans)

        def work(cohort: Cohort, features: Features) -> tuple[Array, int]:
            return cross_products(features.mixed(merging.mixing), errors)[0], len(features.plain)

        gram, rows = self.total(work)
        return merging.widen(gram), rows


def lagged_terms(
    pilot: Cohort, choices: Mapping[str, LagChoice], recoveries: Mapping[str, Recovery], flat: bool
) -> dict[str, Lagged]:
    """Each predictor's mesh and scale. `flat` effects do not vary with time, so cost less."""
    terms = {}
    for name, choice in choices.items():
        samples, length = pilot.predictors[name], choice.longest - choice.shortest
        ends = (
            len(np.unique(choice.windows)) if choice.step is None else round(length / choice.step)
        )
        if (columns := 2 * ends * (1 if flat else Shape.modes)) > MOST_COLUMNS:
            raise too_fine(columns)
        cells = 12 if choice.is_fixed else 20 if len(choices) <= 6 else 10
        mesh = build_mesh(choice, sampling_step(samples), 3 * cells if flat else cells)
        centre, spread = np.nanmean(samples.values), np.nanstd(samples.values)
        terms[name] = Lagged(recoveries[name], mesh, float(centre), float(spread) * length)
    return terms


def usable_rows(cohort: Cohort, terms: Mapping[str, Lagged], needs: Mapping[str, Window]) -> Array:
    """(rows,) whether a response row has all the history in `needs`."""
    owners, times = cohort.response.owners, cohort.response.times
    known = [
        has_history(cohort.curves(name, terms[name].recovery), owners, times, window)
        for name, window in needs.items()
    ]
    return np.all(known, axis=0)


def too_fine(columns: int) -> DataError:
    return DataError(
        f"This model needs {columns:,} columns of lag moments, and the limit is {MOST_COLUMNS:,}. "
        "Use a larger step, fewer candidate windows or predictors, or time_varying=False."
    )


def _with_features(
    design: Design, work: Work, kept: dict[int, Features] | None, cohort: Cohort
) -> tuple:
    if kept is None:
        return work(cohort, design.features(cohort))
    if id(cohort) not in kept:  # a study in memory serves the same blocks in every pass
        kept[id(cohort)] = design.features(cohort)
    return work(cohort, kept[id(cohort)])


def _time_modes(rows: Sparse, shape: Shape) -> tuple[Modes, Modes]:
    """The modes of the effects and of the level."""
    times = np.unique(rows.times)
    span = float(times[0]), float(times[-1])
    level = min(len(times), max(_LEVEL_MODES, 2 * shape.modes), max(len(rows.times) // 6, 1))
    if rows.counts.max() == 1 and shape.period is not None and span[1] - span[0] <= 1:
        level = 1  # one calendar day, which leap years shift
    modes = min(len(times), shape.modes)
    covered = (span[1] - span[0]) * len(times) / max(len(times) - 1, 1)
    if shape.period is None or level < 7 or covered < _WHOLE_PERIOD * shape.period:
        return open_modes(span, modes), open_modes(span, level)
    span = 0.0, max(shape.period, span[1])
    effect = cyclic_modes(span, min(modes, len(times) - 2)) if modes > 1 else open_modes(span, 1)
    return effect, cyclic_modes(span, level - 2)


def _product_basis(first: Basis, second: Basis) -> Basis:
    """A basis that holds every product of two splines on the same span."""
    if second.size == 1:
        return first
    inner = np.union1d(first.breaks[1:-1], second.breaks[1:-1])
    inner = inner[np.diff(inner, prepend=-np.inf) > 1e-9 * np.ptp(first.breaks)]
    degree = first.degree + second.degree
    # Cubic splines have two continuous derivatives at a break, and so have their products.
    breaks = np.concatenate([first.breaks[:1], inner.repeat(max(degree - 2, 1)), first.breaks[-1:]])
    return Basis(breaks, degree)
