"""What an estimator finds: the fitted model, and how far it can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fdalag.core.accuracy import Accuracy, Spread
from fdalag.core.families import Family
from fdalag.core.frame import Frame
from fdalag.core.inference.draws import Draws
from fdalag.core.samples import Array, Window
from fdalag.core.selection import Selection
from fdalag.core.terms.effects import CurveEffect, Effect, LagEffect

if TYPE_CHECKING:
    from fdalag.core.spline.products import State


@dataclass(frozen=True)
class Model:
    """link(mean response) = offset + level(t) + the lag effects + the other effects."""

    family: Family
    level: CurveEffect  # with every linear predictor at its centre, and covariates at zero
    lags: dict[str, LagEffect]
    others: tuple[Effect, ...] = ()  # covariates, trend, records and random categories
    step: float = 1.0  # at which a value that covers an interval is averaged

    def linear(self, frame: Frame) -> Array:
        """(rows,) the linear predictor; NaN where history or a covariate is missing."""
        fine, averaging = (frame, None) if frame.widths is None else frame.instants(self.step)
        total = np.zeros(fine.n_rows)
        effects: list[Effect] = [self.level, *self.lags.values(), *self.others]
        for effect in effects:
            total += effect.predict(fine)
        total = total if averaging is None else averaging @ total
        return total if frame.offset is None else total + frame.offset

    def predict(self, frame: Frame) -> Array:
        """(rows,) a mean value, a mean count or a probability."""
        return self.family.mean(self.linear(frame))


@dataclass(frozen=True)
class Estimate:
    """Either estimator's findings, as plain values. `accuracy.groups` counts the units."""

    model: Model
    selections: dict[str, Selection]
    accuracy: Accuracy
    spread: Spread
    span: Window  # of the fitted rows' times
    slope_covariance: Array  # (covariate columns, covariate columns)
    details: dict[str, Any]  # what the estimator chose for itself, as plain numbers and text
    unit: str = "subject"  # what is independent: "subject", "record", "group" or "period"
    periods_a_unit: int = 1  # consecutive periods are one unit when errors persist
    variances: dict[str, float] = field(default_factory=dict)  # by component, on the link's scale
    support: dict[str, float] = field(default_factory=dict)  # log Bayes factor of each predictor
    converged: bool = True  # False for separation, or reweighting that did not settle


@dataclass(frozen=True)
class Estimation:
    """An estimate, with what is kept of its making."""

    estimate: Estimate
    predicted: Array  # (rows, 2) fitted and held-out means; the pilot's unless `Source.in_memory`
    folds: Array  # (subjects,) of those same rows
    draws: Callable[[str], Draws]  # by predictor; computed when first asked for
    baseline: State | None = None  # of the model without lag terms, from which a test starts too
