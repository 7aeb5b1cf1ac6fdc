import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs import FREE, TRUE, daily, quietly, window_sums
from hypothesis import given, settings
from hypothesis import strategies as st

import fdalag
from fdalag.core.simulation import TRUE_SURFACES

METHODS = ("spline", "liu2019")
SEARCH = {"x": fdalag.search(0, 16)}


def test_a_search_finds_the_window_the_effect_and_the_intercept():
    fit = fdalag.fit(daily(), "y", SEARCH)
    assert fit.windows == {"x": (3.0, 9.0)}
    assert fit.coef("x").values == pytest.approx(1, abs=0.1)
    assert fit.intercept.values == pytest.approx(2, abs=0.2)
    assert fit.cumulative("x")["effect"].values == pytest.approx(7, abs=0.2)
    assert fit.effect_lags("x")["50%"] == pytest.approx(6, abs=0.1)
    assert fit.effect_lags("x")["90%"] == 9
    assert fit.cv_rmse == pytest.approx(0.5, rel=0.08)
    assert fit.cv_r2_intercept < 0.02
    chosen = fit.selection.query("chosen")
    assert chosen[["predictor", "start", "end"]].values.tolist() == [["x", 3.0, 9.0]]


def test_an_exact_relation_is_fitted_exactly():
    fit = fdalag.fit(daily(noise=0), "y", {"x": (3, 9)})
    assert fit.coef("x").values == pytest.approx(1, abs=1e-3)


def test_predictions_are_the_integral_of_the_reported_surface():
    data = fdalag.simulate("rich", 60, seed=2)
    with quietly():  # ends between the predictor's steps
        fit = fdalag.fit(data, "y", {"x1": (0.105, 0.395)})
    beta, curve = fit.coef("x1"), data["x1"].isel(subject=0)
    lags = np.linspace(*fit.windows["x1"], 4001)
    for column in (10, 50):
        time = float(beta.time[column])
        weights = np.interp(lags, beta.lag, beta[:, column])
        history = np.interp(time - lags, curve.time, curve)
        expected = fit.intercept[column] + np.trapezoid(weights * history, lags)
        found = fit.predict(data, times=[time])["predicted"][0, 0]
        assert float(found) == pytest.approx(float(expected), abs=2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_npe_and_fitted_values_agree_with_predict(method):
    data = fdalag.simulate("liu2019", 50, seed=3)
    fit = fdalag.fit(data, "y", TRUE, method=method)
    predicted, observed = fit.predict(data)["predicted"], fdalag.to_frame(data, "y")["y"].values
    assert np.array_equal(predicted.isnull(), predicted.time < 0.4)
    assert fit.fitted["predicted"].values == pytest.approx(predicted.values, nan_ok=True)
    assert fit.npe == pytest.approx(np.nanmean(np.abs(predicted.values / observed - 1)))
    assert fit.npe < 0.022
    assert fit.n_rows == int(predicted.count())


def test_new_subjects_are_predicted_almost_as_well_as_by_the_true_model():
    fit = fdalag.fit(fdalag.simulate("liu2019", 100, seed=4), "y", TRUE)
    new = fdalag.simulate("liu2019", 300, seed=5)
    predicted, observed = fit.predict(new)["predicted"], fdalag.to_frame(new, "y")["y"].values
    true = new["true_y"].sel(subject=predicted.subject, time=predicted.time).where(predicted > -9)
    ours, best = (np.nanmean(np.abs(each.values / observed - 1)) for each in (predicted, true))
    assert ours < best * 1.70 / 1.63


@pytest.mark.parametrize("method", METHODS)
def test_the_right_one_of_three_joint_candidates_is_chosen(method):
    candidates = [dict.fromkeys(TRUE, (0.1, end)) for end in (0.3, 0.4, 0.5)]
    fit = fdalag.fit(fdalag.simulate("rich", 100, seed=6), "y", candidates, method=method)
    assert fit.windows == TRUE
    assert len(fit.selection) == 6


@pytest.mark.parametrize("method", METHODS)
def test_the_surface_improves_with_more_subjects(method):
    def error(n):
        beta = fdalag.fit(fdalag.simulate("rich", n, seed=7), "y", TRUE, method=method).coef("x1")
        return float(((beta - TRUE_SURFACES["x1"](beta.lag, beta.time)) ** 2).mean())

    assert error(400) < error(25)


def test_more_subjects_than_the_pilot_all_count():
    data = fdalag.simulate("correlated", 900, seed=8)
    fit = fdalag.fit(data, "y", FREE)
    assert fit.windows == TRUE
    assert fit.n_subjects == 900
    expected = fit.predict(data)["predicted"].values
    assert fit.fitted["predicted"].values == pytest.approx(expected, nan_ok=True)


def test_effects_that_change_quickly_get_more_modes():
    data = daily(n=60)
    wave = np.cos(2 * np.pi * data.time / 12)
    data["y"] += (wave - 1) * xr.DataArray(window_sums(data["x"].values, 3, 9), dims=data["x"].dims)
    total = fdalag.fit(data, "y", {"x": (3, 9)}).cumulative("x")["effect"]
    assert total.values == pytest.approx(7 * np.cos(2 * np.pi * total.time.values / 12), abs=0.6)


def test_time_varying_false_gives_one_profile():
    beta = fdalag.fit(daily(), "y", SEARCH, time_varying=False).coef("x")
    assert float((beta.max("time") - beta.min("time")).max()) == 0
    assert beta.values == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("timeless", [False, True])
def test_one_value_a_subject(timeless):
    data = daily(n=80)
    last = data["y"].isel(time=-1, drop=True)
    data["y"] = last if timeless else data["y"].where(data.time == 59)
    fit = fdalag.fit(data, "y", {"x": fdalag.search(0, 40)})
    assert fit.windows == {"x": (3.0, 9.0)}
    assert fit.coef("x").sizes["time"] == 1
    assert np.corrcoef(fit.predict(data)["predicted"], last)[0, 1] > 0.95


def test_what_a_group_shares_is_not_fitted_by_a_long_wiggly_effect():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(49, 271))
    y = window_sums(x, 77, 121)[:, -1].repeat(4) + 0.8 * rng.normal(size=196)
    data = xr.Dataset({"x": (("subject", "time"), x.repeat(4, axis=0)), "y": ("subject", y)})
    data = data.assign_coords(subject=np.arange(196), time=np.arange(271.0))
    starts, ends = fdalag.fit(data, "y", {"x": fdalag.search(0, 270)}).window_intervals()["x"]
    assert 50 < starts[0] <= 77 <= starts[1]
    assert ends[0] <= 121 <= ends[1] < 160


@settings(max_examples=4)
@given(
    st.sampled_from([1e-6, 3.0, 1e7]), st.sampled_from([-4e6, 17.0]), st.sampled_from([0.01, 24])
)
def test_shifting_and_rescaling_change_only_what_they_should(scale, shift, stretch):
    data = daily(n=15, noise=2)
    moved = data.assign(x=(data["x"] + shift) * scale, y=(data["y"] - shift) * -7)
    moved = moved.assign_coords(time=(data.time + 1000) * stretch)
    with quietly():
        first = fdalag.fit(data, "y", SEARCH)
        second = fdalag.fit(moved, "y", {"x": fdalag.search(0, 16 * stretch)})
    assert np.array(second.windows["x"]) / stretch == pytest.approx(first.windows["x"])
    back = second.coef("x").values * scale * stretch / -7
    assert back == pytest.approx(first.coef("x").values, abs=1e-5)
    predicted = second.predict(moved)["predicted"].values / -7 + shift
    assert predicted == pytest.approx(first.predict(data)["predicted"].values, abs=1e-5)


def test_the_order_of_rows_does_not_matter_and_untidy_rows_are_ordinary():
    data = fdalag.simulate("rich", 30, seed=9)
    x1, x2, y = (fdalag.to_frame(data, name) for name in ("x1", "x2", "y"))
    first, second = y["subject"].unique()[:2]
    x2 = x2[x2["subject"] != first]
    y = pd.concat([y[y["subject"] != second], y[y["subject"] == second].tail(1), y.tail(3)])
    y = y.reset_index(drop=True)
    y.loc[5, "y"] = np.nan
    with quietly():
        fits = [
            fdalag.fit(
                [each.sample(frac=1, random_state=k) for each in (x1, x2, y)], "y", TRUE, folds=5.0
            )
            for k in (0, 1)
        ]
    assert fits[0].coef("x2").values == pytest.approx(fits[1].coef("x2").values, abs=1e-8)
    assert fits[0].n_rows == (y.dropna()["time"] >= 0.4).sum()
    alone = fits[0].predict(data.isel(subject=[4]), times=[0.7])["predicted"]
    assert alone.item() == pytest.approx(fits[0].predict(data, times=[0.7])["predicted"][4].item())


def test_fulda_rain_peaks_within_days_and_the_year_joins_up():
    data = fdalag.example("fulda")
    data["flow"] = np.log(data["discharge"])
    with quietly():
        fit = fdalag.fit(data, "flow", {"precip": fdalag.search(0, "60d")}, period="year")
    assert 1 <= fit.effect_lags("precip")["peak"] <= 3
    beta = fit.coef("precip")
    assert beta.attrs["units"].endswith("(mm day-1)-1 days-1")
    assert beta[:, 0].values == pytest.approx(beta[:, -1].values, abs=1e-4)
    assert np.array_equal(fit.predict(data).time, data.time)


def test_predicting_beyond_the_fitted_times_warns():
    data = daily()
    fit = fdalag.fit(data.assign(y=data["y"].where(data.time < 40)), "y", {"x": (3, 9)})
    with pytest.warns(fdalag.FdalagWarning, match="did not cover"):
        fit.predict(data, times=[55])


def test_groundwater_is_predicted_better_than_by_the_peers(external):
    folder = external / "cases" / "groundwater"
    heads, weather = (pd.read_csv(folder / f"{n}.csv") for n in ("response", "predictors"))
    errors = []
    for fold, held in heads.groupby("fold"):
        with quietly():
            lags = dict.fromkeys(("rain", "evap"), fdalag.search(0, 720))
            fit = fdalag.fit([heads[heads["fold"] != fold], weather], "head", lags)
            errors.append(fit.predict([held, weather])["predicted"].values - held["head"].values)
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 0.1454


def test_with_a_period_a_covariate_may_change_from_year_to_year():
    rng, days = np.random.default_rng(0), pd.date_range("1970", "2019-12-31")
    weather = pd.DataFrame({"date": days, "temp": rng.normal(size=len(days))})
    sums = window_sums(weather["temp"].values[None], 10, 40)[0][(days.month == 6) & (days.day == 1)]
    years = pd.DataFrame({"date": pd.date_range("1970-06-01", periods=50, freq="12MS")})
    years["density"] = rng.normal(size=50)
    years["mass"] = sums + 3 * years["density"] + 0.5 * rng.normal(size=50)
    fit = fdalag.fit(
        [years, weather], "mass", {"temp": (10, 40)}, period="year", covariates="density"
    )
    assert fit.covariates["estimate"].item() == pytest.approx(3, abs=0.25)


@pytest.mark.parametrize("weights", [(0.2, 0.6, 1, 0.5, 0.2), (1, 0.5, 0.2), (0.8, 1, 0.2)])
def test_the_peak_is_the_lag_of_the_observation_with_most_effect(weights):
    data = daily()
    y = sum(weight * data["x"].shift(time=lag) for lag, weight in enumerate(weights))
    fit = fdalag.fit(data.assign(y=y + 0.1 * data["z"]), "y", {"x": (0, 6)}, time_varying=False)
    assert fit.effect_lags("x")["peak"] == np.argmax(weights)
