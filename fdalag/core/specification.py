"""The model that was asked for, as plain values in model time."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fdalag.core.samples import Window


@dataclass(frozen=True)
class LagRequest:
    """One predictor's term: these candidate `windows`, or a search when there are none."""

    shortest: float
    longest: float
    step: float | None = None  # between the ends that a search may choose
    windows: tuple[Window, ...] = ()
    nonlinear: bool = False
    by: str | None = None  # the category whose groups each have an effect

    @property
    def hull(self) -> Window:
        """The range of lags that holds every candidate."""
        return self.shortest, self.longest

    @property
    def is_free(self) -> bool:
        return not self.windows

    @property
    def is_fixed(self) -> bool:
        return len(self.windows) == 1


@dataclass(frozen=True)
class Specification:
    """The arguments of `fit`. The estimators read the numbers; the names say where data lie."""

    response: str
    lags: dict[str, LagRequest]
    joint: tuple[dict[str, Window], ...] | None = None  # candidates for all predictors at once
    method: str = "spline"
    family: str = "gaussian"
    period: str | None = None
    period_length: float | None = None  # nominal, in model time
    covariates: tuple[str, ...] = ()
    groups: str | None = None
    random: tuple[str, ...] = ()
    weights: str | None = None
    offset: str | None = None
    trials: str | None = None
    trend: bool | None = None
    accumulates: bool = False
    time_varying: bool = True
    anomalies: tuple[str, ...] = ()
    detrend: tuple[str, ...] = ()
    folds: int = 10
    seed: int = 0
    nested: bool = False
    options: dict[str, Any] = field(default_factory=dict)  # of method="liu2019"
