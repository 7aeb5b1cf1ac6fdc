"""A spline model in the making: its cross-products, windows and smoothing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from fdalag.core.mesh import Span
from fdalag.core.samples import Array, Sparse
from fdalag.core.spline.design import Design, Passes
from fdalag.core.spline.moments import Features
from fdalag.core.spline.regression import Regression, State
from fdalag.core.spline.search import prior_cost
from fdalag.core.spline.validation import (
    design_effect,
    residual_variance,
    windows_only,
)
from fdalag.core.spline.whitening import ErrorModel

Joint = Sequence[Mapping[str, Span]] | None


@dataclass(frozen=True)
class Working:
    """A model under one way of weighing the rows."""

    design: Design
    errors: ErrorModel
    gram: Array
    rows: int
    state: State
    inflation: float = 1.0  # the design effect

    @property
    def regression(self) -> Regression:
        return Regression(self.design, self.gram, self.rows / self.inflation)

    def tempered(self, passes: Passes, clusters: int) -> Working:
        """With the evidence discounted for correlation that `errors` leaves out."""
        ratio = design_effect(passes, self.regression, self.errors, self.state, self.rows, clusters)
        return self.discounted(ratio)

    def discounted(self, inflation: float) -> Working:
        """The same priors, under another design effect."""
        state = self.state.loosened(self.inflation / inflation)
        return replace(self, inflation=inflation, state=state)

    def tuned(self) -> Working:
        return replace(self, state=self.regression.tune(self.state))

    def searched(self, joint: Joint) -> Working:
        if joint is None:
            return replace(self, state=self.regression.settle(self.state))
        tried = score_joint(self.regression, self.state, joint)
        return replace(self, state=min(tried, key=lambda pair: pair[0])[1])

    def residuals(self, features: Features) -> Sparse:
        narrowed = features.mixed(windows_only(self.design, self.state.spans).mixing)
        coefficients = self.regression.solve(self.state)[0]
        return replace(features.rows, values=narrowed.residuals(coefficients))

    def variance(self) -> float:
        coefficients, gram, _ = self.regression.solve(self.state)
        return residual_variance(gram, coefficients, self.rows)


def score_joint(
    regression: Regression, state: State, joint: Sequence[Mapping[str, Span]]
) -> list[tuple[float, State]]:
    """The score and the smoothing of each joint candidate."""
    states = [regression.moved(state, spans) for spans in joint]
    terms = regression.design.terms
    costs = [
        sum(prior_cost(terms[name].mesh, f.span, f.settings) for name, f in each.terms.items())
        for each in states
    ]
    return [(regression.score(s) + cost, s) for s, cost in zip(states, costs, strict=True)]
