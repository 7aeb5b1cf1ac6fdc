"""The linear lag term: the sum over a window of beta(s, t) X(t - s)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fdalag.core.frame import Frame, Recovery
from fdalag.core.lag_features import known_history, lag_features
from fdalag.core.samples import Array, Dense, Window
from fdalag.core.specification import LagRequest
from fdalag.core.terms import lag_prior
from fdalag.core.terms.base import Root, Term, indicators
from fdalag.core.terms.effects import LagEffect
from fdalag.core.terms.lag_prior import LagPrior, Shape
from fdalag.core.terms.mesh import LagMesh, lag_basis
from fdalag.core.terms.modes import Modes


@dataclass(frozen=True)
class LagTerm(Term):
    """A column for each component and node. The components are the common effect, each group's
    departure from it, and then the optional ones: here, the changes of the effect with time.
    """

    name: str
    request: LagRequest
    recovery: Recovery
    mesh: LagMesh
    modes: Modes  # of the time; the first is the constant
    centre: float
    spread: float  # the predictor's standard deviation
    groups: int = 0
    constant: bool = False  # without the optional components, once the data have refused them
    # The log Bayes factor by which the data must favour the optional components.
    needed_support: ClassVar[float] = 3.0
    # The prior probability that the effect fades without an end, and so outlasts a search.
    endless_chance: ClassVar[float] = 0.0

    @cached_property
    def size(self) -> int:
        return self.slopes.shape[1] * len(self.mesh.nodes)

    @cached_property
    def slopes(self) -> Array:
        """(settings, components): the components' log variances are the settings times this."""
        slopes = np.zeros((len(lag_prior.HYPERPRIOR.table), len(self.loadings)))
        slopes[lag_prior.BETWEEN] = self.loadings[:, -1].sum(axis=1) == 0
        slopes[lag_prior.OPTIONAL : lag_prior.JUMP + 1] = (
            self.modes.slopes @ self.loadings.max(axis=1).T
        )
        return slopes

    @cached_property
    def loadings(self) -> Array:
        """(components, groups + 1, modes) how each component enters each group's effect."""
        return self._loadings()[: 1 + self.groups if self.constant else None]

    def _loadings(self) -> Array:
        loadings = np.zeros((self.groups + self.modes.size, self.groups + 1, self.modes.size))
        loadings[0, :, 0] = 1
        loadings[1 : self.groups + 1, :-1, 0] = np.eye(self.groups)
        loadings[self.groups + 1 :, :, 1:] = np.eye(self.modes.size - 1)[:, None]
        return loadings

    @property
    def has_options(self) -> bool:
        return len(self.loadings) > 1 + self.groups

    @property
    def may_vary(self) -> bool:
        """Whether it has the components that let its effect change with time."""
        return self.has_options and not self.request.nonlinear

    def is_one_slope(self, shape: Shape) -> bool:
        return shape.flat and self.components(shape) == 1

    def components(self, shape: Shape) -> int:
        """How many of the components, from the first, a shape uses."""
        return len(self.loadings) if shape.full else 1 + self.groups

    def columns(self, frame: Frame) -> Array:
        columns = np.empty((frame.n_rows, self.size))
        self.write_columns(frame, columns)
        return columns

    def write_columns(self, frame: Frame, out: Array) -> None:
        features = self._features(frame, (self._curves(frame) - self.centre) / self.spread)
        modes = frame.by_time(self.modes) if self.has_options else np.ones((frame.n_rows, 1))
        factors, size = [*self._group_indicators(frame).T, *modes.T[1:]], features.shape[1]
        out[:, :size] = features
        for component, factor in enumerate(factors, 1):
            np.multiply(features, factor[:, None], out=out[:, component * size :][:, :size])

    def has_history(self, frame: Frame, window: Window) -> Array:
        predictor = frame.predictors[self.name]
        curves = predictor.curves(self.recovery)
        return known_history(predictor, curves, predictor.index[frame.owners], window)

    @cached_property
    def tapers(self) -> Array:
        """(components, knots) how their log standard deviations follow the setting TAPER."""
        return np.zeros((len(self.loadings), len(self.mesh.knots)))

    def undersmoothed(self, prior: LagPrior) -> LagPrior:
        """The prior under which bands are drawn, where the tuned one would make them too narrow."""
        return prior

    def knot_root(self, prior: LagPrior) -> Array:
        """(components in use, knots, directions) with the principal directions in the lag first."""
        count, settings = self.components(prior.shape), prior.settings
        deviations = np.sqrt(prior.scale * np.exp(settings @ self.slopes[:, :count]))[:, None, None]
        if prior.shape.flat:
            return deviations * np.ones((len(self.mesh.knots), 1))
        knots = self.mesh.knots_of(prior.window)
        root = np.zeros((len(self.mesh.knots), knots.stop - knots.start))
        root[knots] = lag_prior.principal_root(self.positions[knots], settings)
        root = deviations * np.exp(settings[lag_prior.TAPER] * self.tapers[:count, :, None]) * root
        root[0, :, 0] *= np.sqrt(prior.leading)
        return root

    def root(self, prior: LagPrior) -> Root:
        known = self._last_root[0]  # a model asks again whenever any other term has changed
        if known is None or known[0] is not prior:
            self._last_root[0] = known = prior, self._root(prior)
        return known[1]

    @cached_property
    def _last_root(self) -> list[tuple[LagPrior, Root] | None]:
        return [None]

    def _root(self, prior: LagPrior) -> Root:
        nodes, at_knots = self.mesh.nodes_of(prior.window), self.knot_root(prior)
        blocks = np.zeros((len(at_knots), len(self.mesh.nodes), at_knots.shape[2]))
        blocks[:, nodes] = self.mesh.interpolation[nodes] @ at_knots
        return Root(blocks)

    def surfaces(self, prior: LagPrior, directions: Array) -> Array:
        """(n, groups + 1, knots, modes) the effects that (directions, n) values stand for."""
        root = self.knot_root(prior)
        at_knots = root @ directions.reshape(len(root), -1, directions.shape[1])
        loadings = self.loadings[: len(root)] / self._unit
        return np.tensordot(at_knots, loadings, (0, 0)).transpose(1, 2, 0, 3)

    def effect(self, prior: LagPrior, directions: Array) -> LagEffect:
        first, last = prior.window
        inner = self.mesh.knots[self.mesh.knots_of(prior.window)][1:-1]
        lags = np.unique([first, *(() if prior.shape.flat else inner), last])
        at_knots = self.surfaces(prior, directions[:, None])[0] @ self.modes.rotation.T
        return LagEffect(
            self.name,
            lag_basis(lags),
            self.modes.basis,
            lag_basis(self.mesh.knots)(lags) @ at_knots,
            self.centre,
            self.recovery,
            self.mesh.resolution if self.mesh.whole else None,
            by=self.request.by,
        )

    @cached_property
    def positions(self) -> Array:
        """The knots as shares of the range of lags."""
        first, last = self.mesh.hull
        return ((self.mesh.knots - first) / (last - first or 1)).clip(0, 1)

    @cached_property
    def _length(self) -> float:
        return float(self.mesh.lengths(*self.mesh.hull))

    @property
    def _unit(self) -> float:
        """What the columns have been divided by."""
        return self.spread * self._length

    def _curves(self, frame: Frame) -> Array:
        """Unknown values are at the centre. Only a window wider than the chosen one meets them."""
        values = frame.predictors[self.name].curves(self.recovery).values
        return np.where(np.isnan(values), self.centre, values) if np.isnan(values.sum()) else values

    def _features(self, frame: Frame, values: Array) -> Array:
        predictor = frame.predictors[self.name]
        curves = Dense(predictor.curves(self.recovery).times, values / self._length)
        owners = predictor.index[frame.owners]
        return self.mesh.merged(lag_features(predictor, curves, owners, self.mesh.basis))

    def _group_indicators(self, frame: Frame) -> Array:
        if self.request.by is None:
            return np.zeros((frame.n_rows, 0))
        return indicators(frame.factors[self.request.by], self.groups)
