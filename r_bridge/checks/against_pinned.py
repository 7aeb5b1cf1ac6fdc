"""The lag model against the same model in mgcv, where a gap is a fault; and beside dlnm."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

import fdalag
from fdalag.core.samples import Array

from . import pinned
from .comparison import Check, Comparison, largest_gap, rms_gap
from .session import Answer, call
from .study import Study

# Both sides solve one system of equations, and stop reweighting at 1e-7 or less.
_TOLERANCE = 1e-5
# R holds every column of every row.
_MOST_ROWS = 100_000


def checks(study: Study) -> Iterator[Check]:
    if (fit := study.fit) is None:
        return
    model, obstacle = cache(partial(pinned.describe, fit)), _obstacle(fit)

    def ask(package: str, function: str, **more: int) -> Answer:
        return call(package, function, model=model(), **more)

    yield Check(
        fit.response, "mgcv", "gam", partial(ask, "mgcv", "pinned"), partial(_same, fit), obstacle
    )
    for number, (name, request) in enumerate(fit.stored.spec.lags.items(), 1):
        if request.nonlinear:
            dlnm = partial(ask, "dlnm", "cross_basis", which=number)
            why_not = obstacle or _dlnm_obstacle(fit, name)
            yield Check(name, "dlnm", "crossbasis", dlnm, partial(_total, fit, name), why_not)


def _obstacle(fit: fdalag.Fit) -> str:
    if fit.method != "spline":
        return f"method={fit.method!r} is no penalised regression"
    if not fit.stored.estimate.converged:
        return "the fit did not converge"
    if not fit.stored.fitted_data().complete or fit.n_rows > _MOST_ROWS:
        return f"it takes at most {_MOST_ROWS:,} rows, in memory; give it some of the subjects"
    return ""


def _dlnm_obstacle(fit: fdalag.Fit, name: str) -> str:
    term = fit.stored.term(name)
    plain = term.step and term.by is None and fit.stored.fitted_data().frame.widths is None
    return "" if plain else "it needs whole lags, one value a step, and no groups"


def _same(fit: fdalag.Fit, answer: Answer) -> Iterator[Comparison]:
    stored, theirs = fit.stored, answer.values
    for number, name in enumerate(stored.spec.lags, 1):
        other = theirs[f"surface {number}"]
        own = fit.coef(name).values if name in fit.windows else np.zeros(0)
        # A surface that is missing, or lies on other lags, has nothing in common with the peer's.
        own = own.reshape(other.shape) if own.size == other.size else np.zeros(other.shape)
        gap = largest_gap(own, other)
        yield Comparison(f"surface of {name}", "largest, relative", gap, _TOLERANCE, own, other)
    data, model = stored.fitted_data(), stored.estimate.model
    fine = pinned.instants(data.frame, model.step)[0]
    effects = np.sum([effect.predict(fine) for effect in model.lags.values()], axis=0)
    yield _by_row("lag effects", effects, theirs["lag_effects"])
    yield _by_row("fitted values", data.predicted[:, 0], theirs["fitted"])


def _by_row(quantity: str, ours: Array, theirs: Array) -> Comparison:
    """Against the spread, so that a large mean hides nothing. Both must leave out the same rows."""
    both = ~np.isnan(ours + theirs)
    gap = largest_gap(ours[both], theirs[both], float(theirs[both].std()))
    gap = gap if np.array_equal(np.isnan(ours), np.isnan(theirs)) else np.inf
    return Comparison(quantity, "largest, in deviations", gap, _TOLERANCE, ours[both], theirs[both])


def _total(fit: fdalag.Fit, name: str, answer: Answer) -> Iterator[Comparison]:
    values, theirs = answer.values["values"], answer.values["total"]
    ours = fit.effect(name, at=values)["total"].values
    gap = rms_gap(ours, theirs)
    yield Comparison("total effect", "RMS, relative", gap, None, ours, theirs, values, axis=name)
