"""What a fit found of each predictor, gathered without warnings for summaries and plots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdalag.core.inference import bands
from fdalag.core.inference.lag_weights import Timing
from fdalag.core.samples import Array, Window
from fdalag.core.selection import Intervals
from fdalag.core.specification import LagRequest
from fdalag.dataset.time.lag_scale import LagScale
from fdalag.dataset.units import stated_units
from fdalag.display.countback import Countback
from fdalag.display.study import LEVEL, EffectScale
from fdalag.errors import collecting_diagnostics
from fdalag.model import effects
from fdalag.model.checks.diagnostics import has_intervals
from fdalag.model.fitted_term import FittedTerm
from fdalag.model.inference import window_intervals
from fdalag.model.stored import StoredFit
from fdalag.wording import number

_PERCENTILES = {1: "1st percentile", 99: "99th percentile"}


@dataclass(frozen=True)
class Finding(FittedTerm):
    """A term with all that is said of it. Limits are NaN or None if the fit cannot give them."""

    level: float = LEVEL
    chosen_values: tuple[float, ...] = ()  # of a non-linear term, in place of the percentiles
    chosen_reference: float | None = None

    @property
    def reference(self) -> float:
        return super().reference if self.chosen_reference is None else self.chosen_reference

    @property
    def units(self) -> str:
        return stated_units(self.stored.labels[self.name])

    @property
    def request(self) -> LagRequest:
        return self.stored.spec.lags[self.name]

    @property
    def window(self) -> Window:
        return self.effect.window

    @property
    def lag_scale(self) -> LagScale:
        sampling, unit = self.stored.sampling[self.name], self.stored.clock.unit
        return LagScale.of(unit, self.request.longest, sampling.step, sampling.step_name)

    @property
    def effect_scale(self) -> EffectScale:
        return EffectScale.of(self.stored)

    @cached_property
    def countback(self) -> Countback | None:
        return Countback.of(self.stored, self.name, self.lag_scale)

    @property
    def adds_nothing(self) -> bool:
        return self.name in self.stored.flagged("adds_nothing")

    @property
    def identified(self) -> bool:
        return self.name not in self.stored.flagged("not_identifiable")

    @property
    def supported_level(self) -> float | None:
        return self.level if has_intervals(self.stored.estimate) else None

    @cached_property
    def intervals(self) -> Intervals | None:
        """Of the window's start and end; None also for a fixed window."""
        if self.supported_level is None:
            return None
        with collecting_diagnostics():  # callers show `caveat` and `identified` in their place
            return window_intervals(self.stored, self.level).get(self.name)

    @cached_property
    def lags(self) -> Timing:
        return self.timing()

    @cached_property
    def fades(self) -> bool:
        """Whether the effect dies away without an end, so that its window depends on the search."""
        if not self.request.is_free or self.adds_nothing or not self.identified:
            return False
        end, step = self.window[1], self.stored.sampling[self.name].step
        limits = (end, end) if self.intervals is None else self.intervals[1]
        return self.lags.fades(end, limits, self.request.longest, step)

    @property
    def moves_with_search(self) -> bool:
        """Whether a longer search may move the window's end, and every sum up to it."""
        at_edge = self.request.is_free and self.window[1] >= self.request.longest * (1 - 1e-9)
        return self.fades or (at_edge and self.identified and not self.adds_nothing)

    @cached_property
    def shown_values(self) -> dict[float, str]:
        """The values that are set against the reference, with what they are."""
        if not self.effect.nonlinear:
            return {self.reference + 1: ""}
        if self.chosen_values:
            return dict.fromkeys(self.chosen_values, "")
        shown = {float(self.percentiles[rank]): what for rank, what in _PERCENTILES.items()}
        shown.pop(self.reference, None)  # as for rain, which is mostly 0
        ends = zip(self.fitted_range, ("lowest value", "highest value"), strict=True)
        return shown or {value: what for value, what in ends if value != self.reference}

    @property
    def shown_contrasts(self) -> Array:
        return self.contrasts(np.array(list(self.shown_values)), self.reference)

    def totals(self, group: int = -1) -> Array:
        """(shown values, 3) the sum over the window, and its limits."""
        return effects.totals(self, self.shown_contrasts, self.supported_level, group).T

    def peak_weight(self) -> Array:
        """(3,) that of a linear term's observation at the peak, and its limits."""
        weights = effects.weights(self, self.shown_contrasts, self.supported_level)
        return weights[:, np.abs(self.weights.lags - self.lags.peak).argmin(), 0]

    def peak_opposes(self, value: float) -> bool:
        """Whether a value's largest weight and its total differ in sign, as for cold and deaths."""
        contrast = self.contrasts(np.array([value]), self.reference)
        peak = bands.surface(self.effect, np.array([self.timing(value).peak]), contrast)
        return bool(peak.item() * bands.window_sum(self.effect, contrast).item() < 0)

    def total_range(self) -> Window | None:
        """Over time; None if the effect is the same at all times."""
        if not self.varies_with_time:
            return None
        sums = bands.window_sum(self.effect, self.columns)
        return float(sums.min()), float(sums.max())

    def value_text(self, value: float) -> str:
        """With enough figures to place it within the predictor's range."""
        low, high = self.fitted_range
        digits = 3 + max(int(np.log10(max(abs(value) / (high - low), 1e-9)) + 0.3), 0)
        return f"{number(value, digits)} {self.units}".rstrip()


def findings_of(stored: StoredFit) -> list[Finding]:
    return [Finding(stored, name) for name in stored.spec.lags]
