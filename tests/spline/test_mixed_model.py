"""The fit, its folds and its scores, against generalised least squares with dense matrices."""

from dataclasses import replace

import field_designs as designs
import numpy as np
import pandas as pd
import pytest
from designs import quietly
from numpy.testing import assert_allclose
from scipy import signal, stats

import fdalag
from fdalag.core.families import family_named
from fdalag.core.inference.validation import FoldFits, UnitScores
from fdalag.core.spline.errors.covariance import Whitener
from fdalag.core.spline.estimator import fit_mixed_model

STUDIES = {
    "one climate": lambda: designs.sites(0, 1.0, places=1, trees=8, years=12),
    "three sites": lambda: designs.sites(0, 1.0, places=3, trees=3, years=12, site_years=0.5),
}


@pytest.fixture(scope="module", params=STUDIES)
def case(request):
    """The final fit; its columns, response, errors' covariance and prior's root, written out."""
    with quietly():
        stored = STUDIES[request.param]().fit(lags={"x": (60, 120)}, trend=False).stored
    recoveries = {"x": stored.estimate.model.lags["x"].recovery}
    final = fit_mixed_model(stored.source(), stored.spec, recoveries)
    mixed, block = final.mixed, final.mixed.passes.pilot
    columns, (y, rows) = block.product(np.eye(mixed.design.size)), block.rows.linearised(None)
    covariance = np.linalg.inv(Whitener(mixed.state.errors, rows).weigh(np.eye(len(y))))
    shared = mixed.products.shared.roots.narrow(columns.T)
    root = mixed.roots().scaled(1 / mixed.state.design_effect)
    return final, root.narrow(columns.T).T, y, covariance + shared.T @ shared, root


def ridge(x, y, covariance):
    weighed = np.linalg.solve(covariance, x)
    return np.linalg.solve(weighed.T @ x + np.eye(x.shape[1]), weighed.T @ y)


def test_the_estimates_are_those_of_penalised_generalised_least_squares(case):
    final, x, y, covariance, root = case
    means = final.mixed.design.lag_columns.stop
    expected = root.widen(ridge(x, y, covariance)[:, None], means)
    assert_allclose(final.coefficients[:means], expected, atol=1e-7)


def test_a_fold_is_fitted_without_any_of_its_rows(case):
    final, x, y, covariance, root = case
    mixed, frame = final.mixed, final.mixed.passes.pilot.frame
    kept, means = final.units.folds(frame)[frame.owners] != 3, mixed.design.lag_columns.stop
    assert (
        len(set(frame.periods[frame.owners][~kept]) & set(frame.periods[frame.owners][kept])) == 0
    )
    expected = root.widen(ridge(x[kept], y[kept], covariance[kept][:, kept])[:, None], means)
    assert_allclose(FoldFits.of(mixed, final.units).coefficients[3, :means], expected, atol=2e-3)


def test_the_units_scores_add_up_to_the_whole_score(case):
    final, x, y, covariance, root = case
    block, nothing = final.mixed.passes.pilot, np.zeros((final.mixed.design.size, 1))
    scores, rows = UnitScores(final.mixed, final.units, nothing)(block)
    assert len(scores) == 12
    assert rows.sum() == len(y)
    found = root.narrow(scores.sum(axis=0)[:, None])[:, 0]
    assert_allclose(found, x.T @ np.linalg.solve(covariance, y), rtol=1e-6, atol=1e-6)


def test_the_model_predicts_the_fitted_rows():
    with quietly():
        study = STUDIES["three sites"]()
        fit = study.fit()
        predicted = fit.predict([study.response, study.weather])["predicted"]
    assert_allclose(predicted, fit.fitted["predicted"], atol=1e-9)


@pytest.mark.parametrize("seed", [7, 22, 40])
def test_the_best_of_many_windows_does_not_explain_away_ten_unrelated_years(seed):
    with quietly():
        fit = designs.sites(seed, places=1, trees=40, years=10).fit()
    assert "adds_nothing" in [each.code for each in fit.diagnostics]


def test_deviances_are_twice_the_log_likelihood_ratio():
    y, mean = np.array([0.0, 1, 4, 9]), np.array([0.5, 2, 4, 3])
    by_mean = {
        family_named("poisson"): lambda m: stats.poisson.logpmf(y, m),
        replace(family_named("negative_binomial"), shape=2.5): lambda m: stats.nbinom.logpmf(
            y, 2.5, 2.5 / (2.5 + m)
        ),
    }
    for family, logs in by_mean.items():
        assert_allclose(family.deviance(y, mean), 2 * (logs(y) - logs(mean)), atol=1e-10)
    ratio = stats.binom.logpmf(y, 9, y / 9) - stats.binom.logpmf(y, 9, mean / 9)
    assert_allclose(9 * family_named("binomial").deviance(y / 9, mean / 9), 2 * ratio, atol=1e-10)


def test_the_negative_binomial_shape_is_recovered():
    mean = np.linspace(1, 30, 5000)
    y = np.random.default_rng(0).negative_binomial(3, 3 / (3 + mean))
    assert family_named("negative_binomial").tuned(y, mean).shape == pytest.approx(3, rel=0.12)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_runs_of_zeros_do_not_pass_for_precise_observations(family):
    rng, shape = np.random.default_rng(0), (12, 96)
    outbreaks = signal.lfilter([1], [1, -0.9], 0.7 * rng.normal(size=shape))
    counts = rng.poisson(np.exp(outbreaks - 3)).ravel()
    table = pd.DataFrame(
        {
            "subject": np.arange(shape[0]).repeat(shape[1]),
            "date": np.tile(pd.date_range("2000", periods=shape[1], freq="MS"), shape[0]),
            "x": rng.normal(size=counts.size),
            "y": counts if family == "poisson" else np.minimum(counts, 1),
        }
    )
    with quietly():
        fit = fdalag.fit(table, "y", {"x": (0, "2 months")}, family=family, period="year")
    # A mean m below 1 allows no variance under m(1 - m), and most means here are under 0.1.
    assert fit.variances["variance"]["dispersion"] > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_rare_events_do_not_pass_for_random_effects(seed):
    rng, dates = np.random.default_rng(seed), pd.date_range("2000", periods=96, freq="MS")
    table = pd.DataFrame({"subject": np.arange(5).repeat(96), "date": np.tile(dates, 5)})
    table = table.assign(x=rng.normal(size=480), y=rng.poisson(0.03, 480))
    with quietly():
        fit = fdalag.fit(table, "y", {"x": (0, "2 months")}, family="poisson", period="year")
    variances = fit.variances["variance"]
    assert variances["dispersion"] == pytest.approx(1, abs=0.3)
    assert variances.drop("dispersion").max() < 1  # all are truly 0
    totals = fit.fitted[["predicted", "observed"]].to_dataframe().sum(numeric_only=True)
    assert totals["predicted"] == pytest.approx(totals["observed"], rel=0.2)
