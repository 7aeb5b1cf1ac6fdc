"""Choices made on a pilot sample: how to weigh a subject's rows, and how freely effects may vary.

Whitening the errors finds windows best when the model is right. When it is not, whitening puts
the weight on quick changes and can predict worse. Cross-validation by subject decides.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fdalag.core.design import MOST_COLUMNS, Design, Passes
from fdalag.core.evidence import solve
from fdalag.core.mesh import Span
from fdalag.core.moments import Features
from fdalag.core.prior import surprise
from fdalag.core.regression import Regression, State
from fdalag.core.samples import Array, Sparse
from fdalag.core.study import Census, Cohort
from fdalag.core.validation import (
    count_clusters,
    design_effect,
    held_out_error,
    residual_variance,
    windows_only,
)
from fdalag.core.whitening import ErrorModel, estimate_errors

Joint = Sequence[Mapping[str, Span]] | None

# A rival must cut the held-out error by this share to displace the choice that is simpler, or
# that is better at finding windows.
_CLEAR_GAIN = 0.005
_WELL_WHITENED = 2.0
_MORE_MODES = (10, 16)
# The effects may need more modes when a quick one has this share of the busiest one's freedom.
_BUSY = 0.5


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
        state = self.state.loosened(self.inflation / ratio)
        return replace(self, inflation=ratio, state=state)

    def tuned(self) -> Working:
        return replace(self, state=self.regression.tune(self.state))

    def searched(self, joint: Joint) -> Working:
        if joint is None:
            return replace(self, state=self.regression.settle(self.state))
        tried = score_joint(self.regression, self.state, joint)
        return replace(self, state=min(tried, key=lambda pair: pair[0])[1])

    def residuals(self, features: Features) -> Sparse:
        narrowed = features.mixed(windows_only(self.design, self.state.spans).mixing)
        fitted = narrowed.predict(self.regression.solve(self.state)[0][:, None])[:, 0]
        return replace(features.rows, values=features.rows.values - fitted)

    def variance(self) -> float:
        coefficients, gram, _ = self.regression.solve(self.state)
        return residual_variance(gram, coefficients, self.rows)


def score_joint(
    regression: Regression, state: State, joint: Sequence[Mapping[str, Span]]
) -> list[tuple[float, State]]:
    """The score and the smoothing of each joint candidate."""
    states = [regression.moved(state, spans) for spans in joint]
    costs = [sum(surprise(found.settings)[0] for found in each.terms.values()) for each in states]
    return [(regression.score(s) + cost, s) for s, cost in zip(states, costs, strict=True)]


def run_pilot(
    pilot: Cohort, design: Design, features: Features, joint: Joint, census: Census
) -> tuple[Working, Features]:
    """The working model, searched on the pilot, and the pilot's features under its design."""
    working = _weigh_rows(pilot, design, features, joint, census)
    richer, features = enrich(pilot, working, features, census.folds)
    if richer.design is not design:
        passes = Passes(richer.design, (pilot, features))
        gram, _ = passes.cross_products(richer.errors, design.candidates)
        working = replace(richer, gram=gram).searched(joint)
    return working, features


def enrich(
    pilot: Cohort, working: Working, features: Features, folds: int
) -> tuple[Working, Features]:
    """More modes of time, for as long as the last ones are busy and more of them predict better.

    The cross-products of an enriched model serve its own windows only.
    """
    error = None
    for modes in _MORE_MODES:
        design, spans = working.design, {k: [span] for k, span in working.state.spans.items()}
        if modes <= design.shape.modes:
            continue
        too_large = design.layout.size * (modes + 2) / design.modes.size > MOST_COLUMNS / 2
        if too_large or design.modes.size < max(design.shape.modes, 2) or not _is_busy(working):
            break
        passes = Passes(design, (pilot, features))
        error = error or held_out_error(passes, working.errors, working.state, folds)
        design, more = Design.of(
            pilot, design.terms, design.needs, replace(design.shape, modes=modes)
        )
        passes = Passes(design, (pilot, more))
        gram, _ = passes.cross_products(working.errors, spans)
        richer = replace(working, design=design, gram=gram).tuned()
        richer_error = held_out_error(passes, richer.errors, richer.state, folds)
        if richer_error > (1 - _CLEAR_GAIN) * error:
            break
        working, features, error = richer, more, richer_error
    return working, features


def _weigh_rows(
    pilot: Cohort, design: Design, features: Features, joint: Joint, census: Census
) -> Working:
    passes, clusters = Passes(design, (pilot, features)), count_clusters(census)
    gram, rows = passes.cross_products(ErrorModel(), design.candidates)
    plain = Working(design, ErrorModel(), gram, rows, State.widest(design))
    if features.rows.counts.max() == 1:
        plain = plain.tuned().searched(joint)
        if census.groups < census.subjects:
            plain = plain.tempered(passes, clusters).searched(joint)
        return plain

    plain = plain.tuned().tempered(passes, clusters)
    errors = estimate_errors(plain.residuals(features))
    gram, _ = passes.cross_products(errors, design.candidates)
    white = replace(plain, errors=errors, gram=gram, inflation=1.0)
    looser = plain.inflation * plain.variance() / white.variance()
    white = replace(white, state=white.state.loosened(looser)).searched(joint)
    white = white.tempered(passes, clusters)
    if white.inflation > 1.3:
        white = white.tuned().searched(joint)
        plain = plain.tuned()
    plain_error, white_error = (
        held_out_error(passes, each.errors, each.state, census.folds) for each in (plain, white)
    )
    # Whitening has the benefit of the doubt only if it has removed the correlation.
    doubt = _CLEAR_GAIN if white.inflation < _WELL_WHITENED else -_CLEAR_GAIN
    if plain_error < (1 - doubt) * white_error:
        return plain.tuned().searched(joint).tempered(passes, clusters)
    return white


def _is_busy(working: Working) -> bool:
    """Whether either of the two quickest modes does much of a surface's work."""
    _, gram, factor = working.regression.solve(working.state)
    freedom = solve(factor, gram[:-1, :-1]).diagonal()
    modes = working.design.modes
    quickest = np.argsort(modes.frequencies)[-2:]
    for block in working.design.layout.blocks(working.state.spans).values():
        by_mode = freedom[block].reshape(-1, modes.size).sum(axis=0)
        if by_mode[quickest].max() > _BUSY * max(by_mode.max(), 1):
            return True
    return False
