"""Defaults on field designs with a known truth. The rates of error are measured in benchmarks/."""

from dataclasses import replace

import counts
import field_designs as designs
import numpy as np
import pytest
import window_ends
from designs import quietly

import fdalag


@pytest.fixture(autouse=True)
def _without_warnings():
    with quietly():
        yield


def adds_nothing(fit):
    return any(each.code == "adds_nothing" for each in fit.diagnostics)


@pytest.mark.parametrize("design", [designs.sites, designs.trend, designs.months, designs.birds])
def test_shared_years_trends_and_long_errors_are_no_effect(design):
    fits = [design(seed).fit() for seed in range(6)]
    assert sum(fit.test("x", 99).pvalue <= 0.05 for fit in fits) <= 2
    assert sum(map(adds_nothing, fits)) >= 5


@pytest.mark.parametrize("groups", [None, "site"])
def test_years_are_the_units_under_shared_weather_and_a_real_effect_is_found(groups):
    study = designs.sites(0, effect=0.8)
    fit = study.fit(groups=groups)
    assert (fit.stored.estimate.unit, fit.stored.estimate.accuracy.groups) == ("period", 25)
    assert fit.test("x").pvalue < 0.02
    assert fit.cv_r2 > fit.cv_r2_baseline
    assert fit.effect("x")["total"].item() == pytest.approx(study.total, rel=0.3)
    assert fit.variances["variance"][["period", "residual"]].tolist() == pytest.approx(
        [1, 0.49], rel=0.6
    )


def test_sites_with_unrelated_weather_are_units_if_they_outnumber_the_years():
    fit = designs.sites(0, places=30, trees=2, years=6, related=0).fit()
    assert (fit.stored.estimate.unit, fit.stored.estimate.accuracy.groups) == ("group", 30)


def test_errors_that_outlast_a_period_join_periods():
    assert designs.months(0).fit().stored.estimate.periods_a_unit > 1


def test_differences_between_usual_climates_are_no_effect():
    """Warm sites have high values, but within a site warmth lowers them."""
    rng, days = np.random.default_rng(0), designs.calendar(12)
    warmth, at = np.array([[-8.0], [0], [9]]), np.arange(731, len(days), 20)
    x = designs.temperatures(rng, days, 3, 0.3) + warmth
    y = 3 * warmth - 0.5 * designs.lagged(x, designs.flat(0, 9))[:, at]
    table = designs.as_table(days[at], y + rng.normal(0, 1, y.shape))
    fit = designs.Study(table, designs.as_weather(days, x=x), {"x": (0, 9)}).fit()
    assert fit.effect("x")["total"].item() == pytest.approx(-0.5, abs=0.08)
    assert fit.cv_rmse < 1.15


def test_a_trend_that_the_predictor_explains_stays_with_the_predictor():
    study = designs.trend(0, rise=0)
    at = study.weather.indexes["time"].get_indexer(study.response["date"])
    signal = 4 * designs.lagged(study.weather["x"].values, designs.flat(0, 90))[at]
    study = replace(study, response=study.response.assign(y=study.response["y"] + signal))
    fit, hotter = study.fit(lags={"x": (0, 90)}), study.weather + 1
    now, then = (fit.predict([study.response, w])["predicted"] for w in (study.weather, hotter))
    assert (then - now).values == pytest.approx(4, abs=0.4)
    assert fit.stored.estimate.model.others == ()


def test_precise_rows_count_for_more():
    study = designs.one_a_year(0, 40, 0.999, designs.flat(60, 120))
    noisy = np.arange(190) % 2
    y = study.response["y"] + noisy * np.random.default_rng(1).normal(0, 5, 190)
    study = replace(study, response=study.response.assign(y=y, w=1e-4**noisy))
    assert study.fit(weights="w").windows["x"] == (60, 120)


def test_groups_get_their_own_effects_and_a_test_of_the_difference():
    fit = designs.species(0, difference=0.6).fit()
    totals = fit.effect("x")["total"].values.ravel()
    assert np.diff(totals) == pytest.approx(0.6, abs=0.25)
    assert fit.test("x", between=True).pvalue < 0.02
    assert designs.species(0).fit().test("x", between=True).pvalue > 0.05


def test_a_category_with_very_many_levels_has_its_variance_estimated():
    study, rng = designs.birds(0, years=45), np.random.default_rng(1)
    nests = np.arange(1800) // 3
    y = study.response["y"] + rng.normal(0, 2, 600)[nests]
    study = replace(study, response=study.response.assign(y=y, nest=nests.astype(str)))
    variances = study.fit(lags={"x": (0, 9)}, random="nest").variances["variance"]
    assert variances[["nest", "residual"]].tolist() == pytest.approx([4, 1], rel=0.2)


@pytest.mark.parametrize(
    "arguments", [(False, (5, 9), 30), (True, (2, 5), 18), (False, (17, 61), 720)]
)
def test_flat_windows_are_exact(arguments):
    ends, weights = window_ends.clear_run(*arguments, seed=0)
    assert ends < 0.01
    assert weights < 0.05


def test_rain_acts_on_the_rate_of_a_running_total():
    ends, effect = window_ends.girth_run(0)
    assert ends <= 1
    assert effect < 0.1


def test_heat_and_cold_are_told_apart():
    study = counts.deaths(0, "V")
    fit, at = study.fit(), np.percentile(study.weather["x"], [2, 98])
    found = fit.effect("x", at=at, reference=counts.LEAST_RISK)
    assert found["total"].values == pytest.approx(sum(counts.arms(at)), abs=0.08)
    cold, heat = (fit.effect_lags("x", at=value)["50%"] for value in at)
    assert heat < 2.5 < cold


def test_a_straight_line_wins_when_it_is_true_and_a_bend_is_noticed_when_not():
    straight = counts.deaths(0, "line").fit().effect("x", at=[0, 10, 20], reference=10)["total"]
    assert straight.values == pytest.approx([0.12, 0, -0.12], abs=0.04)
    linear = counts.deaths(0, "V").fit(lags={"x": fdalag.search(0, 30)}, time_varying=False)
    assert "nonlinear" in [each.code for each in linear.diagnostics]


def test_the_critical_window_of_a_pregnancy():
    assert counts.births_run(0).max() <= 1
