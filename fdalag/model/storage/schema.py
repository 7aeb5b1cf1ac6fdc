"""Model format 2: the kinds of object in a file, and the keys of each. See docs/model-file.md.

The names here are the format, and never change. Where ours differs, "key:attribute" ties the two.
A key may be added if its attribute has a default that suits older files. "*" marks a value that
is plain JSON, whose lists stay lists.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

from fdalag.core.accuracy import Accuracy, Spread
from fdalag.core.basis import Basis
from fdalag.core.diagnostics import Sampling
from fdalag.core.estimate import Estimate, Model
from fdalag.core.families import Family, family_named
from fdalag.core.frame import Frame, Predictor
from fdalag.core.inference.draws import Draws
from fdalag.core.lattice import Lattice
from fdalag.core.liu.recovery import SmoothedCurves
from fdalag.core.recovery.kriging import ExpectedCurves
from fdalag.core.recovery.markov import MarkovProcess
from fdalag.core.recovery.observed import ObservedCurves
from fdalag.core.recovery.reduced_rank import ReducedRank
from fdalag.core.recovery.trend import Trend
from fdalag.core.samples import Dense, Sparse
from fdalag.core.selection import Selection
from fdalag.core.smoothing.pace import Components
from fdalag.core.source import MemorySource
from fdalag.core.specification import LagRequest, Specification
from fdalag.core.terms import effects
from fdalag.dataset.adjust import Adjustment, Baseline
from fdalag.dataset.time.alignment import Alignment, Lags
from fdalag.dataset.time.clock import Clock
from fdalag.dataset.time.coverage import Coverage
from fdalag.dataset.time.steps import Steps
from fdalag.errors import Diagnostic
from fdalag.model.preparation.coding import Coding
from fdalag.model.stored import FittedData, StoredFit


@dataclass(frozen=True)
class Kind:
    """One kind of object in the file."""

    type: type
    listed: str  # its keys
    make: Callable[..., Any] | None = None  # from its attributes; by default the type does that
    unstored: tuple[str, ...] = ()  # attributes that only a running process has

    def __post_init__(self) -> None:
        own = {field.name for field in fields(self.type) if not field.name.startswith("_")}
        if forgotten := own - {*self.attributes.values(), *self.unstored}:
            raise TypeError(f"The model file has no key for {forgotten} of {self.type.__name__}.")

    @cached_property
    def attributes(self) -> dict[str, str]:
        """Our attribute for each key."""
        words = (word.lstrip("*").split(":") for word in self.listed.split())
        return {word[0]: word[-1] for word in words}

    @cached_property
    def plain(self) -> list[str]:
        return [word[1:].split(":")[0] for word in self.listed.split() if word[0] == "*"]

    def build(self, values: Mapping[str, Any]) -> Any:
        """From the values of its keys."""
        attributes = self.attributes
        return (self.make or self.type)(**{attributes[key]: each for key, each in values.items()})


def family_keys(family: Family) -> dict[str, Any]:
    """A family is stored as its name and its own parameters, so a new one needs no entry."""
    return {"name": family.name, "parameters": asdict(family)}


def _family(name: str, parameters: dict[str, float]) -> Family:
    return replace(family_named(name), **parameters)


def _data(complete: bool, **parts: Any) -> FittedData:
    return FittedData(source=MemorySource(parts["frame"]) if complete else None, **parts)


KINDS = {
    "fit": Kind(
        StoredFit,
        "specification:spec coding estimate sampling gaps rows_given rows_incomplete labels "
        "*reading diagnostics notes data draws:drawn",
        unstored=("draw", "baseline"),
    ),
    "specification": Kind(
        Specification,
        "response lags joint method family period period_length covariates groups random weights "
        "offset trials trend accumulates time_varying anomalies detrend folds seed nested *options",
    ),
    "lag_request": Kind(LagRequest, "shortest longest step windows nonlinear by"),
    "diagnostic": Kind(Diagnostic, "code predictor message"),
    # From data to the frame
    "coding": Kind(Coding, "clock alignment adjustment totals covariates factors records fitted"),
    "clock": Kind(Clock, "unit calendar origin period timeless_response response_time"),
    "alignment": Kind(Alignment, "response predictors notes"),
    "lag_axis": Kind(Lags, "mode step step_name steps coverage spacing later_on_edge"),
    "steps": Kind(Steps, "start length months covered"),
    "coverage": Kind(Coverage, "length months stamp original_stamp"),
    "adjustment": Kind(Adjustment, "baselines"),
    "baseline": Kind(Baseline, "clock season trend span subjects coefficients"),
    # The model, by term
    "model": Kind(Model, "family level lags others step"),
    "family": Kind(Family, "name *parameters", _family),
    "curve_term": Kind(effects.CurveEffect, "basis coefficients across_periods by"),
    "linear_term": Kind(effects.LinearEffect, "slopes"),
    "random_term": Kind(effects.RandomEffect, "factor values"),
    "record_term": Kind(effects.RecordEffect, "basis values"),
    "record_basis": Kind(effects.RecordBasis, "basis rotation trend_span"),
    "lag_term": Kind(
        effects.LagEffect,
        "predictor lag_basis basis coefficients centre recovery step nonlinear by",
    ),
    "basis": Kind(Basis, "breaks degree"),
    # From a predictor's observations to its curves
    "observed_curves": Kind(ObservedCurves, "step_times steps longest_gap filler resample"),
    "expected_curves": Kind(ExpectedCurves, "lattice mean process components"),
    "smoothed_curves": Kind(SmoothedCurves, "observed lattice bandwidth kernel"),
    "components": Kind(
        Components, "lattice mean eigenvalues eigenfunctions n_components noise_variance"
    ),
    "markov_process": Kind(MarkovProcess, "order decay variance level_variance noise_variance"),
    "reduced_rank": Kind(ReducedRank, "shift loadings noise_variance"),
    "trend": Kind(Trend, "lattice values"),
    "lattice": Kind(Lattice, "start end size"),
    # How far it can be trusted
    "estimate": Kind(
        Estimate,
        "model selections accuracy spread span slope_covariance *details unit periods_a_unit "
        "variances support converged",
    ),
    "selection": Kind(
        Selection, "windows scores chosen plausible hull free lags end_probabilities resolution"
    ),
    "accuracy": Kind(
        Accuracy,
        "rows subjects groups npe near_zero cv_rmse cv_r2 cv_r2_intercept cv_r2_without "
        "cv_r2_baseline cv_deviance",
    ),
    "spread": Kind(Spread, "times deviations sizes rows dispersion record_variance"),
    "draws": Kind(Draws, "lags basis rotation windows mean scores loadings"),
    "sampling": Kind(Sampling, "step times deviations percentiles mean step_name"),
    # The fitted data
    "data": Kind(
        FittedData, "frame ticks calendar readings predicted complete", _data, unstored=("source",)
    ),
    "frame": Kind(
        Frame,
        "response predictors records groups periods starts covariates factors weights offset "
        "trials widths",
    ),
    "predictor": Kind(Predictor, "curves:samples index times integration step"),
    "dense": Kind(Dense, "times values"),
    "sparse": Kind(Sparse, "counts times values"),
}
