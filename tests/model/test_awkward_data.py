"""Data on which the arithmetic can break down: the answer is sound, or else it is withheld."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs import daily, quietly, window_sums

import fdalag
from fdalag.model import fitting

LAGS = {"x": (1, 3)}


@pytest.fixture(autouse=True)
def _without_warnings():
    with quietly():
        yield


def codes(fit):
    return {each.code for each in fit.diagnostics}


def monthly(seed=0):
    """Counts of about 3 in five regions, with a total log rate ratio of 0.3."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2000", periods=96, freq="MS")
    x = rng.normal(size=(5, 96))
    y = rng.poisson(
        np.exp(1 + np.nan_to_num(window_sums(x, 1, 3)) / 10 + rng.normal(0, 0.4, (5, 1)))
    )
    dims = "subject", "time"
    return xr.Dataset({"x": (dims, x), "y": (dims, 1.0 * y)}, {"subject": range(5), "time": dates})


@pytest.mark.parametrize(("family", "cases"), [("poisson", 3000), ("negative_binomial", 500)])
def test_one_outbreak_among_small_counts_does_not_derail_reweighting(family, cases):
    data = monthly()
    data["y"][0, 50] = cases
    fit = fdalag.fit(data, "y", LAGS, period="year", family=family)
    assert "not_converged" not in codes(fit)
    assert 1 < fit.fitted["predicted"].median() < 5
    assert fit.fitted["predicted"].max() < 2 * cases


@pytest.mark.parametrize("lags", [(19, 26), fdalag.search(0, 36)])
@pytest.mark.parametrize("noise", [0, 1])
def test_outcomes_that_a_lagged_predictor_separates_give_no_figures(lags, noise):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 37))
    y = x[:, 10:18].sum(axis=1) + noise * rng.logistic(size=300) > 0
    data = xr.Dataset({"x": (("subject", "time"), x), "y": ("subject", y)}, {"time": range(37)})
    fit = fdalag.fit(data, "y", {"x": lags}, family="binomial")
    assert ("not_converged" in codes(fit)) == (not noise) == ("odds ratio" not in fit.summary())


def test_a_predictor_given_twice_shares_its_effect_and_is_warned_of():
    data = daily(12)
    fit = fdalag.fit(data.assign(z=1.8 * data["x"] + 32), "y", {"x": (3, 9), "z": (3, 9)})
    x, z = (fit.effect(name)["total"].item() for name in "xz")
    assert x + 1.8 * z == pytest.approx(7, rel=0.05)
    assert "collinear" in codes(fit)


def test_singular_equations_are_explained(monkeypatch):
    monkeypatch.setattr(fitting, "run_estimator", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(fdalag.FdalagError, match="Look for a wild value"):
        fdalag.fit(monthly(), "y", LAGS, period="year", family="poisson")


def test_a_population_that_was_not_logged_is_refused():
    data = monthly().assign(people=("subject", [900.0, 2e4, 3e5, 4e3, 5e6]))
    with pytest.raises(fdalag.FdalagError, match=r"offset='log\(people\)'"):
        fdalag.fit(data, "y", LAGS, period="year", family="poisson", offset="people")


def test_a_trend_without_periods_is_refused():
    with pytest.raises(fdalag.FdalagError, match="trend=True asks for a trend across periods"):
        fdalag.fit(daily(12), "y", {"x": (3, 9)}, trend=True)


@pytest.mark.parametrize("name", ["period", "record", "residual"])
def test_a_category_keeps_its_variance_whatever_its_name(name):
    data = monthly()
    kinds = ("subject", "time"), np.random.default_rng(1).integers(0, 6, (5, 96))
    usual, clashing = (
        fdalag.fit(data.assign({each: kinds}), "y", LAGS, period="year", random=each).variances
        for each in ("observer", name)
    )
    expected = usual.rename({"observer": name, name: f"{name} (built in)"})
    pd.testing.assert_frame_equal(clashing, expected)


def test_weekly_values_are_said_to_be_taken_as_readings():
    rng, days = np.random.default_rng(0), pd.date_range("2000", "2003")
    weather = pd.DataFrame({"date": days, "x": rng.normal(size=len(days))})
    cases = pd.DataFrame({"date": days[::7], "y": rng.normal(size=len(days[::7]))})
    fit = fdalag.fit([cases, weather], "y", LAGS)
    assert any("For weekly means or totals, pass stamped=" in note for note in fit.notes)


@pytest.mark.parametrize("seed", range(6))
def test_lags_at_which_a_predictor_never_varies_carry_no_evidence(seed):
    """As frost in summer: what centring leaves of those columns must not be fitted."""
    rng, dims = np.random.default_rng(seed), ("subject", "time")
    x, y = 1.0 * rng.poisson(3, (30, 8)), np.full((30, 8), np.nan)
    x[:, 5:], y[:, -1] = 0, x[:, 3] + rng.normal(0, 0.3, 30)
    data = xr.Dataset({"x": (dims, x), "y": (dims, y)}, {"subject": range(30), "time": range(8)})
    start, end = fdalag.fit(data, "y", {"x": fdalag.search(0, 6)}).windows["x"]
    assert start <= 4 <= end
    idle = fdalag.fit(data, "y", {"x": (0, 2)})
    assert idle.test("x", draws=39).pvalue > 0.95
    assert idle.fitted["predicted"].std() < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_records_that_repeat_each_other_without_noise_give_the_true_window(seed):
    days = pd.date_range("2000", "2014-12-31")
    x, at = np.random.default_rng(seed).normal(size=len(days)), days.day_of_year == 200
    y = window_sums(x[None], 4, 15)[0, at]
    trees = pd.concat(pd.DataFrame({"id": tree, "date": days[at], "y": y}) for tree in range(12))
    data = [trees, pd.DataFrame({"date": days, "x": x})]
    fit = fdalag.fit(data, "y", {"x": fdalag.search(0, 30)}, period="year")
    assert fit.windows["x"] == (4, 15)
    assert fit.cv_r2 > 0.999
