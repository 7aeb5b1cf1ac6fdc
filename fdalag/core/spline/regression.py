"""The penalised regression on given cross-products, and the tuning of all its parts in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fdalag.core.mesh import Span
from fdalag.core.samples import Array
from fdalag.core.spline import prior as priors
from fdalag.core.spline.design import Design
from fdalag.core.spline.evidence import NOISE_FLOOR, Evidence, cholesky, eliminate, solve
from fdalag.core.spline.optimise import minimise
from fdalag.core.spline.prior import USUAL
from fdalag.core.spline.search import Found, WindowSearch

# The penalty on the overall mean and the covariates: enough only to keep a fold solvable.
_UNPENALISED = 1e-9
# A jump at a period's end must raise the log evidence by this much to be kept.
_JUMP_SUPPORT = 2.0


@dataclass(frozen=True)
class State:
    """A window and smoothing for each predictor, and the smoothing of the level."""

    terms: dict[str, Found]
    level: Array = field(default_factory=lambda: priors.changed(USUAL, size=-2, roll_off=1))

    @classmethod
    def widest(cls, design: Design) -> State:
        return cls({name: Found(t.mesh.whole, USUAL, 0) for name, t in design.terms.items()})

    @property
    def spans(self) -> dict[str, Span]:
        return {name: found.span for name, found in self.terms.items()}

    def having(self, name: str, found: Found) -> State:
        return replace(self, terms={**self.terms, name: found})

    def without(self, name: str) -> State:
        return replace(self, terms={k: found for k, found in self.terms.items() if k != name})

    def loosened(self, by: float) -> State:
        """Every prior variance multiplied by `by`."""
        size = round(float(np.log(by)) * 4) / 4
        terms = {
            name: replace(found, settings=priors.changed(found.settings, size=size))
            for name, found in self.terms.items()
        }
        return State(terms, priors.changed(self.level, size=size))


def penalty(design: Design, state: State) -> Array:
    """The penalty matrix of the narrowed coefficients."""
    blocks = design.layout.blocks(state.spans)
    size = max((block.stop for block in blocks.values()), default=design.layout.plain)
    matrix = np.zeros((size, size))
    plain = np.arange(design.layout.plain)
    matrix[plain, plain] = _plain_penalty(design, state.level)
    for name, found in state.terms.items():
        matrix[blocks[name], blocks[name]] = design.prior(name).precision(
            found.settings, found.span
        )
    return matrix


class Regression:
    def __init__(self, design: Design, gram: Array, rows: float) -> None:
        """`rows` is the number of independent rows that the data are worth."""
        self.design, self.gram = design, gram
        unpenalised = design.layout.plain - design.level.size + 1
        self._rows = max(rows - unpenalised, 2.0)

    def solve(self, state: State) -> tuple[Array, Array, Array]:
        """The coefficients, the narrowed cross-products, and the penalised Cholesky factor."""
        gram = self.design.layout.narrow_both(self.gram, state.spans)
        factor = cholesky(gram[:-1, :-1] + penalty(self.design, state))
        return solve(factor, gram[:-1, -1]), gram, factor

    def score(self, state: State) -> float:
        """Minus the log evidence for the whole model, up to a constant."""
        gram = self.design.layout.narrow_both(self.gram, state.spans)
        matrix = penalty(self.design, state)
        gram[:-1, :-1] += matrix
        gram[-1, -1] *= 1 + NOISE_FLOOR
        logs = np.log(cholesky(gram).diagonal())
        return self._rows * logs[-1] + logs[:-1].sum() - np.log(cholesky(matrix).diagonal()).sum()

    def search(self, state: State, name: str) -> WindowSearch:
        """The search over one predictor's windows, with the others held as in `state`."""
        others, layout = state.without(name), self.design.layout
        gram = layout.narrow_both(self.gram, others.spans, [layout.columns(name)])
        gram[-1, -1] *= 1 + NOISE_FLOOR
        remaining = eliminate(gram, penalty(self.design, others))
        evidence = Evidence(remaining, self._rows, self.design.prior(name))
        return WindowSearch(evidence, self.design.terms[name].mesh)

    def tune(self, state: State, level: bool = True) -> State:
        """The same windows with better smoothing."""
        for name, found in state.terms.items():
            state = state.having(name, self.search(state, name).tuned(found.span, found.settings))
        return self.tune_level(state) if level else state

    def settle(self, state: State) -> State:
        """Search each predictor's window in turn, until none moves."""
        names, unmoved = list(state.terms), 0
        for turn in range(4 * len(names)):
            name = names[turn % len(names)]
            found = self.search(state, name).best(state.terms[name])
            unmoved = unmoved + 1 if found.span == state.terms[name].span else 1
            state = state.having(name, found)
            if unmoved == len(names):
                break
        return state

    def moved(self, state: State, spans: Mapping[str, Span]) -> State:
        """The best smoothing for these windows."""
        terms = {name: replace(found, span=spans[name]) for name, found in state.terms.items()}
        return self.tune(replace(state, terms=terms), level=False)

    def join_ends(self, state: State) -> State:
        """Close each jump at the period's end for which the data give little support."""
        for name in state.terms if self.design.modes.cyclic else ():
            closed = priors.changed(state.terms[name].settings, jump=-50)
            state = self._unless_worse(
                state, state.having(name, replace(state.terms[name], settings=closed))
            )
        if self.design.level.cyclic:
            closed = priors.changed(state.level, jump=-50)
            state = self._unless_worse(state, replace(state, level=closed))
        return state

    def _unless_worse(self, state: State, simpler: State) -> State:
        return simpler if self.score(simpler) < self.score(state) + _JUMP_SUPPORT else state

    def tune_level(self, state: State) -> State:
        from scipy.linalg.lapack import dtrtri

        design, plain = self.design, self.design.layout.plain
        if design.level.size == 1:
            return state
        gram = design.layout.narrow_both(self.gram, state.spans)
        gram[-1, -1] *= 1 + NOISE_FLOOR
        order = np.r_[plain : len(gram) - 1, :plain, len(gram) - 1]
        gram = eliminate(gram.take(order, 0).take(order, 1), penalty(design, state)[plain:, plain:])
        slopes = priors.mode_slopes(design.level)[:, 1:]
        wiggly = slice(1, design.level.size)

        def objective(settings: Array) -> tuple[float, Array]:
            weights = _plain_penalty(design, settings)
            factor = cholesky(gram + np.diag([*weights, 0]))
            root = dtrtri(factor, lower=True)[0]
            root[-1] *= np.sqrt(self._rows)
            logs = np.log(factor.diagonal())
            cost, slope = priors.surprise(settings)
            cost += self._rows * logs[-1] + logs[:-1].sum() - np.log(weights[wiggly]).sum() / 2
            slope += slopes @ (1 - (root[:, wiggly] ** 2).sum(axis=0) * weights[wiggly]) / 2
            return cost, slope

        return replace(state, level=minimise(objective, state.level, priors.BOUNDS, tolerance=0.2))


def _plain_penalty(design: Design, settings: Array) -> Array:
    weights = np.full(design.layout.plain, _UNPENALISED)
    weights[1 : design.level.size] = np.exp(-settings @ priors.mode_slopes(design.level)[:, 1:])
    return weights
