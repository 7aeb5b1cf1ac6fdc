"""Everything that a fit knows, as plain values. `Fit` is a thin front over this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fdalag.core.diagnostics import Sampling
from fdalag.core.estimate import Estimate
from fdalag.core.frame import Frame
from fdalag.core.inference.draws import Draws
from fdalag.core.liu.estimation import estimate_liu
from fdalag.core.samples import Array, Window
from fdalag.core.source import Source
from fdalag.core.specification import Specification
from fdalag.core.spline.products import State
from fdalag.core.terms.effects import LagEffect
from fdalag.dataset.time.clock import Clock
from fdalag.errors import DataError, Diagnostic, collecting_diagnostics
from fdalag.model.preparation.coding import Coding
from fdalag.parallel.resources import single_blas


@dataclass(frozen=True)
class FittedData:
    """The rows that were fitted: all of them, or the pilot's when they were larger than memory."""

    frame: Frame
    ticks: Array  # (rows,) the response's own time stamps
    calendar: str | None  # of those stamps
    readings: Array | None  # (rows,) the running totals whose rates the frame holds
    source: Source | None  # of all the rows; None once a pilot has been saved without them
    predicted: Array = field(default_factory=lambda: np.empty((0, 2)))  # fitted and held out

    @property
    def complete(self) -> bool:
        return self.source is not None and self.source.in_memory


@dataclass(frozen=True)
class StoredFit:
    spec: Specification
    coding: Coding
    estimate: Estimate
    sampling: dict[str, Sampling]
    gaps: Array  # (stretches, 2) long parts of the span without any row
    rows_given: int
    rows_incomplete: int  # left out for lack of a covariate, a group, a weight or the like
    labels: dict[str, dict[str, str]]  # each variable's units and long_name
    reading: dict[str, Any]  # options of `curves`, with which new data are read too
    diagnostics: tuple[Diagnostic, ...]
    notes: tuple[str, ...]
    data: FittedData | None = None
    drawn: dict[str, Draws] = field(default_factory=dict)  # the draws that have been made
    draw: Callable[[str], Draws] | None = None  # makes the others
    baseline: State | None = None  # spares a test its first fit

    @property
    def response(self) -> str:
        return self.spec.response

    @property
    def clock(self) -> Clock:
        return self.coding.clock

    @property
    def span(self) -> Window:
        return self.estimate.span

    def term(self, name: str) -> LagEffect:
        terms = self.estimate.model.lags
        if not isinstance(name, str) or name not in terms:
            raise DataError(f"The model has no predictor {name!r}. It has {', '.join(terms)}.")
        return terms[name]

    def flagged(self, code: str) -> list[str | None]:
        """The predictors that have a diagnostic with this code; None stands for the whole fit."""
        return [each.predictor for each in self.diagnostics if each.code == code]

    def fitted_data(self) -> FittedData:
        if self.data is None:
            raise _not_saved()
        return self.data

    def source(self) -> Source:
        if (source := self.fitted_data().source) is None:
            raise _not_saved()
        return source

    def draws(self, name: str) -> Draws:
        if name not in self.drawn:
            # The draws of a fit that ran away overflow. They are saved, but never shown.
            with single_blas(), np.errstate(all=None if self.estimate.converged else "ignore"):
                if self.draw is not None:
                    self.drawn[name] = self.draw(name)
                else:  # the paper's estimator, saved with its data
                    with collecting_diagnostics():
                        again = estimate_liu(self.fitted_data().frame, self.spec, lambda *_: None)
                    self.drawn.update({each: again.draws(each) for each in self.spec.lags})
        return self.drawn[name]

    def portable(self, keep_data: bool = True) -> StoredFit:
        """With nothing that only this process has: no function, and no chunked data.

        The paper's estimator makes its draws by refitting, which can wait if the data are kept.
        """
        data = self.data if keep_data else None
        drawn = self.drawn
        if data is None or self.spec.method != "liu2019" or drawn:
            drawn = {name: self.draws(name) for name in self.spec.lags}
        if data is not None and not data.complete:
            data = replace(data, source=None)
        return replace(self, data=data, drawn=dict(drawn), draw=None, baseline=None)


def _not_saved() -> DataError:
    return DataError("This needs the fitted data, which were not saved with the model. Refit it.")
