"""Ordinary features of field data that can mislead a fit."""

import field_designs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs import daily, quietly, window_sums
from scipy.signal import lfilter

import fdalag
from fdalag import FdalagError, FdalagWarning

FIXED = {"x": (3, 9)}


def record(years=12, seed=0):
    rng, days = np.random.default_rng(seed), pd.date_range("2000", periods=365 * years)
    x = rng.normal(size=len(days))
    y = 5 + window_sums(x[None], 0, 30)[0] / 30**0.5 + 0.2 * rng.normal(size=len(days))
    return pd.DataFrame({"time": days, "x": x, "y": y})


@pytest.mark.parametrize("every", [1, 3])
def test_predictions_hold_between_clustered_readings(every):
    table = record()
    read = (table["time"].dt.day == 1) & (table["time"].dt.month % every == 0)
    fit = fdalag.fit(table.assign(y=table["y"].where(read)), "y", {"x": (0, 30)}, period="year")
    assert fit.intercept.values == pytest.approx(5, abs=0.3)
    with quietly():
        errors = fit.predict(table)["predicted"].values - table["y"].dropna().values
    assert np.sqrt(np.mean(errors**2)) < 0.3


def test_predicting_inside_a_long_gap_warns():
    data = daily()
    fit = fdalag.fit(data.assign(y=data["y"].where(abs(data.time - 40) > 12)), "y", FIXED)
    with pytest.warns(FdalagWarning, match="did not cover"):
        fit.predict(data, times=[40])


def test_the_response_is_its_own_predictor_only_without_a_leak():
    data = daily().assign(y=daily()["z"])
    with quietly():
        assert fdalag.fit(data, "y", {"y": (1, 3)}).cv_r2 < 0.01
    thinned = fdalag.to_frame(data, "y").sample(frac=0.3, random_state=0)
    for source, window in (data, (0.5, 3)), (thinned, (1, 5)):
        with pytest.raises(FdalagError, match="explain itself"):
            fdalag.fit(source, "y", {"y": window})


QUICK_LIU = {"method": "liu2019", "bandwidth": 3, "rho": 1000, "folds": 3, "criterion": "squared"}


def test_the_papers_estimator_warns_of_periods_that_remember_each_other():
    table = record(years=4)
    noise = np.random.default_rng(1).normal(size=(2, len(table)))
    table["x"], table["y"] = lfilter([1], [1, -0.99], noise)
    with pytest.warns(FdalagWarning) as caught:
        fdalag.fit(table, "y", {"x": (0, 10)}, period="week", **QUICK_LIU)
    assert any("periods are not independent" in str(each.message) for each in caught)


def test_the_papers_estimator_warns_of_wells_with_their_own_levels():
    table = record()
    heads = pd.concat(
        table.sample(150, random_state=well).assign(
            subject=well, y=lambda t, w=well: t["y"] + 9 * w
        )
        for well in range(5)
    )
    data = [heads[["subject", "time", "y"]], table[["time", "x"]]]
    with quietly():
        fit = fdalag.fit(data, "y", {"x": (0, 30)}, period="year", **QUICK_LIU | {"bandwidth": 30})
    assert "record_levels" in [each.code for each in fit.diagnostics]
    assert fit.stored.estimate.unit == "period"


@pytest.mark.parametrize("seed", range(3))
def test_huge_subject_levels_do_not_blur_the_effect(seed):
    data = daily(seed=seed)
    data["y"] += xr.DataArray(np.random.default_rng(50 + seed).normal(0, 200, 40), dims="subject")
    with quietly():
        fit = fdalag.fit(data, "y", {"x": fdalag.search(0, 16)})
    assert fit.windows["x"] == (3, 9)
    assert fit.cumulative("x")["effect"].values == pytest.approx(7, abs=0.25)


def test_collinear_predictors_are_warned_of():
    data = daily()
    with quietly():
        fit = fdalag.fit(data.assign(z=data["x"] + 0.05 * data["z"]), "y", {**FIXED, "z": (3, 9)})
    assert any("'x' and 'z' are nearly collinear" in each for each in fit.warnings)


def test_a_level_that_one_subject_holds_gets_an_honest_error():
    data = daily().assign(soil=("subject", ["peat"] + ["clay"] * 39))
    levels = np.r_[0, np.random.default_rng(9).normal(size=39)]
    data["y"] += xr.DataArray(levels, dims="subject")
    error = fdalag.fit(data, "y", FIXED, covariates="soil").covariates["std_error"].item()
    assert error == pytest.approx(levels.std(), rel=0.3)


def test_requests_to_predict():
    data = daily()
    fit = fdalag.fit(data, "y", FIXED)
    mixed, ordered = (fit.predict(data, times=times) for times in ([50, 30, 40], [30, 40, 50]))
    assert mixed.time.values.tolist() == [50, 30, 40]
    assert mixed.sortby("time").equals(ordered)
    with pytest.raises(FdalagError, match="no rows to predict"):
        fit.predict(data.assign(y=data["y"] * np.nan))
    with pytest.warns(FdalagWarning, match="too narrow"):
        fit.predict(data.assign(x=data["x"].where(data.time % 3 == 0)), level=0.95)


def test_32_bit_times_give_tidy_windows():
    data = daily()
    data = data.assign_coords(time=(data.time / 100).astype("float32"))
    assert fdalag.fit(data, "y", {"x": fdalag.search(0, 0.16)}).windows["x"] == (0.03, 0.09)


def test_whole_blocks_of_subjects_may_lack_history():
    data = daily(n=3600)
    data["x"] = data["x"].where((data.subject > 1300) | (data.time > 55))
    data["y"] += np.sin(data.subject)
    with quietly():
        fit = fdalag.fit(data, "y", {"x": fdalag.search(0, 16)})
    assert fit.windows["x"] == (3, 9)
    assert fit.n_subjects == 2299
    assert fit.test("x", draws=19).pvalue == 0.05


@pytest.mark.parametrize(
    ("years", "period", "warned"), [(4, None, True), (4, "year", False), (1, None, False)]
)
def test_records_of_several_years_are_told_to_use_a_period(years, period, warned):
    table = pd.concat(record(years, seed).assign(site=seed) for seed in range(5))
    with quietly():
        fit = fdalag.fit(table, "y", FIXED, period=period)
    assert ("long_records" in [each.code for each in fit.diagnostics]) == warned


@pytest.mark.parametrize(("related", "period"), [(0.9, "year"), (0.5, "year"), (0.0, None)])
def test_sites_with_similar_weather_need_no_period(related, period):
    with quietly():
        fit = field_designs.sites(0, years=12, related=related).fit(period=None, lags=FIXED)
    assert fit.settings["period"] == period
    assert ("long_records" in [each.code for each in fit.diagnostics]) == (period is None)
