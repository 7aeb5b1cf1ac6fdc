"""What has been estimated so far, and the cross-products of the rows under it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

from fdalag.core.inference.units import Units
from fdalag.core.samples import Array
from fdalag.core.spline.blocks import Block, Weighting
from fdalag.core.spline.design import Design
from fdalag.core.spline.errors.covariance import ErrorModel
from fdalag.core.spline.passes import Passes
from fdalag.core.spline.regression import Regression, Roots
from fdalag.core.terms.base import PlainTerm
from fdalag.core.terms.curves import TREND
from fdalag.core.terms.lag_prior import LagPrior

_MOST_COLUMNS_BY_FOLD = 500


@dataclass(frozen=True)
class State:
    """All that has been estimated so far. Terms that it does not name have their usual settings."""

    weighting: Weighting = field(default_factory=Weighting)
    settings: dict[tuple[type, str], Array] = field(default_factory=dict)
    lags: dict[str, LagPrior] = field(default_factory=dict)  # a predictor without one is left out
    # Second priors for the same predictors, whose effects add to those of the first.
    added_lags: dict[str, LagPrior] = field(default_factory=dict)
    # How many rows are worth one independent row, given the correlation that the errors' model
    # leaves out (Kish 1965). The likelihood is divided by it (Ribatet, Cooley and Davison 2012).
    design_effect: float = 1.0
    slow_effect: float = 1.0  # the same for a mean over many periods, and so for the trend

    @property
    def errors(self) -> ErrorModel:
        return self.weighting.errors

    def settings_of(self, term: PlainTerm) -> Array:
        usual = term.prior.hyperprior.usual
        known = self.settings.get(term.key, usual)
        return known if len(known) == len(usual) else usual

    def roots(self, design: Design, terms: Iterable[PlainTerm]) -> Roots:
        parts = []
        for term in terms:
            root = term.root(self.settings_of(term))
            by = self.design_effect / self.slow_effect if term.key == TREND else 1
            parts.append((design.places[term.key], root.scaled(by)))
        return Roots(tuple(parts))


class CrossProducts:
    """Sums over the rows, and what is left of them once the shared errors are allowed for."""

    def __init__(self, passes: Passes, state: State, sums: tuple | None = None) -> None:
        self.passes, self._state = passes, state
        design, errors = passes.design, state.errors
        # If no error links two folds, one pass over large data also serves cross-validation.
        linked = errors.persists or design.records is not None or design.nest is not None
        by_fold = not (passes.on_pilot or linked or design.size > _MOST_COLUMNS_BY_FOLD)
        by_fold &= not design.crossed
        # Until the rows are those of the chosen windows, another pass will follow.
        by_fold &= all(
            state.lags[t.name].window == w for t, w in design.needs if t.name in state.lags
        )
        work = partial(_cross_products, state.weighting, passes.units if by_fold else None)
        self.parts, self.rows = sums or passes.total(work)  # one for each fold, or one in all
        self.gram = self.parts.sum(axis=0) if len(self.parts) > 1 else self.parts[0]

    @cached_property
    def shared(self) -> Regression:
        design = self.passes.design
        return Regression(self.gram, self._state.roots(design, design.random))

    @cached_property
    def of_means(self) -> Array:
        """Of the plain and lag columns and the response, by generalised least squares."""
        design = self.passes.design
        gram = self.gram
        if design.random:
            gram = self.shared.remaining(slice(0, design.lag_columns.stop))
        return gram if self._state.design_effect == 1 else gram / self._state.design_effect

    def under(self, state: State) -> CrossProducts:
        """For other shared variances or another design effect."""
        return CrossProducts(self.passes, state, (self.parts, self.rows))


def _cross_products(weighting: Weighting, units: Units | None, block: Block) -> tuple[Array, int]:
    if units is None:
        return block.cross_products(weighting)[None], block.frame.n_rows
    return block.fold_products(weighting, units), block.frame.n_rows
