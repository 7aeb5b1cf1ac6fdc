"""The model frame of a call to `fit`, and fits whose model is written by hand."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd

import fdalag
from fdalag.core.accuracy import Accuracy, Spread
from fdalag.core.basis import Basis
from fdalag.core.estimate import Estimate, Estimation, Model
from fdalag.core.families import family_named
from fdalag.core.inference.draws import Draws
from fdalag.core.selection import Selection
from fdalag.core.terms.effects import CurveEffect, LagEffect, LinearEffect

CONSTANT = Basis.even((0.0, 1.0), 1)
DAYS = pd.date_range("2000-01-01", "2007-12-31")


def weather(seed=0, days=DAYS):
    return pd.DataFrame({"time": days, "x": np.random.default_rng(seed).normal(size=len(days))})


def visits(trees=4, dates=DAYS[40::45], **columns):
    """A row for each tree and date. A column is a function of the table so far."""
    index = pd.MultiIndex.from_product([[f"t{k}" for k in range(trees)], dates])
    table = index.to_frame(index=False, name=["subject", "time"])
    return table.assign(y=np.random.default_rng(1).normal(size=len(table))).assign(**columns)


def by_hand(
    data, response, lags, *, level=0.0, weight=0.0, others=(), term=None, found=None, **how
):
    """A fit whose every lag has `weight`, whatever the data say. `term` changes fields of the lag
    effects, and `found` those of the estimate.
    """

    def estimator(source, spec, recoveries, progress):
        frame = source.frame if source.in_memory else source.pilot
        effects, columns = {}, frame.covariates.shape[1]
        for name, request in spec.lags.items():
            groups = 1 + (source.census.levels[request.by] if request.by else 0)
            basis, step = Basis(np.array(request.hull), 0), frame.predictors[name].step
            values = np.full((groups, 1, 1), weight)
            effect = LagEffect(name, basis, CONSTANT, values, 0.0, recoveries[name], step)
            effects[name] = replace(effect, **{"by": request.by, **(term or {})})
        slopes = (LinearEffect(np.arange(1.0, columns + 1)),) if columns else ()
        curve = CurveEffect(CONSTANT, np.array([[level]]))
        model = Model(family_named(spec.family), curve, effects, (*slopes, *others))
        estimate = Estimate(
            model,
            {
                name: Selection(np.array([r.hull]), np.zeros(1), 0, np.ones(1, bool), r.hull, False)
                for name, r in spec.lags.items()
            },
            Accuracy(frame.n_rows, frame.n_subjects, 11, 0.1, 0.0, 1.0, 0.5, 0.0, {}, 0.2),
            Spread(np.zeros(1), np.ones(1), np.zeros(1001), 399),
            (float(frame.times.min()), float(frame.times.max())),
            4 * np.eye(columns),
            {},
        )

        def draws(name):
            effect, rng = effects[name], np.random.default_rng(0)
            values = rng.normal(size=(50, len(effect.coefficients), 2, effect.basis.size))
            windows, same = np.tile(effect.window, (50, 1)), np.eye(effect.basis.size)
            return Draws.compact(effect.lag_basis.breaks, effect.basis, same, windows, values)

        means = np.tile(model.predict(frame)[:, None], 2)
        folds = np.arange(frame.n_subjects) % 3
        return Estimation(replace(estimate, **(found or {})), means, folds, draws)

    with mock.patch("fdalag.model.estimation.fit_spline", estimator):
        return fdalag.fit(data, response, lags, **how)


def frame_of(*arguments, **how):
    return by_hand(*arguments, **how).stored.data.frame


def codes(fit):
    return [(each.code, each.predictor) for each in fit.diagnostics]
