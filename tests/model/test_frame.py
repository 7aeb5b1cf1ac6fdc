"""What the estimator is given: rows, columns, distinct curves, groups and lags."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from model.frames import DAYS, by_hand, codes, frame_of, visits, weather
from numpy.testing import assert_allclose, assert_array_equal

import fdalag
from fdalag import FdalagError
from fdalag.dataset.layout import chunk_subjects
from fdalag.parallel import blocks

pytestmark = pytest.mark.filterwarnings("ignore::fdalag.FdalagWarning")
LAGS = {"x": (0, 10)}


def at_sites(sites, own=None):
    """Tree k has the weather of `sites[k]`."""
    tables = [weather(site).assign(subject=f"t{k}") for k, site in enumerate(sites)]
    return pd.concat(tables).rename(columns={"x": own or "x"})


@pytest.mark.parametrize("source", [weather(), at_sites([0] * 6)], ids=["shared", "repeated"])
def test_one_weather_record_costs_one_curve_a_year(source):
    frame = frame_of([visits(6), source], "y", LAGS, period="year")
    x = frame.predictors["x"]
    assert (frame.n_subjects, x.samples.n_subjects) == (48, 8)
    assert_array_equal(frame.records, np.arange(6).repeat(8))
    assert not frame.groups.any()
    assert_array_equal(np.diff(frame.periods[:8]), 1)
    dates = pd.to_datetime(frame.dates, unit="D")
    assert_array_equal(dates, visits(6)["time"])
    now = x.samples.values[x.index[frame.owners], np.searchsorted(x.samples.times, x.times)]
    assert_array_equal(now, weather().set_index("time")["x"][dates])


def test_records_are_grouped_by_the_weather_that_not_all_share():
    sources = [visits(5), at_sites([1, 2, 1, 3, 2], "rain"), weather()]
    frame = frame_of(sources, "y", {**LAGS, "rain": (0, 5)}, period="year")
    assert frame.groups[::8].tolist() == [0, 1, 0, 2, 1]
    assert frame.predictors["rain"].samples.n_subjects == 24


@pytest.mark.parametrize(
    ("months", "last", "period"),
    [
        ([4, 5, 6], "2007", "year"),
        ([11, 12, 1, 2], "2007", "year-jul"),
        (range(13), "2000", "month"),
    ],
)
def test_birds_on_their_own_days_get_a_period_that_splits_no_season(months, last, period):
    days = DAYS[DAYS.month.isin(months) & (DAYS.year <= int(last))]
    rng = np.random.default_rng(0)
    birds = pd.DataFrame({"subject": range(80), "date": rng.choice(days, 80), "y": rng.random(80)})
    fit = by_hand([birds, weather()], "y", LAGS)
    assert fit.settings["period"] == period
    assert any(f"period={period!r}" in note for note in fit.notes)


def test_a_value_a_subject_is_dated_by_a_date_a_subject():
    rng = np.random.default_rng(0)
    own = {"y": ("subject", rng.random(40)), "date": ("subject", rng.choice(DAYS[30:], 40))}
    birds = xr.Dataset({**own, "x": ("time", weather()["x"])}, {"time": DAYS, "subject": range(40)})
    fit = by_hand(birds, "y", LAGS)
    assert_array_equal(fit.fitted["time"], birds["date"])
    assert_array_equal(fit.predict(birds)["time"], birds["date"])


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_columns_match_their_rows_through_repeats_and_empty_cells(seed):
    rng = np.random.default_rng(seed)
    table = visits(3).sample(150, replace=True, random_state=seed)
    table = table.assign(y=np.arange(150.0), a=rng.random(150), who=rng.choice(["p", "q"], 150))
    for name in ("y", "a", "who"):
        table[name] = table[name].where(rng.random(150) > 0.1)
    fit = by_hand([table, weather()], "y", LAGS, period="year", covariates=["a", "who"])
    frame, complete = fit.stored.data.frame, table.dropna().set_index("y")
    assert sorted(frame.response.values) == sorted(complete.index)
    expected = complete.loc[frame.response.values]
    assert_array_equal(frame.covariates, np.column_stack([expected["a"], expected["who"] == "q"]))
    assert ("rows_left_out", None) in codes(fit)


def test_weekday_a_yearly_offset_and_transforms():
    table = weather().assign(y=1.0 + np.arange(len(DAYS)) % 5, rain=lambda t: t["x"] ** 2)
    people = pd.DataFrame({"time": pd.date_range("2000", periods=8, freq="YS"), "n": range(10, 18)})
    how = {"covariates": "weekday", "offset": "log(n)", "period": "month"}
    fit = by_hand([table, people], "log(y)", {"sqrt(rain)": (0, 3)}, **how)
    frame = fit.stored.data.frame
    assert fit.covariates.index[0] == "weekday[Tuesday]"
    assert_array_equal(frame.covariates @ np.arange(1, 7), DAYS.day_of_week)
    assert_allclose(frame.offset, np.log(DAYS.year - 1990))
    assert_allclose(frame.response.values, np.log(table["y"]))
    assert np.nanmax(frame.predictors["sqrt(rain)"].samples.values) == table["x"].abs().max()


def test_categories_become_factors_and_the_subject_needs_no_columns():
    table = visits(12, plot=lambda t: t["subject"].str[1:].astype(int) + 1)
    table["kind"] = np.where(table["plot"] > 3, "oak", "ash")
    lags = {"x": fdalag.window(0, 5, by="kind")}
    fit = by_hand([table, weather()], "y", lags, period="year", random="plot", covariates="subject")
    frame, levels = fit.stored.data.frame, fit.stored.coding.factors
    assert levels == {"plot": tuple(map(str, range(1, 13))), "kind": ("ash", "oak")}
    assert_array_equal(frame.factors["kind"], frame.factors["plot"] > 2)
    assert frame.covariates.shape[1] == 0
    assert any("own level" in note for note in fit.notes)


def counts(**changes):
    table = visits(y=lambda t: np.arange(len(t)) % 4.0, n=5.0, w=1.0)
    table["n"] += np.arange(len(table)) % 2
    table["w"] += np.arange(len(table)) % 2
    for name, value in changes.items():
        table.loc[66, name] = value
    return [table, weather()]


@pytest.mark.parametrize(
    ("change", "how", "message"),
    [
        ({"y": -1}, {"family": "poisson"}, "negative"),
        ({"y": 0.5}, {"family": "negative_binomial"}, "whole numbers"),
        ({"y": 9}, {"family": "binomial", "trials": "n"}, "cannot exceed"),
        ({"n": 5.5}, {"family": "binomial", "trials": "n"}, "trials are whole"),
        ({"n": 0}, {"family": "poisson", "offset": "log(n)"}, "above 0"),
        ({"n": -1}, {"covariates": "sqrt(n)"}, "0 or more"),
        ({"w": -1}, {"weights": "w"}, "negative"),
    ],
)
@pytest.mark.parametrize("chunks", [None, 2])
def test_a_bad_value_is_refused_with_its_row(change, how, message, chunks):
    data = fdalag.curves(counts(**change))
    if chunks:
        pytest.importorskip("dask")
        data = chunk_subjects(data, ("subject",), chunks)
        message = f"{message}|infinite"
    with pytest.raises(FdalagError, match=message) as caught:
        by_hand(data, "y", LAGS, period="year", **how)
    assert "'t1'" in str(caught.value)
    assert "2000-03-26" in str(caught.value)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"family": "binomial"}, "needs 0 or 1"),
        ({"family": "gamma"}, "Unknown family"),
        ({"trials": "n"}, "belongs to family='binomial'"),
        ({"family": "poisson", "anomalies": "y"}, "must stay a count"),
        ({"family": "poisson", "accumulates": True}, "needs family='gaussian'"),
        ({"covariates": "log1p(y)"}, "explain itself"),
        ({"trend": "yes"}, "True, False or None"),
        ({"method": "liu2019", "family": "poisson", "weights": "w"}, "no family=, weights="),
    ],
)
def test_options_that_do_not_go_together_are_refused(how, message):
    with pytest.raises(FdalagError, match=message):
        by_hand(counts(), "y", LAGS, period="year", **how)


@pytest.mark.parametrize(("value", "what"), [(0.0, "events"), (1.0, "failures")])
def test_a_response_that_never_differs_is_refused(value, what):
    table = visits(y=value)
    with pytest.raises(FdalagError, match=f"no {what}"):
        by_hand([table, weather()], "y", LAGS, period="year", family="binomial")


@pytest.mark.parametrize(("restart", "gains"), [(True, 8 * 5), (False, 8 * 6 - 1)])
def test_running_totals_become_rates(restart, gains):
    dates = pd.DatetimeIndex(
        [
            f"{y}-{d}"
            for y in range(2000, 2008)
            for d in ("04-01", "04-11", "05-02", "05-30", "07-01", "09-09")
        ]
    )
    days = (dates - dates[0]).days.to_numpy(float) if not restart else dates.day_of_year - 80.0
    table = visits(3, dates, y=np.tile(days, 3) * np.repeat([1, 2, 3], len(dates)))
    fit = by_hand([table, weather()], "y", LAGS, period="year", accumulates=True, level=2.0)
    frame = fit.stored.data.frame
    assert_allclose(frame.response.values, np.repeat([1, 2, 3], gains))
    assert frame.widths[:5].tolist() == [10, 21, 28, 32, 70]
    exact = fit.fitted.isel(obs=slice(gains, 2 * gains))  # the tree that grows at the model's rate
    assert_allclose(exact["predicted"], exact["observed"])
    predicted = fit.predict([table, weather()], level=0.9).to_dataframe()
    assert predicted["predicted"][:3].tolist() == pytest.approx(days[0] + np.array([0, 20, 62]))
    both = predicted.merge(fit.predict(level=0.9).to_dataframe(), on=["subject", "time"])
    assert len(both) == 3 * gains
    assert_allclose(both[["predicted_x", "upper_x"]], both[["predicted_y", "upper_y"]])
    asked = fit.predict([table, weather()], times=["2003-05-11", "2003-05-01"])
    assert_allclose(asked["predicted"], [[20, 0]] * 3)
    assert ("running_total", None) in codes(by_hand([table, weather()], "y", LAGS, period="year"))


def test_chunked_data_give_the_same_frame(monkeypatch):
    pytest.importorskip("dask")
    monkeypatch.setattr(blocks, "FEWEST_VALUES", 2000)
    rng = np.random.default_rng(0)
    table = visits(
        9,
        a=lambda t: rng.random(len(t)),
        who=lambda t: t["subject"] + t["time"].dt.quarter.astype(str),
    )
    table["y"] = table["y"].abs().cumsum()
    data = fdalag.curves(table.sample(frac=0.8, random_state=0), at_sites([0, 1, 2] * 3))
    how = {"covariates": ["a", "weekday"], "random": "who", "weights": "sqrt(a)"}
    whole, lazy = (
        frame_of(each, "y", LAGS, period="year", accumulates=True, **how)
        for each in (data, chunk_subjects(data, ("subject",), 2))
    )
    for name in ("records", "groups", "periods", "dates", "covariates", "weights", "widths"):
        assert_array_equal(getattr(lazy, name), getattr(whole, name))
    assert_array_equal(lazy.factors["who"], whole.factors["who"])
    assert_array_equal(lazy.response.values, whole.response.values)
    assert_array_equal(*(each.predictors["x"].by_subject().values for each in (lazy, whole)))
    assert lazy.predictors["x"].samples.n_subjects == 24


def test_an_enormous_history_is_refused_with_its_remedy():
    minutes = pd.date_range("2001", periods=200_000, freq="min")
    x = xr.DataArray(np.random.default_rng(0).random(len(minutes)), {"time": minutes}, name="x")
    days = pd.DataFrame({"time": pd.date_range("2001", periods=700), "y": np.arange(700.0)})
    with pytest.raises(FdalagError, match="longer period="):
        fdalag.fit([days, x], "y", {"x": fdalag.search(0, 300)}, period="day")
