"""The mixed model on its cross-products: one set of windows, variances and smoothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.samples import Array
from fdalag.core.spline.algebra import inverse_factor, solve_lower
from fdalag.core.spline.blocks import Block, Weighting
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.errors.variances import estimate_errors
from fdalag.core.spline.optimiser import rounded
from fdalag.core.spline.passes import Passes
from fdalag.core.spline.products import CrossProducts, State
from fdalag.core.spline.regression import Regression, Roots, tune_variances
from fdalag.core.spline.rows import ShortStep
from fdalag.core.spline.windows.evidence import LagEvidence
from fdalag.core.terms.base import PlainTerm
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.effects import (
    CurveEffect,
    Effect,
    LinearEffect,
    RandomEffect,
    RecordEffect,
)
from fdalag.core.terms.lag_prior import LagPrior
from fdalag.core.terms.linear import LinearTerm

_PROBES = 6
_WILD_STEP = 10.0  # on the link's scale: one outbreak among small counts can cause it
_LEAST_LEFT = 1e-10


@dataclass(frozen=True)
class MixedModel:
    products: CrossProducts
    state: State

    @classmethod
    def summed(cls, passes: Passes, state: State) -> MixedModel:
        """Makes a pass over the data."""
        return cls(CrossProducts(passes, state), state)

    def on(self, design: Design) -> MixedModel:
        """The same state with other terms. Makes a pass over the data."""
        return MixedModel.summed(self.passes.of(design), self.state)

    @property
    def passes(self) -> Passes:
        return self.products.passes

    @property
    def design(self) -> Design:
        return self.passes.design

    @cached_property
    def rows(self) -> float:
        """The independent rows that the residuals are worth."""
        fixed = 1 + sum(term.size for term in self.design.plain if isinstance(term, LinearTerm))
        return max(self.products.rows / self.state.design_effect - fixed, 2.0)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.products.of_means, self.roots())

    @cached_property
    def with_shared_errors(self) -> Regression:
        """The same with the random terms among the others, and no design effect."""
        if not self.design.random and self.state.design_effect == 1:
            return self.regression
        return Regression(self.products.gram, self.all_roots())

    @property
    def noise(self) -> float:
        """The residual variance, which is 1 once the errors' model has been fitted."""
        return max(self.regression.residual / self.rows, self._least_noise)

    @cached_property
    def _least_noise(self) -> float:
        state = self.state
        return self.passes.pilot.rows.least_dispersion(state.weighting.model) / state.errors.noise

    @property
    def score(self) -> float:
        return self.regression.score(self.rows)

    def roots(self, without: str | None = None) -> Roots:
        """Of the plain terms, then of the lag terms but this one."""
        plain = self.state.roots(self.design, self.design.plain)
        return Roots((*plain.parts, *self._lag_roots(without).parts))

    def all_roots(self) -> Roots:
        """With the random terms last, for the cross-products as they were summed."""
        means = self.roots().scaled(1 / self.state.design_effect)
        return Roots((*means.parts, *self.state.roots(self.design, self.design.random).parts))

    def having(self, **lags: LagPrior) -> MixedModel:
        return self.with_state(lags={**self.state.lags, **lags})

    def with_state(self, **changes: object) -> MixedModel:
        """Changes that the cross-products do not depend on."""
        return MixedModel(self.products, replace(self.state, **changes))  # type: ignore[arg-type]

    def discounted(self, design_effect: float) -> MixedModel:
        if design_effect == self.state.design_effect:
            return self
        state = replace(self.state, design_effect=design_effect)
        return MixedModel(self.products.under(state), state)

    def evidence(self, name: str, most_rows: float = np.inf) -> LagEvidence:
        """For one lag term, given the others. The rows count as at most `most_rows`."""
        term, gram = self.design.lags[name], self.products.of_means
        others, columns = Regression(gram, self.roots(name)), self.design.places[term.key]
        share = 1 / (1 + self.rows / most_rows)
        freedom = min(self._freedom(name, others), share * self.rows)
        left = others.remaining(columns)
        if len(self.design.lags) > 1:
            # Of a predictor's twin only rounding is left, and priors scaled to that would explode.
            left[np.diag_indices(term.size)] += _LEAST_LEFT * gram.diagonal()[columns]
        if share < 1:
            left *= share
        spans = freedom > 0.75 * self.passes.pilot.distinct_rows and self.design.census.groups == 1
        current = self.state.lags.get(name)
        return LagEvidence(term, left, share * self.rows, freedom, current, spans)

    def with_tuned_lags(self, restart: bool = False) -> MixedModel:
        """The same windows and shapes, with better smoothing."""
        model = self
        for name, prior in self.state.lags.items():
            evidence = model.evidence(name)
            tuned = (evidence.tuned_afresh if restart else evidence.tuned)(prior).prior
            model = model.having(**{name: tuned})
        return model

    def with_tuned_curves(self) -> MixedModel:
        """With better smoothing of the mean curves within a period."""
        terms = tuple(term for term in self.design.plain if term.key != TREND)
        if not any(term.prior.slopes.size for term in terms):
            return self
        trend = self.state.roots(self.design, (t for t in self.design.plain if t.key == TREND))
        given = Regression(self.products.of_means, Roots((*trend.parts, *self._lag_roots().parts)))
        return self.with_state(settings=self._tuned(given, terms))

    def with_tuned_variances(self) -> MixedModel:
        """The curves' smoothing and the shared variances together, since a trend and a run of good
        years can explain the same thing. The design effect must be 1.
        """
        terms = *self.design.plain, *self.design.random
        if not any(term.prior.slopes.size for term in terms):
            return self
        settings = self._tuned(Regression(self.products.gram, self._lag_roots()), terms)
        state = replace(self.state, settings=settings)
        return MixedModel(self.products.under(state), state)

    def relinearised(self, short: bool = False) -> State:
        """The state for the next pass, with counts and shares linearised about this fit; or only
        part of the way to it, if that is asked for or the whole step would be wild.
        """
        if self.design.family.is_linear:
            return self.state
        model = (self.with_state(added_lags={}) if self.state.added_lags else self).fitted()
        frame, earlier = self.passes.pilot.frame, self.state.weighting.model
        if earlier and (short or (model.linear(frame) - earlier.linear(frame)).max() > _WILD_STEP):
            model = ShortStep.of(earlier, model)
        return replace(self.state, weighting=replace(self.state.weighting, model=model))

    def estimated_errors(self, choose: bool) -> ErrorModel:
        """The errors' model that fits the pilot's residuals. See `estimate_errors`."""
        state, block = self.state, self.passes.pilot
        whole = self.with_shared_errors
        # A few draws stand in for the posterior's covariance (Hutchinson 1990).
        size, count = (
            whole.roots.size,
            _PROBES if self.design.random else 1 + (block.frame.n_rows < 1000),
        )
        probes = np.eye(size)
        if size > count:
            probes = _signs(size, count)
        deviations = solve_lower(whole.factor, probes * self.noise**0.5, transposed=True)
        directions = np.hstack([whole.directions, deviations])
        columns = -block.product(whole.roots.widen(directions, self.design.size))
        response, rows = block.rows.linearised(state.weighting.model)
        columns[:, 0] += response
        least = block.rows.least_dispersion(state.weighting.model)
        return estimate_errors(columns, rows, state.errors, choose, least)

    def rescaled(self) -> MixedModel:
        """The same fit with every variance on the scale at which the noise is 1."""
        state, products, shift = self.state, self.products, float(rounded(np.log(self.noise)))
        if not shift:
            return self
        noise = float(np.exp(shift))
        state = replace(
            state,
            weighting=replace(state.weighting, errors=state.errors.scaled(noise)),
            settings={k: s + shift * (np.arange(len(s)) == 0) for k, s in state.settings.items()},
            lags={
                name: replace(each, scale=each.scale * noise) for name, each in state.lags.items()
            },
        )
        sums = products.parts / noise, products.rows
        return MixedModel(CrossProducts(self.passes, state, sums), state)

    def determined(self) -> Array:
        """(directions,) the share of each one's prior variance that the data remove."""
        return (1 - (inverse_factor(self.regression.factor) ** 2).sum(axis=0)).round(3).clip(0, 1)

    @property
    def lag_places(self) -> slice:
        """The directions of all the lag terms, in `regression`."""
        return slice(self.regression.roots.places[len(self.design.plain)].start, None)

    def lag_directions(self) -> dict[str, Array]:
        places = self.regression.roots.places[len(self.design.plain) :]
        names = [name for name in self.design.lags if name in self.state.lags]
        return {n: self.regression.directions[at] for n, at in zip(names, places, strict=False)}

    def coefficients(self, directions: Mapping[str, Array] | None = None) -> Array:
        """(columns, 1) of all terms; with `directions`, the best given those of the lag terms."""
        directions = self.lag_directions() if directions is None else directions
        stacked = np.concatenate([np.zeros((0, 1)), *directions.values()])
        return self.completed(self._lag_roots().widen(stacked, self.design.size))

    def completed(self, given: Array) -> Array:
        """(columns, 1) these coefficients, plus the plain and random terms' fit to what is left."""
        gram, roots = self.products.gram, self.roots_without_lags(self.design.plain)
        left = roots.narrow(gram[:-1, -1:] - gram[:-1, :-1] @ given)
        return given + roots.widen(Regression(gram, roots).solve(left), self.design.size)

    def roots_without_lags(self, plain: Iterable[PlainTerm]) -> Roots:
        """Of these and the random terms, for the cross-products as they were summed."""
        design, state = self.design, self.state
        means = state.roots(design, plain).scaled(1 / state.design_effect)
        return Roots((*means.parts, *state.roots(design, design.random).parts))

    def fitted(
        self, directions: Mapping[str, Array] | None = None, standard: Array | None = None
    ) -> Model:
        """On the data's own scales. It passes over the data if records have effects."""
        design, (centre, spread) = self.design, self.design.response_scale
        directions = self.lag_directions() if directions is None else directions
        standard = self.coefficients(directions) if standard is None else standard
        scaled = spread * standard[:, 0]
        if design.centring is not None:
            scaled[: design.lag_columns.start] -= design.centring @ scaled[design.lag_columns]
        scaled[0] += centre
        for term in design.plain:
            if isinstance(term, LinearTerm):
                scaled[0] -= scaled[design.places[term.key]] @ (term.centres / term.scales)
        terms = (*design.plain, *design.random)
        level, *others = filter(None, (t.effect(scaled[design.places[t.key]]) for t in terms))
        assert isinstance(level, CurveEffect)
        others.sort(key=lambda effect: not isinstance(effect, LinearEffect))
        lags = {
            name: design.lags[name].effect(self.state.lags[name], spread * own[:, 0])
            for name, own in directions.items()
        }
        earlier = self.state.weighting.model
        family = design.family if earlier is None else earlier.family
        model = Model(family, level, lags, (*others, *self._own_effects(standard)), design.step)
        if family.is_linear:
            return model
        pilot = self.passes.pilot
        return replace(model, family=family.tuned(pilot.rows.observed, model.predict(pilot.frame)))

    def _own_effects(self, coefficients: Array) -> list[Effect]:
        design, spread = self.design, self.design.response_scale[1]
        if design.records is None and design.nest is None:
            return []
        work = partial(_own_effects, self.state.weighting, coefficients)
        pieces, nest_sums, nest_rows = self.passes.total(work)
        effects: list[Effect] = []
        if design.records is not None:
            values = np.zeros((design.census.records, design.records.size))
            for records, piece in pieces:
                values[records] = spread * piece
            effects.append(RecordEffect(design.records, values))
        if design.nest is not None:
            effects.append(RandomEffect(design.nest, spread * nest_sums / nest_rows.clip(1)))
        return effects

    def _lag_roots(self, without: str | None = None) -> Roots:
        design, parts = self.design, []
        for priors in self.state.lags, self.state.added_lags:
            terms = [t for name, t in design.lags.items() if name in priors and name != without]
            parts += [(design.places[term.key], term.root(priors[term.name])) for term in terms]
        return Roots(tuple(parts))

    def _tuned(self, lags: Regression, terms: tuple[PlainTerm, ...]) -> dict:
        gram = lags.remaining(*(self.design.places[term.key] for term in terms))
        starts = [self.state.settings_of(term) for term in terms]
        priors = [term.prior for term in terms]
        found = tune_variances(gram, priors, starts, self.rows, self._least_noise)
        return self.state.settings | {t.key: each for t, each in zip(terms, found, strict=True)}

    def _freedom(self, name: str, others: Regression) -> float:
        """The degrees of freedom of the noise that meets this effect (Satterthwaite 1946)."""
        design, pilot, term = self.design, self.passes.pilot, self.design.lags[name]
        if not design.random:
            return self.rows
        columns, gram = design.places[term.key], self.products.of_means
        effect = np.zeros((len(gram) - 1, 1))
        effect[columns.start : columns.start + len(term.mesh.nodes)] = 1
        if name in self.state.lags:
            effect[columns] = self.regression.coefficients[columns]
        explained = others.explaining(columns) @ effect[columns]
        effect -= others.roots.widen(explained, len(effect))
        variance = (effect.T @ gram[:-1, :-1] @ effect).item() * self.state.design_effect
        shared = self.products.shared
        parts = (shared.explaining(slice(0, len(effect))) @ effect) ** 2 / max(variance, 1e-300)
        shares = np.array([parts[own].sum() for own in shared.roots.places]).clip(max=1)
        counts = np.array([max(each.size - 1, 1) for each in design.random])
        freedom = 1 / ((shares**2 / counts).sum() + (1 - shares.sum()) ** 2 / self.rows)
        alike = design.census.groups == 1 or self.passes.on_pilot
        most = pilot.distinct_rows - 1 if alike else np.inf
        # Other predictors use up years too: their slopes, and the two ends that were searched.
        left = (inverse_factor(others.factor) ** 2).sum(axis=0)
        rivals = [
            each for key, each in design.lags.items() if key != name and key in self.state.lags
        ]
        used = 0.0
        for rival, own in zip(rivals, others.roots.places[len(design.plain) :], strict=False):
            slopes = (1 - left[own]).sum()
            used += shares.sum() * (slopes + 2 * min(slopes, 1) * rival.request.is_free)
        return float(np.exp(rounded(np.log(max(min(freedom, most) - used, 2)))))


@lru_cache(maxsize=16)
def _signs(size: int, count: int) -> Array:
    """Random columns whose cross-products are expected to sum to the identity."""
    return np.random.default_rng(0).choice([-1, 1], (size, count)) / count**0.5


def _own_effects(weighting: Weighting, coefficients: Array, block: Block) -> tuple:
    frame, design = block.frame, block.design
    residuals = block.rows.linearised(weighting.model)[0][:, None] - block.product(coefficients)
    records, nests = block.random_effects(weighting, residuals, np.ones(frame.n_rows, bool))
    pieces, rows = [], np.zeros(0, np.intp)
    if records is not None:
        values = records - block.usual_effects(coefficients)
        pieces.append(
            (
                frame.records[frame.owners][np.diff(block.rows.records, prepend=-1) > 0],
                values[..., 0],
            )
        )
    if design.nest is not None:  # a nest that lies in two blocks gets the mean of their predictions
        rows = np.bincount(frame.factors[design.nest], minlength=len(nests))
    return pieces, rows if nests is None else rows * nests[:, 0], rows
