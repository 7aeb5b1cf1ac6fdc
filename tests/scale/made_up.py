"""Data with known lags."""

import numpy as np
import pandas as pd
import xarray as xr

import fdalag


def lagged_mean(x, first, last):
    """The mean of the last axis over lags `first` to `last`; it wraps round at the start."""
    return np.mean([np.roll(x, lag, axis=-1) for lag in range(first, last + 1)], axis=0)


def field(peaks, days=730, seed=0):
    """A grid whose `growth` is twice the mean `rain` of the three days around each cell's peak."""
    rng, peaks = np.random.default_rng(seed), np.asarray(peaks)
    rain = rng.standard_normal((*peaks.shape, days))
    growth = 0.3 * rng.standard_normal(rain.shape)
    for cell, peak in np.ndenumerate(peaks):
        growth[cell] += 2 * lagged_mean(rain[cell], peak - 1, peak + 1)
    dims = ("lat", "lon", "time")
    coords = {
        "lat": 50.0 - np.arange(peaks.shape[0]),
        "lon": 10.0 + np.arange(peaks.shape[1]),
        "time": pd.date_range("2001-01-01", periods=days),
    }
    variables = {"rain": (dims, rain, {"units": "mm"}), "growth": (dims, growth, {"units": "kg"})}
    return xr.Dataset(variables, coords).transpose("time", ...)


def stations(n=14, days=800, seed=0):
    """Dated records with a season, gaps, a number, a category and a region for each station."""
    rng = np.random.default_rng(seed)
    season = np.sin(np.arange(days) * 2 * np.pi / 365)
    rain = rng.standard_normal((n, days)) + season
    height, soil = rng.standard_normal(n), np.array(["clay", "sand"], object)[np.arange(n) % 2]
    flow = 2 * lagged_mean(rain, 2, 6) + height[:, None] + rng.standard_normal((n, days))
    flow[rng.random(flow.shape) < 0.7] = np.nan
    flow[:3, :400] = flow[5] = np.nan
    rain[rng.random(rain.shape) < 0.01] = np.nan
    height[8] = np.nan
    dims = ("station", "time")
    variables = {
        "rain": (dims, rain),
        "flow": (dims, flow),
        "height": ("station", height),
        "soil": ("station", soil),
        "region": ("station", np.arange(n) * 11 // n),
    }
    names, dates = [f"s{i:02d}" for i in range(n)], pd.date_range("2003-02-10", periods=days)
    return fdalag.curves(xr.Dataset(variables, {"station": names, "time": dates}))


def assert_same_fit(chunked, whole):
    """Sums in another order differ by rounding alone."""
    assert chunked.windows == whole.windows
    for name in ("n_subjects", "n_rows", "warnings"):
        assert getattr(chunked, name) == getattr(whole, name)
    for name in ("span", "rows_given", "rows_incomplete"):
        assert getattr(chunked.stored, name) == getattr(whole.stored, name)
    assert_close(chunked.cv_r2, whole.cv_r2)
    assert_close(chunked.intercept, whole.intercept)
    assert_close(chunked.covariates, whole.covariates)
    for name in whole.windows:
        assert_close(chunked.coef(name), whole.coef(name))
        assert_close(chunked.confint(name), whole.confint(name))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)
