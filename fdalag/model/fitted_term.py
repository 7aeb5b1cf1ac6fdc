"""One predictor of a fit: the values and groups that are compared, and its effect for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdalag.core.estimate import Model
from fdalag.core.frame import Frame
from fdalag.core.inference import bands
from fdalag.core.inference.draws import Draws
from fdalag.core.inference.exposure_response import TurningPoint, attributable_events, turning_point
from fdalag.core.inference.lag_weights import LagWeights, Timing
from fdalag.core.samples import Array, Window
from fdalag.core.terms.effects import LagEffect
from fdalag.dataset.time.alignment import HELD
from fdalag.model.stored import StoredFit
from fdalag.parallel.resources import single_blas

_VALUES = 51


@dataclass(frozen=True)
class FittedTerm:
    """Every output, summary and plot reads its numbers from here, so that they all agree."""

    stored: StoredFit
    name: str

    def __post_init__(self) -> None:
        self.stored.term(self.name)

    @cached_property
    def effect(self) -> LagEffect:
        """Group -1 is the mean of the groups here. The model's common effect is shrunk more than
        theirs, and so need not lie among them.
        """
        effect = self.stored.term(self.name)
        if effect.by is None:
            return effect
        return replace(effect, coefficients=_with_mean(effect.coefficients))

    @cached_property
    def draws(self) -> Draws:
        draws = self.stored.draws(self.name)
        if self.effect.by is None:
            return draws
        values = _with_mean(draws.values)
        return Draws.exact(draws.lags, draws.basis, draws.rotation, draws.windows, values)

    @property
    def times(self) -> Array:
        return bands.time_grid(self.stored.span)

    @property
    def groups(self) -> tuple[str, ...]:
        """The levels of `by`, if it was given."""
        return () if self.effect.by is None else self.stored.coding.factors[self.effect.by]

    @property
    def percentiles(self) -> Array:
        """(101,) of the predictor's fitted values."""
        return self.stored.sampling[self.name].percentiles

    @property
    def fitted_range(self) -> Window:
        if self.effect.nonlinear:
            return self.effect.basis.span
        return float(self.percentiles[0]), float(self.percentiles[-1])

    @property
    def weights(self) -> LagWeights:
        held = self.stored.coding.alignment.lags(self.name).mode == HELD
        return LagWeights(self.effect, self.stored.sampling[self.name].step, held)

    @cached_property
    def varies_with_time(self) -> bool:
        if self.effect.nonlinear:
            return False
        heights = self.effect.coefficients @ self.effect.basis(self.times).T
        return bool(np.ptp(heights, axis=-1).max() > 1e-6 * np.abs(heights).max())

    @cached_property
    def turning_point(self) -> TurningPoint | None:
        if not self.effect.nonlinear:
            return None
        return turning_point(self.effect, self.draws, (self.percentiles[1], self.percentiles[99]))

    @property
    def reference(self) -> float:
        """With which values are compared by default: the turning point or else the median of a
        non-linear term, and 0 for a linear one.
        """
        if self.turning_point is not None:
            return self.turning_point.value
        return float(self.percentiles[50]) if self.effect.nonlinear else 0.0

    def values(self, reference: float) -> Array:
        """Those that are compared with the reference by default."""
        if not self.effect.nonlinear:
            return np.array([reference + 1])
        even = np.linspace(*self.fitted_range, _VALUES)
        return np.union1d(even, np.clip(reference, *self.fitted_range))

    def contrasts(self, values: Array, reference: float) -> Array:
        """(values, functions) for each value against the reference, averaged over time."""
        basis = self.effect.basis
        if self.effect.nonlinear:
            return basis(values) - basis(np.array([reference]))
        return np.outer(values - reference, basis(self.times).mean(axis=0))

    @property
    def columns(self) -> Array:
        """The contrasts of the whole surface: each time, or each value against the reference."""
        if self.effect.nonlinear:
            return self.contrasts(self.values(self.reference), self.reference)
        return self.effect.basis(self.times)

    def each_group(self, compute: Callable[[int], Array]) -> Array:
        """The results for the groups along a first axis; without groups, the common result."""
        with single_blas():
            if not self.groups:
                return compute(-1)
            return np.stack([compute(group) for group in range(len(self.groups))])

    def mean_slope(self) -> float:
        """The total effect of one more unit: averaged over time and groups, and for a non-linear
        term from the 1st to the 99th percentile.
        """
        low, high = self.percentiles[[1, 99]] if self.effect.nonlinear else (0.0, 1.0)
        total = bands.window_sum(self.effect, self.contrasts(np.array([high]), low))
        return float(total[0] / ((high - low) or 1))

    def timing(self, at: float | None = None) -> Timing:
        """Of the size of the effect: at this value of a non-linear predictor, or else on average
        over its values. With groups, on average over them.
        """
        effect, sampling = self.effect, self.stored.sampling[self.name]
        lags = bands.lag_grid(effect)
        if effect.step is None:
            lags = np.union1d(lags, effect.lag_basis.breaks)
        contrasts = self.columns
        if effect.nonlinear:
            values = self.percentiles[1:-1] if at is None else np.array([at])
            contrasts = self.contrasts(values, self.reference)
        heights = self.each_group(partial(bands.surface, effect, lags, contrasts))
        heights = heights.reshape(-1, len(lags), len(contrasts))
        sizes = np.abs(heights).mean(axis=0)
        if effect.step is None:
            # Times count by how much the predictor varies: sunshine's effect at night is idle.
            spread = np.interp(self.times - lags[:, None], sampling.times, sampling.deviations)
            sizes = np.average(sizes, axis=1, weights=None if effect.nonlinear else spread)
            return Timing.of_density(lags, sizes, sampling.step)
        # The mean over time is what `effect` shows. It says nothing if the sign changes with time.
        means = np.abs(heights.mean(axis=2)).mean(axis=0)
        cancels = effect.nonlinear or means.sum() < 0.5 * sizes.mean(axis=1).sum()
        return Timing.of_weights(lags, sizes.mean(axis=1) if cancels else means)

    def attributable(self, reference: float) -> tuple[Array, float]:
        """`attributable_events` over the fitted rows, and the number of all their events."""
        work = partial(_attributable, self.stored.estimate.model, self.name, self.draws, reference)
        with single_blas():
            return self.stored.source().total(work)


def _with_mean(values: Array) -> Array:
    """(..., groups + 1, lags, functions) with the last group replaced by the mean of the others."""
    groups = values[..., :-1, :, :]
    return np.concatenate([groups, groups.mean(axis=-3, keepdims=True)], axis=-3)


def _attributable(
    model: Model, name: str, draws: Draws, reference: float, frame: Frame
) -> tuple[Array, float]:
    frame = frame.select(np.isfinite(model.linear(frame)))
    events = frame.response.values
    return attributable_events(model, name, draws, frame, events, reference), float(events.sum())
